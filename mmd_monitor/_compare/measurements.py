"""Measures generated samples on a reference's axes: estimates, p-values and tails, also for dependent windows."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._axes.family import CHANCE, FEW_SAMPLES, LEAST_SHARE, Axis
from .._axes.kernels import independent_rows
from .._common.tensors import effective_count, sort_rows
from .._data.windows import BLOCK_WINDOWS
from .._estimate import Estimate
from .._estimate.index import GroupedKernelIndex
from .._estimate.matrix import EmbeddingTest
from .._estimate.ranks import AxisTests
from .._model.plan import Projections
from .._report import CLOSE

if TYPE_CHECKING:
    from .._reference import Reference

# Few blocks are cut into parts. Otherwise one long recording would count as a single draw on every axis, and no fault
# in it could be significant. There are at least 8 parts, and up to 16 where drift has made the blocks long.
_FEWEST_PARTS, _MOST_PARTS = 8, 16
_FEW_INDEPENDENT = 30  # With fewer independent samples, a shift of a whole standard deviation can be missed.
# Up to this many values, one call of `std_mean` is fastest. For more, its cost per value is too high.
_FEW_VALUES = 2**13
_REPEATS_SEEN = 512  # Comparing this many samples with the first batch rules out chance.
ROUNDING = 1e-6  # On a constant axis, rounding alone can give an MMD² up to this, with a band of no width.
# A tail fails if it is this many times too common or too rare. A shift or a change of spread that is close does less.
_TAIL_RATIO = 3


class Moments(NamedTuple):
    """The mean and the standard deviation of some samples on each axis."""

    means: list[float]
    spreads: list[float]
    repeats: bool  # Whether the samples are one batch, over and over.


def moments_of(values: Tensor, batch_size: int = 0) -> Moments:
    """Returns the moments of `values`, shaped (axes, rows), and whether their batches of `batch_size` are all equal.

    Both come from one call, so that it waits for the device only once.
    """
    if values.numel() <= _FEW_VALUES:
        spread, mean = torch.std_mean(values, 1, correction=0)
    else:
        mean = values.mean(1)
        spread = torch.linalg.vector_norm(values - mean[:, None], dim=1) / values.shape[1] ** 0.5
    if not 1 < batch_size <= values.shape[1] // 2:
        means, spreads = torch.stack([mean, spread]).tolist()
        return Moments(means, spreads, False)
    count = max(min(values.shape[1], _REPEATS_SEEN) // batch_size, 2)
    batches = values[:, : count * batch_size].unflatten(1, (count, batch_size))
    # If all samples are equal, the generator has collapsed. That does not count as a repeated batch.
    same = (batches == batches[:, :1]).all() & (batches[:, 0] != batches[:, 0, :1]).any()
    means, spreads, repeats = torch.stack([mean, spread, same.to(values.dtype).expand_as(mean)]).tolist()
    return Moments(means, spreads, bool(repeats[0]))


class Tail(NamedTuple):
    """A tail of one axis that is far too common or too rare among the samples."""

    start: float
    is_upper: bool
    real: float  # The share of the real rows in it.
    generated: float

    def holds(self, values: Tensor) -> Tensor:
        return values >= self.start if self.is_upper else values <= self.start


@dataclass
class Comparison:
    """The generated samples' values on a reference's axes. Each measure on them is computed when it is first needed.

    Attributes:
        values: (axes, samples), all finite, on the reference's device.
        vectors: (samples, features), if whole embeddings are compared.
        block_of: The block of each sample, if they are windows that depend on each other.
    """

    reference: Reference
    values: Tensor
    vectors: Tensor | None
    block_of: Tensor | None

    @classmethod
    def of(cls, reference: Reference, projections: Projections) -> Comparison:
        vectors = None if projections.vectors is None else projections.vectors.T.to(reference._device)
        return cls(
            reference, projections.values.to(reference._device), vectors, reference._detectors.blocks(projections)
        )

    @functools.cached_property
    def ordered(self) -> Tensor:
        return sort_rows(self.values)

    @functools.cached_property
    def blocks(self) -> GeneratedBlocks | None:
        return None if self.block_of is None else GeneratedBlocks(self.reference, self.values, self.block_of)

    @functools.cached_property
    def estimates(self) -> list[Estimate]:
        """The estimate on each of `axes`, which do not include that of whole embeddings."""
        if self.blocks is not None:
            return self.blocks.estimates()
        is_sorted = self.reference._settings.thorough  # The tests need the sorted values anyway.
        return self.reference._index.compare(self.ordered if is_sorted else self.values, is_sorted)

    @functools.cached_property
    def embedding(self) -> EmbeddingTest | None:
        """The result on the axis of whole embeddings, if there is one."""
        if (index := self.reference._embedding) is None or self.vectors is None:
            return None
        test = index.compare(self.vectors)
        if self.blocks is None:
            return test
        # Windows of one block depend on each other, so the estimate and its p-value come from one window of each.
        sizes = self.blocks.groups.bincount()
        middles = self.blocks.groups.argsort(stable=True)[sizes.cumsum(0) - (sizes + 1) // 2]
        independent = index.compare(self.vectors[middles])
        return test._replace(estimate=independent.estimate, p_value=independent.p_value)

    @property
    def all_estimates(self) -> list[Estimate]:
        return self.estimates if self.embedding is None else [*self.estimates, self.embedding.estimate]

    @property
    def independent_samples(self) -> float | None:
        """How many independent samples all the windows are worth on a usual axis. None if samples are independent."""
        return None if self.blocks is None else self.values.shape[1] * float(self.blocks.worth.median())

    @property
    def notes(self) -> list[str]:
        if (count := self.independent_samples) is None or count >= _FEW_INDEPENDENT:
            return []
        return [
            f"The generated data is worth only about {max(count, 1):.0f} independent samples, so even a large fault "
            "can pass. More generated data would help."
        ]

    @property
    def independence(self) -> float:
        """A lower bound on how many independent samples one sample is worth."""
        return 1.0 if self.blocks is None else effective_count(self.blocks.groups) / self.values.shape[1]

    def sample_worth(self, axes: slice | list[int] = slice(None)) -> Tensor | None:
        """How many independent samples one sample is worth on these axes, or None if the samples are independent."""
        return None if self.blocks is None else self.blocks.worth[axes]

    @property
    def axes(self) -> list[Axis]:
        return self.reference._detectors.axes

    @functools.cached_property
    def tests(self) -> AxisTests:
        return AxisTests(self.reference._index.values, self.ordered, self.reference._resolution, self.sample_worth())

    @property
    def p_value(self) -> float:
        """The p-value of all axes together. The axis of whole embeddings gets half of the error rate."""
        if self.embedding is None:
            return self.tests.p_value
        return min(2 * self.tests.p_value, 2 * self.embedding.p_value, 1.0)

    def size(self, axis: int) -> float:
        """The axis's MMD² without the weight of its kernel."""
        return max(self.estimates[axis].mmd2 / self.estimates[axis]._weight, ROUNDING)

    @functools.cached_property
    def failed_tails(self) -> dict[int, Tail]:
        """The clearest failed tail of each axis that has one. This is the counted check for faults in few samples."""
        failed = {}
        for axis, tail in extreme_tails(self.tests, CHANCE / self.tests.count).items():
            # A fault in a share p has an MMD² of at most 2p². With more, it is not confined to the tail, and the user's
            # ε decides whether it is tolerable.
            share = abs(tail.generated - tail.real)
            if self.axes[axis].role.is_rule or (share < FEW_SAMPLES and self.size(axis) < CLOSE + 2 * share**2):
                failed[axis] = tail
        return failed


