"""How the values of a sample belong together, as held-out rows show it."""

from __future__ import annotations

import math
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.tensors import indices
from .order import are_in_order, beside_an_image, image_side
from .scaling import probe, scales

_NARROW = 32  # Up to this many values in a flat sample, each is a column of its own. Few signals are shorter.
MOST_COLUMNS = 2048  # Each costs an axis or two, and more would name nothing that a person can look up.
_NAMED_FEATURES = 128  # More are an embedding. An axis for each would double the floor, and name nothing.
_COLOURS, _MOST_CHANNELS = 4, 64  # As in RGBA, and as in a dense EEG.
_QUIET = 0.9  # A value that is the same in this share of the rows is a border or a padding.
_ALIKE = 0.3  # Neighbours in a signal correlate by more than this,
_SPAN_STEP = 4  # their ranges differ by less than this factor,
_LINKED = 0.7  # and that holds for this share of its values. The rest allows for edges and joined columns.
_OTHER_UNIT = 30  # A range so many times off the signal's typical one is in another unit.
_ORDER_ROWS = 1024  # They show a correlation of 0.02 between neighbours.
_JUMP = 4  # From one channel to the next, centre and spread change by more spreads than a trend does in a step.


class Kind(Enum):
    SCALARS = "scalars"
    VECTORS = "vectors"  # Each value is a column with a meaning of its own.
    EMBEDDING = "embedding"  # So many features that no single one matters.
    TABLE = "table"
    SERIES = "series"  # A flat series or image may have columns too.
    IMAGES = "images"


class Structure(NamedTuple):
    kind: Kind
    shape: list[int]  # Of a sample, without dimensions of size one.
    own_scale: Tensor  # Which values have a scale of their own,
    columns: Tensor  # and those of them that get axes of their own.
    channel_dim: int | None = None
    grid: Tensor | None = None  # Where the values of a series or an image are: (channels, steps) or (channels, h, w).


def structure_of(rows: Tensor, shape: tuple[int, ...], computed: bool = False) -> Structure:
    """Of arrays. `rows` are in random order, and `computed` says whether `features` made them of tensors."""
    rows, sizes, none = probe(rows), [size for size in shape if size != 1], indices([])
    if len(sizes) > 1:
        channel_dim = _channel_dim(rows.view(-1, *sizes))
        grid = grid_of(sizes, channel_dim)
        return Structure(Kind.SERIES if grid.ndim == 2 else Kind.IMAGES, sizes, none, none, channel_dim, grid)
    if not computed and (joined := beside_an_image(rows)):
        own = indices(list(joined))
        pixels = rows.shape[1] - len(own)
        channels = 1 if math.isqrt(pixels) ** 2 == pixels else 3
        grid = grid_of([channels, *[math.isqrt(pixels // channels)] * 2], 0) + len(own) * (0 in joined)
        return Structure(Kind.IMAGES, sizes, own, own, None, grid)
    is_own = _own_columns(rows)
    own = is_own.nonzero()[:, 0]
    if computed and len(own) > _NAMED_FEATURES:
        return Structure(Kind.EMBEDDING, sizes, own, none)
    flat = Structure(Kind.VECTORS if sizes else Kind.SCALARS, sizes, own, own[:MOST_COLUMNS])
    signal = torch.arange(rows.shape[1], device="cpu") if is_own.all() else (~is_own).nonzero()[:, 0]
    if not are_in_order(rows[:_ORDER_ROWS, signal]):
        return flat
    if side := image_side(rows):
        return flat._replace(kind=Kind.IMAGES, grid=grid_of([side, side], None))
    return flat._replace(kind=Kind.SERIES, grid=signal[None])


def unexamined(kind: Kind) -> Structure:
    """For a table, which says what its columns are, and for the default axes, which take any sample as a vector."""
    return Structure(kind, [], indices([]), indices([]))


def grid_of(shape: list[int], channel_dim: int | None) -> Tensor:
    places = torch.arange(math.prod(shape), device="cpu").view(shape)
    return places[None] if channel_dim is None else places.movedim(channel_dim, 0).contiguous()


def _own_columns(rows: Tensor) -> Tensor:
    """Which values of flat samples are columns, and not the pixels or steps of one signal.

    Those of a signal share a range and resemble their neighbours, or hardly ever change, as an image's border does.
    """
    everything = torch.ones(rows.shape[1], dtype=torch.bool, device="cpu")
    if rows.shape[1] <= _NARROW:
        return everything
    ordered = rows.sort(0).values
    quiet = (rows == ordered[len(rows) // 2]).double().mean(0) > _QUIET
    span = ordered[-1 - len(rows) // 100] - ordered[len(rows) // 100]
    z = (rows - rows.mean(0)) / rows.std(0).clamp(min=1e-300)
    alike = (z[:, 1:] * z[:, :-1]).mean(0) > _ALIKE
    alike &= (span[1:] < _SPAN_STEP * span[:-1]) & (span[:-1] < _SPAN_STEP * span[1:])
    linked = pad(alike, (1, 0)) | pad(alike, (0, 1))
    if linked[~quiet].sum() <= _LINKED * (~quiet).sum():
        return everything
    low, high, typical = ordered[0, linked].min(), ordered[-1, linked].max(), span[linked].median()
    inside = (ordered[0] >= low - (high - low)) & (ordered[-1] <= high + (high - low))
    comparable = (span < _OTHER_UNIT * typical) & (span > typical / _OTHER_UNIT)
    two_valued = ((rows == ordered[0]) | (rows == ordered[-1])).all(0)
    flag = two_valued & (span > 0) & ~two_valued[linked].all()
    return ~(linked & comparable | quiet & inside) | flag


def by_index(samples: Tensor, dim: int) -> Tensor:
    """All values at each index of one of a sample's dimensions."""
    return samples.movedim(dim + 1, 0).flatten(1)


def _channel_dim(samples: Tensor) -> int | None:
    """The dimension whose entries are in different units, or else the shortest, if it is plainly so."""
    sizes = samples.shape[1:]
    jumps = [_largest_jump(by_index(samples, dim)) if size <= MOST_COLUMNS else 0.0 for dim, size in enumerate(sizes)]
    if max(jumps) > _JUMP:
        return jumps.index(max(jumps))
    shortest = min(sizes)
    plain = shortest <= _COLOURS or (sizes.count(shortest) == 1 and len(sizes) == 2 and shortest <= _MOST_CHANNELS)
    return sizes.index(shortest) if plain and math.prod(sizes) > shortest else None


def _largest_jump(groups: Tensor) -> float:
    """Between neighbouring groups of values. A trend along time changes gradually, and a change of unit is a jump."""
    groups = groups[:, :: groups.numel() // 2**19 | 1]
    busy = (groups != groups[:, :1]).double().mean(1) > 1 - _QUIET
    if busy.sum() < 2:
        return 0.0
    centre, spread = scales(groups[busy])
    return float(((spread.diff().abs() + centre.diff().abs()) / torch.minimum(spread[1:], spread[:-1])).max())
