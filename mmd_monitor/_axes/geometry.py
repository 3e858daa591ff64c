"""Principal components, k-means clusters, nearest neighbours and duplicates of rows."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.stored import Stored
from .._common.tensors import per_block, standard_normal
from .._estimate.scan import sort

_EXACT_DIMENSIONS = 1024  # Up to this many dimensions, the covariance matrix is small enough to decompose.
_ROUGH_DIMENSIONS = 800  # With more, summing that matrix takes a large part of the set-up, and float32 halves it.
# Settings of the subspace iteration used in more dimensions. It may be rough: any fixed basis gives a valid estimate.
_EXTRA_VECTORS, _ITERATIONS = 16, 6
_ROUNDS = 15  # Rounds of k-means. The clusters need not be optimal, only fixed.
_CLUSTERED_ROWS = 4000  # The most rows that k-means uses. More would hardly move the centres.
NEIGHBOURS = 8  # Enough for a steady local scale, and few enough to stay local.
SAME = 1e-5  # Rows this close, in units of spread per value, differ only by rounding.
# Scores per bundle in `lowest`. A minimum costs a tenth of `topk` per value, but larger bundles leave more to search.
BUNDLE = 8
# Positions that fit the last seven bits of a squared distance. Those bits only break ties beyond five digits.
_PLACES = 128
_FAR = 1e35  # The squared distance to a column that only fills up.
_LOW_DIMENSION = 12  # Up to this many dimensions, neighbours can be too close for float32 to rank them.


def principal_components(
    blocks: list[Tensor], mean: Tensor, k: int, generator: torch.Generator, is_scaled: bool = False
) -> Tensor:
    """Returns the first k components as columns. `is_scaled` says that no value's spread dwarfs the others'."""
    d = len(mean)
    dtype = torch.float32 if is_scaled and _ROUGH_DIMENSIONS < d <= _EXACT_DIMENSIONS else torch.float64

    def scatter_times(vectors: Tensor | None) -> Tensor:
        product = mean.new_zeros(d, d if vectors is None else vectors.shape[1], dtype=dtype)
        for block in blocks:
            centred = block.to(dtype, copy=True).sub_(mean.to(dtype))
            product.addmm_(centred.T, centred if vectors is None else centred @ vectors)
        return product

    if d <= _EXACT_DIMENSIONS:
        basis = torch.linalg.eigh(scatter_times(None).double()).eigenvectors[:, -k:]  # In float32 it can fail.
    else:
        subspace = standard_normal(generator, d, min(k + _EXTRA_VECTORS, d)).to(mean.device)
        for _ in range(_ITERATIONS):
            subspace = torch.linalg.qr(scatter_times(subspace)).Q
        basis = subspace @ torch.linalg.eigh(subspace.T @ scatter_times(subspace)).eigenvectors[:, -k:]
    basis = basis.flip(1)
    # An eigenvector's sign is arbitrary. Make its largest entry positive, so that plots agree across runs.
    return (basis * basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()).contiguous()


class Clusters(NamedTuple):
    """k-means clusters on principal components. A row's scores are (row − mean) @ basis."""

    mean: Tensor
    basis: Tensor
    centres: Tensor
    distances: Tensor  # The distance from each row's scores to the nearest centre.


def cluster(
    rows: Tensor,
    components: int,
    count: int,
    generator: torch.Generator,
    *,
    divisor: Callable[[Tensor], Tensor] | None = None,
    leading: int | None = None,
    spread_out: bool = False,
    is_scaled: bool = False,
) -> Clusters:
    """Finds up to `count` clusters of rows that are in random order.

    Clustering uses principal components, because noise dominates a distance over all dimensions.

    Args:
        divisor: Maps the components' standard deviations to the number that each component is divided by.
        leading: How many of the components the clusters use. The default is all.
        spread_out: Whether to start from k-means++ centres, so that a small cluster that lies apart gets one.
    """
    mean = rows.mean(0, dtype=torch.float64)
    basis = principal_components([rows], mean, min(components, len(mean)), generator, is_scaled)
    if divisor is not None:
        basis = basis / divisor(((rows - mean) @ basis).std(0))
    scores = ((rows - mean) @ basis)[:, :leading]
    some = scores[:_CLUSTERED_ROWS]
    centres = _k_means(torch.cat([_spread_out(some, count, generator), some]) if spread_out else some, count)
    return Clusters(mean, basis, centres, torch.cdist(scores, centres).amin(1))


