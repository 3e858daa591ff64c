"""Each fault of a recording fails in the user's words, and the same data without it passes."""

import numpy as np
import pytest
import torch

from mmd_monitor import Reference
from mmd_monitor._checks import replays
from mmd_monitor.warnings import GroupsWarning, PartialCopySearchWarning

from ..helpers import causes
from .data import WINDOW, patients, sequences, series, windows, with_gaps

REAL = series(5000, 0)


@pytest.fixture(scope="module")
def reference():
    return Reference(REAL, window=WINDOW, sample_rate=400)


@pytest.fixture(scope="module")
def clinic():
    return Reference(patients(150, 0), window=WINDOW, time="hour", groups="patient")


def test_a_perfect_generator_passes_in_every_form(reference):
    cut = torch.from_numpy(series(600, 3)).unfold(0, WINDOW, 1)
    for generated in (windows(1000, 1), series(3000, 2), series(200, 2), cut, cut[torch.randperm(len(cut))[:400]]):
        report = reference.compare(generated)
        assert (report.verdict, report.copied) == ("indistinguishable", 0)
    assert not reference.compare(series(3000, 2)).notes
    assert "even a large fault can pass" in reference.compare(series(200, 2)).notes[0]


def test_windows_of_one_recording_count_as_few_against_much_real_data():
    reference = Reference(windows(3000, 0)[..., None], window=WINDOW, thorough=False)
    cuts = [torch.from_numpy(series(1000, seed)).unfold(0, WINDOW, 1) for seed in range(30)]
    for generated in ([cut[torch.randperm(len(cut))] for cut in cuts], [series(1000, seed) for seed in range(30)]):
        estimates = [reference.compare(each).axes["pc1"] for each in generated]
        values = np.array([estimate.mmd2 for estimate in estimates])
        assert abs(values.mean()) < 3 * values.std() / len(values) ** 0.5
        assert 0.7 < np.mean([estimate.std**2 for estimate in estimates]) ** 0.5 / values.std() < 2.5


def test_a_generator_that_repeats_itself_gets_no_wider_error(reference):
    cycle = np.tile(series(20, 1), 50)
    for generated in (np.tile(windows(3, 1), (100, 1)), torch.from_numpy(cycle).unfold(0, WINDOW, 1), np.zeros(300)):
        assert reference.compare(generated).verdict == "different"


def test_drift_is_told():
    with pytest.warns(GroupsWarning, match="drifts"):
        reference = Reference(series(20_000, 0).cumsum(), window=WINDOW, thorough=False)
    assert "independent blocks" in str(reference.compare(series(2000, 1).cumsum()))


