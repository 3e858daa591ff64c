"""The score's standard error, `rank` and `sample_scores`."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._show.examples import varied
from validation import ties

from .helpers import ROOT, normal


@pytest.mark.parametrize("name", ["vectors, far off", "60 groups of 30", "vectors, slightly off, `thorough=False`"])
@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.GroupsWarning")
@pytest.mark.slow
def test_score_std_is_near_the_deviation_over_new_rows_and_samples(name):
    setting = ties.SETTINGS[name]
    first, reports = Reference(real := setting.real(), **setting.options), []
    for _ in range(25):
        reference = Reference(ties.with_other_scored_rows(real, setting.real(), first), **setting.options)
        reports.append(reference.compare(setting.generated()))
    assert 0.65 < np.median([each.score_std for each in reports]) / np.std([each.score for each in reports]) < 1.8


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.slow
def test_equal_generators_are_tied_and_a_worse_one_is_not(thorough):
    reference = Reference(ties.vectors(1500), thorough=thorough)
    splits = 0
    for _ in range(8):
        ranking = reference.rank({"worse": ties.vectors(500, 1), **{str(i): ties.vectors(500, 0.4) for i in range(9)}})
        assert [entry.report.score for entry in ranking] == sorted(entry.report.score for entry in ranking)
        assert (ranking[0].p_value, ranking[0].tied, ranking[-1].name, ranking[-1].tied) == (1, True, "worse", False)
        splits += not all(entry.tied for entry in ranking[:-1])
    assert splits <= 1


def test_the_shared_real_rows_cancel_in_a_comparison():
    reference = Reference(ties.vectors(100), thorough=True)
    better, worse = reference.rank({"a": ties.vectors(20_000, 0.6), "b": ties.vectors(20_000, 0.7)})
    assert worse.report.score - better.report.score < 2 * worse.report.score_std
    assert (worse.name, worse.tied) == ("b", False)


def test_a_ranking_has_the_reports_of_compare_and_puts_a_copier_last():
    real, fresh = normal(2000, 6), normal(1000, 6, seed=1) + 0.2
    reference = Reference(real, thorough=True)
    first, same, copier = reference.rank({"copier": real, "a": fresh, "b": iter(fresh.split(300))})
    assert (same.p_value, copier.name, copier.tied) == (pytest.approx(1), "copier", False)
    assert reference.rank({"a": fresh})[0].report.to_dict() == reference.compare(fresh).to_dict()
    assert copier.report.score < first.report.score


@pytest.mark.parametrize(
    ("candidates", "error", "words"),
    [
        ([normal(50, 3)], TypeError, "a dict from names to samples.*but got list"),
        ({}, TypeError, "an empty one"),
        ({"fine": normal(50, 3), "wide": normal(50, 4)}, ValueError, "candidate 'wide': .*shape"),
        ({"broken": normal(50, 3) / 0}, ValueError, "candidate 'broken': .*NaN"),
    ],
)
def test_bad_candidates_are_named(candidates, error, words):
    with pytest.raises(error, match=words):
        Reference(normal(200, 3)).rank(candidates)


@pytest.mark.parametrize("thorough", [False, True])
def test_sample_scores_find_the_faulty_samples_and_the_missed_rows_in_the_users_order(thorough):
    real, generated = normal(3000, 4), normal(2000, 4, seed=1)
    is_missed, is_faulty = torch.arange(3000) % 10 == 3, torch.arange(2000) % 100 == 7
    real[is_missed, 0] += 6
    generated[is_faulty, 3] -= 7
    loader = DataLoader(TensorDataset(real), 64, shuffle=True)
    scores = Reference(loader, thorough=thorough).sample_scores(generated)
    is_scored = ~scores.real.isnan()
    assert (len(scores.real), int(is_scored.sum())) == (3000, 2400)
    assert roc_auc_score(is_missed[is_scored], scores.real[is_scored]) > 0.98
    assert roc_auc_score(is_faulty, scores.generated) > 0.98
    assert scores.copy_of.tolist() == [-1] * 2000


@pytest.mark.parametrize(("count", "noise"), [(3, 0.0), (400, 0.02)])
def test_each_copy_names_its_original(count, noise):
    real, generated = normal(3000, 16), normal(1000, 16, seed=1)
    originals = torch.randperm(3000)[:count]
    generated[:count] = real[originals] + noise * torch.randn(count, 16)
    copy_of = Reference(real, thorough=True).sample_scores(generated).copy_of
    assert (copy_of[:count] == originals).float().mean() > 0.95
    assert (copy_of[count:] >= 0).float().mean() <= (0.01 if noise else 0)


def test_a_row_with_one_column_redrawn_and_a_mirrored_image_name_their_originals():
    table = pd.DataFrame(normal(1000, 5).numpy(), columns=[*"abcde"], index=np.arange(1000) + 77)
    redrawn = table[::-2].assign(c=normal(500, seed=1).numpy())
    assert Reference(table).sample_scores(redrawn).copy_of.tolist() == list(range(999, 0, -2))
    images = torch.nn.functional.avg_pool2d(normal(600, 1, 12, 12), 3, 1)
    assert Reference(images, thorough=True).sample_scores(images[:99].flip(3)).copy_of.tolist() == list(range(99))


def test_they_work_after_saving_and_after_a_resume(tmp_path):
    real, generated = (normal(600, 3), torch.arange(600) // 6), normal(300, 3, seed=1) + 0.5
    monitor, resumed = (MMDMonitor(real, thorough=True, groups=1) for _ in range(2))
    monitor.evaluate(generated)
    monitor.reference.save(tmp_path / "reference.pt")
    resumed.load_state_dict(monitor.state_dict())
    assert resumed.history[0].to_dict() == monitor.history[0].to_dict()
    assert str(resumed.history[0]) == str(monitor.history[0])
    expected = monitor.reference.sample_scores(generated)
    for reference in (Reference.load(tmp_path / "reference.pt"), resumed.reference):
        torch.testing.assert_close(vars(reference.sample_scores(generated)), vars(expected), equal_nan=True)


def test_an_older_reference_says_what_it_lacks():
    reference = Reference.load(ROOT / "tests/fixtures/format2/columns.pt")
    for call in (reference.sample_scores, lambda samples: reference.rank({"a": samples})):
        with pytest.raises(RuntimeError, match="Build the reference again"):
            call(normal(50, 3))


def test_the_figure_picks_high_scores_that_are_not_alike():
    clusters = torch.arange(384) % 24
    points, scores = 5 * normal(24, 6)[clusters] + 0.05 * normal(384, 6, seed=1), (8.0 - clusters).clamp(min=0)
    assert clusters[varied(points, scores, 8)].tolist() == list(range(8))
    assert len(set(varied(points[:5] * 0, scores[:5] * 0, 8).tolist())) == 5


def test_samples_that_break_a_rule_have_the_highest_scores():
    real, generated = ((10 * normal(2000, 4, seed=seed).double()).round(decimals=1) for seed in (0, 1))
    constraints = {"differ": lambda x: (x[:, 2] * x[:, 3] - 7.77).abs() > 1e-9}
    generated[:25, 0] += 0.03
    generated[25:50, 2:] = torch.tensor([2.1, 3.7], dtype=torch.float64)
    scores = Reference(real, thorough=True, constraints=constraints).sample_scores(generated).generated
    assert set(scores.topk(50).indices.tolist()) == set(range(50))
