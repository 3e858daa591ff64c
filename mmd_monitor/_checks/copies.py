"""Estimates the share of generated samples that copy a real row, either nearly or in all columns but one."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.geometry import NEIGHBOURS, SAME, Excluded, SearchTree, distinct_rows, exact_product, principal_components
from .._common.constants import CHANCE, COPY_CHANCE, COPY_QUANTILE, NEARLY_EXACT
from .._common.tensors import hash_integers, indices, private_generator, random_subset, sort_rows
from .._data.arrays import DataKind
from .._data.reservoir import Reservoir
from .._data.scaler import Points, Scaler
from .._data.schema import Block
from .._data.split import HeldOut
from .._estimate.ranks import fisher_bound
from .check import Accumulator, Check

_WIDTH = 64  # Rows are compared on this many components, which leaves out most of any noise on a copy.
_BASIS_ROWS = 4096  # This many rows give those components well enough.
MOST_ROWS = 2**17  # The most real rows to keep. They take 34 MB.
CALIBRATION_ROWS = 8192  # The most rows used to set the threshold. Sixteen of them lie below the quantile.

_RARELY = 4  # Rows are searched if fresh rows would equal them this many times less often than copies would.
_UNSEEN = 3  # A count of zero may be up to this high by chance.
# Rows identify someone if two of them would agree in all values at most this often, were the values independent, and
# if at most so many real rows repeat by chance. Even a single exact copy then counts.
_IDENTIFYING, _STRAY_REPEATS = 1e-12, 25


class Repeats(NamedTuple):
    """What the repeats among real rows say about fresh rows, which may equal a real row by chance.

    By Good and Turing, the rows that occur r + 1 times make the share of the fresh rows that would equal a row that
    occurs r times. But rows that are stored twice are no such chance: they have no counterpart that occurs three times.
    """

    is_searched: Tensor  # For each distinct row, whether a sample that equals it is a copy.
    by_chance: float  # How many of as many fresh rows as there are real ones would equal a searched row.

    @classmethod
    def of(cls, counts: Tensor) -> Repeats:
        rows = counts.cpu().bincount(minlength=int(counts.max()) + 3).double()  # How many occur r times, for each r.
        mass, times = rows * torch.arange(len(rows), device="cpu"), torch.arange(len(rows) - 1, device="cpu")
        is_searched = (times == 1) | (_RARELY * (mass[1:] + _UNSEEN * (times + 1)) < mass[:-1])
        # Chance gives at most this many pairs, since the Poisson counts of any distribution are log-convex.
        pairs = math.sqrt(1.5 * rows[1] * (rows[3] + _UNSEEN * (1 + rows[3].sqrt())))
        mass[2] = min(float(mass[2]), 2 * pairs)
        return cls(is_searched.to(counts.device)[counts], float(mass[1:][is_searched].sum()))


def scores_for_search(held_out: HeldOut, generator: torch.Generator) -> tuple[Tensor, Reservoir]:
    """The components that rows are compared on, and a reservoir that keeps the scores of compact rows on them."""
    some = held_out.all_points.compact[:_BASIS_ROWS]
    basis = principal_components([some], some.double().mean(0), min(_WIDTH, some.shape[1]), generator, True)
    return basis, Reservoir(
        min(MOST_ROWS, held_out.population),
        change=lambda rows: dataclasses.replace(rows, values=exact_product(rows.values, basis).float()).to("cpu"),
    )


@dataclass(kw_only=True)
class CopySearch(Check):
    """A check that finds the real row that a sample copies. Real rows resemble each other too, which calibrates it.

    Its first mark is 0, or one more than the index of the original. It is negative if the copy is nearly exact.
    """

    numbers: Tensor | None = None  # Each original's position in the real data, unless that is its index.
    threshold: float = 0.0  # The highest ratio of distances that is flagged, if the search measures distances.
    own_share: float = 0.0  # The share of real rows that look like copies of other real rows.
    own_exact: float | None = None  # The part of that share that is nearly exact, if it has been measured.
    calibrated_on: int = 1  # The number of independent rows that `own_share` is measured on.
    reach: float = 0.0  # The share of samples above `own_share` that is flagged if a generator only copies.

    def copied(self, marks: Tensor, independence: float) -> float:
        """The share of the generated samples that are copies."""
        return min(sum(self._share_beyond_chance(view, independence) for view in self._views(marks)), 1.0)

    def originals(self, marks: Tensor) -> Tensor:
        """The position of the real row that each sample copies, or −1."""
        # A few fresh samples are flagged by chance. Unless there are more than that, only nearly exact copies count.
        counted = [view.abs() if self._share_beyond_chance(view) else -view for view in self._views(marks)]
        found = torch.stack(counted).amax(0).clamp(min=0).long() - 1
        return found if self.numbers is None else torch.where(found < 0, -1, self.numbers.cpu()[found].long())

    def by_class(self, marks: Tensor, classes: Tensor, real_shares: Tensor, independence: float) -> Tensor:
        """The share of copies in each class, or 0 if the search's false flags, all in one class, could explain it."""
        views, classes = self._views(marks)[:, classes >= 0], classes[classes >= 0]
        sizes, pairs, found = classes.bincount(minlength=len(real_shares)), self.calibrated_on / 2, []
        for flags, own in ((views != 0, self.own_share), (views < 0, self._own_exact)):
            counts, n = classes[flags.any(0)].bincount(minlength=len(sizes)), real_shares * pairs
            p_values = fisher_bound(independence * counts, independence * sizes, n.clamp(max=own * pairs), n)
            found.append(counts / sizes.clamp(min=1) * (p_values < CHANCE / len(sizes)))
        return torch.maximum(*found)

    @property
    def _own_exact(self) -> float:
        return self.own_share if self.own_exact is None else self.own_exact

    def may_be_real(self, points: Points, scaler: Scaler, marks: Tensor) -> Tensor:
        """Flags each sample that could show a real row."""
        return marks[0] != 0

    def _views(self, marks: Tensor) -> Tensor:
        """The marks that name originals: one for each way in which a sample is looked up."""
        return marks

    def _marks(self, ratios: Tensor, nearest: Tensor) -> Tensor:
        marks = torch.where(ratios <= NEARLY_EXACT * self.threshold, -1 - nearest, 1 + nearest)
        return marks * (ratios <= self.threshold)

    def _share_beyond_chance(self, view: Tensor, independence: float = 1.0) -> float:
        """The share of copies that one view shows, or 0 if chance allows as many flags."""
        flagged, pairs = float((view != 0).double().mean()), self.calibrated_on / 2  # Real rows are flagged in pairs.
        m = independence * len(view)
        is_clear = self.reach and fisher_bound(flagged * m, m, self.own_share * pairs, pairs) < COPY_CHANCE
        return (flagged - self.own_share) / self.reach if is_clear else 0.0


