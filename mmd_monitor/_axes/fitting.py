"""Preparing real data: fit the axes on some rows, and project the others."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import MIN_SAMPLES, check_count
from .._data.streams import Block, Rows
from .._tensors import check_finite, private_generator, standard_normal
from .axes import Axes
from .bandwidths import exact_bandwidths, kernel_weights, quick_bandwidths
from .copies import MOST_ROWS, Copies, copy_basis, reduced
from .family import HeldOut, Settings
from .principal import Principal
from .space import Space

_MAX_FIT_ROWS = 10_000
_MAX_FIT_BYTES, _LEAST_CAP = 2**29, 256  # Very wide rows lower the cap, down to this many.
_LEAST_THOROUGH_ROWS = 8
_SCALED_VALUES = 2**25  # Of very wide rows, fewer are scaled at once.
_SPARE_BYTES = 2**27


class Fitted(NamedTuple):
    axes: Axes
    bandwidths: list[float]
    weights: list[float]
    values: Tensor  # (axes, n): the projections of the scored rows.
    explained_variance: float
    fingerprint: list[float]


class Spare(NamedTuple):
    """A random part of the real features, in their order, from which the thorough axes can be fitted later."""

    rows: Tensor
    population: int


def fit(
    rows: Rows, settings: Settings, device: torch.device | None, watch: Callable[[Block], None], population: int = 0
) -> tuple[Fitted, Spare | None]:
    """Reads each row once. `watch` sees the held-out blocks, and `population` is what `rows` are a part of."""
    check_count("real", len(rows.numbers))
    probe = next(rows.read(rows.numbers[:MIN_SAMPLES]))
    device, d = device or probe.values.device, probe.values.shape[1]
    row_bytes = d * probe.values.element_size()
    generator = private_generator(settings.seed)
    if d > 1 and settings.slices and settings.components < 2 and not settings.thorough:
        raise ValueError("slices are directions within the components, so they need components=2 or more.")

    held_out, scored = rows.numbers[:0], rows.numbers
    if d > 1 or settings.bandwidth is None or settings.thorough:
        least = max(_LEAST_THOROUGH_ROWS if settings.thorough else MIN_SAMPLES, min(settings.components + 2, d + 1))
        cap = min(_MAX_FIT_ROWS, max(_MAX_FIT_BYTES // row_bytes, _LEAST_CAP))
        held_out, scored = _split(rows.numbers, settings.fit_fraction, least, cap, generator)

    blocks = []
    for block in rows.read(held_out) if len(held_out) else []:
        check_finite("real", block.values)
        watch(block)
        blocks.append(block.values.to(device))
    fitter = _fit_scaled if settings.thorough else _fit_plain
    axes, bandwidths, weights, basis = fitter(
        HeldOut(blocks or [probe.values.to(device)], settings, generator), probe.shape
    )

    # Two fixed directions tell one data set from another, in whatever order it was read.
    directions = standard_normal(private_generator(0), d, min(d, 2)).to(device)
    most = MOST_ROWS if settings.thorough else max(_SPARE_BYTES // row_bytes, _LEAST_CAP)
    keeper = _Keeper(rows.numbers, min(most, MOST_ROWS), settings.seed)
    marks = []

    def note(block: Tensor, numbers: Tensor) -> None:
        marks.append(block.double() @ directions)
        keeper.add(block, numbers, lambda part: part if basis is None else reduced(axes.points(part).compact, basis))

    done = 0
    while blocks and settings.fit_fraction:
        note(blocks[0], held_out[done : (done := done + len(blocks.pop(0)))])
    del blocks
    (principal,) = (family for family in axes.families if isinstance(family, Principal))
    parts, scatter, done = [], principal.mean.new_zeros(()), 0
    for block in rows.read(scored):
        check_finite("real", block.values)
        points = axes.points(block.values.to(device))
        parts.append(axes.values(points))
        note(points.raw, scored[done : (done := done + len(points.raw))])
        scatter += torch.linalg.vector_norm((points.compact if principal.scaled else points.raw) - principal.mean) ** 2
    values, mark = torch.cat(parts, 1), torch.cat(marks)
    check_finite("the projection of real", values)

    along = float(values[: principal.components].square().sum())
    explained = min(along / float(scatter), 1.0) if principal.components and scatter > 0 else 1.0
    fingerprint = [len(mark), *mark.mean(0).tolist(), *mark.std(0).tolist()]
    spare = Spare(keeper.rows(), population or keeper.population)
    if basis is not None:
        axes.copies = Copies.fit(basis, spare.rows.to(device), spare.population, generator)
    return Fitted(axes, bandwidths, weights, values, explained, fingerprint), None if settings.thorough else spare


def _fit_plain(held_out: HeldOut, _shape: tuple[int, ...]) -> tuple[Axes, list[float], list[float], Tensor | None]:
    axes, fixed = Axes.fit(held_out), held_out.settings.bandwidth
    values = torch.cat([axes.values(axes.points(block)) for block in held_out.blocks], 1)
    magnitude = float(held_out.blocks[0][0].abs().max())
    return axes, [fixed] * len(values) if fixed else exact_bandwidths(values, magnitude), [1.0] * len(values), None


def _fit_scaled(held_out: HeldOut, shape: tuple[int, ...]) -> tuple[Axes, list[float], list[float], Tensor | None]:
    """Fitted rows lie closer to the components and the anchors than fresh ones, so others give the bandwidths."""
    count, d = sum(map(len, held_out.blocks)), held_out.blocks[0].shape[1]
    order = torch.randperm(count, generator=held_out.generator, device="cpu")[: max(_SCALED_VALUES // d, _LEAST_CAP)]
    rows = _take(held_out.blocks, order)
    space = Space.fit(rows, shape, held_out.generator)
    points, fresh = space(rows), max(min(len(rows) // 3, 1024), MIN_SAMPLES)
    axes = Axes.fit(held_out._replace(space=space, points=points.rows(slice(fresh, None))))
    roles = [axis.role for family in axes.families for axis in family.axes]
    values = axes.values(points)
    fixed, medians = held_out.settings.bandwidth, quick_bandwidths(values[:, :fresh])
    bandwidths = [fixed or role.width * median for role, median in zip(roles, medians, strict=True)]
    weights = [w if role.weighted else 1.0 for role, w in zip(roles, kernel_weights(values, bandwidths), strict=True)]
    return axes, bandwidths, weights, copy_basis(points.compact, held_out.generator)


def _take(blocks: list[Tensor], order: Tensor) -> Tensor:
    """`torch.cat(blocks)[order]`, without the copy of all rows."""
    result, start = blocks[0].new_empty(len(order), blocks[0].shape[1]), 0
    for block in blocks:
        (here,) = ((order >= start) & (order < start + len(block))).nonzero(as_tuple=True)
        result[here.to(result.device)] = block[(order[here] - start).to(result.device)].to(result.dtype)
        start += len(block)
    return result


class _Keeper:
    """Keeps up to `most` of the distinct rows `numbers` on the CPU, chosen at random, in their order."""

    def __init__(self, numbers: Tensor, most: int, seed: int) -> None:
        distinct = numbers.unique_consecutive()
        self.population = len(distinct)
        if len(distinct) > most:
            distinct = distinct[
                torch.randperm(len(distinct), generator=private_generator(seed + 1), device="cpu") < most
            ]
        self._numbers, self._filled = distinct, torch.zeros(len(distinct), dtype=torch.bool, device="cpu")
        self._rows: Tensor | None = None

    def add(self, block: Tensor, numbers: Tensor, convert: Callable[[Tensor], Tensor]) -> None:
        # A collate function may drop or add rows. Their place is then only about right, which does no harm.
        place = torch.searchsorted(self._numbers, numbers).clamp_(max=len(self._numbers) - 1)
        (wanted,) = (self._numbers[place] == numbers).nonzero(as_tuple=True)
        rows = convert(block if len(wanted) == len(block) else block[wanted.to(block.device)]).cpu()
        if self._rows is None:
            self._rows = rows.new_empty(len(self._numbers), rows.shape[1])
        self._rows[place[wanted]], self._filled[place[wanted]] = rows.to(self._rows.dtype), True

    def rows(self) -> Tensor:
        assert self._rows is not None
        return self._rows if self._filled.all() else self._rows[self._filled]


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
