"""Overfitting: whether the samples lie nearer to the training rows than to real rows that the model has not seen.

Both sets are pooled, and each sample goes to its nearest row. If the model has not overfitted, the two sets are
exchangeable, so the training rows get their share of the samples, with a variance that follows from permuting them.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from .._axes.geometry import NEIGHBOURS, Excluded, SearchTree, exact_product, row_keys
from .._common.constants import CHANCE, OVERFIT_SIGMAS, UNLIKE_SIGMAS
from .._common.tensors import hash_integers, private_generator
from .._data.scaler import Points, Scaler
from .._data.schema import Block
from .._data.split import HeldOut
from .check import Accumulator, Check
from .copies import scores_for_search

# The most rows in a cell of the search. A copy that is moved or blurred is often in another cell than its original, so
# the cells are eight times as large as those for near copies.
_CELL_ROWS = 8192
_LEAST_SAMPLES = 30  # The share of fewer samples is far from normally distributed.


class TrainingRows:
    """Gathers the training rows for a pool, during the fit. The label of a row is 1, or NaN if it is not scored.

    The components were fitted on those other rows, so no holdout row is exchangeable with one of them.
    """

    def accumulator(self, held_out: HeldOut) -> Accumulator:
        self.basis, self.kept = scores_for_search(held_out, held_out.new_generator())
        self.population = held_out.population
        return Accumulator(lambda: None, self._add)

    def _add(self, points: Points, scored: bool) -> None:
        block, labels = points.block, points.compact.new_full((len(points),), 1.0 if scored else math.nan)
        self.kept.add(Block(points.compact, labels=labels, numbers=block.numbers, groups=block.groups))


@dataclass
class Holdout(Check):
    """Marks each sample with the index of its nearest row in the pool."""

    stored_name = "holdout"
    basis: Tensor
    tree: SearchTree  # Of the distinct rows.
    labels: Tensor  # For each of those, the share of its occurrences that are training rows. NaN if it does not count.
    groups: Tensor  # Numbered from zero. Without groups, each row is one.
    coverage: float  # The share of the training rows that are in the pool.
    neighbours: Tensor  # The index of each row's nearest row in another group.
    is_unlike: bool = False  # Whether the holdout set differs from the training set.

    @classmethod
    def of(cls, training: TrainingRows, scores: Tensor, groups: Tensor | None, is_unlike: bool) -> Holdout:
        """Pools the training rows with the holdout rows, which are given by their `scores` on the same basis."""
        kept, generator = training.kept.rows(), private_generator(0)
        assert kept.labels is not None
        labels = torch.cat([kept.labels.double(), scores.new_zeros(len(scores), dtype=torch.float64)])
        own = torch.arange(len(labels), device="cpu").tensor_split([len(kept)])
        sides = zip((kept.groups, groups), own, strict=True)
        groups = torch.cat([numbers if given is None else given for given, numbers in sides])
        rows = torch.cat([kept.values, scores])

        # Equal rows become one. The keys put the rows into an order that breaks ties without regard to their set.
        _, equal, counts = hash_integers(row_keys(rows, generator)).unique(return_inverse=True, return_counts=True)
        labels = labels.new_zeros(len(counts)).index_add_(0, equal, labels) / counts
        first = torch.zeros_like(counts).scatter_reduce_(0, equal, torch.cat(own), "amin", include_self=False)
        tree, order = SearchTree.build(rows[first], generator, _CELL_ROWS)
        groups = groups[first[order]].unique(return_inverse=True)[1]
        neighbours = tree.nearest(tree.rows, Excluded(groups, groups), 1)[1][:, 0]
        pool = cls(training.basis.cpu(), tree, labels[order], groups, len(kept) / training.population, neighbours)

        # Training rows are what a perfect generator gives. If they favour their own set, so would its samples.
        share, expected, error = pool._share(neighbours[pool.labels == 1])
        return dataclasses.replace(pool, is_unlike=is_unlike or share - expected > UNLIKE_SIGMAS * error)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        return self.tree.nearest(scores_on(self.basis, points), count=1)[1].T

    def overfit(self, marks: Tensor, sigmas: float = OVERFIT_SIGMAS) -> float:
        """The share of the samples that lie nearer to a training row than chance explains, or 0 if none clearly do."""
        nearest = marks[0].long()
        share, expected, error = self._share(nearest)
        # Where the holdout set is thin, real training rows have training rows for their neighbours too.
        expected = max(expected, self._share(self.neighbours.cpu()[nearest])[0])
        if share - expected <= sigmas * error * (math.sqrt(2) if self.is_unlike else 1):
            return 0.0
        return min((share - expected) / (1 - expected) / self.coverage, 1.0)

    def by_class(self, marks: Tensor, classes: Tensor, count: int) -> Tensor:
        """`overfit` for each of `count` classes. It is 0 for a class with few samples."""
        shares, sigmas = torch.zeros(count, device="cpu"), -NormalDist().inv_cdf(CHANCE / count)
        for i in (classes[classes >= 0].bincount() >= _LEAST_SAMPLES).nonzero()[:, 0].tolist():
            shares[i] = self.overfit(marks[:, classes == i], sigmas)
        return shares

    def may_be_real(self, points: Points, marks: Tensor, threshold: float) -> Tensor:
        """Flags each sample that could show a row of the pool, by its ρ. All do if they lean to the holdout set."""
        share, expected, error = self._share(marks[0].long())
        if len(self.labels) <= NEIGHBOURS or expected - share > OVERFIT_SIGMAS * error:
            return torch.ones(len(points), dtype=torch.bool, device="cpu")
        distances = self.tree.nearest(scores_on(self.basis, points))[0]
        return distances[:, 0] <= threshold * distances[:, 1:].mean(1)

    def _share(self, nearest: Tensor) -> tuple[float, float, float]:
        """The training rows' share of these rows, and its mean and standard error if whole groups were permuted."""
        labels, groups = self.labels.cpu(), self.groups.cpu()
        counts, usual = ~labels.isnan(), float(labels.nanmean())
        hits = nearest.bincount(minlength=len(labels)).double() * counts
        if not hits.any():
            return usual, usual, 0.0
        surplus = groups.bincount(hits / hits.sum() - counts / counts.sum())
        # If the training rows are the smaller part, a few rows with many samples give a long upper tail.
        variance = max(usual, 0.5) * (1 - max(usual, 0.5)) * float(surplus.square().sum())
        return float(hits @ labels.nan_to_num() / hits.sum()), usual, math.sqrt(variance)


def scores_on(basis: Tensor, points: Points) -> Tensor:
    return exact_product(points.compact, basis.to(points.compact.device)).float().nan_to_num_(0, 0, 0)
