"""The usual metrics of generated images: the Fréchet distance, KID, precision, recall, density and coverage.

All but the first need every pair of rows. One matrix product for each block of pairs gives both KID's kernel and the
distances, so no matrix of all pairs is ever held, and the features are not copied.

Precision and recall are those of Kynkäänniemi et al. (2019), and density and coverage those of Naeem et al. (2020).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.checks import listed, warn
from .._common.isolation import full_precision
from .._common.progress import progress_line
from .._common.tensors import check_finite
from .._data.reservoir import rows_to_preview
from .._data.schema import Block, Schema
from .._estimate import from_sums
from .._estimate.matrix import check_polynomial_sums, gram_side, polynomial_kernel, sums_from_rows
from .._model.fitted import Fitted
from ..warnings import PartialMetricsWarning
from .project import check_samples, read_all, to_all

NEIGHBOURS = 5  # A row's ball reaches to its k-th nearest neighbour on its own side. Naeem et al. recommend this k.
_STRIP = 256  # Rows of the covariance matrix in one product. Fewer would slow the product down.
_MOST_FEATURES = 8192  # The Fréchet distance needs the covariance matrix, which then takes half a gigabyte.
# Up to this many multiplications among the real rows, products are computed in float64. That takes under a second.
_EXACT_WORK = 2**33
# A squared distance has an error of about this many roundings of the two squared norms. Closer ones count as equal.
_ROUNDINGS = 4
_LARGE_VALUE = 30  # The squared kernel grows as the twelfth power of the values, and could overflow float32 above this.
_RESOLVED = 1e-3  # float32 is used only if the balls' squared radii are at least this share of the squared norms.


@full_precision
def real_features(fitted: Fitted) -> RealFeatures:
    """Prepares the reference's retained rows for the metrics."""
    retained = fitted.retained
    if retained is None:
        raise RuntimeError(
            "metrics need all real rows, and this reference was read from stored state that does not hold them. Build "
            "it again from the real data. With kind='embedding' or an encoder, save() then stores them."
        )
    if len(retained.rows) < retained.population:
        warn(
            f"the metrics use only {len(retained.rows):,} random rows of the {retained.population:,} real ones, since "
            "the reference keeps no more. That raises fd, and changes the last four metrics. With kind='embedding' or "
            "an encoder, a reference keeps and saves up to 1 GB of features.",
            PartialMetricsWarning,
        )
    return RealFeatures(_features_of(retained.rows, fitted.reader.schema, "real"), fitted.device)


def read_features(fitted: Fitted, generated: Any) -> AllFeatures:
    """Reads generated data without projecting it."""
    is_lasting = isinstance(generated, Tensor | np.ndarray) and fitted.reader.runs_no_function
    features, preview = AllFeatures(fitted.reader.schema, is_lasting), rows_to_preview()
    read_all(fitted, generated, to_all(features.add, preview.add), math.prod(fitted.reader.schema.feature_shape))
    check_samples(fitted, preview)
    return features


def _features_of(block: Block, schema: Schema, side: str) -> Tensor:
    """Returns the block's rows as features. A table must have a number in every cell of the columns that are used."""
    if schema.kinds is None or block.blanks is None:
        return block.values
    used, others, has_blanks = [], [], block.blanks.any(0).tolist()
    for i, (name, kind) in enumerate(schema.kinds.items()):
        if name not in schema.unused:
            used.append(i)
            if has_blanks[i] or kind not in ("number", "integer"):
                others.append(repr(name))
    if others:
        raise ValueError(
            f"metrics need a number in every cell, but {listed(others)} blank or not numeric in {side}. Drop such "
            "columns, or pass features= to turn each row into numbers."
        )
    return block.values[:, used]


class AllFeatures:
    """Keeps the features of every sample, in blocks of about `gram_side` rows.

    Args:
        is_lasting: Whether the blocks are views of one array that will not change. They are then not copied.
    """

    def __init__(self, schema: Schema, is_lasting: bool = False) -> None:
        self._schema, self._is_lasting = schema, is_lasting
        self._blocks: list[Block] = []

    def add(self, block: Block) -> None:
        block = Block(block.values, block.blanks)
        if self._blocks and len(self._blocks[-1]) + len(block) <= gram_side(block.values):
            self._blocks.append(Block.join([self._blocks.pop(), block]))
        else:
            self._blocks += (block if self._is_lasting else block.clone()).split(gram_side(block.values))

    def blocks(self) -> list[Tensor]:
        return [_features_of(block, self._schema, "generated") for block in self._blocks]


