"""Putting ε on a scale: the bound of a perfect generator, and the MMD² of a known shift."""

from __future__ import annotations

import math
import statistics

import torch
from torch import Tensor

from .._estimate import Estimate
from .._kernel.table import Table
from .._tensors import private_generator, random_indices
from .bandwidths import BANDWIDTH_FLOOR

_DRAWS, _DRAW_SIZE = 101, 256
_GAUSSIAN, _SLACK = 1000, 1.25  # The quantiles that stand for a Gaussian, and how far data may exceed it.


def null_draws(table: Table) -> list[list[Estimate]]:
    """For each axis, estimates between pairs of small samples, both drawn from the real values."""
    generator = private_generator(0)
    draws = []
    for values, bandwidth, weight in zip(table.values, table.bandwidths, table.weights, strict=True):
        x, y = values[random_indices(generator, len(values), 2, _DRAWS, _DRAW_SIZE).to(values.device)]
        draws.append(Table(x, [bandwidth] * _DRAWS, [weight] * _DRAWS).compare(y))
    return draws


def floor_constant(draws: list[list[Estimate]], sigmas: float, safe: bool) -> float:
    """C, such that a perfect generator's median bound on its worst axis is C · (1/n + 1/m).

    When the distributions are equal, MMD² and its standard deviation both scale as 1/n + 1/m.
    """
    bound = Estimate.safe_upper if safe else Estimate.upper
    worst = [max(bound(estimate, sigmas) for estimate in draw) for draw in zip(*draws, strict=True)]
    return max(statistics.median(worst), 0.0) * _DRAW_SIZE / 2


def floor_advice(constant: float, epsilon: float, n: int, m: int) -> str:
    """Says which samples would bring the floor C · (1/n + 1/m) under ε."""
    # At the floor itself even a perfect generator passes only half of the time, so aim below it.
    budget = 0.8 * epsilon / constant
    remedies = []
    if budget > 1 / n:
        remedies.append(f"more generated samples (num_samples={_round_up(1 / (budget - 1 / n))})")
    if budget > 1 / m:
        remedies.append(f"more real samples ({_round_up(1 / (budget - 1 / m)):,} scored, up from {n:,})")
    if not remedies:
        both = _round_up(2 / budget)
        remedies.append(f"more of both: {both:,} scored real samples, up from {n:,}, and num_samples={both}")
    only = "" if budget > 1 / n else " More generated samples alone will not do."
    return f"Raise epsilon, or use {' or '.join(remedies)}.{only}"


def _round_up(value: float) -> int:
    """Rounds up to two significant digits."""
    unit = 10 ** max(int(math.log10(max(value, 1))) - 1, 0)
    return int(math.ceil(value / unit) * unit)


def shift_mmd2(table: Table, shift: float, wanted: list[bool]) -> float:
    """The least MMD², over the wanted axes that vary, of the real values against their shifted selves.

    Heavy tails make a standard deviation many bandwidths long, and a shifted spike overlaps nothing. Either would
    let any generator pass, so the result is capped by that of Gaussian values with the same quartiles.
    """
    values = table.values.double()
    spread = values.std(1)
    varying = [i for i, s in enumerate(spread.tolist()) if wanted[i] and s > 2 * BANDWIDTH_FLOOR * float(spread.max())]
    if not varying:
        raise ValueError("the real samples are all equal, so a shift has no scale. Choose epsilon directly.")
    n, bandwidths = values.shape[1], values.new_tensor(table.bandwidths)
    quartiles = (values[:, 3 * n // 4] - values[:, n // 4]) / 1.349
    robust = torch.where(quartiles > BANDWIDTH_FLOOR * spread, quartiles, bandwidths)
    normal = torch.special.ndtri((torch.arange(_GAUSSIAN, device="cpu") + 0.5) / _GAUSSIAN).to(values)
    gaussian = _moved(Table(robust[:, None] * normal, table.bandwidths), shift * robust, unbiased=False)
    own = _moved(table, shift * spread, unbiased=True)
    return min(min(own[i], _SLACK * gaussian[i]) for i in varying)


def _moved(table: Table, distances: Tensor, unbiased: bool) -> list[float]:
    values = table.values.double()
    n, results = values.shape[1], []
    pairs = zip(
        table.compare(values),
        table.compare(values + distances[:, None]),
        distances.tolist(),
        table.weights,
        strict=True,
    )
    for same, other, distance, weight in pairs:
        # Both estimates pair each value with its own copy. Their difference is the plug-in MMD²,
        # and taking those n pairs out of it leaves the unbiased one.
        plug_in = other.mmd2 - same.mmd2
        rest = (plug_in + 2 * weight * math.expm1(-distance / same.bandwidth) / n) * n / (n - 1)
        results.append(rest if unbiased and rest > 0 else plug_in)
    return results