@dataclass
class Copies(CopySearch):
    """Flags a sample as a near copy if its ρ = d₁ / mean(d₂ … d₈) is lower than that of nearly every real row.

    dₖ is the distance to the k-th nearest real row. The search covers only the sample's cell of a tree, which also
    holds the original of a near copy.
    """

    stored_name = "copies"
    basis: Tensor
    rows: Tensor  # The distinct kept rows. They make a `SearchTree` with `starts`, `directions` and `cuts`.
    single: Tensor  # `Repeats.is_searched`.
    starts: list[int]
    directions: Tensor
    cuts: Tensor
    mirrors: Tensor | None = None  # (mirrors, d): permutations that flip an image, to find mirrored copies too.
    identifies: bool = False  # Whether chance cannot explain even one exact copy.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        if held_out.recordings is not None:  # Windows have `Replays` instead.
            return []
        mirrors, population = _mirrors(held_out), held_out.population
        generator, are_rich = held_out.new_generator(), _are_rich(held_out)
        basis, reservoir = scores_for_search(held_out, generator)

        def add(points: Points, scored: bool) -> None:
            reservoir.add(Block(points.compact, numbers=points.block.numbers, groups=points.block.groups))

        def finish() -> Check:
            kept = reservoir.rows().to(basis.device)
            first, counts = distinct_rows(kept.values, generator)
            tree, order = SearchTree.build(kept.values[first], generator)
            kept, counts = kept[first[order]], counts[order]
            repeats = Repeats.of(counts)
            parts = (tree.rows, repeats.is_searched, tree.starts, tree.directions, tree.cuts)
            copies = cls(basis, *parts, mirrors, numbers=kept.positions.int())
            copies.identifies = are_rich and int((~repeats.is_searched).sum()) <= _STRAY_REPEATS
            copies._calibrate(counts, repeats.by_chance, kept.groups, population, generator)
            return copies

        return [Accumulator(finish, add)]

    def _calibrate(
        self, counts: Tensor, twins: float, groups: Tensor | None, population: int, generator: torch.Generator
    ) -> None:
        if len(self.rows) <= NEIGHBOURS:
            return
        chosen = torch.randperm(len(self.rows), generator=generator, device="cpu")[:CALIBRATION_ROWS]
        chosen = chosen.to(self.rows.device)
        # Exclude neighbours from a row's own group, since a new subject has no rows in the real data.
        owners = torch.arange(len(self.rows), device=chosen.device) if groups is None else groups
        ratio, nearest = self._ratios(self.rows[chosen], Excluded(owners[chosen], owners))
        self.threshold = float(ratio.sort().values[int(COPY_QUANTILE * len(ratio))])
        kept, marks = int(counts.sum()), self._marks(ratio, nearest) * self.single[nearest] * self.single[chosen]
        self.own_share, self.own_exact = (
            (twins + float(count) * len(self.rows) / (len(chosen) + 1)) / kept
            for count in ((marks != 0).sum() + 1, (marks < 0).sum())
        )
        self.calibrated_on = len(chosen)
        self.reach = max(int(counts[self.single].sum()) - self.own_share * kept, 0) / max(population, kept)

    def exact(self, marks: Tensor, independence: float) -> tuple[int, bool]:
        """The number of exact copies, or 0 if chance explains them, and whether their number alone rules it out."""
        count, pairs = int((marks[0] < 0).sum()), self.calibrated_on / 2
        p_value = fisher_bound(independence * count, independence * marks.shape[1], self._own_exact * pairs, pairs)
        # Where fresh rows often equal real ones, a generator that favours common values does so more often still.
        is_clear = bool(p_value < COPY_CHANCE) and (self.identifies or self._own_exact < COPY_QUANTILE)
        return count * (is_clear or self.identifies), is_clear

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
        """Returns a mark for each view of a sample (as it is, then mirrored). Only the first that matches has one."""
        if not self.reach:
            return points.compact.new_zeros(self.mark_count, len(points))
        ratio, nearest = self._ratios_of_views(points, scaler)
        marks = self._marks(ratio, nearest) * self.single[nearest]
        return marks * ((marks != 0).cumsum(0) == 1)

    def _ratios_of_views(self, points: Points, scaler: Scaler) -> tuple[Tensor, Tensor]:
        """Returns the results of `_ratios`, shaped (views, rows)."""
        orders = () if self.mirrors is None else self.mirrors
        views = [points.compact, *(scaler.reordered(points, order) for order in orders)]
        ratio, nearest = self._ratios(
            torch.cat([exact_product(view, self.basis).float() for view in views]).nan_to_num_(0, 0, 0)
        )
        return ratio.view(len(views), -1), nearest.view(len(views), -1)

    def may_be_real(self, points: Points, scaler: Scaler, marks: Tensor) -> Tensor:
        """Unlike a mark, this flags a sample that equals a repeated real row too."""
        if len(self.rows) <= NEIGHBOURS:
            return torch.ones(len(points), dtype=torch.bool, device="cpu")
        return (self._ratios_of_views(points, scaler)[0] <= self.threshold).any(0)


