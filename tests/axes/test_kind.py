"""`kind=` in place of the guess."""

import numpy as np
import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor, Reference

from ..helpers import causes, normal


def embed(x):
    return (x @ normal(12, 300) / 3).tanh()


def bounds(report):
    return {name: estimate.upper() for name, estimate in report.axes.items()}


def has(reference, prefix):
    return any(name.startswith(prefix) for name in reference.axes)


@pytest.mark.parametrize("form", [torch.clone, np.asarray, lambda x: pd.DataFrame(x.numpy()).add_prefix("e")])
def test_saved_embeddings_give_the_report_that_features_give(form):
    real, generated = normal(3000, 12, seed=1), normal(1000, 12, seed=2) + 0.2
    expected = Reference(real, features=embed, thorough=True).compare(generated)
    found = Reference(form(embed(real)), kind="embedding").compare(form(embed(generated)))
    assert list(found.axes) == list(expected.axes)
    assert bounds(found) == pytest.approx(bounds(expected), rel=1e-3, abs=1e-6)
    assert len(Reference(form(embed(real)), thorough=True).axes) > 300 > 40 > len(found.axes)


def test_a_narrow_embedding_has_no_axes_for_single_features():
    assert not has(Reference(normal(1000, 4), features=lambda x: x @ normal(4, 64), kind="embedding"), "column")


@pytest.mark.parametrize("form", [torch.clone, lambda x: pd.DataFrame(x.numpy())])
def test_white_noise_is_a_series_if_the_user_says_so(form):
    real, fresh = normal(3000, 128), normal(2000, 128, seed=1)
    humming = 0.95 * fresh + 0.45 * torch.sin(1.5 * torch.arange(128) + 9 * normal(2000, 1, seed=2))
    guessed, told = Reference(form(real), thorough=True), Reference(form(real), kind="series")
    assert guessed.compare(form(humming)).upper < 0.02
    assert causes(told.compare(form(humming))) == [("tone",)]
    assert told.compare(form(fresh)).upper < 0.01


def test_ordered_columns_are_vectors_if_the_user_says_so():
    real, fresh = normal(3000, 48).cumsum(1) + 9 * normal(3000, 1), normal(2000, 48, seed=1).cumsum(1)
    guessed, told = Reference(real, thorough=True), Reference(real.view(-1, 6, 8), kind="vectors")
    assert (has(guessed, "band"), has(guessed, "column")) == (True, False)
    assert (has(told, "band"), has(told, "column47")) == (False, True)
    fresh = fresh + 9 * normal(2000, 1, seed=2) + 6 * (torch.arange(48) == 20)
    assert causes(told.compare(fresh.view(-1, 6, 8)))[0] == ("shift", "column 20")


@pytest.mark.parametrize(
    ("shape", "kind", "present", "absent"),
    [
        ((16, 16), "series", "channel15", "steps1_v"),
        ((12, 40), "images", "steps1_v", "channel"),
        ((256,), "images", "steps1_h", "column"),
    ],
)
def test_the_stated_kind_decides_the_axes(shape, kind, present, absent):
    guessed, told = (Reference(normal(600, *shape), thorough=True, kind=given) for given in (None, kind))
    assert (has(guessed, present), has(guessed, absent)) == (False, True)
    assert (has(told, present), has(told, absent)) == (True, False)
    assert bool(told.plot(normal(200, *shape, seed=1)).axes[-1].images) == (kind == "images")


def test_a_right_guess_is_unchanged_and_a_table_of_vectors_keeps_its_names():
    real, generated = (normal(n, 2, 32, seed=n).cumsum(2) for n in (900, 300))
    assert Reference(real, kind="series").compare(generated) == Reference(real, thorough=True).compare(generated)
    assert "b" in Reference(pd.DataFrame(normal(300, 2).numpy(), columns=["a", "b"]), kind="vectors").axes


def test_kind_is_stored(tmp_path):
    real = normal(600, 64)
    Reference(real, kind="series").save(tmp_path / "reference.pt")
    assert has(Reference.load(tmp_path / "reference.pt"), "band")
    monitor = MMDMonitor(
        real, lambda n: torch.randn(n, 64), kind="series", thorough=False, num_samples=99, components=9
    )
    assert not has(monitor.reference, "band")
    with pytest.raises(ValueError, match="kind was 'series' and is 'vectors'"):
        MMDMonitor(real, kind="vectors").load_state_dict(MMDMonitor(real, kind="series").state_dict())


@pytest.mark.parametrize(
    ("real", "kind", "message"),
    [
        (normal(99, 5), "table", "kind must be one of 'vectors'"),
        (normal(99, 50), "images", r"needs samples of shape \(height, width\).*\(50,\)"),
        (normal(99, 3, 8, 8), "series", r"needs samples of shape \(steps,\)"),
        (normal(99), "embedding", r"needs samples of shape \(features,\)"),
        (pd.DataFrame({"a": range(99), "name": "x"}), "series", "'name' is not numeric"),
    ],
)
def test_a_kind_that_does_not_fit_is_an_error(real, kind, message):
    with pytest.raises(ValueError, match=message):
        Reference(real, kind=kind)
