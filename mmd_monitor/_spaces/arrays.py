"""The common scale of the thorough axes, on which no unit, heavy tail or padding value hides the rest."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._state import Stored
from .._tensors import standard_normal

_WIDEST = 1024  # Wider samples are folded to this width, which keeps their distances to about 2%.
_LINEAR = 2.5  # Values keep their scale up to this many spreads from the centre, and grow as a logarithm beyond.
_NARROW = 32  # Up to this many values in a flat sample, each is a column of its own.
_MOST_COLUMNS, _MOST_CHANNELS = 2048, 64
_PROBE_VALUES = 2**21  # The scales are estimated from about this many values.


class Points(NamedTuple):
    """One block of samples, in each form that an axis may want. Without a `Space`, all forms are `raw`."""

    raw: Tensor  # (rows, d)
    scaled: Tensor  # (rows, d), each column or channel in its own units.
    compact: Tensor  # The same, but at most `_WIDEST` wide.
    labels: Tensor | None = None  # (rows,)
    cells: Tensor | None = None  # (rows, 3, k), of a table: each number or level, and which are blank and unseen.

    def rows(self, which: slice | Tensor) -> Points:
        return Points(*(None if form is None else form[which] for form in self))  # type: ignore[arg-type]


class Layout(NamedTuple):
    """Which scaled values make up each column."""

    names: list[str]  # For the names of axes.
    subjects: list[str]  # For readings.
    members: Tensor  # Indices into the scaled values,
    owners: Tensor  # and the column of each.

    def part(self, start: int, end: int) -> Layout:
        """That of some neighbouring columns."""
        inside = (self.owners >= start) & (self.owners < end)
        return Layout(
            self.names[start:end], self.subjects[start:end], self.members[inside], self.owners[inside] - start
        )


@dataclass
class Space(Stored):
    """A centre and a spread for each value. The pixels of an image or the steps of a series share theirs."""

    centre: Tensor  # (d,)
    spread: Tensor  # (d,)
    signs: Tensor  # (d,), for folding.
    columns: Tensor  # Which values are columns with a scale of their own.
    shape: list[int]  # The shape of a sample, without dimensions of size one.
    channel_dim: int | None

    @classmethod
    def fit(cls, rows: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Space:
        """`rows` are in random order."""
        device, d, sizes = rows.device, rows.shape[1], [size for size in shape if size != 1]
        rows = rows[: max(_PROBE_VALUES // d, 16)].cpu().double().contiguous()
        columns, channel_dim = torch.zeros(0, dtype=torch.int64, device="cpu"), None
        centre, spread = (part.expand(d).clone() for part in scales(rows.view(1, -1)))
        if len(sizes) <= 1:
            own = _own_columns(rows)
            if not own.all():
                centre[:], spread[:] = scales(rows[:, ~own].reshape(1, -1))
            columns = own.nonzero()[:, 0]
            centre[own], spread[own] = scales(rows.T[own])
        elif (channel_dim := _channel_dim(rows.view(-1, *sizes))) is not None:
            by_channel = scales(_by_index(rows.view(-1, *sizes), channel_dim))
            for full, part in zip((centre, spread), by_channel, strict=True):
                full.view(sizes).movedim(channel_dim, -1)[...] = part
        signs = standard_normal(generator, d).sign().float()
        return cls(centre, spread, signs, columns[:_MOST_COLUMNS], sizes, channel_dim).to(device)

    def __call__(self, block: Tensor) -> Points:
        scaled = tamed(block, self.centre, self.spread)
        return Points(block, scaled, folded(scaled, self.signs))

    def layout(self) -> Layout:
        numbers = self.columns.tolist()
        owners = torch.arange(len(numbers), device=self.columns.device)
        return Layout([f"column{i}" for i in numbers], [f"column {i}" for i in numbers], self.columns, owners)


def tamed(block: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    z = (block - centre.to(block.dtype)).div_(spread.to(block.dtype))
    scaled = z.clamp(-_LINEAR, _LINEAR)
    return scaled.add_(z.sub_(scaled).abs().log1p_().copysign_(z), alpha=0.5).float()


def folded(rows: Tensor, signs: Tensor) -> Tensor:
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
    spread = (high - low) / 1.349
    # What is constant takes its own size for a scale, and zeros take that of the others.
    typical = float(spread[spread > 0].median()) if (spread > 0).any() else 1.0
    return centre, torch.where(spread > 0, spread, torch.where(centre != 0, centre.abs(), min(typical, 1.0)))


def _own_columns(rows: Tensor) -> Tensor:
    """Which values of flat samples are columns, and not the pixels or steps of one signal.

    Those of a signal share a range and resemble their neighbours, or hardly ever change, as an image's border does.
    """
    d = rows.shape[1]
    everything = torch.ones(d, dtype=torch.bool, device="cpu")
    if d <= _NARROW:
        return everything
    ordered = rows.sort(0).values
    quiet = (rows == ordered[len(rows) // 2]).double().mean(0) > 0.9
    span = ordered[-1 - len(rows) // 100] - ordered[len(rows) // 100]
    z = (rows - rows.mean(0)) / rows.std(0).clamp(min=1e-300)
    alike = (z[:, 1:] * z[:, :-1]).mean(0) > 0.3
    alike &= (span[1:] < 4 * span[:-1]) & (span[:-1] < 4 * span[1:])
    linked = pad(alike, (1, 0)) | pad(alike, (0, 1))
    if linked[~quiet].sum() <= 0.7 * (~quiet).sum():
        return everything
    low, high = ordered[0, linked].min(), ordered[-1, linked].max()
    inside = (ordered[0] >= low - (high - low)) & (ordered[-1] <= high + (high - low))
    comparable = (span < 30 * span[linked].median()) & (span > span[linked].median() / 30)
    two_valued = ((rows == ordered[0]) | (rows == ordered[-1])).all(0)
    flag = two_valued & (span > 0) & ~two_valued[linked].all()
    return ~(linked & comparable | quiet & inside) | flag


def _by_index(samples: Tensor, dim: int) -> Tensor:
    return samples.movedim(dim + 1, 0).flatten(1)


def _channel_dim(samples: Tensor) -> int | None:
    """The dimension whose entries are in different units, or else the shortest, if it is plainly so."""
    sizes = samples.shape[1:]
    contrast = {}
    for dim, size in enumerate(sizes):
        groups = _by_index(samples, dim) if size <= _MOST_COLUMNS else samples[:0]
        groups = groups[:, :: groups.shape[1] * size // 2**19 | 1] if len(groups) else groups
        if len(groups) and (busy := (groups != groups[:, :1]).double().mean(1) > 0.1).sum() > 1:
            centre, spread = scales(groups[busy])
            # A trend along time changes gradually, and a change of unit is a jump.
            least = torch.minimum(spread[1:], spread[:-1])
            contrast[dim] = float(((spread.diff().abs() + centre.diff().abs()) / least).max())
    if contrast and max(contrast.values()) > 4:
        return max(contrast, key=contrast.__getitem__)
    shortest = min(sizes)
    plain = shortest <= 4 or (sizes.count(shortest) == 1 and len(sizes) == 2 and shortest <= _MOST_CHANNELS)
    return sizes.index(shortest) if plain and math.prod(sizes) > shortest else None