def _mirrors(held_out: HeldOut) -> Tensor | None:
    grid, scaled = held_out.structure.grid, held_out.all_points.scaled
    if held_out.structure.kind is not DataKind.IMAGES or grid is None:
        return None
    places = torch.arange(scaled.shape[1], device="cpu")
    return torch.stack([places.index_copy(0, grid.view(-1), grid.flip(dim).view(-1)) for dim in (-1, -2)])


def _are_rich(held_out: HeldOut) -> bool:
    """Whether two rows would hardly ever agree in all values, if the values were independent of each other."""
    rows = held_out.all_points.scaled[:CALIBRATION_ROWS]
    rows, chance = rows[:, random_subset(rows.shape[1], _WIDTH)].cpu(), 1.0
    rows = rows[distinct_rows(rows, private_generator(0))[0]]
    for column in sort_rows(rows.T):
        counts = column.unique_consecutive(return_counts=True)[1].double()
        chance *= (float((counts * (counts - 1)).sum()) + 2) / (len(rows) * (len(rows) - 1) + 2)
    return chance < _IDENTIFYING


# The column counts that this check supports. With fewer, the remaining cells identify nobody. With more, one changed
# column moves a row too little to need this check.
_COLUMNS = range(4, 65)
_MOST_HASHES = 2**20  # 8 MB.
# If a larger share of real rows match another row without a column, the remaining columns do not identify a row.
_MOST_CHANCE = 0.15


