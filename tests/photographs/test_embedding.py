"""The axis of whole embeddings: its estimate, its p-value, the score that follows it, and its findings."""

import numpy as np
import pytest
import torch
from scipy.stats import spearmanr
from torch.utils.data import DataLoader, WeightedRandomSampler

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._common.tensors import MEMORY_BUDGETS
from mmd_monitor._estimate.matrix import EmbeddingIndex

from ..helpers import causes, normal
from ..oracles import dense, gram

WIDTH = 160
SPREADS = (1 + torch.arange(WIDTH)) ** -0.4
CENTRES = 0.13 * normal(10, WIDTH, seed=99)


def features(n, seed, classes=range(10)):
    """Ten classes that overlap, and differ in all dimensions a little."""
    labels = torch.tensor(classes)[torch.randint(len(classes), (n,), generator=torch.Generator().manual_seed(seed))]
    return 2 + CENTRES[labels] + SPREADS * normal(n, WIDTH, seed=seed + 1000)


@pytest.fixture(scope="module")
def reference():
    return Reference(features(4000, 0), kind="embedding")


def test_the_estimate_is_the_papers_matrix_form(monkeypatch):
    monkeypatch.setitem(MEMORY_BUDGETS, "cpu", 28 * 50**2)
    real, generated = 1000 + features(200, 0).double(), 1000 + 1.2 * features(130, 1).double()
    reference = Reference(real, kind="embedding")
    report, scored = reference.compare(generated), ~reference.sample_scores(generated).real.isnan()
    found, aspect = report.axes["embedding"], report.aspects["embedding"]
    mmd2, first, second = dense(real[scored], generated, found.bandwidth, "gaussian")
    weight = found.mmd2 / aspect.mmd2
    expected = (weight * mmd2, weight**2 * first, weight**2 * second)
    assert (found.mmd2, found.first_order, found.second_order) == pytest.approx(expected, rel=1e-4)
    assert found.bandwidth == pytest.approx(float(torch.pdist(real).median()), rel=0.03)
    assert report.score == pytest.approx(mmd2 + 0.001, rel=1e-4)


def test_with_groups_only_pairs_from_different_groups_count(monkeypatch):
    monkeypatch.setitem(MEMORY_BUDGETS, "cpu", 28 * 21**2)
    groups = torch.randint(12, (90,))
    x, y = 0.1 * (normal(12, 30)[groups] + normal(90, 30, seed=1)), 0.16 * normal(40, 30, seed=2)
    found = EmbeddingIndex.build(x, groups, 1.0, 1.0, 1.0).compare(y).estimate
    within, among, across = (gram(a, b, 1, "gaussian") for a, b in ((x, x), (y, y), (x, y)))
    expected = within[(groups[:, None] != groups).numpy()].mean() + among[~np.eye(40, dtype=bool)].mean()
    assert found.mmd2 == pytest.approx(expected - 2 * across.mean(), abs=1e-6)


@pytest.mark.parametrize("group_size", [1, 8])
def test_without_a_difference_the_p_value_and_the_noise_hold(group_size):
    def draw(n, size, seed):
        groups = torch.arange(n) // size
        return 0.07 * SPREADS * (normal(n, WIDTH, seed=seed)[groups] + normal(n, WIDTH, seed=-seed)), groups

    tests = []
    for seed in range(1, 600, 2):
        x, groups = draw(160, group_size, seed)
        index = EmbeddingIndex.build(x, groups if group_size > 1 else None, 1.0, 1.0, 2.0)
        tests.append(index.compare(draw(100, 1, seed + 1)[0]))
    assert 0.01 < np.mean([test.p_value < 0.1 for test in tests]) < 0.13
    spread = np.std([test.estimate.mmd2 for test in tests])
    assert np.mean([test.estimate.second_order for test in tests]) ** 0.5 == pytest.approx(spread, rel=0.2)


def test_fresh_rows_pass_and_the_noise_floor_is_theirs(reference):
    reports = [reference.compare(features(1000, seed)) for seed in range(1, 13)]
    assert {report.verdict for report in reports} == {"indistinguishable"}
    assert np.median([report.upper for report in reports]) == pytest.approx(reference.noise_floor(1000), rel=0.35)


def test_rows_that_a_sampler_repeats_are_no_difference():
    real = features(1500, 0)
    loader = DataLoader(real, batch_size=500, sampler=WeightedRandomSampler(torch.ones(1500), 4000))
    reference = Reference(loader, kind="embedding")
    assert reference.compare(features(3000, 1)).verdict == "indistinguishable"


