"""Estimates the share of generated samples that copy a real row, either nearly or in all columns but one."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._axes.family import Detector
from .._axes.geometry import NEIGHBOURS, SAME, SEARCHED_ROWS, Excluded, SearchTree, distinct_rows, principal_components
from .._common.tensors import hash_integers, indices
from .._data.arrays import DataKind
from .._data.scaler import Points, Scaler
from .._data.schema import Block, RandomSubset
from .._data.split import HeldOut
from .._estimate.ranks import fisher_bound

_WIDTH = 64  # Rows are compared on this many components, which leaves out most of any noise on a copy.
MOST_ROWS = 2**17  # The most real rows to keep. They take 34 MB.
# The threshold is this quantile of the real rows' ρ. A higher one would find noisier copies, but its false flags would
# hide a small share of copies.
QUANTILE = 0.002
NEARLY_EXACT = 0.02  # Hardly any fresh sample has a ρ under this share of the threshold, unless it equals a real row.
CALIBRATION_ROWS = 8192  # The most rows used to set the threshold. Sixteen of them lie below the quantile.
_CHANCE = 1e-4  # The level of the test for copies. None of a run's hundreds of evaluations should fail it by chance.


def _basis(rows: Tensor, generator: torch.Generator) -> Tensor:
    """Returns the principal components of the held-out rows on which copies are searched for."""
    rows = rows[:4096]
    return principal_components([rows], rows.double().mean(0), min(_WIDTH, rows.shape[1]), generator, is_scaled=True)


def _reduced(rows: Tensor, basis: Tensor) -> Tensor:
    # In float32, equal rows could come out unequal.
    return torch.cat([(part.double() @ basis).float() for part in rows.split(SEARCHED_ROWS)])


@dataclass
class Copies(Detector):
    """Flags a sample as a near copy if its ρ = d₁ / mean(d₂ … d₈) is lower than that of nearly every real row.

    dₖ is the distance to the k-th nearest real row. The search covers only the sample's cell of a tree, which also
    holds the original of a near copy.
    """

    stored_name = "copies"
    basis: Tensor
    rows: Tensor  # The distinct kept rows. They make a `SearchTree` with `starts`, `directions` and `cuts`.
    single: Tensor  # Whether each row occurs only once. A sample that equals a repeated row is not a copy.
    starts: list[int]
    directions: Tensor
    cuts: Tensor
    threshold: float = 0.0
    own_share: float = 0.0  # The share of real rows that look like copies of other real rows.
    calibrated_on: int = 1  # The number of rows that `own_share` is measured on.
    reach: float = 0.0  # The share of samples above `own_share` that is flagged if a generator only copies.
    mirrors: Tensor | None = None  # (mirrors, d): permutations that flip an image, to find mirrored copies too.
    numbers: Tensor | None = None  # The position of each of `rows` in the real data. Formats 2 to 5 lack it.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        return [_RowCollector(held_out)] if held_out.recordings is None else []  # Windows have `Replays` instead.

    @classmethod
    def from_rows(cls, basis: Tensor, kept: Block, population: int, generator: torch.Generator) -> Copies:
        """Builds the detector from `kept`, a random subset of `population` real rows, projected onto `basis`."""
        first, counts = distinct_rows(kept.values, generator)
        tree, order = SearchTree.build(kept.values[first], generator)
        copies = cls(basis, tree.rows, counts[order] == 1, tree.starts, tree.directions, tree.cuts)
        assert kept.numbers is not None
        copies.numbers = kept.numbers[first[order]].int()
        copies._calibrate(
            counts[order], None if kept.groups is None else kept.groups[first[order]], population, generator
        )
        return copies

    def _calibrate(self, counts: Tensor, groups: Tensor | None, population: int, generator: torch.Generator) -> None:
        if len(self.rows) <= NEIGHBOURS:
            return
        chosen = torch.randperm(len(self.rows), generator=generator, device="cpu")[:CALIBRATION_ROWS]
        chosen = chosen.to(self.rows.device)
        # Exclude neighbours from a row's own group, since a new subject has no rows in the real data.
        owners = torch.arange(len(self.rows), device=chosen.device) if groups is None else groups
        ratio, nearest = self._ratios(self.rows[chosen], Excluded(owners[chosen], owners))
        # If one of two equal real rows is left out, the other becomes unique, so the first looks like its copy.
        kept, twins = int(counts.sum()), 2 * int((counts == 2).sum())
        self.threshold = float(ratio.sort().values[int(QUANTILE * len(ratio))])
        close = ((ratio <= self.threshold) & self.single[nearest] & self.single[chosen]).sum() + 1
        self.own_share = (twins + float(close) * len(self.rows) / (len(chosen) + 1)) / kept
        self.calibrated_on = len(chosen)
        self.reach = max(int(self.single.sum()) - self.own_share * kept, 0) / population

    def _ratios(self, rows: Tensor, excluded: Excluded | None = None) -> tuple[Tensor, Tensor]:
        """Returns each row's ρ, and the index of its nearest real row."""
        distances, index = self._tree.nearest(rows, excluded)
        closest = distances[:, 0].masked_fill(distances[:, 0] <= SAME * 1e-2, 0)
        return closest / distances[:, 1:].mean(1).clamp(min=1e-30), index[:, 0]

    @functools.cached_property
    def _tree(self) -> SearchTree:
        return SearchTree(self.rows, self.starts, self.directions, self.cuts)

    @property
    def mark_count(self) -> int:
        return 1 if self.mirrors is None else 1 + len(self.mirrors)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """Returns a mark for each view of a sample (as it is, then mirrored). Only the first view that matches has one.

        The mark is 0, or one more than the index of the copied row. It is negative if the copy is nearly exact.
        """
        if not self.reach:
            return points.compact.new_zeros(self.mark_count, len(points))
        ratio, nearest = self._ratios_of_views(points, scaler)
        flags = (ratio <= self.threshold) & self.single[nearest]
        marks = torch.where(ratio <= NEARLY_EXACT * self.threshold, -1 - nearest, 1 + nearest)
        return marks * (flags & (flags.cumsum(0) == 1))

    def _ratios_of_views(self, points: Points, scaler: Scaler) -> tuple[Tensor, Tensor]:
        """Returns the results of `_ratios`, shaped (views, rows)."""
        orders = () if self.mirrors is None else self.mirrors
        views = [points.compact, *(scaler.reordered(points, order) for order in orders)]
        ratio, nearest = self._ratios(torch.cat([_reduced(view, self.basis) for view in views]).nan_to_num_(0, 0, 0))
        return ratio.view(len(views), -1), nearest.view(len(views), -1)

    def may_be_real(self, points: Points, scaler: Scaler, marks: Tensor) -> Tensor:
        """Unlike a mark, this flags a sample that equals a repeated real row too."""
        if len(self.rows) <= NEIGHBOURS:
            return torch.ones(len(points), dtype=torch.bool, device="cpu")
        return (self._ratios_of_views(points, scaler)[0] <= self.threshold).any(0)

    def copied(self, marks: Tensor, independence: float) -> float:
        shares = (beyond_chance(view != 0, self.own_share, self.calibrated_on) for view in marks)
        return min(sum(shares) / self.reach, 1.0) if self.reach else 0.0

    def originals(self, marks: Tensor) -> Tensor:
        # A few fresh samples are flagged by chance. Unless there are more than that, only nearly exact copies count.
        counted = (view.abs() if self.copied(view[None], 1.0) else (-view).clamp(min=0) for view in marks)
        return _numbers_at(self.numbers, torch.stack(list(counted)).amax(0))


