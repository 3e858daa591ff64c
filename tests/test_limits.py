"""Large jobs cost what they must, and absurd ones are refused at once."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor, Reference, mmd2
from mmd_monitor._common.checks import LIMITS
from mmd_monitor.lightning import MMDCallback

from .helpers import ROOT, normal
from .test_devices import Calls

REAL = normal(200, 4)


@pytest.mark.parametrize(
    ("make", "option"),
    [
        (lambda **given: Reference(REAL, **given), "slices"),
        (lambda **given: Reference(REAL, **given), "components"),
        (lambda **given: MMDMonitor(REAL, **given), "num_samples"),
        (lambda **given: mmd2(REAL, REAL, **given), "num_features"),
        *((MMDCallback, option) for option in ("slices", "components", "num_samples")),
    ],
)
def test_an_absurd_option_is_refused_with_its_limit(make, option):
    with pytest.raises(ValueError, match=f"{option} is 1,000,000,000,000, but its limit is {LIMITS[option]:,}"):
        make(**{option: 10**12})


def test_the_docs_have_every_limit():
    table = (ROOT / "docs/data.md").read_text(encoding="utf-8").split("## Limits on sizes")[1]
    assert all(f"{limit:,}" in table for limit in LIMITS.values())


@pytest.mark.slow
def test_an_endless_stream_is_refused_and_a_long_one_is_read_whole():
    batch, monitor = normal(100_000, 4), MMDMonitor(REAL)
    with pytest.raises(ValueError, match=r"generated has no length.*1,000,000"):
        monitor.evaluate(itertools.repeat(batch))
    assert monitor.history == []
    assert monitor.evaluate(itertools.repeat(batch, 3)).axes["pc1"].m == 300_000
    assert monitor.reference.compare([batch] * 11).axes["pc1"].m == 1_100_000


def test_a_table_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setitem(LIMITS, "columns", 3)
    with pytest.raises(ValueError, match=r"4 columns.*limit is 3"):
        Reference(pd.DataFrame(REAL.numpy()))


@pytest.mark.slow
def test_a_wide_table_forms_no_matrix_of_all_pairs_and_still_sees_dependence():
    def table(n, seed):
        values = normal(n, 3000, seed=seed).numpy()
        values[:, 2901] += 5 * values[:, 2900]
        return pd.DataFrame(values).add_prefix("g")

    real, fresh = table(500, 0), table(200, 1)
    with Calls() as calls:
        reference = Reference(real, fit_fraction=0.6)
    assert calls.largest < 3000**2
    assert reference.compare(fresh).axes["g2901|others"].lower() < 0
    assert reference.compare(fresh.assign(g2901=np.roll(fresh.g2901, 1))).axes["g2901|others"].lower() > 0.05


def test_one_hot_labels_are_read_as_their_classes_without_a_wide_copy():
    samples, classes = normal(3000, 4), torch.randint(2000, (3000,))
    one_hot = torch.nn.functional.one_hot(classes, 2000).bool()
    with Calls() as calls:
        reference = Reference((samples, one_hot), labels=1)
    assert max(args[0].numel() for name, args, _ in calls.seen if name == "long") < one_hot.numel() / 4
    assert reference.compare((samples, one_hot)) == Reference((samples, classes), labels=1).compare((samples, classes))
