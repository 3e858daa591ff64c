"""Detects whether arrays are vectors, series or images, and scales them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.checks import OptionError
from .._common.tensors import indices, rank_shares, sort_rows, standard_normal
from .scaler import ColumnLayout, Points, Scaler, count_sketch, rows_for_scales, scales, soft_clip
from .schema import Block, column_names

LEAST_STEPS = 8  # The minimum length of a series or an image's side. Anything shorter has hardly any texture.
_WINDOW = 256  # This many neighbouring values are enough to detect an order, and correlating them takes milliseconds.
_SIGMAS = 4.0  # The z-score threshold for the nearest lags. Unordered columns exceed it in under 1 of 1,000 tables.
_FAR_SIGMAS, _NEAR_LAGS = 5.5, 4  # The threshold for all later lags, such as a season's, and the number of near lags.
_LEAST_JOINED = 12 * 12  # The minimum size of an image joined with other values. A smaller one looks like a series.
_SPREAD_STEP, _SAME_UNIT = 4, 0.9  # Values share a unit if this share of neighbours have spreads within this factor.


def are_in_order(rows: Tensor) -> bool:
    """Whether the values are ordered: their correlation at some lag stands out more than for shuffled columns.

    Magnitudes are tested too, because series such as financial returns are correlated only in magnitude.
    """
    start = max(rows.shape[1] - _WINDOW, 0) // 2
    rows = rows[:, start : start + _WINDOW]
    if rows.shape[1] < LEAST_STEPS or not _share_a_unit(rows):
        return False
    normal = _normal_scores(rows)
    return any(_a_lag_stands_out(values) for values in (normal, normal.abs(), _normal_scores(_without_level(rows))))


def image_side(rows: Tensor) -> int | None:
    """Returns the side length if the flat `rows` are square images, and otherwise None."""
    side = math.isqrt(rows.shape[1])
    if side < LEAST_STEPS or side * side != rows.shape[1]:
        return None
    # A pixel resembles the one below it more than the one half a row further on. It also resembles it more than the
    # one three rows below, which is not true of a seasonal series.
    steps = {lag: (rows[:, lag:] - rows[:, :-lag]).abs().mean() for lag in (side // 2, side, 3 * side)}
    return side if steps[side] < 0.8 * steps[side // 2] and steps[side] < 0.85 * steps[3 * side] else None


def beside_an_image(rows: Tensor) -> range:
    """Returns the positions of a few extra values before or after a square image in the flat `rows`, if any."""
    d = rows.shape[1]
    if d < _LEAST_JOINED or math.isqrt(d) ** 2 == d:
        return range(0)
    for channels in (1, 3):
        side = math.isqrt(d // channels)
        extra = d - channels * side * side
        # At the wrong offset, the jump from the end of one row to the start of the next falls within the rows.
        starts = {start: _roughness(rows[:, start : start + side * side], side) for start in (0, extra)}
        start = min(starts, key=starts.__getitem__)
        if 0 < extra <= side and image_side(rows[:, start : start + side * side]) and _is_seam(rows[:, start:], side):
            return range(extra) if start else range(d - extra, d)
    return range(0)


def _roughness(images: Tensor, side: int) -> float:
    return float(images.reshape(-1, side, side).diff().abs().mean())


def _is_seam(rows: Tensor, side: int) -> bool:
    """Whether the jumps between pixel rows differ in size from those within a row. In a seasonal series they don't."""
    steps = rows[:, : side * side + 1].diff().abs().mean(0)
    between = steps[side - 1 : -side : side].mean()
    return not 0.8 * steps.mean() < between < 1.25 * steps.mean()


def _share_a_unit(rows: Tensor) -> bool:
    spread = (rows - rows.mean(0)).abs().mean(0)
    spread = spread[spread > spread.max() / 100] if (spread > spread.max() / 100).double().mean() > 0.5 else spread
    ratios = (spread[1:] / spread[:-1]).nan_to_num(1.0).log().abs()
    return bool((ratios < math.log(_SPREAD_STEP)).double().mean() >= _SAME_UNIT)


