"""Cheap versions of the statistical experiments in validation/."""

import math

import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_digits

from mmd_monitor import ThresholdRule, mmd2
from validation import false_stops, faults, paper


def cells(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines()[2:]]


def test_the_papers_smallest_cases_are_within_sampling_error():
    text = paper.cases(sizes=[316], repeats=40)
    assert len(cells(text)) == 22
    assert text.count("**") // 2 <= 1
    assert "**" in paper.beside(2.0, np.array([0.9, 1.0, 1.1]))


def test_the_variance_terms_decay_at_their_rates():
    for row in cells(paper.decay(sizes=[100, 200, 400], repeats=10)[0])[:3]:
        assert [float(cell.split()[0]) for cell in row[1:]] == pytest.approx([-2, -1, -2], abs=0.2)


@pytest.mark.parametrize("m", [75, 450])
def test_mean_variance_matches_monte_carlo_and_the_estimate_is_near_normal(m):
    draws = paper.gaussian_draws(np.random.default_rng(0), 150, m, 1.5, 800)
    estimates, std = paper.values(draws, "mmd2"), math.sqrt(paper.values(draws, "variance").mean())
    assert estimates.std() == pytest.approx(std, rel=0.08)
    assert stats.kstest(estimates, stats.norm(2 / 3**0.5 * (1 - math.exp(-0.375)), std).cdf).statistic < 0.06


@pytest.mark.parametrize("name", false_stops.PAIRS)
def test_the_true_mmd2_agrees_with_large_samples_and_the_safe_bound_covers_it(name):
    (p, q), rng = false_stops.PAIRS[name], np.random.default_rng(0)
    truth, large = false_stops.true_mmd2(p, q), mmd2(p.draw(rng, 400_000), q.draw(rng, 400_000), bandwidth=1)
    assert large.lower(4) < truth < large.upper(4)
    small = [mmd2(p.draw(rng, 100), q.draw(rng, 300), bandwidth=1) for _ in range(300)]
    assert sum(estimate.safe_upper() < truth for estimate in small) <= stats.binom.ppf(0.99, 300, 0.003)


def test_the_plain_rule_stops_falsely_where_the_safe_one_does_not():
    shift, *_ = cells(false_stops.stops([(500, 500)], runs=8))
    plain, patient, safe, _ = (float(cell.removesuffix("%")) for cell in shift[2:])
    assert plain > patient >= safe == 0


def test_the_fault_table_shows_catches_and_misses(monkeypatch):
    monkeypatch.setattr(faults, "RULE", ThresholdRule(0.03))  # These digits are too few for the usual ε.
    digits = load_digits()
    problem = faults.split(digits.images / 16, digits.target == 0, 600)
    rows = {row[1]: row[2:] for row in faults.rows_for("digits", problem, seeds=1)}
    assert all("passes 1/1" in cell for cell in rows[faults.HARMLESS])
    assert ["missed" in cell for cell in rows["a copy of the training set"]][-2:] == [True, False]
