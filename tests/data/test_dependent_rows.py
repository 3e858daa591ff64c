"""Real rows that depend on each other are allowed for with no option. Rows that are only sorted are left alone."""

import numpy as np
import pandas as pd
import pytest
import torch
from plotnine.data import diamonds
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._reference import fitted_of
from mmd_monitor.warnings import IgnoredColumnWarning
from validation.dependent_rows import faulty, series, steps_as_rows, subjects, visits, windows

from ..helpers import causes, normal, through_a_file

WINDOWS = windows(1, 2000, 0.95)


def is_wrong(reference, samples):
    return reference.compare(samples).verdict == "different"


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        (WINDOWS, "overlapping windows"),
        (windows(40, 100, 0.95, window=16, stride=3), "overlapping windows"),
        (steps_as_rows(3000, 0.9), "follow each other in time"),
        (subjects(150, 20, 0.7), "the same 'patient_id'"),
        (subjects(150, 20, 0.7, named=False), "subject by subject"),
    ],
    ids=["windows", "many series", "steps", "ids", "runs"],
)
def test_a_perfect_generator_passes_and_a_plain_fault_does_not(setting, words):
    reference, fresh = Reference(setting.dependent()), setting.independent()[:1500]
    assert words in " ".join(reference.compare(fresh).notes)
    found = [is_wrong(reference, each) for each in (fresh, setting.dependent(), faulty(fresh, lambda x: x / 2))]
    assert found == [False, False, True]


@pytest.mark.parametrize(
    "form",
    [
        lambda x: list(x.numpy()),  # This is what TimeGAN's loader returns.
        lambda x: DataLoader(TensorDataset(x), batch_size=64, shuffle=True),
        lambda x: iter(x.split(100)),
    ],
    ids=["list", "loader", "stream"],
)
def test_overlapping_windows_are_found_in_any_form(form):
    reference = Reference(form(WINDOWS.dependent()))
    report = reference.compare(list(series(1000, 24, 0.95).numpy()))
    assert ("overlapping windows" in report.notes[0], report.verdict) == (True, "indistinguishable")


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda x: x.mT, {}),
        (lambda x: x[..., 0], {}),
        (lambda x: x, {"features": lambda x: x.mean(1)}),
        (lambda x: pd.DataFrame(x[..., 0].numpy()), {}),
        (lambda x: (x[:, -1], x[:, :-1]), {"condition": 1}),
    ],
    ids=["channels first", "flat", "features", "frame", "forecast"],
)
def test_overlapping_windows_are_found_in_any_layout(change, options):
    reference = Reference(change(WINDOWS.dependent()), **options)
    report = reference.compare(change(series(1000, 24, 0.95)))
    assert ("overlapping windows" in report.notes[0], report.verdict) == (True, "indistinguishable")


def test_copies_of_overlapping_or_repeated_rows_are_still_found():
    for real in (WINDOWS.dependent(), normal(500, 6).repeat(4, 1)):
        reference = Reference(real)
        assert reference.compare(real[:500]).copied > 0.9
        assert len(reference.sample_scores(real[:500]).real) == len(real)


def test_the_groups_survive_saving_and_resuming(tmp_path):
    real, generated = visits(100, 10, 0.7), visits(100, 10, 0.7)
    first, second = (MMDMonitor(real, every=1, num_samples=1000) for _ in range(2))
    first.reference.save(tmp_path / "reference.pt")
    first.update(generated)
    second.load_state_dict(through_a_file(first.state_dict()))
    loaded = Reference.load(tmp_path / "reference.pt").compare(generated)
    for report in (second.evaluate(), loaded):
        assert (report.p_value, report.notes) == (pytest.approx(first.evaluate().p_value), first.history[0].notes)


def test_the_papers_method_keeps_its_numbers_and_says_so():
    real = WINDOWS.dependent()
    report = Reference(real, thorough=False).compare(series(500, 24, 0.95))
    assert (report.axes["pc1"].n, "too narrow" in report.notes[0]) == (len(real) - round(0.2 * len(real)), True)


def in_turns(classes):
    return 3 * normal(classes, 8, seed=1)[torch.arange(3000) % classes] + normal(3000, 8)


