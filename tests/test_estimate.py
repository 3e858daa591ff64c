import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import binom

from mmd_monitor import Estimate, mmd2

from .helpers import VECTORS, normal
from .oracles import assert_matches, dense, gram, literal


@pytest.mark.parametrize(("n", "m", "kernel"), [(4, 4, "laplace"), (5, 4, "gaussian"), (4, 6, "laplace")])
def test_matches_literal_sums_over_distinct_indices(n, m, kernel):
    x, y = normal(n).double().numpy(), normal(m, seed=1).double().numpy() + 0.5
    estimate = mmd2(x, y, bandwidth=0.8, kernel=kernel)
    assert_matches(estimate, literal(x, y, 0.8, kernel))
    assert dense(x, y, 0.8, kernel) == pytest.approx(literal(x, y, 0.8, kernel), rel=1e-10)


@pytest.mark.parametrize("q", [[0.1, 0.3, 0.6], [0.5, 0.3, 0.2]], ids=["different", "equal"])
def test_mmd2_and_variance_are_unbiased_by_exact_enumeration(q):
    support, p, q = np.array([0.0, 0.7, 2.0]), np.array([0.5, 0.3, 0.2]), np.array(q)

    def samples(weights, size):
        for picks in itertools.combinations_with_replacement(range(3), size):
            orderings = len(set(itertools.permutations(picks)))
            yield support[list(picks)], orderings * weights[list(picks)].prod()

    outcomes = [(mmd2(x, y, bandwidth=1), a * b) for x, a in samples(p, 4) for y, b in samples(q, 5)]
    truth = (p - q) @ gram(support, support, 1) @ (p - q)
    assert sum(chance * e.mmd2 for e, chance in outcomes) == pytest.approx(truth, abs=1e-13)
    variance = sum(chance * (e.mmd2 - truth) ** 2 for e, chance in outcomes)
    assert variance > 0.01
    assert sum(chance * e.variance for e, chance in outcomes) == pytest.approx(variance, rel=1e-11)


def test_only_std_is_clamped():
    case = next(v for v in VECTORS if "negative total variance" in v["name"])
    estimate = mmd2(case["x"], case["y"], bandwidth=case["bandwidth"])
    assert estimate.mmd2 < 0
    assert estimate.variance < 0
    assert estimate.std == pytest.approx(math.sqrt(case["second_order"]))
    assert estimate.upper() == estimate.mmd2 + 3 * estimate.std
    assert estimate.lower(2) == estimate.mmd2 - 2 * estimate.std


def test_is_frozen_and_holds_python_numbers():
    estimate = mmd2(normal(10), normal(12, seed=1), bandwidth=np.float32(2))
    assert {type(value) for value in dataclasses.astuple(estimate)} == {int, float}
    assert (estimate.n, estimate.m, estimate.bandwidth) == (10, 12, 2.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.mmd2 = 0
    with pytest.raises(ValueError, match="sigmas"):
        estimate.upper(-1)


def test_safe_bound_solves_its_defining_equation():
    x, y = normal(300), normal(200, seed=1) + 0.3
    estimate = mmd2(x, y, bandwidth=1)
    # Against a constant sample, V̂₂ is 2τ̂ / n(n − 1).
    taus = [dense(v, np.zeros(4), 1)[2] * len(v) * (len(v) - 1) / 2 for v in (x, y)]
    c = 4 * math.sqrt(taus[0]) / 300 + 4 * math.sqrt(taus[1]) / 200
    theta = estimate.safe_upper()
    assert theta - estimate.mmd2 == pytest.approx(3 * math.sqrt(c * theta + estimate.second_order))
    assert Estimate(math.inf, 0, 0, 10, 10, 1).safe_upper() == math.inf


def test_safe_bound_holds_where_the_plain_one_fails():
    truth = 0.0054  # N(0, 1) against N(0.2, 1), rounded down.
    draws = [mmd2(torch.randn(500), torch.randn(500) + 0.2, bandwidth=1) for _ in range(600)]
    assert np.mean([e.mmd2 for e in draws]) == pytest.approx(truth, rel=0.15)
    assert 0.03 < np.mean([e.upper() < truth for e in draws]) < 0.11
    assert sum(e.safe_upper() < truth for e in draws) == 0


@pytest.mark.parametrize("expected_count", [0.5, 1, 2, 4, 6, 8, 12, 20])
def test_safe_bound_allows_for_a_rare_mode_that_the_sample_may_miss(expected_count):
    n, weight = 200, expected_count / 200
    missed = sum(
        binom.pmf(count, n, weight)
        for count in range(40)
        if mmd2(100.0 * (np.arange(n) < count), np.zeros(5000), bandwidth=1).safe_upper() < 2 * weight**2
    )
    assert missed <= 0.003
