"""The safe bound against the true MMD², and its noise floor against what perfect generators get."""

import math
import statistics

import numpy as np
import pytest
import torch
from scipy.stats import binom

from mmd_monitor import Estimate, Reference, mmd2
from validation import problems
from validation.false_stops import PAIRS, true_mmd2

from .helpers import normal
from .oracles import dense


def test_the_safe_bound_follows_its_definition():
    x, y = normal(300), normal(200, seed=1) + 0.3
    estimate = mmd2(x, y, bandwidth=1)
    # Against a constant sample, V̂₂ is 2τ̂ / n(n − 1).
    taus = [dense(v, np.zeros(4), 1)[2] * len(v) * (len(v) - 1) / 2 for v in (x, y)]
    error = math.sqrt(math.sqrt(taus[0]) / 300 + math.sqrt(taus[1]) / 200)
    assert math.sqrt(estimate.safe_upper()) == pytest.approx(math.sqrt(estimate.mmd2 + error**2) + 3 * error)
    assert Estimate(math.inf, 0, 0, 10, 10, 1).safe_upper() == math.inf


@pytest.mark.parametrize("expected_count", [0.5, 1, 2, 4, 6, 8, 12, 20])
def test_the_safe_bound_allows_for_a_rare_mode_that_the_sample_may_miss(expected_count):
    """Two point masses are the worst case, since the error of MMD is then as large as the bound assumes."""
    n, weight = 200, expected_count / 200
    missed = sum(
        binom.pmf(count, n, weight)
        for count in range(40)
        if mmd2(100.0 * (np.arange(n) < count), np.zeros(5000), bandwidth=1).safe_upper() < 2 * weight**2
    )
    assert missed <= 0.01


@pytest.mark.parametrize("name", ["shift 0.2", "2% narrow mode dropped"])
def test_the_safe_bound_holds_where_the_usual_one_does_not(name):
    rng, (p, q) = np.random.default_rng(0), PAIRS[name]
    truth = true_mmd2(p, q)
    estimates = [mmd2(p.draw(rng, 500), q.draw(rng, 500), bandwidth=1) for _ in range(600)]
    assert np.mean([e.upper() < truth for e in estimates]) > 0.04
    assert np.mean([e.safe_upper() < truth for e in estimates]) < 0.005
    assert all(e.safe_upper() >= e.upper() for e in estimates)


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (lambda n: torch.randn(n), {}),
        (lambda n: torch.randn(n, 48).cumsum(1), {}),
        (problems.orders, {}),
        (problems.subjects, {"groups": 1}),
        (lambda n: torch.randn(n, 40), {"kind": "embedding"}),
    ],
    ids=["scalars", "walks", "table", "groups", "embedding"],
)
def test_the_safe_noise_floor_is_what_a_perfect_generator_gets(draw, options):
    reference = Reference(draw(6000), thorough=True, **options)
    reports = [reference.compare(draw(1000)) for _ in range(5)]
    usual = statistics.median(max(e.safe_upper() for e in report.axes.values()) for report in reports)
    assert usual / 1.5 < reference.noise_floor(1000, safe=True) < 1.5 * usual
