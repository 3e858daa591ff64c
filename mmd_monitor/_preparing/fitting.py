"""Preparing real data: fit the axes on some rows, and project the others."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._axes.bandwidths import exact_bandwidths, kernels
from .._axes.family import HeldOut, Settings
from .._checks import MIN_SAMPLES
from .._data.batches import Encoder
from .._data.streams import Block, Rows
from .._families.principal import Principal
from .._scoring.axes import Axes, points_of
from .._scoring.copies import MOST_ROWS, Copies, copy_basis, reduced
from .._spaces.arrays import Points, Space
from .._spaces.tables import TableSpace
from .._tensors import all_finite, check_finite, float64_device, private_generator, standard_normal

_MAX_FIT_ROWS = 10_000
_MAX_FIT_BYTES, _LEAST_CAP = 2**29, 256  # Very wide rows lower the cap, down to this many.
_THOROUGH_ROWS = 8  # The fewest that the thorough axes or the labels' are fitted on.
_MOST_POINTS, _LEAST_SCORED = 2**23, 4096  # A point takes 100 bytes, so with many axes only some rows are scored.
_WIDE_POINTS = 3 * 2**23  # Beyond 6,144 axes, even fewer are.
_SCALED_VALUES = 2**25  # Of very wide rows, fewer are scaled at once.
_SPARE_BYTES = 2**27
_NAMED_FEATURES = 128  # More are an embedding. An axis for each would double the floor, and name nothing.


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
    rows: Rows,
    probe: Block,
    settings: Settings,
    encoder: Encoder,
    watch: Callable[[Block], None],
    population: int = 0,
    most_scored: int = _MOST_POINTS,
) -> tuple[Fitted, Spare | None, Tensor]:
    """Reads each row once. `probe` has the first few, and `watch` sees the held-out blocks.

    `population` is what `rows` are a part of. The last result marks each row with a number, equal for equal rows.
    """
    device, d = float64_device(encoder.device or probe.values.device), math.prod(probe.shape)
    row_bytes = probe.values.shape[1] * probe.values.element_size()
    generator = private_generator(settings.seed)
    if d > 1 and settings.slices and settings.components < 2 and not settings.thorough:
        raise ValueError("slices are directions within the components, so they need components=2 or more.")

    held_out, scored = rows.numbers[:0], rows.numbers
    demanding = settings.thorough or encoder.labels is not None
    if probe.values.shape[1] > 1 or settings.bandwidth is None or demanding:
        least = max(MIN_SAMPLES, min(settings.components + 2, d + 1))
        cap = min(_MAX_FIT_ROWS, max(_MAX_FIT_BYTES // row_bytes, _LEAST_CAP))
        held_out, scored = _split(
            rows.numbers, settings.fit_fraction, least, _THOROUGH_ROWS * demanding, cap, generator
        )

    blocks = []
    for block in rows.read(held_out) if len(held_out) else []:
        _check_finite(block, rows, encoder)
        watch(block)
        blocks.append(block.values.to(device))
    axes, bandwidths, weights, basis = _fit_axes(
        HeldOut(blocks or [probe.values.to(device)], settings, generator, encoder), probe.shape
    )

    # Two fixed directions tell one data set from another, in whatever order it was read.
    directions = standard_normal(private_generator(0), d, min(d, 2))
    directions[[i for i, name in enumerate(encoder.real.kinds or ()) if name in encoder.real.unused]] = 0
    directions = directions.to(device)
    most = MOST_ROWS if settings.thorough else max(_SPARE_BYTES // row_bytes, _LEAST_CAP)
    keeper = _Keeper(rows.numbers, min(most, MOST_ROWS), settings.seed)
    marks = []

    def note(block: Tensor, numbers: Tensor, points: Points | None = None) -> None:
        marks.append(block[:, :d].double() @ directions)
        if basis is None:
            keeper.add(block, numbers, lambda part: part)
        elif points is None:
            keeper.add(block, numbers, lambda part: reduced(axes.points(part).compact, basis))
        else:
            keeper.add(points.compact, numbers, lambda part: reduced(part, basis))

    done = 0
    while blocks and settings.fit_fraction:
        note(blocks[0], held_out[done : (done := done + len(blocks.pop(0)))])
    del blocks
    (principal,) = (family for family in axes.families if isinstance(family, Principal))
    least = min(_LEAST_SCORED, max(_WIDE_POINTS // len(bandwidths), _LEAST_CAP))
    share = min(max(_MOST_POINTS // len(bandwidths), least), most_scored) / len(scored) if demanding else 1
    parts, scatter, done = [], principal.mean.new_zeros(()), 0
    for block in rows.read(scored):
        _check_finite(block, rows, encoder)
        part = block.values.to(device)
        numbers = scored[done : (done := done + len(part))]
        if share < 1:
            note(part, numbers)
            part = part[
                (torch.rand(len(part), generator=generator, dtype=torch.float32, device="cpu") < share).to(device)
            ]
        points = axes.points(part)
        if share >= 1:
            note(part, numbers, points)
        if len(part):
            parts.append(axes.values(points))
            scatter += torch.linalg.vector_norm((points.compact if axes.scaled else points.raw) - principal.mean) ** 2
    values, mark = torch.cat(parts, 1), torch.cat(marks)
    check_finite("the projection of real", values)

    along = float(values[: principal.components].square().sum())
    explained = min(along / float(scatter), 1.0) if principal.components and scatter > 0 else 1.0
    fingerprint = [len(mark), *mark.mean(0).tolist(), *mark.std(0).tolist()]
    spare = Spare(keeper.rows(), population or keeper.population)
    if basis is not None:
        axes.copies = Copies.fit(basis, spare.rows.to(device), spare.population, generator)
    fitted = Fitted(axes, bandwidths, weights, values, explained, fingerprint)
    return fitted, None if settings.thorough else spare, mark[:, 0].cpu()


def _fit_axes(held_out: HeldOut, shape: tuple[int, ...]) -> tuple[Axes, list[float], list[float], Tensor | None]:
    """The axes, their bandwidths and weights, and the basis on which copies are sought."""
    blocks, settings, generator, encoder, _, _ = held_out
    real, labelled, count = encoder.real, encoder.labels is not None, sum(map(len, blocks))
    space: Space | TableSpace | None = None
    points, fresh = None, 0
    if settings.thorough or labelled or real.kinds is not None:
        order = torch.randperm(count, generator=private_generator(settings.seed + 2), device="cpu")
        rows = _take(blocks, order[: max(_SCALED_VALUES // blocks[0].shape[1], _LEAST_CAP)])
        features = points_of(rows, None, labelled).raw
        if real.kinds is not None:
            space = TableSpace.fit(features, real.kinds, real.unused, settings.thorough)
            real.unused = [name for name in real.kinds if name not in space.names]
        elif settings.thorough:
            space = Space.fit(features, shape, generator)
            if encoder.features is not None and real.columns is None and len(space.columns) > _NAMED_FEATURES:
                space.columns = space.columns[:0]
        # Fitted rows lie closer to the components and the anchors than fresh ones, so others give the bandwidths.
        points, fresh = points_of(rows, space, labelled), max(min(len(rows) // 3, 1024), MIN_SAMPLES)
    plain = blocks if settings.thorough else [points_of(block, space, labelled).raw for block in blocks]
    axes = Axes.fit(held_out._replace(blocks=plain, space=space, points=points and points.rows(slice(fresh, None))))

    roles = [axis.role for axis in axes.described()]
    bandwidths, weights = [1.0] * len(roles), [1.0] * len(roles)
    if points is not None and (settings.thorough or labelled):
        size = encoder.block_rows(points.raw)
        parts = [axes.values(points.rows(slice(i, i + size))) for i in range(0, len(points.raw), size)]
        bandwidths, weights = kernels(torch.cat(parts, 1), fresh, roles, settings.bandwidth)
    if settings.thorough and points is not None:
        return axes, bandwidths, weights, copy_basis(points.compact, generator)
    values = torch.cat([axes.families[0].project(Points(block, block, block)) for block in plain], 1)
    fixed, magnitude = settings.bandwidth, float(plain[0][0].abs().max())
    bandwidths[: len(values)] = [fixed] * len(values) if fixed else exact_bandwidths(values, magnitude)
    return axes, bandwidths, weights, None


def _check_finite(block: Block, rows: Rows, encoder: Encoder) -> None:
    if all_finite(block.values):
        return
    count, done, first = 0, 0, ""
    for values, shape, _ in rows.read(rows.numbers):
        bad = (~values.isfinite()).nonzero().tolist()
        if bad and not first:
            place = tuple(map(int, np.unravel_index(bad[0][1], shape))) if shape else ()
            column = f", {'column' if len(place) == 1 else 'position'} {', '.join(map(str, place))}" * bool(place)
            first = f", the first in row {int(rows.numbers[min(done + bad[0][0], len(rows.numbers) - 1)])}{column}"
        count, done = count + len(bad), done + len(values)
    raise ValueError(
        f"{'real' if encoder.features is None else 'the result of features on real'} contains NaN or infinity: "
        f"{count:,} value{'s' * (count != 1)}{first}. Drop or repair those samples, or pass a DataFrame, in which a "
        "blank is a value like any other."
    )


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


def _split(
    numbers: Tensor, fraction: float, least: int, wanted: int, cap: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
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
    if len(distinct) < wanted + MIN_SAMPLES:
        raise ValueError(f"real has {len(distinct)} samples, but these axes need {wanted + MIN_SAMPLES}. Pass more.")
    count = max(count, wanted)
    chosen = (torch.randperm(len(distinct), generator=generator, device="cpu") < count)[position]
    return numbers[chosen], numbers[~chosen]
