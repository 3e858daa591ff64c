"""Measures generated samples on the fitted axes: estimates, p-values, tails and counts."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.kernels import independent_rows
from .._checks.check import Check, FailedCheck
from .._checks.classes import Classes
from .._checks.copies import Copies, CopySearch
from .._checks.holdout import Holdout
from .._checks.missing import LostCategories
from .._checks.modes import Modes
from .._checks.order import Order
from .._checks.recordings import Lengths
from .._common.constants import (
    CHANCE,
    CLOSE,
    FEW_SAMPLES,
    KERNEL_WEIGHT,
    LEAST_SHARE,
    PLAINLY_COPIED,
    ROUNDING,
    TAIL_RATIO,
)
from .._common.tensors import effective_count, one_of_each, sort_rows
from .._data.schema import Block
from .._data.windows import BLOCK_WINDOWS
from .._estimate import Estimate
from .._estimate.index import GroupedKernelIndex
from .._estimate.matrix import EmbeddingTest
from .._estimate.ranks import AxisTests
from .._model.fitted import Fitted
from .._model.projector import Projections
from .._report import Finding, Report, exactly_copied
from .classes import ClassComparison, ClassSamples
from .variety import ColumnSides, Variety

# Few blocks are cut into parts. Otherwise one long recording would count as a single draw on every axis, and no fault
# in it could be significant. There are at least 8 parts, and up to 16 where drift has made the blocks long.
_FEWEST_PARTS, _MOST_PARTS = 8, 16


class Tail(NamedTuple):
    """A tail of one axis that is far too common or too rare among the samples."""

    start: float
    is_upper: bool
    real: float  # The share of the real rows in it.
    generated: float

    def holds(self, values: Tensor) -> Tensor:
        return values >= self.start if self.is_upper else values <= self.start


class Evaluation(NamedTuple):
    """A report, and what is needed to show it."""

    report: Report
    projections: Projections
    samples: Block | None  # Some of the samples. If they have `numbers`, those are their places among the projections.
    file_names: Sequence[str] = ()  # Of all samples, if they came from files.


class Measurements:
    """All that is measured on some finite projections. Each measure is computed when it is first needed.

    Args:
        failed_before: The failed checks of the run's previous evaluation.

    Attributes:
        values: (axes, samples), on the device of the real values.
    """

    def __init__(self, fitted: Fitted, projections: Projections, failed_before: Sequence[Finding] = ()) -> None:
        self.fitted, self.axes, self._failed_before = fitted, fitted.axes, failed_before
        self.values = projections.values.to(fitted.device)
        self.projections = dataclasses.replace(
            projections, marks=None if projections.marks is None else projections.marks.cpu()
        )
        self._part_of: tuple[Measurements, Tensor] | None = None  # All samples, and the indices of these among them.

    def in_real_shares(self) -> Measurements:
        """These measurements, or those of a part of the samples if their classes have other shares than real ones."""
        if self.fitted.classes is None:
            return self
        if (kept := self.fitted.classes.in_real_shares(self.class_indices, self._block_numbers)) is None:
            return self
        part = Measurements(self.fitted, self.projections[kept], self._failed_before)
        part._part_of = self, kept
        return part

    @property
    def whole(self) -> Measurements:
        """The measurements of all samples, for what does not depend on the shares of the classes."""
        return self if self._part_of is None else self._part_of[0]

    @functools.cached_property
    def ordered(self) -> Tensor:
        return sort_rows(self.values)

    @functools.cached_property
    def _block_numbers(self) -> Tensor | None:
        if self._part_of is not None:
            whole, kept = self._part_of
            return None if whole._block_numbers is None else whole._block_numbers[kept].unique(return_inverse=True)[1]
        blocks, origins = None, self.projections.origins
        for order, rows in self.fitted.projector.checks_of(Order):
            blocks = order.blocks(self.values, self.projections.marks_at(rows))
        if origins is not None and origins[0].any():
            first_rows = torch.arange(len(self.projections), device="cpu") - origins[0].cpu().long()
            blocks = first_rows.unique(return_inverse=True)[1]
        return blocks

    @functools.cached_property
    def blocks(self) -> GeneratedBlocks | None:
        """The groups of the samples, or None if all samples are independent."""
        return None if self._block_numbers is None else GeneratedBlocks(self.fitted, self.values, self._block_numbers)

    @functools.cached_property
    def failed_checks(self) -> list[FailedCheck]:
        """All but the findings about single classes, which `classes` has."""
        checks = self.fitted.projector.checks[::-1]  # The user's own come first.
        failed = [each for check, rows in checks for each in self._failures(check, rows)]
        count, is_clear = self.whole.exact_copies or (0, False)
        if is_clear and (self.copied or 0.0) < PLAINLY_COPIED:
            failed.insert(0, FailedCheck(Finding("copies", (), f"{exactly_copied(count)}.")))
        if self.variety is not None and self.variety.collapse is not None:
            failed.insert(0, FailedCheck(self.variety.collapse))
        return [FailedCheck(dataclasses.replace(finding, counted=True), part) for finding, part in failed]

    def _failures(self, check: Check, rows: slice) -> list[FailedCheck]:
        """A class that is missing, and the lengths of recordings, are judged on all samples."""

        def failures(measured: Measurements) -> list[FailedCheck]:
            return check.failures(measured.projections.marks_at(rows), self._failed_before, measured.independence)

        if self.whole is self or not isinstance(check, LostCategories):
            return failures(self.whole if isinstance(check, Lengths) else self)
        of_labels = [each for each in failures(self.whole) if each.finding.axes == ("label",)]
        return [each for each in failures(self) if each.finding.axes != ("label",)] + of_labels

    @functools.cached_property
    def class_indices(self) -> Tensor:
        ((_, rows),) = self.fitted.projector.checks_of(Classes)
        return self.projections.marks_at(rows)[0].long()

    @functools.cached_property
    def classes(self) -> ClassComparison | None:
        if self.whole is not self:
            return self.whole.classes
        if (real := self.fitted.classes) is None or self.modes is None:
            return None
        (modes, marks), classes, worth = self.modes, self.class_indices, self.independence
        copied = torch.zeros(len(real.names), device="cpu")
        for search, rows in self.fitted.projector.checks_of(CopySearch):
            own = search.by_class(self.projections.marks_at(rows), classes, real.counts / real.counts.sum(), worth)
            copied = copied.maximum(own)
        overfit = torch.zeros_like(copied)
        for pool, rows in self.fitted.projector.checks_of(Holdout):
            overfit = pool.by_class(self.projections.marks_at(rows), classes, len(real.names))
        samples = ClassSamples(classes, self.values, modes.scores(marks), self._block_numbers, worth)
        return ClassComparison(self.fitted, samples, copied, overfit)

    @functools.cached_property
    def modes(self) -> tuple[Modes, Tensor] | None:
        """The check of the modes and the samples' marks, if the reference has the real rows on its components."""
        found = self.fitted.projector.checks_of(Modes)
        return next(((own, self.projections.marks_at(rows)) for own, rows in found if own.real is not None), None)

    @functools.cached_property
    def variety(self) -> Variety | None:
        if self.modes is None:
            return None
        places = [i for i, axis in enumerate(self.axes) if self.fitted.has_columns and axis.column is not None]
        numbers = [i for i in places if not self.axes[i].role.discrete]
        real, generated = ([side[i] for i in numbers] for side in (self.fitted.index.values, self.ordered))
        columns = ColumnSides([self.estimates[i] for i in places], real, generated)
        return Variety(*self.modes, None if self.blocks is None else self.blocks.groups, columns)

    @functools.cached_property
    def copied(self) -> float | None:
        """The share of the samples that are copies, or None if none are sought."""
        searches, marks = self.fitted.projector.checks_of(CopySearch), self.projections.marks_at
        shares = [search.copied(marks(rows), self.least_worth) for search, rows in searches]
        # The search is calibrated for the real shares. Copies among the samples that were left out show by their class.
        if shares and self.whole is not self and self.classes is not None:
            shares.append(self.classes.copied)
        return max(shares, default=None)

    @functools.cached_property
    def exact_copies(self) -> tuple[int, bool] | None:
        """The result of `Copies.exact`, if there is such a search."""
        searches, marks = self.fitted.projector.checks_of(Copies), self.projections.marks_at
        return next((search.exact(marks(rows), self.least_worth) for search, rows in searches), None)

    @property
    def overfit(self) -> float | None:
        pools, marks = self.fitted.projector.checks_of(Holdout), self.projections.marks_at
        return next((pool.overfit(marks(rows)) for pool, rows in pools), None)

    @property
    def least_worth(self) -> float:
        """Like `independence`, but samples that nearly repeat each other count as one too."""
        return min(self.independence, 1.0 if self.variety is None else self.variety.worth)

    def originals(self) -> Tensor:
        """The position in the real data of the row that each sample copies, or −1."""
        found = torch.full((len(self.projections),), -1, device="cpu")
        for search, rows in self.fitted.projector.checks_of(CopySearch):
            own = search.originals(self.projections.marks_at(rows))
            found = torch.where(own < 0, found, own)  # The later search compares cells exactly.
        return found

    @functools.cached_property
    def estimates(self) -> list[Estimate]:
        """The estimate on each of `axes`, which do not include that of whole embeddings."""
        if self.blocks is not None:
            return self.blocks.estimates()
        is_sorted = self.fitted.settings.thorough  # The tests need the sorted values anyway.
        return self.fitted.index.compare(self.ordered if is_sorted else self.values, is_sorted)

    @functools.cached_property
    def embedding(self) -> EmbeddingTest | None:
        """The result on the axis of whole embeddings, if there is one."""
        if (index := self.fitted.embedding) is None or self.projections.vectors is None:
            return None
        test = index.compare(vectors := self.projections.vectors.T.to(self.fitted.device))
        if self.blocks is None:
            return test
        # Windows of one block depend on each other, so the estimate and its p-value come from one window of each.
        independent = index.compare(vectors[one_of_each(self.blocks.groups)])
        return test._replace(estimate=independent.estimate, p_value=independent.p_value)

    @property
    def all_estimates(self) -> list[Estimate]:
        return self.estimates if self.embedding is None else [*self.estimates, self.embedding.estimate]

    @property
    def independent_samples(self) -> float | None:
        """How many independent samples all the windows are worth on a usual axis. None if samples are independent."""
        return None if self.blocks is None else self.values.shape[1] * float(self.blocks.worth.median())

    @functools.cached_property
    def independence(self) -> float:
        """A lower bound on how many independent samples one sample is worth. Equal samples count as one."""
        if self.blocks is not None:
            return effective_count(self.blocks.groups) / self.values.shape[1]
        return self.variety.worth if self.variety is not None and self.variety.repeated else 1.0

    def sample_worth(self, axes: slice | list[int] = slice(None)) -> Tensor:
        """How many independent samples one sample is worth on these axes.

        Samples that repeat a few patterns differ from the real data on every axis, by chance alone.
        """
        worth = torch.ones_like(self.fitted.resolution.worth) if self.blocks is None else self.blocks.worth
        return worth[axes].clamp(max=1.0 if self.variety is None else self.variety.worth)

    @functools.cached_property
    def tests(self) -> AxisTests:
        return AxisTests(self.fitted.index.values, self.ordered, self.fitted.resolution, self.sample_worth())

    @functools.cached_property
    def p_value(self) -> float:
        """The p-value of all tests together. The axis of whole embeddings gets half of the axes' error rate."""
        p_value = self.tests.p_value
        if self.embedding is not None:
            p_value = min(2 * p_value, 2 * self.embedding.p_value, 1.0)
        if self.variety is None or self.variety.p_value is None:
            return p_value
        corrected = [p_value / (1 - KERNEL_WEIGHT), self.variety.p_value / KERNEL_WEIGHT]
        return min(*corrected, max(p_value, self.variety.p_value))  # Simes's rule, with weights.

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
    is_extreme = (more >= TAIL_RATIO * fewer) & (more - fewer >= LEAST_SHARE)
    p_values, best = tails.p_values.masked_fill(~is_extreme, 1).min(1)
    found = {}
    for axis in (p_values < level / tails.p_values.shape[1]).nonzero()[:, 0].tolist():
        start, real, generated = (float(each[axis, best[axis]]) for each in (tails.start, tails.real, tails.generated))
        found[axis] = Tail(start, bool(tails.is_upper[best[axis]]), real, generated)
    return found


def _enough_groups(fitted: Fitted, blocks: Tensor) -> Tensor:
    """Returns `blocks` itself if there are enough of them, and else equal parts of the samples in their order."""
    windowing, count = fitted.reader.access.windowing, effective_count(blocks)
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

    def __init__(self, fitted: Fitted, values: Tensor, blocks: Tensor) -> None:
        real = fitted.index
        assert isinstance(real, GroupedKernelIndex)
        self.groups, self._real = _enough_groups(fitted, blocks), real
        self._are_parts = self.groups is not blocks
        self._index = GroupedKernelIndex(values, self.groups, real.bandwidths, real.weights)
        independent = independent_rows(self._index, fitted.axes)[:, None]
        # The parts of a block may depend on each other. But a perfect generator's block is worth what a real one is.
        self._share_of_real = effective_count(blocks) / real.effective_groups
        if self._are_parts:
            independent = independent.minimum(fitted.resolution.worth * fitted.n * self._share_of_real)
        self.worth = independent / len(blocks)

    def estimates(self) -> list[Estimate]:
        return self._real.compare_grouped(self._index, self._share_of_real**-2 if self._are_parts else 0.0)