@pytest.mark.parametrize(
    "real",
    [
        normal(3000, 24, 2).cumsum(1),
        normal(3000, 4)[normal(3000, 4)[:, 0].argsort()],
        3 * normal(10, 8, seed=1).repeat_interleave(300, 0) + normal(3000, 8),
        3 * normal(48, 8, seed=1).repeat_interleave(60, 0) + normal(2880, 8),
        in_turns(7),
        in_turns(30),
        normal(3000, 40).index_fill(0, torch.tensor(5), 1e15),
        load_digits().data,
        diamonds[::6],
    ],
    ids=[
        "series",
        "sorted",
        "10 classes",
        "48 classes",
        "7 in turns",
        "30 in turns",
        "an outlier",
        "digits",
        "diamonds",
    ],
)
def test_independent_rows_count_singly_in_any_order(real):
    assert fitted_of(Reference(real)).index.groups is None


@pytest.mark.parametrize("related", [0.0, 1.0])
def test_an_amount_with_the_name_of_an_id_is_compared(related):
    def load(seed):
        rng = np.random.default_rng(seed)
        user = rng.integers(0, 100, 2000)
        return pd.DataFrame({"user": user, "system": related * user + rng.normal(0, 3, 2000)})

    reference = Reference(load(0))
    assert (reference.compare(load(1)).verdict, reference.compare(load(1)).notes) == ("indistinguishable", ())
    assert any("user" in cause for cause in causes(reference.compare(load(1).assign(user=-999))))


def test_a_blank_id_does_not_turn_the_groups_off():
    real = visits(100, 20, 0.7).astype(float)
    real.iloc[0, -1] = np.nan
    assert not is_wrong(Reference(real), visits(1000, 1, 0.7))


def test_samples_that_have_the_real_ids_cannot_hide_a_fault():
    def sales(n, seed):
        products = np.random.default_rng(seed).integers(50, size=n)
        prices = normal(50, seed=9).exp().numpy()[products] * (normal(n, seed=seed) / 10).exp().numpy()
        return pd.DataFrame({"product_id": products, "price": prices, "weight": normal(n, seed=seed + 5)})

    reference, fresh = Reference(sales(5000, 0)), sales(2000, 1)
    assert [is_wrong(reference, fresh.assign(price=factor * fresh.price)) for factor in (1, 4)] == [False, True]


def test_repeated_rows_are_found_whatever_the_order_of_their_columns():
    def rows(n, seed):
        return torch.cat([normal(n, 2, seed=seed), (normal(n, 2, seed=seed + 5) > 0).float()], 1)

    report = Reference(rows(400, 0).repeat(8, 1)).compare(rows(2000, 1))
    assert (report.verdict, "several times" in report.notes[0]) == ("indistinguishable", True)


def test_ids_may_be_texts_and_the_samples_need_none():
    real = visits(200, 3, 0.8).assign(patient_id=lambda rows: "p" + rows.patient_id.astype(str))
    report = Reference(real).compare(visits(1000, 1, 0.8).drop(columns="patient_id"))
    assert (report.verdict, "200 independent groups" in report.notes[0]) == ("indistinguishable", True)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: iter([x[:400], x[400:]])], ids=["frame", "chunks"])
def test_each_column_that_is_left_out_is_named_and_none_of_its_cells_is_saved(form, tmp_path):
    rng = np.random.default_rng(0)
    ids = {f"key{i}_id": 10**8 + rng.choice(9 * 10**8, 1000, replace=False) for i in range(9)}
    mails = pd.Categorical([f"person{i}@example.org" for i in range(1000)])
    patients = 10**8 + rng.choice(9 * 10**8, 100, replace=False)
    real = visits(100, 10, 0.7).assign(patient_id=lambda rows: patients[rows.patient_id], mail=mails, **ids)
    functions = {"extra_axes": {"sum": lambda rows: rows.a + rows.b}}
    with pytest.warns(IgnoredColumnWarning):
        Reference(form(real), **functions).save(tmp_path / "reference.pt")
    notes = Reference.load(tmp_path / "reference.pt", **functions).compare(visits(300, 1, 0.7)).notes
    assert all(repr(name) in " ".join(notes) for name in [*ids, "mail", "patient_id"])
    content = (tmp_path / "reference.pt").read_bytes()
    assert b"example.org" not in content
    for cell in np.concatenate([patients, *ids.values()])[::7].tolist() + [each.max() for each in ids.values()]:
        assert not any(np.array(cell, dtype).tobytes() in content for dtype in ("<f8", ">f8", "<i8"))