def test_a_long_gap_is_not_called_drift():
    with pytest.warns(GroupsWarning, match="has long gaps.*pass the pieces"):
        Reference(np.where(np.arange(5000) // 1000 == 2, np.nan, REAL), window=WINDOW, thorough=False)


def test_independent_channels_get_no_axis_for_their_lag():
    assert not any("lag" in name for name in Reference(series(3000, 0, channels=3), window=32).axes)


def test_a_hum_in_two_channels_is_one_finding():
    def leads(seed):
        return series(8000, seed, channels=2).cumsum(1)

    hum = np.sin(2 * np.pi * 0.3 * np.arange(8000))[:, None] * [1, -1]
    assert causes(Reference(leads(0), window=48).compare(leads(1) + hum)) == [("tone",)]


def test_findings_speak_of_hertz():
    reference = Reference(series(12_000, 0), window=64, sample_rate=400)
    report = reference.compare(series(4000, 1) + 0.5 * np.sin(2 * np.pi * 125 / 400 * np.arange(4000)))
    assert report.findings[0].message == "The samples have a tone near 125 Hz."


@pytest.mark.parametrize(
    ("strengths", "where"),
    [
        ([0, 1, 0, 0], " in channel 1"),
        ([0, 1, 0, 1], " in channel 1 and channel 3"),
        ([1, 1, 0, 1], " in channel 0 and 2 other channels"),
    ],
)
def test_a_finding_names_the_channels_that_have_a_tone(strengths, where):
    hum = 0.5 * np.sin(2 * np.pi * 0.25 * np.arange(4000))[:, None] * strengths
    report = Reference(series(12_000, 0, channels=4), window=64).compare(series(4000, 1, channels=4) + hum)
    assert report.findings[0].message.endswith(f"{where}.")


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_replay_is_copied_at_any_offset(reference, noise):
    starts = np.random.default_rng(0).integers(5000 - WINDOW, size=500)
    replay = REAL[starts[:, None] + np.arange(WINDOW)] + noise * np.random.default_rng(1).standard_normal((500, WINDOW))
    assert reference.compare(replay).copied > 0.95
    assert (reference.sample_scores(replay).copy_of.numpy() == starts).mean() > 0.95
    assert reference.compare(np.concatenate([replay[:100], windows(400, 1)])).copied == pytest.approx(0.2, abs=0.02)


@pytest.mark.filterwarnings("ignore:.*independent blocks")
def test_an_ecg_is_copied_by_its_replay_and_not_by_its_future(mitdb):
    import wfdb

    ecg = wfdb.rdrecord(str(mitdb / "103"), sampto=120_000).p_signal[:, 0]
    reference = Reference(ecg[:80_000], window=360, sample_rate=360)
    assert reference.compare(ecg[77:40_000] + 0.01 * np.random.default_rng(0).standard_normal(39_923)).copied > 0.9
    assert reference.compare(ecg[80_000:]).copied < 0.05


@pytest.mark.filterwarnings("ignore:.*independent blocks")
def test_noisy_copies_of_plain_stretches_are_counted_without_counting_fresh_ones(mitdb):
    import wfdb

    ecg, rng = wfdb.rdrecord(str(mitdb / "208"), sampto=200_000).p_signal[:, 0], np.random.default_rng(0)
    reference, steps = Reference(ecg[:100_000], window=64), rng.integers(99_000, size=(600, 1)) + np.arange(64)
    replay, later = (ecg[steps + start] + 0.01 * rng.standard_normal(steps.shape) for start in (0, 100_000))
    assert reference.compare(replay).copied > 0.9
    assert 0.35 < reference.compare(np.concatenate([replay[:300], later[300:]])).copied < 0.55
    assert reference.compare(later).copied < 0.05


def test_a_search_in_a_part_says_so_and_scales_its_share(monkeypatch):
    monkeypatch.setattr(replays, "_MOST_VALUES", 2000)
    monkeypatch.setattr(replays, "_MOST_PIECES", 700)  # Pieces then start at every third step.
    with pytest.warns(PartialCopySearchWarning):
        reference = Reference(REAL, window=WINDOW)
    report = reference.compare(REAL[3:])
    assert report.copied > 0.9
    assert "only a part" in report.notes[0]
    scores = reference.sample_scores(REAL[3:])
    assert (scores.copy_of == scores.starts + 3).float().mean() > 0.3


def test_sequences_are_compared_in_order_and_by_their_lengths():
    reference, fresh = Reference(sequences(150, 1), window=WINDOW), sequences(150, 2)
    assert reference.compare(fresh).verdict == reference.compare(windows(500, 2)).verdict == "indistinguishable"
    assert reference.compare(series(3000, 2)).verdict == "indistinguishable"
    assert causes(reference.compare(list(map(np.random.default_rng(0).permutation, fresh))))[0][0] == "noise"
    for lengths in ((30, 70), (5, 40)):
        report = reference.compare(sequences(150, 2, lengths))
        assert (report.verdict, causes(report)) == ("different", [("shift", "length")])


@pytest.mark.parametrize("length", [1, 8])
def test_gaps_are_one_finding_and_no_fault_of_texture(reference, length):
    gapped, fresh = Reference(with_gaps(REAL, 0.15, 0, length), window=WINDOW), series(4000, 1)
    assert gapped.compare(with_gaps(fresh, 0.15, 1, length)).verdict == "indistinguishable"
    assert gapped.compare(with_gaps(REAL, 0.15, 0, length)[5:]).copied > 0.9
    for own, share, kind in ((reference, 0.15, "shape"), (gapped, 0.5, "shape"), (gapped, 0, "missing")):
        report = own.compare(with_gaps(fresh, share, 1, length))
        assert causes(report) == [(kind,)]
        assert "gaps" in report.findings[0].axes
    (finding,) = gapped.compare(with_gaps(fresh, 0.15, 1, 9 - length)).findings
    assert f"too {'long' if length == 1 else 'short'}" in finding.message


def test_noise_is_still_named_beside_gaps(reference):
    noisy = 0.8 * series(4000, 1) + 0.6 * series(4000, 2, memory=0)
    assert {"shape", "noise"} <= {finding.kind for finding in reference.compare(with_gaps(noisy, 0.1, 1, 8)).findings}


def test_gaps_break_no_rule():
    counts = np.random.default_rng(0).poisson(3, (2, 4000)).astype(float)
    assert causes(Reference(counts[0], window=WINDOW).compare(with_gaps(counts[1], 0.1, 0))) == [("shape",)]


def test_a_table_is_told_in_its_own_names(clinic):
    fresh = patients(150, 1)
    assert clinic.compare(fresh).verdict == "indistinguishable"
    assert causes(clinic.compare(fresh.assign(fever=fresh.fever + 0.3))) == [("shift", "fever")]
    assert causes(clinic.compare(fresh.assign(fever=with_gaps(fresh.fever, 0.1, 0)))) == [("shape", "fever")]
    assert causes(clinic.compare(patients(150, 1, interval=2))) == [("shift", "hour")]
    shuffled = clinic.compare(fresh.assign(pulse=np.random.default_rng(0).permutation(fresh.pulse)))
    assert causes(shuffled)[0] == ("noise", "pulse")
    assert not any("channel" in name for name in clinic.axes)


def test_samples_without_times_are_compared_without_intervals(clinic):
    report = clinic.compare(patients(150, 1).sort_values("hour").drop(columns="hour"))
    assert report.verdict == "indistinguishable"
    assert "intervals between rows were not compared" in report.notes[0]


def test_scores_point_to_the_rows_of_the_table(clinic):
    table = patients(150, 0)
    scores = clinic.sample_scores(table[::-1])
    assert len(scores.real) == len(table)
    assert (scores.copy_of == len(table) - 1 - scores.starts).float().mean() > 0.99


def test_equal_channels_make_one_finding():
    def prices(seed, drift=0.0):
        table = patients(100, seed)
        offsets = np.random.default_rng(seed).standard_normal(100)[table.patient.str[1:].astype(int)]
        return table.assign(again=table.pulse + drift * offsets)

    reference = Reference(prices(0), window=WINDOW, time="hour", groups="patient")
    assert reference.compare(prices(1)).verdict == "indistinguishable"
    (finding,) = reference.compare(prices(1, drift=1)).findings
    assert finding.message.startswith("'pulse' is not equal to 'again' in 100.0% of the samples")


def test_features_of_windows_may_be_an_embedding():
    weights = torch.randn(WINDOW, 20)
    reference = Reference(REAL, window=WINDOW, features=lambda x: (x @ weights).tanh(), kind="embedding")
    assert reference.compare(series(2000, 1)).verdict == "indistinguishable"
    assert reference.compare(series(2000, 1) + 1).axes["embedding"].lower() > 0
    assert reference.compare(REAL[5:2000]).copied > 0.9


def test_a_figure_has_a_panel_for_each_channel_in_its_units(clinic, reference):
    panels = {ax.get_ylabel(): ax for ax in clinic.plot(patients(40, 1)).axes}
    assert 35 < panels["fever"].get_ylim()[0] < panels["fever"].get_ylim()[1] < 39 < panels["pulse"].get_ylim()[0]
    curves = [ax for ax in reference.plot(windows(200, 1)).axes if ax.get_xlabel() == "seconds"]
    assert curves[0].lines[0].get_xdata()[-1] == pytest.approx((WINDOW - 1) / 400)