class _Centred(NamedTuple):
    """One block of rows, centred on the real mean."""

    place: slice  # Where they are among the rows of their side.
    centred: Tensor
    norms: Tensor  # Squared.
    along_centre: Tensor  # Each centred row's product with the centre.


class _Within(NamedTuple):
    """What the pairs within one side give."""

    radii: Tensor  # The squared distance from each row to its k-th nearest neighbour.
    sums: Tensor  # Each row's kernel sum with the other rows.
    squares: Tensor  # The sum of the squared kernel.


class RealFeatures:
    """The real features, and all that the metrics need of them alone. That is computed once."""

    def __init__(self, rows: Tensor, device: torch.device) -> None:
        (n, d), self._device = rows.shape, device
        _check_size("real", n)
        if d > _MOST_FEATURES:
            raise ValueError(
                f"metrics take up to {_MOST_FEATURES:,} features, but a sample has {d:,} values. For images, pass an "
                "encoder, as in features='facebook/dinov2-small'."
            )
        self._blocks = list(rows.split(gram_side(rows)))
        self._mean, covariance = _moments(self._blocks, device)
        self._trace, self._root = float(covariance.trace()), _root_of(covariance)

        is_large = float(self._mean.square().sum()) + self._trace > d * _LARGE_VALUE**2
        self._dtype = torch.float64 if n * n * d <= _EXACT_WORK or is_large else torch.float32
        self._side = self._within(self._blocks, "real")
        if self._dtype == torch.float32 and self._side.radii.median() < _RESOLVED * self._trace:
            self._dtype = torch.float64
            self._side = self._within(self._blocks, "real")

    def metrics(self, generated: list[Tensor]) -> dict[str, float]:
        """Compares blocks of generated features with the real ones."""
        n, m = len(self._side.sums), sum(map(len, generated))
        _check_size("generated", m)
        for block in generated:
            check_finite("generated", block)
        real, own = self._side, self._within(generated, "generated")

        sums = real.sums.new_zeros(2, n + m)
        sums[0, :n], sums[1, n:], cross_squares = real.sums, own.sums, torch.zeros_like(real.squares)
        balls_around = torch.zeros(m, dtype=torch.int64, device=self._device)  # The real balls that each sample is in.
        is_covered, is_recalled = torch.zeros(2, n, dtype=torch.bool, device=self._device)
        for a, b, distances, kernel in self._pairs(self._blocks, generated, "real and generated"):
            balls_around[b.place] += (distances < real.radii[a.place, None]).sum(0, dtype=torch.int16)
            is_covered[a.place] |= distances.amin(1) < real.radii[a.place]
            is_recalled[a.place] |= distances.sub_(own.radii[b.place]).amin(1) < 0
            sums[1, :n][a.place] += kernel.sum(1)
            sums[0, n:][b.place] += kernel.sum(0)
            cross_squares += kernel.view(-1) @ kernel.view(-1)

        squares = torch.stack([real.squares, cross_squares, cross_squares, own.squares]).view(2, 2)
        kid = from_sums(check_polynomial_sums(sums_from_rows(sums, squares, n).tolist()), n, m, len(self._mean))
        return {
            "fd": self._frechet_distance(generated),
            "kid": kid.mmd2,
            "kid_std": kid.std,
            "precision": int((balls_around > 0).sum()) / m,
            "recall": int(is_recalled.sum()) / n,
            "density": int(balls_around.sum()) / (NEIGHBOURS * m),
            "coverage": int(is_covered.sum()) / n,
        }

    def _frechet_distance(self, generated: list[Tensor]) -> float:
        """‖μ₁ − μ₂‖² + tr Σ₁ + tr Σ₂ − 2 tr √(Σ₁Σ₂). With Σ₁ = RRᵀ, Σ₁Σ₂ has the eigenvalues of RᵀΣ₂R."""
        mean, covariance = _moments(generated, self._device)
        roots = torch.linalg.eigvalsh(self._root.T @ covariance @ self._root).clamp(min=0).sqrt()
        return max(float((mean - self._mean).square().sum() + self._trace + covariance.trace() - 2 * roots.sum()), 0.0)

    def _within(self, blocks: list[Tensor], side: str) -> _Within:
        count = sum(map(len, blocks))
        nearest = torch.full((count, NEIGHBOURS), torch.inf, dtype=self._dtype, device=self._device)
        sums, squares = self._mean.new_zeros(count), self._mean.new_zeros(())
        for a, b, distances, kernel in self._pairs(blocks, None, side):
            if a is b:
                distances.fill_diagonal_(torch.inf)
                kernel.fill_diagonal_(0)
            for rows, dim in ((a, 1),) if a is b else ((a, 1), (b, 0)):
                _keep_nearest(nearest[rows.place], distances if dim else distances.T)
                sums[rows.place] += kernel.sum(dim)
                squares += kernel.view(-1) @ kernel.view(-1)
        return _Within(nearest[:, -1].clone(), sums, squares)

    def _pairs(
        self, first: list[Tensor], second: list[Tensor] | None, what: str
    ) -> Iterator[tuple[_Centred, _Centred, Tensor, Tensor]]:
        """Yields pairs of blocks, their squared distances and their kernel. Without `second`, they are of `first`."""
        centre = self._mean.to(self._dtype)
        of_centre = float(centre.double().square().sum())
        total = len(first) * (len(first) + 1) // 2 if second is None else len(first) * len(second)
        # Distances between the sides are rounded up, so that a row on the edge of a ball is always outside it.
        margin = 1.0 if second is None else 1 + _ROUNDINGS * torch.finfo(self._dtype).eps
        rows_of, columns_of = _centring(first, centre), _centring(second or first, centre)
        with progress_line(f"comparing all pairs of {what} rows", total) as progress:
            for i, a in enumerate(map(rows_of, range(len(first)))):
                for j in range(i, len(first)) if second is None else range(len(second)):
                    b = a if second is None and i == j else columns_of(j)
                    products = a.centred @ b.centred.T
                    distances = torch.add(margin * b.norms, products, alpha=-2).add_(margin * a.norms[:, None])
                    kernel = polynomial_kernel(products, a.along_centre, b.along_centre, of_centre, len(centre))
                    yield a, b, distances, kernel
                    progress.update(1)


