"""A common scale for all values, on which no unit, heavy tail or padding value hides the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.storage import Stored
from .._common.tensors import Rowwise
from .._reading.schema import Block


@dataclass
class TableCells(Rowwise):
    """A table's cells, each field shaped (rows, columns)."""

    values: Tensor  # A scaled number, or a category's level.
    blank: Tensor
    unseen: Tensor  # 1 for what the real column lacks.


@dataclass
class Points(Rowwise):
    """A block in each form that an axis may want."""

    block: Block  # As it was read.
    scaled: Tensor  # (rows, d), each column or channel in the space's units.
    compact: Tensor  # The same, but narrow enough for distances.
    cells: TableCells | None = None


class Layout(NamedTuple):
    """Which scaled values make up each column."""

    names: list[str]  # For the names of axes.
    subjects: list[str]  # For readings.
    members: Tensor  # Indices into the scaled values,
    owners: Tensor  # and the column of each.
    numbers: int  # So many of the columns, the first ones, are one number each, and the first members.

    def part(self, start: int, end: int) -> Layout:
        """That of some neighbouring columns."""
        inside = (self.owners >= start) & (self.owners < end)
        names, subjects = self.names[start:end], self.subjects[start:end]
        return Layout(names, subjects, self.members[inside], self.owners[inside] - start, max(self.numbers - start, 0))


class Scaler(Stored):
    """It is fitted on held-out rows, and then frozen."""

    @property
    def is_scaled(self) -> bool:
        """Whether all values have a spread near one."""
        return False

    def __call__(self, block: Block) -> Points:
        raise NotImplementedError

    def layout(self) -> Layout:
        raise NotImplementedError

    def reordered(self, points: Points, order: Tensor) -> Tensor:
        """The compact form that these samples would have with their values in another order."""
        raise NotImplementedError

    def left_out(self, columns: list[str]) -> list[str]:
        """Those of a table's columns that it does not use."""
        return []


@dataclass
class IdentityScaler(Scaler):
    """Samples as they are."""

    def __call__(self, block: Block) -> Points:
        return Points(block, block.values, block.values)


_WIDEST = 1024  # Wider samples are folded to this width, which keeps their distances to about 2%.
# Values keep their scale up to so many spreads, as 99% of normal ones do, and grow as a logarithm beyond.
_LINEAR = 2.5
_PROBE_VALUES = 2**21  # Sorting so many takes a tenth of a second.
NORMAL_IQR = 1.349  # The distance between a standard normal's quartiles.


def rows_for_scales(rows: Tensor) -> Tensor:
    """Enough of the rows, which are in random order, to estimate scales."""
    return rows[: max(_PROBE_VALUES // rows.shape[1], 16)].cpu().double().contiguous()


def soft_clip(block: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    z = (block - centre.to(block.dtype)).div_(spread.to(block.dtype))
    scaled = z.clamp(-_LINEAR, _LINEAR)
    return scaled.add_(z.sub_(scaled).abs().log1p_().copysign_(z), alpha=0.5).float()


def count_sketch(rows: Tensor, signs: Tensor) -> Tensor:
    """Adds up pieces of `_WIDEST` values under random signs: a count sketch, in one pass over the values."""
    if rows.shape[1] <= _WIDEST:
        return rows
    return pad(rows * signs, (0, -rows.shape[1] % _WIDEST)).unflatten(1, (-1, _WIDEST)).sum(1)


def scales(groups: Tensor) -> tuple[Tensor, Tensor]:
    """The median and a robust deviation of each row's distinct values, where a padding value or a zero counts once."""
    ordered = groups[:, :: groups.shape[1] // 2**16 | 1].sort().values
    # Values that only rounding tells apart are one value.
    distinct = pad(
        ordered.diff() > 1e-6 * ordered[:, 1:].abs() * (ordered == ordered.float()).all(), (1, 0), value=True
    )
    rank = distinct.cumsum(1) - 1
    at = rank[:, -1:] * ordered.new_tensor([0.25, 0.5, 0.75])
    below, above = (ordered.gather(1, torch.searchsorted(rank, end.long())) for end in (at.floor(), at.ceil()))
    low, centre, high = torch.lerp(below, above, at.frac()).unbind(1)
    spread = (high - low) / NORMAL_IQR
    # What is constant takes its own size for a scale, and zeros take that of the others.
    typical = float(spread[spread > 0].median()) if (spread > 0).any() else 1.0
    return centre, torch.where(spread > 0, spread, torch.where(centre != 0, centre.abs(), min(typical, 1.0)))


def condition_scales(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the spread of each value of some real conditions, which may have blanks."""
    rows = rows.nan_to_num(torch.nan, torch.nan, torch.nan)
    centre, spread = scales(rows_for_scales(torch.where(rows.isnan(), rows.nanmean(0).nan_to_num(), rows)).T)
    return centre.to(rows.device), spread.to(rows.device)


def scaled_condition(rows: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """A blank lies at the centre."""
    return soft_clip(rows, centre, spread).nan_to_num_(0, 0, 0)
