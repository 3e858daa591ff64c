"""Overfitting against a holdout set."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import avg_pool2d
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import MMDMonitor, Reference

from ..helpers import causes, curve, normal, through_a_file
from ..output.pages import Page


def near(rows, noise=0.6):
    """Too far from their originals to be near copies."""
    return rows + noise * torch.randn_like(rows)


@pytest.fixture(scope="module")
def sets(digits):
    train, holdout, fresh = digits[0][:2000], digits[0][2000:3000], digits[0][3000:4500]
    return Reference(train, holdout=holdout), train, fresh


CHANGES = {
    "moved": lambda x, other: x.roll(1, -1),
    "blurred": lambda x, other: avg_pool2d(x, 5, 1, 2),
    "partly redrawn": lambda x, other: torch.cat([x[:, :19], other.repeat(2, 1, 1)[: len(x), 19:]], 1),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_changed_training_digits_are_overfitted_and_changed_new_ones_are_not(sets, change):
    reference, train, fresh = sets
    memorised, honest = (reference.compare(change(rows, fresh.flip(0))) for rows in (train, fresh))
    assert memorised.overfit > 0.3
    assert "overfit" in {finding.kind for finding in memorised.failed_checks}
    assert (honest.overfit, honest.notes) == (0, ())


def test_a_memoriser_ranks_last_and_its_samples_stay_off_the_page(sets, tmp_path):
    reference, train, fresh = sets
    ranking = reference.rank({"memoriser": train.roll(1, -1), "honest": near(fresh, 0.05).clamp(0, 1)})
    assert [entry.name for entry in ranking] == ["honest", "memoriser"]
    reference.save_report(train.roll(1, -1), tmp_path / "page.html")
    assert not any(section.images for section in Page(tmp_path / "page.html").sections.values())


def test_the_figure_is_the_share_that_is_memorised_and_a_mild_one_is_not_counted():
    train = normal(1500, 24, seed=5)
    reference = Reference(train, holdout=normal(1500, 24, seed=1))
    for share, counted in ((0.2, False), (0.6, True)):
        count = int(share * 1500)
        report = reference.compare(torch.cat([train[:count], torch.randn(1500 - count, 24)]))
        assert report.to_dict()["overfit"] == pytest.approx(share, abs=0.08)
        assert [each.counted for each in report.findings if each.kind == "overfit"] == [counted]
    assert Reference(train).compare(train).overfit is None


GENERATORS = {
    "perfect": lambda: torch.randn(300, 12),
    "collapsed": lambda: near(torch.randn(5, 12).repeat(60, 1), 0.1),
    "narrow": lambda: 0.3 * torch.randn(300, 12),
}


def test_new_samples_are_hardly_ever_overfitted():
    sizes = [(300, 30), (300, 300), (100, 1000)] * 4
    references = (Reference(torch.randn(n, 12), holdout=torch.randn(h, 12)) for n, h in sizes)
    assert [each.compare(draw()).overfit for each in references for draw in GENERATORS.values()] == [0] * 36


@pytest.mark.parametrize("change", [lambda x: x + 0.7, lambda x: 1.4 * x, lambda x: x[x[:, 0] > 0]])
def test_a_holdout_set_that_differs_is_named_and_the_generator_is_not_blamed(change):
    train = normal(2000, 12, seed=5)
    reference = Reference(train, holdout=change(normal(2000, 12, seed=1)))
    for samples in (torch.randn(2000, 12), -torch.randn(2000, 12).abs()):
        report = reference.compare(samples)
        assert report.overfit == 0
        assert "holdout set differs" in report.notes[0]
    assert reference.compare(train).overfit > 0.5


def test_training_rows_in_the_holdout_set_are_named():
    train = normal(1000, 12, seed=5)
    assert "training rows too" in Reference(train, holdout=train[:300]).compare(torch.randn(100, 12)).notes[-1]


def people(n):
    rng = np.random.default_rng(int(torch.randint(2**31, ())))
    return pd.DataFrame(rng.normal(size=(n, 10)), columns=list("abcdefghij")).assign(city=rng.choice(list("xyz"), n))


def patients(count, first=0):
    rows = near(torch.randn(count, 12).repeat_interleave(8, 0), 0.3)
    return rows, first + torch.arange(count).repeat_interleave(8)


def walk(steps):
    return torch.nn.functional.avg_pool1d(torch.randn(1, steps + 5), 6, 1)[0]


def forms():
    train, table, (visits, ids), signal = normal(600, 12, seed=5), people(600), patients(120), walk(3000)
    loader = DataLoader(TensorDataset(torch.randn(300, 12), torch.zeros(300)), 64, shuffle=True)
    yield "loader", train, loader, {}, torch.randn(600, 12), train
    yield "stream", train, iter(torch.randn(300, 12).split(50)), {"features": torch.tanh}, torch.randn(600, 12), train
    yield "table", table, people(300).iloc[:, ::-1], {}, people(600), table
    yield "groups", (visits, ids), patients(60, 500), {"groups": 1}, patients(120)[0], near(visits, 0.3)
    frames = [pd.DataFrame(rows.numpy()).assign(patient_id=own) for rows, own in ((visits, ids), patients(60, 500))]
    yield "found groups", *frames, {}, pd.DataFrame(patients(120)[0].numpy()), pd.DataFrame(near(visits, 0.3).numpy())
    yield "recordings", signal, [walk(900), walk(700)], {"window": 32}, walk(3000), near(signal, 0.1)


def test_each_form_of_real_data_can_be_a_holdout_set():
    for name, real, holdout, options, fresh, memorised in forms():
        reference = Reference(real, holdout=holdout, **options)
        report = reference.compare(fresh)
        assert (report.overfit, [note for note in report.notes if "holdout" in note]) == (0, []), name
        assert reference.compare(memorised).overfit > 0.6, name


def test_a_run_logs_it_keeps_an_honest_checkpoint_and_stores_no_rows(tmp_path):
    train, holdout = normal(1000, 24, seed=5), normal(500, 24, seed=1)
    samples = iter([torch.randn(1000, 24) + 0.2, near(train) / 1.36**0.5])
    monitor = MMDMonitor(train, holdout=holdout, writer=tmp_path)
    for _ in range(2):
        monitor.evaluate(next(samples))
    monitor.close()
    first, second = monitor.history
    assert (monitor.best is first, second.score < first.score) == (True, True)
    assert ("overfit",) in causes(second)
    assert [value for _, value in curve(tmp_path, "mmd/overfit")] == pytest.approx([0, second.overfit])

    resumed = MMDMonitor(train, holdout=holdout)
    resumed.load_state_dict(through_a_file(monitor.state_dict()))
    assert resumed.history[1].findings == second.findings
    monitor.reference.save(tmp_path / "reference.pt")
    assert Reference.load(tmp_path / "reference.pt").compare(train).overfit == monitor.reference.compare(train).overfit


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"holdout": torch.zeros(50, 3)}, "holdout set cannot be used.*shape"),
        ({"holdout": torch.full((50, 4), torch.nan)}, "holdout contains NaN"),
        ({"holdout": torch.zeros(0, 4)}, "holdout has 0 samples"),
        ({"holdout": normal(50, 4, seed=5), "thorough": False}, "paper's method has no test"),
    ],
)
def test_a_bad_holdout_set_is_refused(options, error):
    with pytest.raises(ValueError, match=error):
        Reference(normal(100, 4, seed=5), **options)


def test_a_fitted_reference_takes_no_holdout_set():
    with pytest.raises(ValueError, match="Pass holdout= to Reference"):
        MMDMonitor(Reference(normal(100, 4, seed=5)), holdout=normal(50, 4, seed=5))


def test_one_memorised_class_is_named(digits):
    images, labels = digits
    reference = Reference((images[:2000], labels[:2000]), labels=1, holdout=(images[2000:3500], labels[2000:3500]))
    samples, asked = images[3500:].clone(), labels[3500:]
    assert not reference.compare((samples, asked)).findings
    samples[asked == 3] = images[:2000][labels[:2000] == 3][: int((asked == 3).sum())].roll(1, -1)
    assert causes(reference.compare((samples, asked)))[0] == ("overfit", "3")


@pytest.mark.parametrize("count", [40, 300])
def test_samples_that_are_holdout_rows_stay_off_the_page(count, tmp_path):
    holdout = people(300)
    holdout.loc[:39, "a"] += 5  # They are then the least real samples, which the page shows first.
    samples = pd.concat([holdout[:count], people(1000 if count < 300 else 0)])
    reference, cells = Reference(people(1000), holdout=holdout), {f"{value:.6g}" for value in holdout.a}
    for real_samples in (False, True):
        reference.save_report(samples, tmp_path / "page.html", real_samples=real_samples)
        assert bool(cells & set(Page(tmp_path / "page.html").text.split())) == real_samples