def _centring(blocks: Sequence[Tensor], centre: Tensor) -> Callable[[int], _Centred]:
    """Returns a function that centres the block with a given index. Keeping all results would double the memory."""
    starts = [0, *itertools.accumulate(map(len, blocks))]

    def centred(i: int) -> _Centred:
        rows = (blocks[i].to(centre.device) - centre).to(centre.dtype)
        return _Centred(slice(starts[i], starts[i + 1]), rows, torch.linalg.vecdot(rows, rows), rows @ centre)

    return centred


def _keep_nearest(nearest: Tensor, distances: Tensor) -> None:
    """Updates each row's lowest distances so far, which are sorted. Most rows of a late block change nothing."""
    (changed,) = (distances.amin(1) < nearest[:, -1]).nonzero(as_tuple=True)
    candidates = torch.cat([nearest[changed], distances[changed]], 1)
    nearest[changed] = candidates.topk(NEIGHBOURS, largest=False).values


def _moments(blocks: list[Tensor], device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns the mean and the unbiased covariance matrix, in float64."""
    count = sum(map(len, blocks))
    mean = torch.stack([block.to(device).sum(0, dtype=torch.float64) for block in blocks]).sum(0) / count
    scatter = mean.new_zeros(len(mean), len(mean))
    for block in blocks:
        centred = block.to(device) - mean
        for start in range(0, len(mean), _STRIP):  # The upper triangle is enough, and takes half the time.
            scatter[start : start + _STRIP, start:].addmm_(centred[:, start : start + _STRIP].T, centred[:, start:])
    return mean, (scatter.triu() + scatter.triu(1).T) / (count - 1)


def _root_of(covariance: Tensor) -> Tensor:
    """Returns an R for which RRᵀ is `covariance`. Cholesky's is the quickest, but needs full rank."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    if not failed:
        return root
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=0).sqrt()


def _check_size(side: str, count: int) -> None:
    if count <= NEIGHBOURS:
        raise ValueError(f"{side} has {count} samples, but metrics need at least {NEIGHBOURS + 1}. Pass more.")
