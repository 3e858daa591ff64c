"""Splitting the real rows: most are scored, and the rest are held out to fit the scaling, the axes and the checks."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.checks import MIN_SAMPLES, OptionError
from .._common.tensors import effective_count, private_generator
from .arrays import ArrayScaler, DataKind, Structure, as_kind, grid_of, series_of, structure_of, unexamined
from .reader import Reader
from .recordings import Recordings
from .scaler import IdentityScaler, Points, Scaler, TableScaler
from .schema import Block


@dataclass(frozen=True)
class Settings:
    components: int
    residual: bool
    slices: int
    bandwidth: float | None  # None for the median.
    fit_fraction: float
    seed: int
    thorough: bool
    kind: str | None = None  # What the user says the data is. None leaves it to a guess.
    window: int | None = None
    time: str | None = None
    sample_rate: float | None = None


_MOST_FITTED = 10_000  # The most held-out rows. More would hardly change the axes.
_MOST_FITTED_BYTES = 2**29  # The held-out rows are all in memory at once, so very wide rows lower that cap.
LEAST_CAP = 256  # A memory limit never cuts the rows below this number, because the axes would then be noise.
# The thorough axes and the label axes need some rows to fit on, and other rows for their bandwidths.
_LEAST_FOR_MODELS = 2 * MIN_SAMPLES
# The most projections (rows × axes). Each takes 100 bytes in the index, so with many axes only some rows are scored.
_MOST_POINTS = 2**23
_LEAST_SCORED = 4096  # At least this many rows are still scored, which is as many as an evaluation has.
_WIDE_POINTS = 3 * 2**23  # Overrides `_LEAST_SCORED` if even those rows would take over 2.5 GB.
# The most projections with the thorough axes: 45,000 rows of a series. Twice as many would lower the usual
# noise floor by 4%.
_THOROUGH_POINTS = 3 * 2**20
# The most scored embeddings, and their most values: 64 MB. Each costs time in every comparison, and more would lower
# the usual noise floor by a fifth at most.
_MOST_EMBEDDINGS, _EMBEDDING_VALUES = 2**14, 2**24
_LEAST_HELD_GROUPS = 2  # One to fit on, and one for the bandwidths.
# Scored rows per group. More add little information, and with groups each row costs time in every comparison.
_ROWS_OF_A_GROUP = 32


class Split(NamedTuple):
    """Each tensor holds sorted row numbers."""

    numbers: Tensor  # All rows.
    held_out: Tensor  # The rows that the scaling and the axes are fitted on.
    scored: Tensor  # The rows that generated samples are compared with.
    apart: bool  # Whether `held_out` and `scored` have no row in common.
    thinned: bool  # Whether the axes may be so many that only some of `scored` can be kept.
    unused: Tensor | None = None  # Rows of held-out groups beyond those that the axes need.
    effective_groups: float | None = None  # The effective number of groups among the scored rows.

    @property
    def independence(self) -> float:
        """A lower bound on how many independent rows one scored row is worth. It is 1 without groups."""
        return 1.0 if self.effective_groups is None else self.effective_groups / len(self.scored)


def split_rows(
    numbers: Tensor, first: Block, settings: Settings, generator: torch.Generator, groups: Tensor | None = None
) -> Split:
    """Splits the rows into held-out and scored ones. Neither a group nor the repeats of a row are ever separated.

    `first` holds a few rows, which show the width and the fields of the data.
    """
    fraction, d = settings.fit_fraction, first.values.shape[1]
    fits_models = settings.thorough or any(part is not None for part in (first.labels, first.condition, groups))
    if first.width == 1 and settings.bandwidth is not None and not fits_models and first.extra is None:
        return Split(numbers, numbers[:0], numbers, apart=True, thinned=False)  # Nothing needs fitting.

    distinct, position = numbers.unique_consecutive(return_inverse=True)
    least = max(MIN_SAMPLES, min(settings.components + 2, d + 1))
    if not fraction:
        _check_enough(len(distinct) >= least, len(distinct), least, fraction)
        return Split(numbers, numbers, numbers, apart=False, thinned=False)

    cap = min(_MOST_FITTED, max(_MOST_FITTED_BYTES // first.row_bytes, LEAST_CAP))
    count = min(round(fraction * len(distinct)), max(cap, least))
    _check_enough(least <= count <= len(distinct) - MIN_SAMPLES, len(distinct), least, fraction)
    if fits_models:
        if len(distinct) < (needed := _LEAST_FOR_MODELS + MIN_SAMPLES):
            raise ValueError(f"real has {len(distinct)} samples, but these axes need {needed}. Pass more.")
        count = max(count, _LEAST_FOR_MODELS)
    if groups is not None:
        return _split_groups(numbers, groups, fraction, count, generator)
    chosen = (torch.randperm(len(distinct), generator=generator, device="cpu") < count)[position]
    return Split(numbers, numbers[chosen], numbers[~chosen], apart=True, thinned=fits_models)


def _split_groups(numbers: Tensor, groups: Tensor, fraction: float, most: int, generator: torch.Generator) -> Split:
    _, groups, sizes = groups.unique(return_inverse=True, return_counts=True)
    order = torch.randperm(len(sizes), generator=generator, device="cpu")
    needed = int((sizes[order].cumsum(0) < _LEAST_FOR_MODELS).sum()) + 1
    count = max(min(round(fraction * len(sizes)), most), needed, _LEAST_HELD_GROUPS)
    if len(sizes) < count + MIN_SAMPLES:
        raise OptionError(
            f"real has {len(sizes)} group{'s' * (len(sizes) > 1)}, too few to fit on {count} and score {MIN_SAMPLES}.",
            "Pass more. Without {groups}, the verdict is about these subjects alone, and not about new ones.",
        )
    held = (order.argsort() < count)[groups]
    distinct, places = numbers[held].unique_consecutive(return_inverse=True)
    fitted = (
        torch.randperm(len(distinct), generator=generator, device="cpu") < max(most, min(2 * most, _MOST_FITTED))
    )[places]
    effective_groups = effective_count(groups[~held])
    return Split(numbers, numbers[held][fitted], numbers[~held], True, True, numbers[held][~fitted], effective_groups)


def scored_share(split: Split, axes: int, thorough: bool, embedding_width: int = 0) -> float:
    """The share of `split.scored` whose projections are kept. `embedding_width` is 0 unless whole rows are kept too."""
    if not split.thinned:
        return 1.0
    rows = max(
        (_THOROUGH_POINTS if thorough else _MOST_POINTS) // axes,
        min(_LEAST_SCORED, max(_WIDE_POINTS // axes, LEAST_CAP)),
    )
    if split.effective_groups is not None:
        rows = min(rows, max(round(_ROWS_OF_A_GROUP * split.effective_groups), 2 * _LEAST_SCORED))
    if embedding_width:
        rows = min(rows, _MOST_EMBEDDINGS, max(_EMBEDDING_VALUES // embedding_width, _LEAST_SCORED // 2))
    return rows / len(split.scored)


def _check_enough(enough: bool, count: int, least: int, fraction: float) -> None:
    if not enough:
        needed = math.ceil(max(least / fraction, MIN_SAMPLES / (1 - fraction))) if fraction else least
        raise ValueError(
            f"real has {count} samples, too few to fit on {least} and score {MIN_SAMPLES}. With "
            f"fit_fraction={fraction:g}, pass at least {needed}, or change fit_fraction or components."
        )


def fit_scaler(
    rows: Block, population: int, reader: Reader, settings: Settings, generator: torch.Generator
) -> tuple[Structure, Scaler]:
    """Finds the kind of data and fits its scaler, on `rows` in random order out of `population` real ones."""
    schema = reader.schema
    if schema.is_table:
        return unexamined(DataKind.TABLE), TableScaler.fit(rows, schema, settings.thorough, len(rows) / population)
    if (windowing := reader.access.windowing) is not None and reader.access.features is None:
        structure = series_of(windowing.window, windowing.channels or 1)
    else:
        structure = structure_of(rows.values, schema.feature_shape, reader.computes_features)
    if settings.kind is not None:
        structure = as_kind(structure, DataKind(settings.kind), rows.values)
    return structure, ArrayScaler.fit(rows.values, structure, generator)


# `HeldOut.rows` is limited to 128 MB if rows are very wide, but always keeps enough rows to fit on.
_MOST_VALUES, _LEAST_ROWS = 2**25, 256
_FRESH_ROWS = 1024  # This many rows give a median distance to within about 2%.


class HeldOut:
    """Everything that an axis family or a check may use to fit itself. The constructor fits the scaler.

    Args:
        blocks: The held-out rows.
        recordings: What the rows were cut from, if they are windows.

    Attributes:
        structure: Which kind of data it is, and which values are columns, channels, steps or pixels.
        scaler: Turns a `Block` into `Points`.
        reader: The reader of these rows, which knows their texts. Its schema lists the columns that are left out.
    """

    def __init__(
        self,
        blocks: list[Block],
        split: Split,
        reader: Reader,
        settings: Settings,
        generator: torch.Generator,
        recordings: Recordings | None = None,
    ) -> None:
        self.recordings = recordings
        self.blocks, self.split, self.settings = blocks, split, settings
        self.population = len(split.numbers.unique_consecutive())
        if reader.schema.is_table or settings.thorough:
            self.structure, self.scaler = fit_scaler(self.rows, len(split.numbers), reader, settings, generator)
        else:
            self.structure, self.scaler = unexamined(DataKind.VECTORS), IdentityScaler()
        self._random_state = generator.get_state()
        self.reader = reader.without_columns(self.scaler.left_out(list(reader.schema.kinds or ())))

    @functools.cached_property
    def rows(self) -> Block:
        """A random subset of the held-out rows, unscaled and in random order."""
        count, first = sum(map(len, self.blocks)), self.blocks[0]
        order = torch.randperm(count, generator=private_generator(self.settings.seed + 2), device="cpu")
        order = order[: max(_MOST_VALUES // first.width, _LEAST_ROWS)]
        result, start = first.map(lambda part: part.new_empty(len(order), *part.shape[1:])), 0
        for block in self.blocks:
            (here,) = ((order >= start) & (order < start + len(block))).nonzero(as_tuple=True)
            result.put(here, block[order[here] - start])
            start += len(block)
        return result

    @functools.cached_property
    def all_points(self) -> Points:
        """`rows`, scaled. The first `fresh` of them are for the bandwidths, and the rest are `points`."""
        rows = self.rows
        if self._in_fresh_group is not None:
            rows = rows[torch.cat([self._in_fresh_group.nonzero(), (~self._in_fresh_group).nonzero()])[:, 0]]
        return self.scaler(rows)

    @property
    def points(self) -> Points:
        """The scaled rows to fit on, in random order."""
        return self.all_points[self.fresh :]

    @property
    def fresh(self) -> int:
        """The number of rows reserved for the bandwidths, since fitted rows lie closer to a model than new rows do."""
        if self._in_fresh_group is not None:
            return int(self._in_fresh_group.sum())
        return max(min(len(self.all_points) // 3, _FRESH_ROWS), MIN_SAMPLES)

    @functools.cached_property
    def _in_fresh_group(self) -> Tensor | None:
        """Marks the rows reserved for the bandwidths. They are whole groups, as a group's rows lie close together."""
        if (groups := self.rows.groups) is None:
            return None
        fresh = groups.cpu().unique(return_inverse=True)[1] % 3 == 0
        return fresh if MIN_SAMPLES <= fresh.sum() <= len(fresh) - MIN_SAMPLES else None

    @property
    def signal_grid(self) -> Tensor | None:
        """Where the steps or the pixels are in `Points.signal`, if there are any. See `Structure.grid`."""
        pixels = self.blocks[0].pixels
        return self.structure.grid if pixels is None else grid_of(list(pixels.shape[1:]), 0)

    @property
    def numeric_columns(self) -> dict[int, str | None]:
        """For each numeric column's place in a block, its entry in `Schema.clocks` if it holds times."""
        schema = self.reader.schema
        if schema.kinds is None:
            return dict.fromkeys(self.structure.columns.tolist())
        unused = set(schema.unused)
        return {
            i: schema.clocks.get(name, "duration") if kind == "time" else None
            for i, (name, kind) in enumerate(schema.kinds.items())
            if name not in unused and kind != "category"
        }

    def names_at(self, places: Iterable[int]) -> dict[int, str]:
        """The user's names of the columns at these places in a block. An array has none."""
        names = list(self.reader.schema.kinds or ())
        return {place: names[place] for place in places if names}

    def new_generator(self) -> torch.Generator:
        """A source of random numbers. Each family and check takes its own, so that their order does not matter."""
        return torch.Generator("cpu").set_state(self._random_state)

    @property
    def channel_names(self) -> list[str]:
        """The user's names of the channels in `structure`, if they have any."""
        return self.reader.access.channel_names

    @property
    def sample_rate(self) -> float | None:
        """The steps per second of the series in `structure`. `features` may have changed it, so it is then unknown."""
        return self.settings.sample_rate if self.reader.access.features is None else None

    @property
    def separate_share(self) -> float:
        """The share of the rows that could be kept so that none overlaps another. It is under 1 only for windows."""
        if self.recordings is None or self.settings.window is None:
            return 1.0
        return min(len(self.recordings.values) / self.settings.window / len(self.split.numbers), 1.0)

    @property
    def independent(self) -> float:
        """A lower bound on how many independent rows the held-out rows are worth."""
        return len(self.all_points) if self.rows.groups is None else effective_count(self.rows.groups)

    @functools.cached_property
    def every_row(self) -> list[Tensor]:
        """The compact form of every held-out row, block by block, without the limit on the size of `rows`."""
        return [self.scaler(block).compact for block in self.blocks]
