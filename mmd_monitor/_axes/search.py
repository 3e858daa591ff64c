"""A tree that finds a row's near neighbours among very many rows. The checks for copies search with it."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.geometry import NEIGHBOURS, as_queries, as_targets, exact_distances, lowest
from .._common.tensors import standard_normal
from .._estimate.scan import sort

_CELL_ROWS = 1024  # Rows are split in halves until a cell has at most this many: few cuts, and a quick search.
# A tree with this many levels gets one more. That halves the search, and separates few more copies from their
# originals.
_MANY_LEVELS = 6
# The cuts use this many leading components, where they are least likely to separate a copy from its original.
_DIRECTIONS = 8
SEARCHED_ROWS = 1024  # Rows searched at a time, so that their scores against a cell fit in the CPU cache.
_BARRED = 1e30  # The score of an excluded neighbour, which is then chosen only if there are too few others.


class Excluded(NamedTuple):
    """Keeps a search from returning the rows whose key is at most `within` away from the key of the query."""

    query_keys: Tensor
    row_keys: Tensor
    within: int = 0


@dataclass
class SearchTree:
    """Finds the near neighbours of a row within its own cell of a tree. The rows are scores on principal components."""

    rows: Tensor  # Ordered by cell.
    starts: list[int]  # The start of each cell in `rows`, followed by the end of the last cell.
    directions: Tensor  # (width, levels): at each level, a row goes right if its score is above its node's cut.
    cuts: Tensor  # One for each node, level by level.

    @classmethod
    def build(cls, rows: Tensor, generator: torch.Generator) -> tuple[SearchTree, Tensor]:
        """Returns the tree, and the index in `rows` of each of its own rows."""
        levels = max(math.ceil(math.log2(len(rows) / _CELL_ROWS)), 0)
        levels += levels >= _MANY_LEVELS
        # Each level splits on one component. The small random part keeps rows on a lattice from sharing a score.
        directions = 0.01 * standard_normal(generator, rows.shape[1], levels)
        for level in range(levels):
            directions[level % min(_DIRECTIONS, rows.shape[1]), level] = 1
        directions = directions.to(rows.device)
        scores = torch.cat([part.double() @ directions for part in rows.split(SEARCHED_ROWS)]).T.contiguous()
        cells, cuts = [torch.arange(len(rows), device=rows.device)], []
        for level in range(levels):
            halves: list[Tensor] = []
            for cell in cells:
                values, order = sort(scores[level].index_select(0, cell))
                middle = len(cell) // 2
                cuts.append(values[middle - 1 : middle + 1].mean())
                halves += cell.index_select(0, order).tensor_split([middle])
            cells = halves
        order, starts = torch.cat(cells), [0, *itertools.accumulate(map(len, cells))]
        return cls(rows.index_select(0, order), starts, directions, torch.stack([*cuts, scores.new_zeros(())])), order

    def nearest(self, rows: Tensor, excluded: Excluded | None = None) -> tuple[Tensor, Tensor]:
        """Returns each row's distances to its `NEIGHBOURS` nearest rows in its cell, ascending, and their indices."""
        node = torch.zeros(len(rows), dtype=torch.int64, device=rows.device)
        for scores in (rows.double() @ self.directions).T:
            node = 2 * node + 1 + (scores > self.cuts[node])
        cells, order = (node - (len(self.starts) - 2)).sort()
        edges = torch.searchsorted(cells, torch.arange(len(self.starts), device=rows.device)).tolist()
        ordered, (centres, targets) = rows[order], self._cells
        queries, starts = as_queries(ordered - centres.index_select(0, cells)), cells.new_tensor(self.starts)[cells]
        found, size = [], SEARCHED_ROWS * (1 if rows.device.type == "cpu" else 64)
        for first in range(0, len(rows), size):
            last = min(first + size, len(rows))
            squares = queries.new_empty(last - first, targets[0].shape[1])
            for cell in range(bisect.bisect_right(edges, first) - 1, bisect.bisect_left(edges, last)):
                low, high = max(edges[cell], first), min(edges[cell + 1], last)
                if high > low:
                    own = torch.mm(queries[low:high], targets[cell], out=squares[low - first : high - first])
                    if excluded is not None:
                        keys = excluded.row_keys[self.starts[cell] : self.starts[cell + 1]]
                        gaps = excluded.query_keys[order[low:high], None] - keys
                        own[:, : len(keys)].masked_fill_(gaps.abs_() <= excluded.within, _BARRED)
            index = lowest(squares, NEIGHBOURS) + starts[first:last, None]
            found.append(exact_distances(ordered[first:last], self.rows, index))
        back = order.argsort()
        distances, index = (torch.cat(parts)[back] for parts in zip(*found, strict=True))
        return distances, index

    @functools.cached_property
    def _cells(self) -> tuple[Tensor, list[Tensor]]:
        """Each cell's centre, and its rows as targets around that. So rows are ranked with little rounding error."""
        cells = [self.rows[start:end] for start, end in itertools.pairwise(self.starts)]
        centres, longest = torch.stack([cell.mean(0) for cell in cells]), max(map(len, cells))
        return centres, [as_targets(cell - centre, longest) for cell, centre in zip(cells, centres, strict=True)]
