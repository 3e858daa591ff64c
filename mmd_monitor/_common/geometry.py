"""Principal components, k-means clusters, nearest neighbours and duplicates of rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .tensors import standard_normal

_EXACT_DIMENSIONS = 1024  # Up to this many dimensions, the covariance matrix is small enough to decompose.
_ROUGH_DIMENSIONS = 800  # With more, that takes a large part of the set-up, and float32 halves it.
# Settings of the subspace iteration used in more dimensions. It may be rough: any fixed basis gives a valid estimate.
_EXTRA_VECTORS, _ITERATIONS = 16, 6
_ROUNDS = 15  # Rounds of k-means. The clusters need not be optimal, only fixed.
_CLUSTERED_ROWS = 4000  # The most rows that k-means uses. More would hardly move the centres.
NEIGHBOURS = 8  # Enough for a steady local scale, and few enough to stay local.
SAME = 1e-5  # Rows this close, in units of spread per value, differ only by rounding.
_BLOCK_DISTANCES = 2**19  # Distances computed at a time. This many fit a CPU's cache.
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
        basis = torch.linalg.eigh(scatter_times(None)).eigenvectors[:, -k:].double()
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
    size = _BLOCK_DISTANCES * (1 if rows.device.type == "cpu" else 64) // max(len(among), count * rows.shape[1])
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


def row_keys(rows: Tensor, generator: torch.Generator) -> Tensor:
    """An integer for each row, on the CPU, which is equal for equal rows."""
    weights = torch.rand(rows.shape[1], generator=generator, dtype=torch.float64, device="cpu").add_(1)
    # Each row is summed in the same order, which a matrix product does not promise. Adding 0 clears a −0.
    return torch.cat([(part.cpu().double() * weights).sum(1).add_(0.0) for part in rows.split(4096)]).view(torch.int64)


def distinct_rows(rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Returns the index of each distinct row's first occurrence, in order, and how often that row occurs."""
    keys, order = row_keys(rows, generator).sort(stable=True)
    counts = keys.unique_consecutive(return_counts=True)[1]
    first, position = order[counts.cumsum(0) - counts].sort()
    return first.to(rows.device), counts[position].to(rows.device)