def closeness(scores: Tensor, centres: Tensor, reach: float) -> Tensor:
    """The soft membership of each row in each cluster. `reach` is the squared distance at which it fades."""
    distances = scores.square().sum(1, keepdim=True) - 2 * scores @ centres.T + centres.square().sum(1)
    return (distances / -reach).softmax(1)


def _k_means(rows: Tensor, count: int) -> Tensor:
    """Returns the cluster centres. Starts from the first `count` rows, and drops clusters that end up empty."""
    centres, cells = rows[:count], torch.arange(count, device=rows.device)[:, None]
    for _ in range(_ROUNDS):
        inside = ((centres @ rows.T - centres.square().sum(1, keepdim=True) / 2).max(0).indices == cells).double()
        centres = inside @ rows / inside.sum(1, keepdim=True).clamp(min=1)
    return centres[inside.sum(1) > 0]


def _spread_out(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The `count` rows that k-means++ picks."""
    local, chosen = rows.cpu(), [0]
    squares = (local - local[0]).square().sum(1)
    for draw in torch.rand(count - 1, generator=generator, dtype=rows.dtype, device="cpu"):
        sums = squares.cumsum(0)
        chosen.append(min(int(torch.searchsorted(sums, draw * sums[-1])), len(rows) - 1))
        squares = torch.minimum(squares, (local - local[chosen[-1]]).square().sum(1))
    return local[chosen].to(rows.device)


def nearest(rows: Tensor, among: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Returns each row's distances to its `count` nearest rows of `among`, in ascending order, and their indices."""
    centre = among.mean(0)
    targets = as_targets(among - centre, len(among))
    size = per_block(32 * max(len(among), count * rows.shape[1]), rows.device)
    found = [
        exact_distances(block, among, lowest(as_queries(block - centre) @ targets, count))
        for block in rows.split(max(size, 64))
    ]
    return torch.cat([part for part, _ in found]), torch.cat([part for _, part in found])


def as_queries(rows: Tensor) -> Tensor:
    """Extends centred rows, so that their product with `as_targets` is the matrix of squared distances."""
    rows = rows.to(torch.float64 if rows.shape[1] <= _LOW_DIMENSION else torch.float32)
    norms = torch.linalg.vecdot(rows, rows)[:, None]
    return torch.cat([rows, norms, torch.ones_like(norms)], 1)


def as_targets(rows: Tensor, least: int) -> Tensor:
    """Returns a column for each centred row. Far columns fill it up to whole bundles, and to `least` at least."""
    values, norms, ones = as_queries(rows).T.split([rows.shape[1], 1, 1])
    targets = pad(torch.cat([-2 * values, ones, norms]), (0, least + -least % BUNDLE - len(rows)))
    targets[-1, len(rows) :] = _FAR
    return targets


def lowest(squares: Tensor, count: int) -> Tensor:
    """Returns the indices of each row's `count` lowest squared distances."""
    if count == 1 and squares.is_cpu:
        return torch.from_numpy(squares.numpy().argmin(1))[:, None]  # Several times as fast as torch's.
    rows, width = squares.shape
    bundles = width // BUNDLE
    if squares.dtype != torch.float32 or not squares.is_cpu or width % BUNDLE or not 3 * count <= bundles <= _PLACES:
        return squares.topk(count, largest=False, sorted=False).indices
    # The lowest distances lie in the bundles with the lowest minima.
    best = _few_lowest(squares.view(rows, BUNDLE, bundles).amin(1), count)
    places = (best[:, None] + bundles * torch.arange(BUNDLE, device="cpu")[:, None]).flatten(1)
    return places.gather(1, _few_lowest(squares.gather(1, places), count))


def _few_lowest(squares: Tensor, count: int) -> Tensor:
    """Like `lowest`, by partitioning integer keys: a squared distance's leading bits, followed by its index."""
    keys = squares.view(torch.int32).bitwise_and_(-_PLACES)  # Rounding can give a negative one, which stays lowest.
    keys.bitwise_or_(torch.arange(keys.shape[1], dtype=torch.int32, device="cpu")).numpy().partition(count - 1)
    return keys[:, :count].bitwise_and(_PLACES - 1).long()


def exact_distances(rows: Tensor, among: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the exact distances to `among[index]` in ascending order, and `index` in the same order.

    A matrix product ranks rows well, but loses the digits of a small distance.
    """
    index = index.clamp(max=len(among) - 1)  # If a row holds NaN, it may have chosen a column that only fills up.
    near = among.index_select(0, index.reshape(-1)).view(*index.shape, -1)
    distances, order = torch.linalg.vector_norm(near.sub_(rows[:, None]), dim=2).sort()
    return distances, index.gather(1, order)


def exact_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """Multiplies in float64, a block at a time. In float32, equal rows could come out unequal."""
    return torch.cat([part.double() @ matrix for part in rows.split(per_block(16 * rows.shape[1], rows.device))])


def row_keys(rows: Tensor, generator: torch.Generator) -> Tensor:
    """An integer for each row, on the CPU, which is equal for equal rows."""
    weights = torch.rand(rows.shape[1], generator=generator, dtype=torch.float64, device="cpu").add_(1)
    # Each row is summed in the same order, which a matrix product does not promise. Adding 0 clears a −0.
    parts = (part.cpu().double().contiguous() for part in rows.split(per_block(16 * rows.shape[1])))
    return torch.cat([(part * weights).sum(1).add_(0.0) for part in parts]).view(torch.int64)


def distinct_rows(rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Returns the index of each distinct row's first occurrence, in order, and how often that row occurs."""
    keys, order = row_keys(rows, generator).sort(stable=True)
    counts = keys.unique_consecutive(return_counts=True)[1]
    first, position = order[counts.cumsum(0) - counts].sort()
    return first.to(rows.device), counts[position].to(rows.device)


_CELL_ROWS = 1024  # Rows are split in halves until a cell has at most this many: few cuts, and a quick search.
# A tree with this many levels gets one more. That halves the search, and separates few more copies from their
# originals.
_MANY_LEVELS = 6
# The cuts use this many leading components, where they are least likely to separate a copy from its original.
_DIRECTIONS = 8
_BARRED = 1e30  # The score of an excluded neighbour, which is then chosen only if there are too few others.


class Excluded(NamedTuple):
    """Keeps a search from returning the rows whose key is at most `within` away from the key of the query."""

    query_keys: Tensor
    row_keys: Tensor
    within: int = 0


@dataclass
class SearchTree(Stored):
    """Finds the near neighbours of a row within its own cell of a tree. The rows are scores on principal components."""

    rows: Tensor  # Ordered by cell.
    starts: list[int]  # The start of each cell in `rows`, followed by the end of the last cell.
    directions: Tensor  # (width, levels): at each level, a row goes right if its score is above its node's cut.
    cuts: Tensor  # One for each node, level by level.

    @classmethod
    def build(cls, rows: Tensor, generator: torch.Generator, cell_rows: int = _CELL_ROWS) -> tuple[SearchTree, Tensor]:
        """Returns the tree, and the index in `rows` of each of its own rows."""
        levels = max(math.ceil(math.log2(len(rows) / cell_rows)), 0)
        levels += levels >= _MANY_LEVELS
        # Each level splits on one component. The small random part keeps rows on a lattice from sharing a score.
        directions = 0.01 * standard_normal(generator, rows.shape[1], levels)
        for level in range(levels):
            directions[level % min(_DIRECTIONS, rows.shape[1]), level] = 1
        directions = directions.to(rows.device)
        scores = exact_product(rows, directions).T.contiguous()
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

    def nearest(self, rows: Tensor, excluded: Excluded | None = None, count: int = NEIGHBOURS) -> tuple[Tensor, Tensor]:
        """Returns each row's distances to its `count` nearest rows in its cell, ascending, and their indices."""
        node = torch.zeros(len(rows), dtype=torch.int64, device=rows.device)
        for scores in (rows.double() @ self.directions).T:
            node = 2 * node + 1 + (scores > self.cuts[node])
        cells, order = (node - (len(self.starts) - 2)).sort()
        edges = torch.searchsorted(cells, torch.arange(len(self.starts), device=rows.device)).tolist()
        ordered, (centres, targets) = rows[order], self._cells
        queries, starts = as_queries(ordered - centres.index_select(0, cells)), cells.new_tensor(self.starts)[cells]
        found, size = [], per_block(16 * max(targets[0].shape[1], _CELL_ROWS), rows.device)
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
            index = lowest(squares, count) + starts[first:last, None]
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
