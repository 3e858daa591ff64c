"""Preparing real data: fit the axes on some rows, and project the others."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import MIN_SAMPLES, check_count
from .._data.streams import Rows
from .._tensors import check_finite, private_generator, standard_normal
from .axes import Axes
from .family import HeldOut, Settings, fit_bandwidths
from .principal import Principal

_MAX_FIT_ROWS = 10_000
_MAX_FIT_BYTES, _LEAST_CAP = 2**29, 256  # Very wide rows lower the cap, down to this many.


class Fitted(NamedTuple):
    axes: Axes
    bandwidths: list[float]
    values: Tensor  # (axes, n): the projections of the scored rows.
    explained_variance: float
    fingerprint: list[float]


def fit(rows: Rows, settings: Settings, device: torch.device | None) -> Fitted:
    check_count("real", len(rows.numbers))
    probe = next(rows.read(rows.numbers[:MIN_SAMPLES]))
    device, d = device or probe.device, probe.shape[1]
    generator = private_generator(settings.seed)
    if d > 1 and settings.slices and settings.components < 2:
        raise ValueError("slices are directions within the components, so they need components=2 or more.")

    needs_fit = d > 1 or settings.bandwidth is None
    held_out, scored = rows.numbers[:0], rows.numbers
    if needs_fit:
        least = max(MIN_SAMPLES, min(settings.components + 2, d + 1))
        cap = min(_MAX_FIT_ROWS, max(_MAX_FIT_BYTES // (d * probe.element_size()), _LEAST_CAP))
        held_out, scored = _split(rows.numbers, settings.fit_fraction, least, cap, generator)

    blocks = [block.to(device) for block in rows.read(held_out)] if needs_fit else []
    for block in blocks:
        check_finite("real", block)
    axes = Axes.fit(HeldOut(blocks or [probe.to(device)], settings, generator))
    (principal,) = (family for family in axes.families if isinstance(family, Principal))
    components = principal.basis.shape[1]
    if settings.bandwidth is None:
        magnitude = float(blocks[0][0].abs().max())
        bandwidths = fit_bandwidths(torch.cat([axes.project(block) for block in blocks], 1), magnitude)
    else:
        bandwidths = [settings.bandwidth] * len(axes.names)

    # Two fixed directions tell one data set from another, in whatever order it was read.
    directions = standard_normal(private_generator(0), d, min(d, 2)).to(device)
    marks = [block.double() @ directions for block in blocks] if settings.fit_fraction else []
    del blocks
    parts, scatter = [], principal.mean.new_zeros(())
    for block in rows.read(scored):
        block = block.to(device)
        check_finite("real", block)
        parts.append(axes.project(block))
        marks.append(block.double() @ directions)
        scatter += torch.linalg.vector_norm(block - principal.mean) ** 2
    values, mark = torch.cat(parts, 1), torch.cat(marks)
    check_finite("the projection of real", values)

    along = float(values[:components].square().sum())
    explained = min(along / float(scatter), 1.0) if components and scatter > 0 else 1.0
    return Fitted(axes, bandwidths, values, explained, [len(mark), *mark.mean(0).tolist(), *mark.std(0).tolist()])


def same_data(first: list[float], second: list[float]) -> bool:
    """Compares two fingerprints, allowing for features that another device rounds differently."""
    if first[0] != second[0] or len(first) != len(second):
        return False
    slack = 1e-4 * first[-1] + 1e-12 * max(map(abs, first[1:]))
    return all(abs(a - b) <= slack for a, b in zip(first[1:], second[1:], strict=True))


def _split(numbers: Tensor, fraction: float, least: int, cap: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The rows to fit on and the rows to score. A repeated row falls wholly on one side."""
    distinct, position = numbers.unique_consecutive(return_inverse=True)
    count = min(round(fraction * len(distinct)), max(cap, least)) if fraction else len(distinct)
    if count < least or (fraction and len(distinct) - count < MIN_SAMPLES):
        needed = math.ceil(max(least / fraction, MIN_SAMPLES / (1 - fraction))) if fraction else least
        raise ValueError(
            f"real has {len(distinct)} samples, too few to fit on {least} and score {MIN_SAMPLES}. With "
            f"fit_fraction={fraction:g}, pass at least {needed}, or change fit_fraction or components."
        )
    if not fraction:
        return numbers, numbers
    chosen = (torch.randperm(len(distinct), generator=generator, device="cpu") < count)[position]
    return numbers[chosen], numbers[~chosen]