def test_a_lost_class_is_different_and_its_rows_are_the_most_missed(reference):
    generated = features(3000, 1, classes=range(9))
    report = reference.compare(generated)
    assert (report.verdict, causes(report)) == ("different", [("missing",)])
    assert report.findings[0].counted
    assert "embedding" in report.findings[0].axes
    labels = torch.randint(10, (4000,), generator=torch.Generator().manual_seed(0))
    most_missed = reference.sample_scores(generated).real.nan_to_num(-torch.inf).topk(100).indices
    assert (labels[most_missed] == 9).float().mean() > 0.9


def test_a_run_converges_on_fresh_rows_and_not_with_a_lost_class(reference):
    def stops(classes):
        seeds = iter(range(1, 100))
        monitor = MMDMonitor(reference, lambda n: features(n, next(seeds), classes), stop="auto", **sizes)
        return [monitor.step() for _ in range(2)][-1]

    sizes = {"every": 1, "num_samples": 2000, "batch_size": 2000}
    assert stops(range(10))
    assert not stops(range(1, 10))


def test_samples_that_have_moved_are_not_called_a_missing_part(reference):
    assert causes(reference.compare(features(1000, 1) + 1)) == [("outliers",)]
    assert "missing" not in [finding.kind for finding in reference.compare(features(3000, 1) + 0.02).findings]
    assert {"noise", "smooth"}.isdisjoint(f.kind for f in reference.compare(1.03 * features(3000, 1) - 0.06).findings)


def test_the_score_ranks_featureless_samples_last(reference):
    real, scores, distances = features(4000, 0), [], []
    for i, (kept, moved) in enumerate([(0.05, 0.1), (0.3, 0.1), (0.6, 0.1), (1, 0.12), (0.8, 0.05), (0.95, 0.02)]):
        generated = real.mean(0) + kept * (features(500, i + 1) - real.mean(0)) + moved
        scores.append(reference.compare(generated).score)
        # The Fréchet distance of a shifted and scaled copy.
        distances.append(WIDTH * moved**2 + (1 - kept) ** 2 * float(real.var(0).sum()))
    assert spearmanr(scores, distances)[0] > 0.9
    assert np.argmax(scores) == 0


def test_the_scores_error_is_its_spread_and_equal_generators_are_tied():
    reports = [
        Reference(features(500, 2 * seed), kind="embedding").compare(features(300, 2 * seed + 1) + 0.05)
        for seed in range(30)
    ]
    spread = np.std([report.score for report in reports])
    assert np.mean([report.score_std for report in reports]) == pytest.approx(spread, rel=0.35)
    candidates = {"a": features(300, 1) + 0.05, "b": features(300, 2) + 0.05, "worse": features(300, 3) + 0.1}
    ranking = Reference(features(500, 0), kind="embedding").rank(candidates)
    assert [(entry.name == "worse", entry.tied) for entry in ranking] == [(False, True), (False, True), (True, False)]


def test_wide_computed_features_get_the_axis_and_a_users_axis_keeps_its_name():
    extra_axes = {"embedding": lambda x: x[:, 0]}
    reference = Reference(features(300, 0), features=torch.tanh, thorough=True, extra_axes=extra_axes)
    report = reference.compare(features(100, 1) - 0.3)
    assert reference.axes[-2:] == ("embedding", "embedding_")
    terms = [max(report.aspects[name].mmd2, 0) + 0.001 for name in ("embedding", "custom")]
    assert report.score == pytest.approx(np.sqrt(np.prod(terms)))
    assert "embedding" not in Reference(features(300, 0), features=torch.tanh, thorough=False).axes


def test_fed_embeddings_resume_and_a_saved_reference_scores_alike(tmp_path):
    def monitor():
        return MMDMonitor(features(300, 0), kind="embedding", every=2, num_samples=150)

    first, second = monitor(), monitor()
    first.update(features(100, 1))
    first.step()
    torch.save(first.state_dict(), tmp_path / "state.pt")
    second.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    for each in (first, second):
        each.update(features(100, 2))
        each.step()
    first.reference.save(tmp_path / "reference.pt")
    expected = Reference.load(tmp_path / "reference.pt").compare(torch.cat([features(100, 1), features(100, 2)])[50:])
    assert second.history == first.history
    assert first.history[0].axes["embedding"].mmd2 == pytest.approx(expected.axes["embedding"].mmd2, abs=1e-6)
    assert first.plot_diagnostics().axes


def test_constant_collapsed_and_huge_embeddings_get_a_finite_answer(reference):
    constant = Reference(torch.ones(100, 20), kind="embedding")
    assert constant.compare(torch.ones(50, 20)).verdict == "indistinguishable"
    assert constant.compare(torch.zeros(50, 20)).verdict == "different"
    for generated in (features(1, 1).expand(200, -1), 1e30 * features(200, 1)):
        report = reference.compare(generated)
        assert report.verdict == "different"
        assert 0.1 < report.score < 100