def _without_level(rows: Tensor) -> Tensor:
    return rows - rows.mean(1, keepdim=True)


def _normal_scores(rows: Tensor) -> Tensor:
    """Replaces each column's values with the normal quantiles of their ranks, so that heavy tails cannot dominate."""
    return torch.special.ndtri(rank_shares(rows))


def _a_lag_stands_out(rows: Tensor) -> bool:
    rows = rows - rows.mean(0)
    rows = rows[:, rows.square().mean(0) > 1e-12]
    d = rows.shape[1]
    if d < LEAST_STEPS:
        return False
    correlation = torch.corrcoef(rows.T)
    pairs = correlation[~torch.eye(d, dtype=torch.bool, device="cpu")]
    for lag in range(1, d // 2):
        gap = abs(float(correlation.diagonal(lag).mean() - pairs.mean()))
        if gap > (_SIGMAS if lag <= _NEAR_LAGS else _FAR_SIGMAS) * float(pairs.std()) / math.sqrt(d - lag) + 1e-9:
            return True
    return False


_NARROW = 32  # Up to this many values in a flat sample, each is a column of its own. Few signals are shorter.
# The most columns with their own axes.
# Each costs an axis or two, and more would name nothing that a person can look up.
MOST_COLUMNS = 2048
# More features are treated as an embedding. An axis for each would double the noise floor and name nothing useful.
_NAMED_FEATURES = 128
_COLOURS, _MOST_CHANNELS = 4, 64  # The most channels of an image (RGBA) and of a series (a dense EEG).
_QUIET = 0.9  # A value that is the same in this share of the rows is a border or a padding.
_ALIKE = 0.3  # Neighbouring values of a signal correlate by more than this.
_SPAN_STEP = 4  # The ranges of neighbouring values of a signal differ by less than this factor.
_LINKED = 0.7  # In a signal, this share of the values meets both rules above. The rest may be edges or joined columns.
_OTHER_UNIT = 30  # A value whose range differs from the signal's typical range by this factor is in another unit.
_ORDER_ROWS = 1024  # This many rows are enough to detect a correlation of 0.02 between neighbours.
# Between two channels, centre and spread change by more than this many spreads. One step of a trend is smaller.
_JUMP = 4


class DataKind(Enum):
    SCALARS = "scalars"
    VECTORS = "vectors"  # Each value is a column with a meaning of its own.
    EMBEDDING = "embedding"  # So many features that no single one matters.
    TABLE = "table"
    SERIES = "series"  # A flat series or image may have columns too.
    IMAGES = "images"


_SHAPES = {
    DataKind.EMBEDDING: "(features,)",
    DataKind.SERIES: "(steps,), (steps, channels) or (channels, steps)",
    DataKind.IMAGES: "(height, width), with channels before or after those if there are any",
}


class Structure(NamedTuple):
    kind: DataKind
    shape: list[int]  # The shape of a sample, without dimensions of size one.
    own_scale: Tensor  # The indices of the values that are scaled individually.
    columns: Tensor  # The subset of `own_scale` that also gets its own axes.
    channel_dim: int | None = None
    grid: Tensor | None = None  # Where the values of a series or an image are: (channels, steps) or (channels, h, w).


def structure_of(rows: Tensor, shape: tuple[int, ...], computed: bool = False) -> Structure:
    """Guesses the structure of array samples. `rows` are shuffled, and `computed` is `Reader.computes_features`."""
    rows, sizes, none = rows_for_scales(rows), [size for size in shape if size != 1], indices([])
    if len(sizes) > 1:
        channel_dim = _channel_dim(rows.view(-1, *sizes))
        grid = grid_of(sizes, channel_dim)
        return Structure(DataKind.SERIES if grid.ndim == 2 else DataKind.IMAGES, sizes, none, none, channel_dim, grid)
    if not computed and (joined := beside_an_image(rows)):
        own = indices(list(joined))
        pixels = rows.shape[1] - len(own)
        channels = 1 if math.isqrt(pixels) ** 2 == pixels else 3
        grid = grid_of([channels, *[math.isqrt(pixels // channels)] * 2], 0) + len(own) * (0 in joined)
        return Structure(DataKind.IMAGES, sizes, own, own, None, grid)
    is_own = _own_columns(rows)
    own = is_own.nonzero()[:, 0]
    if computed and len(own) > _NAMED_FEATURES:
        return Structure(DataKind.EMBEDDING, sizes, own, none)
    flat = Structure(DataKind.VECTORS if sizes else DataKind.SCALARS, sizes, own, own[:MOST_COLUMNS])
    signal = torch.arange(rows.shape[1], device="cpu") if is_own.all() else (~is_own).nonzero()[:, 0]
    if not are_in_order(rows[:_ORDER_ROWS, signal]):
        return flat
    if side := image_side(rows):
        return flat._replace(kind=DataKind.IMAGES, grid=grid_of([side, side], None))
    return flat._replace(kind=DataKind.SERIES, grid=signal[None])


def as_kind(guess: Structure, kind: DataKind, rows: Tensor) -> Structure:
    """Returns the structure for the `kind` that the user stated. If `guess` has that kind, it is returned as is."""
    sizes, count, none = guess.shape, rows.shape[1], indices([])
    if guess.kind is kind or (guess.kind is DataKind.SCALARS and kind is DataKind.VECTORS):
        return guess
    if kind is DataKind.VECTORS:
        every = torch.arange(count, device="cpu")
        return Structure(kind, [count], every, every[:MOST_COLUMNS])
    if kind is DataKind.EMBEDDING and sizes:
        return Structure(kind, [count], _own_columns(rows_for_scales(rows)).nonzero()[:, 0], none)
    if kind is DataKind.SERIES and len(sizes) in (1, 2):
        # The shorter dimension holds the channels. In a square, the steps come first.
        channel_dim = None if len(sizes) == 1 else int(sizes[1] <= sizes[0])
        return Structure(kind, sizes, none, none, channel_dim, grid_of(sizes, channel_dim))
    side = math.isqrt(count)
    if kind is DataKind.IMAGES and (len(sizes) == 2 or (len(sizes) == 1 and side * side == count)):
        return Structure(kind, sizes, none, none, None, grid_of(sizes if len(sizes) == 2 else [side, side], None))
    raise OptionError(
        f"the kind {kind.value!r} needs samples of shape {_SHAPES[kind]}, but they have the shape {tuple(sizes)}.",
        "Reshape both sides, or change {kind}.",
    )


def series_of(steps: int, channels: int) -> Structure:
    """Returns the structure of windows that are known to be shaped (steps, channels)."""
    return Structure(DataKind.SERIES, [steps, channels], indices([]), indices([]), 1, grid_of([steps, channels], 1))


def unexamined(kind: DataKind) -> Structure:
    """Returns an empty structure. A table describes its own columns, and the paper's axes treat samples as vectors."""
    return Structure(kind, [], indices([]), indices([]))


def grid_of(shape: list[int], channel_dim: int | None) -> Tensor:
    places = torch.arange(math.prod(shape), device="cpu").view(shape)
    return places[None] if channel_dim is None else places.movedim(channel_dim, 0).contiguous()


def _own_columns(rows: Tensor) -> Tensor:
    """Returns a mask of the values in flat samples that are separate columns, not pixels or steps of one signal.

    A signal's values share a range and resemble their neighbours, or hardly ever change, like an image's border.
    """
    everything = torch.ones(rows.shape[1], dtype=torch.bool, device="cpu")
    if rows.shape[1] <= _NARROW:
        return everything
    ordered = sort_rows(rows.T).T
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
    """Returns one row for each index along the sample dimension `dim`, with all the values at that index."""
    return samples.movedim(dim + 1, 0).flatten(1)


def _channel_dim(samples: Tensor) -> int | None:
    """Returns the dimension whose entries have different units, or else a clearly shortest one, or else None."""
    sizes = samples.shape[1:]
    jumps = [_largest_jump(by_index(samples, dim)) if size <= MOST_COLUMNS else 0.0 for dim, size in enumerate(sizes)]
    if max(jumps) > _JUMP:
        return jumps.index(max(jumps))
    shortest = min(sizes)
    plain = shortest <= _COLOURS or (sizes.count(shortest) == 1 and len(sizes) == 2 and shortest <= _MOST_CHANNELS)
    return sizes.index(shortest) if plain and math.prod(sizes) > shortest else None


def _largest_jump(values: Tensor) -> float:
    """Returns the largest change in centre and spread between neighbouring rows, measured in spreads.

    A trend over time changes gradually, whereas a change of unit is a jump.
    """
    values = values[:, :: values.numel() // 2**19 | 1]
    busy = (values != values[:, :1]).double().mean(1) > 1 - _QUIET
    if busy.sum() < 2:
        return 0.0
    centre, spread = scales(values[busy])
    return float(((spread.diff().abs() + centre.diff().abs()) / torch.minimum(spread[1:], spread[:-1])).max())


@dataclass
class ArrayScaler(Scaler):
    """A centre and a spread for each value. The pixels of an image or the steps of a series share theirs."""

    centre: Tensor  # (d,)
    spread: Tensor  # (d,)
    signs: Tensor  # (d,): the random signs of the count sketch.
    columns: Tensor  # Which values are columns with axes of their own.
    shape: list[int]  # The shape of a sample, without dimensions of size one.
    channel_dim: int | None

    @classmethod
    def fit(cls, rows: Tensor, structure: Structure, generator: torch.Generator) -> ArrayScaler:
        """Fits the scaler to `rows`, which must be in random order."""
        device, rows, own = rows.device, rows_for_scales(rows), structure.own_scale
        centre, spread = rows.new_empty(2, rows.shape[1])
        if structure.channel_dim is not None:
            by_channel = scales(by_index(rows.view(-1, *structure.shape), structure.channel_dim))
            for full, part in zip((centre, spread), by_channel, strict=True):
                full.view(structure.shape).movedim(structure.channel_dim, -1)[...] = part
        elif len(own) < rows.shape[1]:
            shared = torch.ones_like(centre, dtype=torch.bool).index_fill_(0, own, False)
            centre[:], spread[:] = scales(rows[:, shared].reshape(1, -1))
        if len(own):
            centre[own], spread[own] = scales(rows.T[own])
        signs = standard_normal(generator, rows.shape[1]).sign().float()
        return cls(centre, spread, signs, structure.columns, structure.shape, structure.channel_dim).to(device)

    @property
    def is_scaled(self) -> bool:
        return True

    def __call__(self, block: Block) -> Points:
        scaled = soft_clip(block.values, self.centre, self.spread)
        return Points(block, scaled, count_sketch(scaled, self.signs))

    def reordered(self, points: Points, order: Tensor) -> Tensor:
        if self.centre[order].equal(self.centre) and self.spread[order].equal(self.spread):
            return count_sketch(points.scaled.index_select(1, order), self.signs)
        return self(Block(points.block.values.index_select(1, order))).compact

    def scale_of(self, place: int) -> tuple[float, float]:
        return float(self.centre[place]), float(self.spread[place])

    def layout(self) -> ColumnLayout:
        owners = torch.arange(len(self.columns), device=self.columns.device)
        return ColumnLayout(column_names([]), self.columns.tolist(), self.columns, owners, len(owners))
