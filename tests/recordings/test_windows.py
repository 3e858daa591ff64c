"""How recordings are read and cut. These tests need no thorough axes."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import Reference
from mmd_monitor._data.recordings import Recordings
from mmd_monitor._data.windows import blocks_of, draw_starts, fill_gaps
from mmd_monitor._reference import fitted_of
from mmd_monitor.warnings import GroupsWarning, WindowWarning

from .data import WINDOW, patients, sequences, series, windows


def quick(real, **options):
    return Reference(real, **{"window": WINDOW, "thorough": False, **options})


@given(st.lists(st.integers(0, 300), min_size=1, max_size=8), st.integers(2, 20), st.integers(1, 500))
def test_windows_are_distinct_and_stay_inside_their_block_and_recording(lengths, window, count):
    lengths = torch.tensor([*lengths, window])
    blocks = blocks_of(Recordings(torch.zeros(int(lengths.sum()), 1), lengths), window, 4 * window)
    starts, owners = draw_starts(blocks, window, count)
    assert blocks.lengths.sum() == lengths[lengths >= window].sum()
    assert (starts.diff() > 0).all()
    for marks in (
        torch.repeat_interleave(lengths),
        torch.bucketize(torch.arange(lengths.sum()), blocks.firsts, right=True),
    ):
        assert marks[starts].equal(marks[starts + window - 1])
    assert blocks.firsts[owners].le(starts).all()


@pytest.mark.filterwarnings("ignore:.*independent blocks")
def test_fitted_and_scored_windows_share_no_step():
    steps = np.arange(4000.0)
    reference = quick(np.stack([series(4000, 0), steps], 1), features=lambda x: x[:, 0] * torch.tensor([1, 1e-9]))
    retained = fitted_of(reference).retained
    starts = (retained.rows.values[:, 1] * 1e9).round()
    scored, fitted = starts[retained.is_scored], starts[~retained.is_scored]
    assert min(len(scored), len(fitted)) > 500
    assert (scored[:, None] - fitted).abs().min() >= WINDOW


def test_gaps_are_filled_as_numpy_interpolates():
    values = torch.randn(50, 12, 2, dtype=torch.float64).masked_fill(torch.rand(50, 12, 2) < 0.5, torch.nan)
    values[0, :, 1] = torch.nan
    for own, filled in zip(values.mT.flatten(0, 1), fill_gaps(values, [5.0, 7.0]).mT.flatten(0, 1), strict=True):
        (known,) = np.nonzero(~own.isnan().numpy())
        assert filled.numpy() == pytest.approx(np.interp(range(12), known, own[known]) if len(known) else [7.0] * 12)


LIST = sequences(80, 1)
TENSORS = list(map(torch.from_numpy, LIST))
TABLE = pd.DataFrame({"id": np.repeat(np.arange(80), list(map(len, LIST))), "x": np.concatenate(LIST)})
FORMS = {
    "tensors": lambda: (TENSORS, {}),
    "columns": lambda: ([each[:, None] for each in LIST], {}),
    "lists": lambda: ([each.tolist() for each in LIST], {}),
    "iterator": lambda: (iter(LIST), {}),
    "objects": lambda: (np.array(LIST, dtype=object), {}),
    "packed": lambda: (pack_sequence(TENSORS, enforce_sorted=False), {}),
    "loader": lambda: (DataLoader([(each, 0) for each in TENSORS], batch_size=7, shuffle=True), {}),
    "uncollated": lambda: (DataLoader(TENSORS, batch_size=8, collate_fn=list), {}),
    "pairs": lambda: ([(each, 0) for each in TENSORS], {}),
    "dicts": lambda: ([{"ecg": each, "id": 0} for each in TENSORS], {"key": "ecg"}),
    "frames": lambda: ([pd.DataFrame({"x": each}) for each in LIST], {}),
    "pandas": lambda: (TABLE, {"groups": "id"}),
    "polars": lambda: (pl.from_pandas(TABLE), {"groups": "id"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_numbers_of_a_list(form):
    expected = quick(LIST).compare(LIST).axes["pc1"]
    real, options = FORMS[form]()
    found = quick(real, **options).compare(FORMS[form]()[0]).axes["pc1"]
    assert (found.n, found.m) == (expected.n, expected.m)
    assert (found.mmd2, found.std) == pytest.approx((expected.mmd2, expected.std), rel=1e-3)


def test_windows_may_come_in_any_usual_shape():
    reference, batch = quick(series(4000, 0)), torch.from_numpy(windows(300, 1))
    forms = [
        batch[..., None],
        batch[:, None],
        list(batch),
        (batch, torch.zeros(300)),
        DataLoader(TensorDataset(batch), 64),
    ]
    assert [reference.compare(form) for form in forms] == [reference.compare(batch)] * len(forms)


def test_rows_may_come_in_any_order_and_times_in_any_type():
    table, generated = patients(80, 0), patients(40, 1)
    expected = quick(table, groups="patient", time="hour").compare(generated)
    ordered = quick(table.sort_values("hour"), groups="patient", time="hour")
    assert ordered.compare(generated.sort_values("pulse")) == expected

    def dated(frame):
        return frame.assign(hour=(pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.hour, "h")).astype(str))

    found = quick(dated(table), groups="patient", time="hour").compare(dated(generated))
    assert found.axes["interval"].mmd2 == pytest.approx(expected.axes["interval"].mmd2, abs=1e-5)


def test_an_index_of_dates_that_is_out_of_order_is_refused():
    prices = pd.Series(series(4000, 0), pd.date_range("2000", periods=4000))
    reference = quick(prices)
    for backwards in (prices[::-1], prices[::-1].to_frame()):
        fitted_of(reference).reader.warnings.forget()
        with pytest.raises(ValueError, match="sort_index"):
            reference.compare(backwards)


def test_a_masked_value_is_a_gap():
    reference, values = quick(series(4000, 0)), series(2000, 1)
    assert reference.compare(np.ma.masked_greater(values, 1)) == reference.compare(np.where(values > 1, np.nan, values))


def test_labels_and_functions_follow_the_windows():
    def labelled(seed, shift):
        return [each + shift * (i % 2) for i, each in enumerate(sequences(120, seed))], np.arange(120) % 2

    peak = {"peak": lambda batch: batch.amax(1)}
    reference = quick(labelled(1, 3.0), labels=1, extra_axes=peak)
    assert not reference.compare(labelled(2, 3.0)).findings
    recordings, labels = labelled(2, 3.0)
    assert reference.compare((recordings, 1 - labels)).findings[0].kind == "labels"
    assert reference.compare(labelled(2, 6.0)).axes["peak"].lower() > 0


def test_groups_of_recordings_are_counted_and_not_the_recordings():
    with pytest.warns(GroupsWarning, match="only 8 independent"):
        quick(([np.full(40, i // 8) + series(40, i) for i in range(80)], np.arange(80) // 8), groups=1)


SQUARE = series(4000, 0, channels=WINDOW)
TWICE = pd.DataFrame({"t": np.arange(4000) // 2, "x": series(4000, 0)})
BAD = [
    (lambda: quick(LIST, window=60), "longer than every real recording: the longest has 49 steps. Pass a shorter"),
    (lambda: quick(LIST).compare(np.zeros(9)), "longer than every generated recording"),
    (lambda: quick(series(100, 0)), "too few for a window of 16"),
    (
        lambda: quick(TWICE, time="t"),
        "2,000 rows have the same 't' as another row of their recording, such as rows 0 and 1",
    ),
    (lambda: quick(TWICE[::2], time="t").compare(TWICE), "generated has repeated times"),
    (lambda: quick(TWICE.assign(t=np.nan), time="t"), "Drop those rows"),
    (lambda: quick(TWICE, time="hour"), "has the columns ['t', 'x']"),
    (lambda: quick(TWICE.assign(t="a")), "'t' is not numeric. Name such a column as time="),
    (lambda: quick([SQUARE]).compare(SQUARE), "could be 4,000 windows of one channel, or one recording"),
    (lambda: quick(LIST).compare(np.zeros((50, 70))), "could be 50 recordings of 70 steps, or 70 of 50"),
    (lambda: quick(SQUARE[:, :3]).compare(np.zeros((9, 3, WINDOW))), "Swap its last two dimensions"),
    (lambda: quick(SQUARE[:, :3].T), "4,000 channels of length 3"),
    (lambda: quick(np.append(series(900, 0), np.inf)), "Replace it by NaN"),
    (lambda: quick(series(900, 0), time="t"), "real is not a table"),
    (lambda: quick([]), "real is empty"),
    (lambda: quick(LIST).compare(np.zeros(WINDOW)), "generated holds only 1. Pass longer"),
    (
        lambda: quick(LIST).compare(np.append(np.zeros(30), np.inf)),
        "generated contains infinity, for example at step 30",
    ),
    (lambda: quick((LIST, np.zeros(7)), labels=1), "7 labels, but the number of its recordings is 80"),
    (lambda: Reference(TWICE, time="t"), "as window= too"),
    (lambda: quick(LIST, window=1), "window must be at least 2"),
    (lambda: quick(LIST, sample_rate=0), "sample_rate must be positive"),
    (lambda: quick(LIST, kind="images"), "Leave kind out"),
]


@pytest.mark.parametrize(("mistake", "words"), BAD, ids=[words[:40] for _, words in BAD])
def test_bad_input_names_its_remedy(mistake, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        mistake()


def test_short_recordings_are_counted_on_both_sides():
    with pytest.warns(WindowWarning, match="3 of 83 real recordings are shorter"):
        reference = quick([*LIST, *[np.zeros(5)] * 3])
    report = reference.compare([*LIST, *[np.zeros(WINDOW - 1)] * 7])
    assert "3 of 83 real" in report.notes[0]
    assert "7 of 87 generated" in str(report)
    assert report.to_dict()["notes"] == list(report.notes)


WALK = series(3000, 0, channels=2).cumsum(0)
LONG = patients(60, 0).sort_values("hour")
LEADS_HERE = {
    "a series": (series(3000, 0), {}),
    "prices": (pd.DataFrame(WALK, columns=["open", "close"]), {}),
    "a long table": (LONG, {}),
    "a long table with groups": (patients(90, 0).sort_values("hour"), {"groups": "patient"}),
}


@pytest.mark.parametrize("case", LEADS_HERE)
def test_data_in_time_order_is_pointed_to_window(case):
    real, options = LEADS_HERE[case]
    assert "window=" in " ".join(Reference(real, **options).compare(real[:100]).notes)


@pytest.mark.parametrize("order", [np.random.default_rng(0).permutation(3000), WALK[:, 0].argsort()])
def test_shuffled_or_sorted_rows_are_not(order):
    rows = np.stack([WALK[:, 0] / WALK[:, 0].std(), series(3000, 1, memory=0)], 1)
    assert Reference(rows[order]).compare(rows[:100]).notes == ()
