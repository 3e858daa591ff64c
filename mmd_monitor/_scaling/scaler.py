"""Puts all values on a common scale, so that no unit, heavy tail or padding value hides the other values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.storage import Stored
from .._common.tensors import Rowwise, sort_rows
from .._reading.schema import Block

_PIXEL_SPREAD = 64  # The usual standard deviation of the 8-bit values of photographs.


@dataclass
class TableCells(Rowwise):
    """A table's cells, each field shaped (rows, columns)."""

    values: Tensor  # A scaled number, or a category's level.
    blank: Tensor
    unseen: Tensor  # 1 where the real column has no such value.


@dataclass
class Points(Rowwise):
    """A block in each representation that an axis may need."""

    block: Block  # As it was read.
    scaled: Tensor  # (rows, d): the values after scaling each column or channel.
    compact: Tensor  # `scaled`, narrowed by a count sketch where needed, for computing distances.
    cells: TableCells | None = None

    @property
    def signal(self) -> Tensor:
        """The flat steps or pixels, with a spread near one. They are `scaled`, unless an encoder has replaced them."""
        pixels = self.block.pixels
        return self.scaled if pixels is None else pixels.flatten(1) / _PIXEL_SPREAD - 2


class Layout(NamedTuple):
    """Which scaled values make up each column."""

    names: list[str]  # Each column's name in the names of axes.
    subjects: list[str]  # Each column's name in findings.
    members: Tensor  # Indices into the scaled values.
    owners: Tensor  # The column that each member belongs to.
    numbers: int  # The number of numeric columns. They come first, in `members` too, and each has one number.

    def part(self, start: int, end: int) -> Layout:
        """Returns the layout of the columns from `start` up to `end`."""
        inside = (self.owners >= start) & (self.owners < end)
        names, subjects = self.names[start:end], self.subjects[start:end]
        return Layout(names, subjects, self.members[inside], self.owners[inside] - start, max(self.numbers - start, 0))


class Scaler(Stored):
    """Turns a `Block` into `Points`. A scaler is fitted on held-out rows, and then frozen."""

    @property
    def is_scaled(self) -> bool:
        """Whether all values have a spread near one."""
        return False

    def __call__(self, block: Block) -> Points:
        raise NotImplementedError

    def layout(self) -> Layout:
        raise NotImplementedError

    def scale_of(self, place: int) -> tuple[float, float]:
        """The centre and the spread of one scaled number."""
        raise NotImplementedError

    def reordered(self, points: Points, order: Tensor) -> Tensor:
        """The compact form that these samples would have with their values in another order."""
        raise NotImplementedError

    def left_out(self, columns: list[str]) -> list[str]:
        """Returns the table columns, out of `columns`, that this scaler does not use."""
        return []


@dataclass
class IdentityScaler(Scaler):
    """Leaves the samples unscaled."""

    def __call__(self, block: Block) -> Points:
        return Points(block, block.values, block.values)


_WIDEST = 1024  # A count sketch reduces wider samples to this width, and preserves their distances to about 2%.
# Scaling is linear up to this many spreads, which covers 99% of normal values, and logarithmic beyond.
_LINEAR = 2.5
_PROBE_VALUES = 2**21  # The number of values used to estimate scales. Sorting them takes a tenth of a second.
NORMAL_IQR = 1.349  # The distance between a standard normal's quartiles.


def rows_for_scales(rows: Tensor) -> Tensor:
    """Returns enough of the first rows to estimate scales. `rows` must be in random order."""
    return rows[: max(_PROBE_VALUES // rows.shape[1], 16)].cpu().double().contiguous()


def soft_clip(values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    z = (values - centre.to(values.dtype)).div_(spread.to(values.dtype))
    scaled = z.clamp(-_LINEAR, _LINEAR)
    return scaled.add_(z.sub_(scaled).abs().log1p_().copysign_(z), alpha=0.5).float()


def unclipped(scaled: Tensor) -> Tensor:
    """Undoes the logarithm of `soft_clip`, and returns the distance from the centre in spreads."""
    linear = scaled.clamp(-_LINEAR, _LINEAR)
    return linear + (2 * (scaled - linear).abs()).expm1().copysign(scaled)


def count_sketch(rows: Tensor, signs: Tensor) -> Tensor:
    """Adds up pieces of `_WIDEST` values under random signs: a count sketch, in one pass over the values."""
    if rows.shape[1] <= _WIDEST:
        return rows
    return pad(rows * signs, (0, -rows.shape[1] % _WIDEST)).unflatten(1, (-1, _WIDEST)).sum(1)


def scales(values: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the median and a robust deviation of each row's distinct values, so padding or zeros count only once."""
    ordered = sort_rows(values[:, :: values.shape[1] // 2**16 | 1])
    # Values that differ only by rounding count as one value.
    distinct = pad(
        ordered.diff() > 1e-6 * ordered[:, 1:].abs() * (ordered == ordered.float()).all(), (1, 0), value=True
    )
    rank = distinct.cumsum(1) - 1
    at = rank[:, -1:] * ordered.new_tensor([0.25, 0.5, 0.75])
    below, above = (ordered.gather(1, torch.searchsorted(rank, end.long())) for end in (at.floor(), at.ceil()))
    low, centre, high = torch.lerp(below, above, at.frac()).unbind(1)
    spread = (high - low) / NORMAL_IQR
    # A constant row uses its magnitude as its spread. A row of zeros uses the others' median spread, capped at 1.
    typical = float(spread[spread > 0].median()) if (spread > 0).any() else 1.0
    return centre, torch.where(spread > 0, spread, torch.where(centre != 0, centre.abs(), min(typical, 1.0)))


def condition_scales(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the spread of each value of some real conditions, which may have blanks."""
    rows = rows.nan_to_num(torch.nan, torch.nan, torch.nan)
    centre, spread = scales(rows_for_scales(torch.where(rows.isnan(), rows.nanmean(0).nan_to_num(), rows)).T)
    return centre.to(rows.device), spread.to(rows.device)


def scaled_condition(rows: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """Returns the scaled conditions. A blank becomes 0, which is the centre."""
    return soft_clip(rows, centre, spread).nan_to_num_(0, 0, 0)
