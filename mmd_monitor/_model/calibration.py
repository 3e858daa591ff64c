"""Putting ε on a scale: the bound of a perfect generator, and the MMD² of a known shift."""

import math
import statistics
from dataclasses import replace

import torch
from torch import Tensor

from .._axes.family import Axis
from .._axes.kernels import BANDWIDTH_FLOOR
from .._common.tensors import private_generator, random_indices
from .._data.scaler import NORMAL_IQR
from .._estimate import Estimate
from .._estimate.index import KernelIndex
from .fitted import Fitted

# The number and size of the null draws. 101 draws give the median to within 10%, and from 256 samples on the bound
# scales as theory predicts.
_DRAWS, _DRAW_SIZE = 101, 256
# The budget of draws over all axes, which takes about a second, and the fewest draws for each axis.
_ALL_DRAWS, _LEAST_DRAWS = 6400, 7
# The number of quantiles that represent a Gaussian, and the factor by which the data's MMD² may exceed its MMD².
_GAUSSIAN, _SLACK = 1000, 1.25


def null_draws(fitted: Fitted) -> list[list[Estimate]]:
    """For each axis, estimates between pairs of small samples, both drawn from the real values."""
    index, embedding = fitted.index, fitted.embedding
    # The worst of many axes varies little from draw to draw, so fewer draws are enough.
    generator, count = private_generator(0), min(max(_ALL_DRAWS // len(index.values), _LEAST_DRAWS) | 1, _DRAWS)
    draws, together = [], max(_DRAWS // count, 1)
    for start in range(0, len(index.values), together):
        axes = slice(start, start + together)
        values = index.values[axes]
        picks = random_indices(generator, values.shape[1], len(values), 2 * count * _DRAW_SIZE).to(values.device)
        x, y = values.gather(1, picks).view(-1, 2, count, _DRAW_SIZE).transpose(0, 1).flatten(1, 2)
        bandwidths, weights = (
            [v for v in each[axes] for _ in range(count)] for each in (index.bandwidths, index.weights)
        )
        found = KernelIndex(x, bandwidths, weights).compare(y)
        draws += [found[i : i + count] for i in range(0, len(found), count)]
    return draws if embedding is None else [*draws, embedding.null_draws(count, _DRAW_SIZE)]


def noise_floor(fitted: Fitted, draws: list[list[Estimate]], m: int, sigmas: float, safe: bool) -> float:
    """A perfect generator's median bound on its worst axis, from the `null_draws`."""
    n, independent = fitted.n, fitted.index.independent + ([fitted.embedding.independent] if fitted.embedding else [])
    bound = Estimate.safe_upper if safe else Estimate.upper
    by_axis = (_at_full_size(own, worth, n, m) for own, worth in zip(draws, independent, strict=True))
    return max(statistics.median(max(bound(e, sigmas) for e in draw) for draw in zip(*by_axis, strict=True)), 0.0)


def _at_full_size(draws: list[Estimate], independent: float, n: int, m: int) -> list[Estimate]:
    """Scales the null draws of one axis to n real rows, which are worth `independent`, and m samples.

    When the distributions are equal, MMD² and its standard deviation both scale as 1/n + 1/m. τ does not depend on the
    sizes. It comes from all draws together, since a single one holds too little of a rare value.
    """
    scale = (1 / independent + 1 / m) * _DRAW_SIZE / 2
    tau = statistics.fmean(e._tau_x + e._tau_y for e in draws) / 2
    return [
        replace(
            e,
            mmd2=scale * e.mmd2,
            first_order=scale**2 * e.first_order,
            second_order=scale**2 * e.second_order,
            n=n,
            m=m,
            _tau_x=tau * (n / independent) ** 2,
            _tau_y=tau,
        )
        for e in draws
    ]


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


def shift_mmd2(index: KernelIndex, shift: float, axes: list[Axis]) -> float:
    """The MMD² between the real values and a shifted copy, minimised over the ordinary built-in axes that vary.

    Heavy tails make a standard deviation many bandwidths long, and a shifted spike overlaps nothing. Either would
    let any generator pass, so the result is capped by that of Gaussian values with the same quartiles.
    """
    values = index.values.double()
    spread = values.std(1)
    spreads = {i: own for i, own in enumerate(spread.tolist()) if axes[i].role.aspect != "custom"}
    least = 2 * BANDWIDTH_FLOOR * max(spreads.values())
    varying = [i for i, own in spreads.items() if axes[i].role.width == 1 and not axes[i].role.discrete and own > least]
    if not varying:
        raise ValueError("the real samples are all equal, so a shift has no scale. Choose epsilon directly.")
    n, bandwidths = values.shape[1], values.new_tensor(index.bandwidths)
    quartiles = (values[:, 3 * n // 4] - values[:, n // 4]) / NORMAL_IQR
    robust = torch.where(quartiles > BANDWIDTH_FLOOR * spread, quartiles, bandwidths)
    shares = (torch.arange(_GAUSSIAN, dtype=torch.float32, device="cpu") + 0.5) / _GAUSSIAN
    normal = torch.special.ndtri(shares).to(values)
    gaussian = _moved(KernelIndex(robust[:, None] * normal, index.bandwidths), shift * robust, unbiased=False)
    own = _moved(index, shift * spread, unbiased=True)
    return min(min(own[i], _SLACK * gaussian[i]) for i in varying)


def _moved(index: KernelIndex, distances: Tensor, unbiased: bool) -> list[float]:
    values = index.values.double()
    n, results = values.shape[1], []
    pairs = zip(
        index.compare(values),
        index.compare(values + distances[:, None]),
        distances.tolist(),
        index.weights,
        strict=True,
    )
    for same, other, distance, weight in pairs:
        # Both estimates pair each value with its own copy. Their difference is the plug-in MMD²,
        # and taking those n pairs out of it leaves the unbiased one.
        plug_in = other.mmd2 - same.mmd2
        rest = (plug_in + 2 * weight * math.expm1(-distance / same.bandwidth) / n) * n / (n - 1)
        results.append(rest if unbiased and rest > 0 else plug_in)
    return results