@dataclass
class PartialCopies(CopySearch):
    """Flags a sample that equals exactly one real row in all columns but one."""

    stored_name = "redrawn"
    columns: Tensor  # Indices into a block's values.
    free: Tensor  # Indices into `columns` of the columns that may differ.
    hashes: Tensor  # Sorted hashes of the real rows, with each free column left out in turn. Only unique ones are kept.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        schema = held_out.reader.schema
        used = [i for i, name in enumerate(schema.kinds or ()) if name not in schema.unused]
        columns = indices(used) if schema.is_table else held_out.structure.columns
        is_all = schema.is_table or len(columns) == held_out.rows.values.shape[1]
        if not (is_all and len(columns) in _COLUMNS and held_out.recordings is None):
            return []
        population, are_rich = held_out.population, _are_rich(held_out)
        reservoir = Reservoir(min(MOST_ROWS, _MOST_HASHES // len(columns), population))

        def add(points: Points, scored: bool) -> None:
            reservoir.add(Block(points.block.values.cpu()[:, columns].float(), numbers=points.block.numbers))

        return [Accumulator(lambda: cls._of_rows(columns, reservoir.rows(), population, are_rich), add)]

    @classmethod
    def _of_rows(cls, columns: Tensor, rows: Block, population: int, are_rich: bool) -> PartialCopies | None:
        first, counts = distinct_rows(rows.values, private_generator(0))
        are_stored_again = Repeats.of(counts).is_searched & are_rich  # Such a row counts once.
        given, rows = len(rows), rows[first.repeat_interleave(counts.masked_fill(are_stored_again, 1))]
        population = round(population * len(rows) / given)
        hashes = _hashes(rows.values)
        _, places, counts = hashes.unique(return_inverse=True, return_counts=True)
        counts = counts[places]
        (free,) = ((counts > 1).double().mean(0) < _MOST_CHANCE).nonzero(as_tuple=True)
        # If one of two equal real rows is left out, the other becomes unique, so the first looks like its copy.
        single, twins = counts[:, free] == 1, int((counts[:, free] == 2).any(1).sum())
        if not len(free) or (reach := (int(single.sum(0).max()) - twins) / population) <= 0:
            return None
        unique, order = hashes[:, free][single].sort()
        numbers, own_share = rows.positions[single.nonzero()[order, 0]].int(), (twins + 1) / len(rows)
        return cls(columns, free, unique, numbers=numbers, own_share=own_share, calibrated_on=len(rows), reach=reach)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        hashes = _hashes(points.block.values[:, self.columns])[:, self.free].contiguous()
        at = torch.searchsorted(self.hashes, hashes).clamp_(max=len(self.hashes) - 1)
        return ((1 + at) * (self.hashes[at] == hashes)).amax(1)[None]

    def _share_beyond_chance(self, view: Tensor, independence: float = 1.0) -> float:
        # A generator that favours common values agrees with real rows more often by chance, too.
        share = super()._share_beyond_chance(view, independence)
        return share if share * self.reach > 2 * self.own_share else 0.0


def _hashes(cells: Tensor) -> Tensor:
    """Returns hashes shaped (rows, columns). Entry (i, j) is the hash of row i without column j."""
    bits = (cells.float() + 0.0).contiguous().view(torch.int32).long()  # Adding 0 clears a −0.
    terms = hash_integers(bits + (torch.arange(1, cells.shape[1] + 1, device=cells.device) << 33))
    return terms.sum(1, keepdim=True) - terms
