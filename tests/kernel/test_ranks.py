"""The rank test and the counts in the tails, against their definitions and against simulation."""

import numpy as np
import pytest
import torch
from scipy import stats

from mmd_monitor._estimate.ranks import AxisTests, Resolution, _pooled_quantiles, fisher_bound, rank_test, simes

from ..helpers import normal

DRAWS = {
    "continuous": lambda values: values,
    "counts": lambda values: values.exp().floor(),
    "a rare flag": lambda values: (values > 1.9).float(),
    "mostly zeros": lambda values: (values - 1.3).relu(),
}


def run(real, generated):
    resolution = Resolution(*(torch.full((len(real), 1), value, dtype=torch.float64) for value in (1e-4, 0.1, 1)))
    return AxisTests(real.sort().values, generated.sort().values, resolution)


@pytest.mark.parametrize(("n", "m"), [(7, 30), (30, 7), (50, 50)])
def test_pooled_quantiles_are_those_of_the_merged_samples(n, m):
    x, y = (part.round(decimals=1).sort().values for part in (normal(99, n), normal(99, m, seed=1) + 3 * normal(99, 1)))
    merged = torch.cat([x, y], 1).sort().values
    assert _pooled_quantiles(x, y, 6).equal(merged[:, torch.arange(1, 6) * (n + m) // 6 - 1].double())


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize(("n", "m"), [(10, 10), (12, 500), (60, 75), (400, 40)])
def test_the_level_holds_with_ties_and_few_rows(draw, n, m):
    p_values = np.array(run(DRAWS[draw](normal(4000, n)), DRAWS[draw](normal(4000, m, seed=1))).p_values)
    assert (p_values < 0.05).mean() <= 0.05
    assert (p_values < 0.002).mean() <= 0.003


def test_the_p_values_of_continuous_values_are_near_uniform():
    counts = (
        torch.stack([(normal(4000, 600, seed=seed) * 1e5).long().remainder(20).eq(c).sum(1) for c in range(20)], 1)
        for seed in (0, 1)
    )
    p_values, effects = rank_test(*(part.double() for part in counts))
    for level in (0.01, 0.05, 0.2):
        assert (p_values < level).double().mean(0).tolist() == pytest.approx([level] * 2, rel=0.35)
    assert abs(effects.mean()) < effects.std() / 10


def test_two_cells_give_the_g_test():
    table = np.array([[5000.0, 3000.0], [4800.0, 3200.0]])
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").pvalue
    p_values, _ = rank_test(*torch.from_numpy(table)[:, None])
    assert p_values[0].tolist() == pytest.approx([expected] * 2, rel=0.2)


def test_a_shift_is_found_about_as_often_as_by_the_anderson_darling_test():
    x, y = normal(200, 150), normal(200, 150, seed=1) + 0.35
    theirs = np.mean([stats.anderson_ksamp(pair).statistic > 1.961 for pair in zip(x.numpy(), y.numpy(), strict=True)])
    assert np.mean(np.array(run(x, y).p_values) < 0.05) > theirs - 0.2


def test_values_that_differ_by_rounding_are_equal_but_values_between_two_ties_are_not():
    real, generated = (normal(1, 2000) > 0).float(), (normal(1, 2000, seed=1) > 0).float()
    assert run(real, generated + 1e-6).p_value == run(real, generated).p_value > 0.05
    assert run(real, generated - 0.05).p_value < 1e-20


def test_constant_axes_cost_no_power():
    real, generated = normal(1, 300), normal(1, 300, seed=1) + 0.3
    padded = (torch.cat([side, torch.zeros(50, 300)]) for side in (real, generated))
    assert run(*padded).p_value == pytest.approx(run(real, generated).p_value, rel=1e-4)


def test_tails_count_what_lies_beyond_the_real_quantiles():
    real, generated = normal(1, 10_000), normal(1, 4000, seed=1).clamp(min=-1.5)
    generated[0, :40] = 9
    tails = run(real, generated).tails
    best = int(tails.p_values[0].masked_fill(~tails.is_excess, 1).argmin())
    assert (tails.is_upper[best], tails.real[0, best], tails.generated[0, best]) == (True, 0, 0.01)
    best = int(tails.p_values[0].masked_fill(tails.is_excess, 1).argmin())
    assert (tails.is_upper[best], tails.real[0, best], tails.generated[0, best]) == (False, 0.05, 0)


@pytest.mark.parametrize("counts", [(41, 4096, 0, 5000), (30, 100, 5, 120), (82, 4000, 40, 8000), (3, 10, 0, 900)])
def test_the_bound_is_just_above_fishers_p_value(counts):
    count, size, other, other_size = counts
    exact = stats.fisher_exact([[count, size - count], [other, other_size - other]], alternative="greater").pvalue
    assert exact * (1 - 1e-9) <= fisher_bound(*torch.tensor(counts, dtype=torch.float64)) <= 1.05 * exact


def test_simes_rule_is_the_smallest_benjamini_hochberg_value():
    p_values = torch.rand(40, generator=torch.Generator().manual_seed(0), dtype=torch.float64) ** 3
    assert simes(40 * p_values) == pytest.approx(stats.false_discovery_control(p_values).min())
