import dataclasses
import itertools
import math

import numpy as np
import pytest

from mmd_monitor import mmd2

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