def _numbers_at(numbers: Tensor | None, marks: Tensor) -> Tensor:
    """Returns the row number for each mark, which is one more than an index into `numbers`. A mark of 0 gives −1."""
    assert numbers is not None
    return pad(numbers.cpu().long(), (1, 0), value=-1)[marks.long()]


def beyond_chance(flags: Tensor, own_share: float, calibrated_on: int, independence: float = 1.0) -> float:
    """Returns how far the share of flagged samples exceeds `own_share`, or 0 if Fisher's test allows that by chance."""
    pairs = calibrated_on / 2  # Real rows that lie close together are flagged in pairs.
    generated = [independence * float(flags.sum()), independence * len(flags)]
    counts = torch.tensor([*generated, own_share * pairs, pairs], dtype=torch.float64, device="cpu")
    return float(flags.double().mean()) - own_share if fisher_bound(*counts) < _CHANCE else 0.0


class _RowCollector(Detector):
    """Collects a random subset of the real rows, projected onto the search components, and builds `Copies`."""

    def __init__(self, held_out: HeldOut) -> None:
        self._generator, self._population, grid = held_out.generator, held_out.population, held_out.structure.grid
        self._basis = _basis(held_out.all_points.compact, held_out.generator)
        self._subset = RandomSubset(held_out.split.numbers, MOST_ROWS, held_out.settings.seed)
        self._mirrors = None
        if held_out.structure.kind is DataKind.IMAGES and grid is not None:
            places = torch.arange(held_out.all_points.scaled.shape[1], device="cpu")
            orders = [places.index_copy(0, grid.view(-1), grid.flip(dim).view(-1)) for dim in (-1, -2)]
            self._mirrors = torch.stack(orders).to(self._basis.device)

    def observe(self, points: Points, scored: bool) -> None:
        block = points.block
        rows = Block(points.compact, numbers=block.numbers, groups=block.groups)[self._subset.wanted(block)]
        self._subset.put(dataclasses.replace(rows, values=_reduced(rows.values, self._basis)))

    def finish(self) -> Detector:
        rows = self._subset.rows().to(self._basis.device)
        copies = Copies.from_rows(self._basis, rows, self._population, self._generator)
        return dataclasses.replace(copies, mirrors=self._mirrors)


