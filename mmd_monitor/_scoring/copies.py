"""The share of generated samples that are near copies of real rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._geometry import NEIGHBOURS, SAME, distinct_rows, nearest, principal_components
from .._kernel.sorting import sort
from .._state import Stored
from .._tensors import standard_normal

_WIDTH = 64  # Rows are compared on this many components, which leaves out most of any noise on a copy.
MOST_ROWS = 2**17  # These take 34 MB.
_CELL_ROWS = 1024  # Rows are split in halves until a cell has at most this many: few cuts, and a quick search.
# The cuts are along the leading components, where they are least likely to part a copy from its original.
_DIRECTIONS = 8
_QUANTILE = 0.002  # A higher one would find noisier copies, and drown a small share in false flags.
_CALIBRATION_ROWS = 8192  # Sixteen of them lie under that quantile.
_SIGMAS = 4  # A run has hundreds of evaluations, and none should show copies by chance.


def copy_basis(rows: Tensor, generator: torch.Generator) -> Tensor:
    """The components that copies are sought on, from held-out rows."""
    rows = rows[:4096]
    return principal_components([rows], rows.double().mean(0), min(_WIDTH, rows.shape[1]), generator)


def reduced(rows: Tensor, basis: Tensor) -> Tensor:
    return (rows.double() @ basis).float()  # In float32, equal rows could come out unequal.


@dataclass
class Copies(Stored):
    """A sample is a near copy if ρ = d₁ / mean(d₂ … d₈) among the real rows is lower than a real row's nearly ever is.

    Neighbours are sought in the sample's cell of a tree, where the original of a near copy lies too.
    """

    basis: Tensor
    rows: Tensor  # The distinct kept rows, ordered by cell.
    single: Tensor  # Whether each occurred only once. Where rows repeat, to equal one is not to copy it.
    starts: list[int]  # Where each cell starts, and the last ends.
    directions: Tensor  # (width, levels): at each level, a row goes right if its score is above its node's cut.
    cuts: Tensor  # One for each node, level by level.
    threshold: float = 0.0
    own_share: float = 0.0  # How many real rows pass for copies of the others,
    calibrated_on: int = 1  # and among how many that was counted.
    reach: float = 0.0  # How many more of a perfect copier's samples would be flagged.

    @classmethod
    def fit(cls, basis: Tensor, kept: Tensor, population: int, generator: torch.Generator) -> Copies:
        """`kept` is a random part of `population` real rows, `reduced` to `basis`."""
        first, counts = distinct_rows(kept, generator)
        rows, levels = kept[first], max(math.ceil(math.log2(len(first) / _CELL_ROWS)), 0)
        # Each level splits on one component. The small random part keeps rows on a lattice from sharing a score.
        directions = 0.01 * standard_normal(generator, rows.shape[1], levels)
        for level in range(levels):
            directions[level % min(_DIRECTIONS, rows.shape[1]), level] = 1
        directions = directions.to(rows.device)
        scores = rows.double() @ directions
        cells, cuts = [torch.arange(len(rows), device=rows.device)], []
        for level in range(levels):
            halves = []
            for cell in cells:
                values, order = sort(scores[cell, level])
                middle = len(cell) // 2
                cuts.append(values[middle - 1 : middle + 1].mean())
                halves += [cell[order[:middle]], cell[order[middle:]]]
            cells = halves
        order, starts = torch.cat(cells), [sum(map(len, cells[:i])) for i in range(len(cells) + 1)]
        copies = cls(
            basis, rows[order], counts[order] == 1, starts, directions, torch.stack([*cuts, scores.new_zeros(())])
        )
        copies._calibrate(counts[order], population, generator)
        return copies

    def _calibrate(self, counts: Tensor, population: int, generator: torch.Generator) -> None:
        if len(self.rows) <= NEIGHBOURS:
            return
        chosen = torch.randperm(len(self.rows), generator=generator, device="cpu")[:_CALIBRATION_ROWS]
        chosen = chosen.to(self.rows.device)
        ratio, single = self._ratios(self.rows[chosen], skip=1)
        # Without a real row, its twin would be single, and so would pass for the original of a copy.
        kept, twins = int(counts.sum()), 2 * int((counts == 2).sum())
        self.threshold = float(ratio.sort().values[int(_QUANTILE * len(ratio))])
        close = ((ratio <= self.threshold) & single & self.single[chosen]).sum() + 1
        self.own_share = (twins + float(close) * len(self.rows) / (len(chosen) + 1)) / kept
        self.calibrated_on = len(chosen)
        self.reach = max(int(self.single.sum()) - self.own_share * kept, 0) / population

    def _ratios(self, rows: Tensor, skip: int = 0) -> tuple[Tensor, Tensor]:
        """ρ for each row, and whether its nearest real row is single. The `skip` nearest do not count."""
        node = torch.zeros(len(rows), dtype=torch.int64, device=rows.device)
        for scores in (rows.double() @ self.directions).T:
            node = 2 * node + 1 + (scores > self.cuts[node])
        cells, order = (node - (len(self.starts) - 2)).sort()
        edges = torch.searchsorted(cells, torch.arange(len(self.starts), device=rows.device)).tolist()
        ordered, found = rows[order], []
        for low, high, start, end in zip(edges, edges[1:], self.starts, self.starts[1:], strict=False):
            if high > low:
                distances, index = nearest(ordered[low:high], self.rows[start:end], NEIGHBOURS + skip)
                found.append((distances[:, skip:], index[:, skip] + start))
        back = order.argsort()
        distances, index = (torch.cat(parts)[back] for parts in zip(*found, strict=True))
        first = distances[:, 0].masked_fill(distances[:, 0] <= SAME * 1e-2, 0)
        return first / distances[:, 1:].mean(1).clamp(min=1e-30), self.single[index]

    def flag(self, rows: Tensor) -> Tensor:
        """1 for each of the `rows` that looks like a copy, and else 0."""
        if not self.reach:
            return rows.new_zeros(len(rows))
        ratio, single = self._ratios(reduced(rows, self.basis).nan_to_num_(0, 0, 0))
        return ((ratio <= self.threshold) & single).float()

    def share(self, flags: Tensor | None) -> float:
        """The share of copies among samples with these flags. 0 within the noise."""
        assert flags is not None
        count, excess = len(flags), float(flags.mean()) - self.own_share
        noise = math.sqrt(self.own_share * (1 / count + 1 / self.calibrated_on))
        if not self.reach or excess <= _SIGMAS * noise + 2 / count:
            return 0.0
        return min(excess / self.reach, 1.0)
