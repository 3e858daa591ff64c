"""Whatever is written can be read with `weights_only=True`."""

import copy
import dataclasses
import datetime
import decimal
import enum
import io
import os
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from mmd_monitor import MMDMonitor, Reference, ThresholdRule

from .helpers import ROOT, assert_same_weights, normal


class Ride(str, enum.Enum):
    CAR, BUS, TRAM = "car", "bus", "tram"


class Grade(enum.IntEnum):
    A, B, C = range(3)


class Text(str):
    pass


MAKERS = [
    *(str, np.str_, Text, lambda i: np.str_("ж" * i), lambda i: f"\udc80{i}", lambda i: str(i).encode(), np.bytes_),
    *(int, np.int8, np.uint64, float, np.float32, bool, np.bool_, decimal.Decimal, Grade, lambda i: list(Ride)[i]),
    *(lambda i: datetime.date(2020, 1, 1 + i), lambda i: np.datetime64(i, "D"), lambda i: (None, "a", 2)[i]),
]
KINDS = np.random.RandomState(0).choice(3, 2000, p=[0.6, 0.35, 0.05]).tolist()  # A rare one gets a named axis.


def reloaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def size(state):
    torch.save(state, file := io.BytesIO())
    return file.tell()


@settings(max_examples=40)
@given(cell=st.sampled_from(MAKERS), label=st.sampled_from(MAKERS), name=st.sampled_from(MAKERS))
@pytest.mark.slow
def test_any_cells_labels_and_names_are_stored_readably(cell, label, name, tmp_path_factory):
    cells, labels = (pd.Series([make(i) for i in KINDS], dtype=object) for make in (cell, label))
    real = pd.DataFrame({"x": normal(2000).numpy(), "cell": cells, "label": labels})
    real.columns = pd.Index(["x", name(1), "label"], dtype=object)
    path = tmp_path_factory.mktemp("stored") / "reference.pt"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = Reference(real, labels="label", fit_fraction=0.8)
        monitor = MMDMonitor(reference, stop=lambda history: np.str_("enough"), seed=np.int64(3))
        report = monitor.evaluate(real[real.x > 0][:50])
        reference.save(path)
        torch.load(path, weights_only=True)
        assert Reference.load(path, labels="label").compare(real[real.x > 0][:50]).axes == report.axes
        monitor.load_state_dict(reloaded(monitor.state_dict()))
    assert monitor.history[0].findings == report.findings
    assert "np.str_" not in repr(report.findings)


def test_a_format_2_reference_with_numpy_texts_opens():
    """Its labels were `numpy.str_`, and the bound is the one that it gave before it was saved."""
    path, allowed = ROOT / "tests/fixtures/format2/numpy_texts.pt", torch.serialization.get_safe_globals()
    labels = np.array(["car", "bus", "трам", ""])[np.random.RandomState(0).choice(4, 200)]
    reference = Reference.load(path, labels=1)
    assert "class=car" in reference.axes
    assert reference.compare((normal(200, 2) + 1, labels)).upper == pytest.approx(0.37345, rel=1e-4)
    assert set(torch.serialization.get_safe_globals()) == set(allowed)
    with pytest.raises(Exception, match="numpy"):
        torch.load(path, weights_only=True)


def test_no_other_pickle_runs(tmp_path):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    for content in (Folder(), np.array([Folder()]), np.float64(1)):
        torch.save({"text": np.str_("a"), "more": content}, tmp_path / "other.pt")
        with pytest.raises(ValueError, match="damaged"):
            Reference.load(tmp_path / "other.pt")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("transposed", [False, True])
def test_tied_weights_are_kept_once(transposed):
    model = nn.Sequential(nn.Linear(300, 300), nn.Linear(300, 300))
    model[1].weight = nn.Parameter(model[0].weight.T) if transposed else model[0].weight
    expected = {name: value.clone() for name, value in model.state_dict().items()}
    monitor = MMDMonitor(normal(100, 2), lambda n: model(torch.randn(n, 300))[:, :2], num_samples=8, model=model)
    before = size(monitor.state_dict())
    monitor.evaluate()
    for _ in range(2):
        assert size(monitor.state_dict()) - before < 1.1 * size(model.state_dict())
        monitor.load_state_dict(reloaded(monitor.state_dict()))
    nn.init.zeros_(model[0].weight)
    monitor.restore_best()
    assert_same_weights(model.state_dict(), expected)


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NoiseFloorWarning")
@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NonFiniteWarning")
def test_the_history_is_stored_whole_and_small(thorough):
    def made():
        options = {"stop": ThresholdRule(0.02), "precision": 0.15, "num_samples": 600, "thorough": thorough}
        return MMDMonitor(normal(600, 4), lambda n: torch.randn(n, 4) + shift, every=1, **options)

    monitor, resumed = made(), made()
    resumed.load_state_dict(reloaded(monitor.state_dict()))
    for i in range(60):
        shift = (0.0, 3.0, torch.nan, 0.3)[i % 4]
        monitor.step()
        if i == 19:
            early = size(monitor.state_dict())
    assert size(monitor.state_dict()) - early < 40 * (56 * len(monitor.reference.axes) + 300)
    resumed.load_state_dict(reloaded(monitor.state_dict()))
    assert len({report.axes["pc1"].m for report in monitor.history}) > 1
    for found, expected in zip(resumed.history, monitor.history, strict=True):
        assert stored(found) == stored(expected)


def stored(report):
    """All fields as text, in which NaN equals NaN."""
    parts = [report, *report.axes.values()]
    return repr([getattr(part, field.name) for part in parts for field in dataclasses.fields(part)])


def noise(n):
    return torch.randn(n, 2, 16)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.parametrize("groups", [None, 1])
def test_a_copy_of_a_monitor_goes_on_as_the_monitor_does(duplicate, groups):
    """Spawned processes get a reference, or a callback that holds one, through pickle."""
    real = noise(1200) + 0.3, torch.arange(1200) // 3
    monitor = MMDMonitor(real if groups else real[0], noise, stop="auto", thorough=True, groups=groups, num_samples=256)
    monitor.evaluate()
    monitor.state_dict()
    twin = duplicate(monitor)
    assert twin.evaluate().upper == pytest.approx(monitor.evaluate().upper, rel=1e-9)


def test_a_pickled_reference_holds_its_table_once():
    reference = Reference(noise(2000), slices=30)
    reference.compare(noise(256))
    assert len(pickle.dumps(reference)) < 2 * (2000 * 32 * 4 + 8 * reference.n * len(reference.axes))