# The column counts that this check supports. With fewer, the remaining cells identify nobody. With more, one changed
# column moves a row too little to need this check.
_COLUMNS = range(4, 65)
_MOST_HASHES = 2**20  # 8 MB.
# If a larger share of real rows match another row without a column, the remaining columns do not identify a row.
_MOST_CHANCE = 0.15


@dataclass
class PartialCopies(Detector):
    """Flags a sample that equals exactly one real row in all columns but one."""

    stored_name = "redrawn"
    columns: Tensor  # Indices into a block's values.
    free: Tensor  # Indices into `columns` of the columns that may differ.
    hashes: Tensor  # Sorted hashes of the real rows, with each free column left out in turn. Only unique ones are kept.
    own_share: float = 0.0  # The share of real rows that look like copies of other real rows.
    calibrated_on: int = 1  # The number of rows that `own_share` is measured on.
    reach: float = 0.0  # The share of samples above `own_share` that is flagged if a generator only copies.
    numbers: Tensor | None = None  # For each hash, the position of its row in the real data. Formats 3 to 5 lack it.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        schema = held_out.reader.schema
        used = [i for i, name in enumerate(schema.kinds or ()) if name not in schema.unused]
        columns = indices(used) if schema.is_table else held_out.structure.columns
        is_all = schema.is_table or len(columns) == held_out.rows.values.shape[1]
        applies = is_all and len(columns) in _COLUMNS and held_out.recordings is None
        return [_CellCollector(columns, held_out)] if applies else []

    @property
    def mark_count(self) -> int:
        return 1

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """Returns 0, or one more than the index of a hash that matches."""
        hashes = _hashes(points.block.values[:, self.columns])[:, self.free].contiguous()
        at = torch.searchsorted(self.hashes, hashes).clamp_(max=len(self.hashes) - 1)
        return ((1 + at) * (self.hashes[at] == hashes)).amax(1)[None]

    def copied(self, marks: Tensor, independence: float) -> float:
        # A generator that favours common values agrees with real rows more often by chance, too.
        excess = beyond_chance(marks[0] != 0, self.own_share, self.calibrated_on)
        return min(excess / self.reach, 1.0) if excess > 2 * self.own_share else 0.0

    def originals(self, marks: Tensor) -> Tensor:
        return _numbers_at(self.numbers, marks[0] * bool(self.copied(marks, 1.0)))

    def may_be_real(self, points: Points, scaler: Scaler, marks: Tensor) -> Tensor:
        return marks[0] != 0


class _CellCollector(Detector):
    """Keeps the cells of real rows, from which `PartialCopies` is made."""

    def __init__(self, columns: Tensor, held_out: HeldOut) -> None:
        self._columns, self._population, self._device = columns, held_out.population, held_out.points.scaled.device
        self._subset = RandomSubset(
            held_out.split.numbers, min(MOST_ROWS, _MOST_HASHES // len(columns)), held_out.settings.seed
        )

    def observe(self, points: Points, scored: bool) -> None:
        block = points.block[self._subset.wanted(points.block)]
        self._subset.put(Block(block.values.cpu()[:, self._columns].float(), numbers=block.numbers))

    def finish(self) -> Detector | None:
        rows = self._subset.rows()
        hashes = _hashes(rows.values)
        _, places, counts = hashes.unique(return_inverse=True, return_counts=True)
        counts = counts[places]
        (free,) = ((counts > 1).double().mean(0) < _MOST_CHANCE).nonzero(as_tuple=True)
        if not len(free):
            return None
        # If one of two equal real rows is left out, the other becomes unique, so the first looks like its copy.
        single, twins = counts[:, free] == 1, int((counts[:, free] == 2).any(1).sum())
        reach = (int(single.sum(0).max()) - twins) / self._population
        if reach <= 0:
            return None
        assert rows.numbers is not None
        unique, order = hashes[:, free][single].sort()
        numbers = rows.numbers[single.nonzero()[order, 0]].int()
        check = PartialCopies(self._columns, free, unique, (twins + 1) / len(hashes), len(hashes), reach, numbers)
        return check.to(self._device)


def _hashes(cells: Tensor) -> Tensor:
    """Returns hashes shaped (rows, columns). Entry (i, j) is the hash of row i without column j."""
    bits = (cells.float() + 0.0).contiguous().view(torch.int32).long()  # Adding 0 clears a −0.
    terms = hash_integers(bits + (torch.arange(1, cells.shape[1] + 1, device=cells.device) << 33))
    return terms.sum(1, keepdim=True) - terms
