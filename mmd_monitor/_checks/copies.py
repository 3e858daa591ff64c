"""Estimates the share of generated samples that copy a real row, either nearly or in all columns but one."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.geometry import NEIGHBOURS, SAME, Excluded, SearchTree, distinct_rows, exact_product, principal_components
from .._common.constants import COPY_CHANCE, COPY_QUANTILE, NEARLY_EXACT
from .._common.tensors import hash_integers, indices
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


@dataclass(kw_only=True)
class CopySearch(Check):
    """A check that finds the real row that a sample copies. Real rows resemble each other too, which calibrates it.

    Its first mark is 0, or one more than the index of the original. It is negative if the copy is nearly exact.
    """

    numbers: Tensor | None = None  # Each original's position in the real data, unless that is its index.
    threshold: float = 0.0  # The highest ratio of distances that is flagged, if the search measures distances.
    own_share: float = 0.0  # The share of real rows that look like copies of other real rows.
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
    single: Tensor  # Whether each row occurs only once. A sample that equals a repeated row is not a copy.
    starts: list[int]
    directions: Tensor
    cuts: Tensor
    mirrors: Tensor | None = None  # (mirrors, d): permutations that flip an image, to find mirrored copies too.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        if held_out.recordings is not None:  # Windows have `Replays` instead.
            return []
        mirrors, population = _mirrors(held_out), held_out.population
        generator, some = held_out.new_generator(), held_out.all_points.compact[:_BASIS_ROWS]
        basis = principal_components([some], some.double().mean(0), min(_WIDTH, some.shape[1]), generator, True)
        reservoir = Reservoir(
            min(MOST_ROWS, population),
            change=lambda rows: dataclasses.replace(rows, values=exact_product(rows.values, basis).float()).to("cpu"),
        )

        def add(points: Points, scored: bool) -> None:
            reservoir.add(Block(points.compact, numbers=points.block.numbers, groups=points.block.groups))

        def finish() -> Check:
            kept = reservoir.rows().to(basis.device)
            first, counts = distinct_rows(kept.values, generator)
            tree, order = SearchTree.build(kept.values[first], generator)
            kept, counts = kept[first[order]], counts[order]
            parts = (tree.rows, counts == 1, tree.starts, tree.directions, tree.cuts)
            copies = cls(basis, *parts, mirrors, numbers=kept.positions.int())
            copies._calibrate(counts, kept.groups, population, generator)
            return copies

        return [Accumulator(finish, add)]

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
        self.threshold = float(ratio.sort().values[int(COPY_QUANTILE * len(ratio))])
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
        population = held_out.population
        reservoir = Reservoir(min(MOST_ROWS, _MOST_HASHES // len(columns), population))

        def add(points: Points, scored: bool) -> None:
            reservoir.add(Block(points.block.values.cpu()[:, columns].float(), numbers=points.block.numbers))

        return [Accumulator(lambda: cls._of_rows(columns, reservoir.rows(), population), add)]

    @classmethod
    def _of_rows(cls, columns: Tensor, rows: Block, population: int) -> PartialCopies | None:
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