def extreme_tails(tests: AxisTests, level: float) -> dict[int, Tail]:
    """For each axis that has one, its clearest tail with a far wrong share. `level` is the error rate for an axis."""
    tails = tests.tails
    more, fewer = torch.maximum(tails.real, tails.generated), torch.minimum(tails.real, tails.generated)
    is_extreme = (more >= _TAIL_RATIO * fewer) & (more - fewer >= LEAST_SHARE)
    p_values, best = tails.p_values.masked_fill(~is_extreme, 1).min(1)
    found = {}
    for axis in (p_values < level / tails.p_values.shape[1]).nonzero()[:, 0].tolist():
        start, real, generated = (float(each[axis, best[axis]]) for each in (tails.start, tails.real, tails.generated))
        found[axis] = Tail(start, bool(tails.is_upper[best[axis]]), real, generated)
    return found


def _enough_groups(reference: Reference, blocks: Tensor) -> Tensor:
    """Returns `blocks` itself if there are enough of them, and else equal parts of the samples in their order."""
    windowing, count = reference._reader.access.windowing, effective_count(blocks)
    usual_blocks = 0 if windowing is None else int(count * windowing.block / (BLOCK_WINDOWS * windowing.window))
    parts = min(max(usual_blocks, _FEWEST_PARTS), _MOST_PARTS, len(blocks))
    return blocks if round(count) >= parts else blocks.argsort(stable=True).argsort() * parts // len(blocks)


class GeneratedBlocks:
    """The groups of some generated windows, and how many independent samples those windows are worth.

    Args:
        values: (axes, samples), all finite.
        blocks: The block of each sample.

    Attributes:
        groups: (samples,), numbered from zero, on the CPU.
        worth: (axes, 1): how many independent samples one window is worth on each axis.
    """

    def __init__(self, reference: Reference, values: Tensor, blocks: Tensor) -> None:
        real = reference._index
        assert isinstance(real, GroupedKernelIndex)
        self.groups, self._real = _enough_groups(reference, blocks), real
        self._are_parts = self.groups is not blocks
        self._index = GroupedKernelIndex(values, self.groups, real.bandwidths, real.weights)
        independent = independent_rows(self._index, reference._detectors.axes)[:, None]
        # The parts of a block may depend on each other. But a perfect generator's block is worth what a real one is.
        self._share_of_real = effective_count(blocks) / real.effective_groups
        if self._are_parts:
            independent = independent.minimum(reference._resolution.worth * reference.n * self._share_of_real)
        self.worth = independent / len(blocks)

    def estimates(self) -> list[Estimate]:
        return self._real.compare_grouped(self._index, self._share_of_real**-2 if self._are_parts else 0.0)
