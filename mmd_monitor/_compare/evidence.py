"""Turns the axes that differ, and the tails that are far too common or too rare, into evidence for findings."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._axes.describe import against
from .._axes.detector import (
    BLUNT,
    CHANCE,
    DESCRIBED,
    FEW_SAMPLES,
    LEAST_SHARE,
    SPECIFIC,
    TESTED,
    VAGUE,
    Axis,
    Explanation,
    Part,
    Reading,
)
from .._axes.missing import missing_part
from .._common.tensors import sort_rows
from .._estimate import Estimate
from .._estimate.embedding import EmbeddingTest
from .._estimate.ranks import AxisTests
from .._report import CLOSE, SIGNIFICANT, Finding
from .blocks import GeneratedBlocks
from .samples import PreviewSamples

if TYPE_CHECKING:
    from .._reference.reference import Reference

# Up to this many values, one call of `std_mean` is fastest. For more, its cost per value is too high.
_FEW_VALUES = 2**13
_REPEATS_SEEN = 512  # Comparing this many samples with the first batch rules out chance.
_ROUNDING = 1e-6  # On a constant axis, rounding alone can give an MMD² up to this, with a band of no width.
# The default axes have no p-values. There, a finding needs an MMD² of this many times the noise that the axis has when
# both sides are alike. That is about four standard errors of a difference in means.
_CLEAR = 10
_EXPLAINED = 100  # The most axes that get figures in their messages. Each takes about a millisecond.
# A tail fails if it is this many times too common or too rare. A shift or a change of spread that is close does less.
_TAIL_RATIO = 3
# The strength of a tail is a quarter of its share, up to the MMD² of a shift by about 0.3 standard deviations.
_TAIL_WEIGHT, _STRONGEST_TAIL = 0.25, 0.02
# A fault in one column moves the joint axes too, and they can rise a few times as high as the column's own axis.
_DISCOUNT = 4
_RULE = 8.0  # The clarity of a broken rule. It comes after a shift of its column, since that breaks rules too.
OTHER_FEATURES: Reading = ("other", "The features of the samples are distributed differently from real ones.")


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
    """The generated samples' values on a reference's axes, and what has been measured on them.

    Attributes:
        values: (axes, samples), all finite.
        ordered: The same with each row sorted, if that is at hand.
        embedding: The result on the axis of whole embeddings, if there is one. It is not among `axes` or `estimates`.
        blocks: The samples' groups, if they are windows that depend on each other.
    """

    reference: Reference
    values: Tensor
    estimates: list[Estimate]
    ordered: Tensor | None = None
    embedding: EmbeddingTest | None = None
    blocks: GeneratedBlocks | None = None

    @property
    def independence(self) -> float:
        """A lower bound on how many independent samples one sample is worth."""
        return 1.0 if self.blocks is None else self.blocks.independence

    def sample_worth(self, axes: slice | list[int] = slice(None)) -> Tensor | None:
        """How many independent samples one sample is worth on these axes, or None if the samples are independent."""
        return None if self.blocks is None else self.blocks.worth[axes]

    @property
    def axes(self) -> list[Axis]:
        return self.reference._detectors.axes

    @functools.cached_property
    def tests(self) -> AxisTests:
        ordered = sort_rows(self.values) if self.ordered is None else self.ordered
        return AxisTests(self.reference._index.values, ordered, self.reference._resolution, self.sample_worth())

    @property
    def p_value(self) -> float:
        """The p-value of all axes together. The axis of whole embeddings gets half of the error rate."""
        if self.embedding is None:
            return self.tests.p_value
        return min(2 * self.tests.p_value, 2 * self.embedding.p_value, 1.0)

    def size(self, axis: int) -> float:
        """The axis's MMD² without the weight of its kernel."""
        return max(self.estimates[axis].mmd2 / self.estimates[axis]._weight, _ROUNDING)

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


class Source(Enum):
    AXIS = auto()
    CHECK = auto()  # A counted check that names what is wrong.
    CLUSTERS = auto()  # A counted check that finds a missing part, and cannot name it.
    EMBEDDING = auto()  # The test of whole embeddings.
    CORRELATIONS = auto()  # The test of the correlations between columns.


class Evidence(NamedTuple):
    """What one axis or one counted check shows.

    Attributes:
        strength: An axis's unweighted MMD². For a counted check, a figure on the same scale.
        indirect: How readily other faults move it too. Each step lowers its priority.
        topic: Evidence with one topic makes one finding.
        clarity: How specific the message is. Within a topic, the largest strength × clarity gives the message.
        is_clear: Whether chance is ruled out, given how many axes were tried. If not, it can only support a finding.
        axis: The index of the axis that it was read from.
        part: The real rows that are missing or the samples that have the fault, if they are known.
    """

    finding: Finding
    strength: float
    indirect: int = 0
    topic: Hashable = None
    clarity: float = SPECIFIC
    aspect: str = ""
    is_clear: bool = True
    axis: int | None = None
    part: Part | None = None
    source: Source = Source.AXIS

    @property
    def priority(self) -> float:
        return self.strength / _DISCOUNT**self.indirect

    def with_priority(self, priority: float) -> Evidence:
        return self._replace(strength=priority * _DISCOUNT**self.indirect)

    @property
    def moves_all_values(self) -> bool:
        """Whether a test has shown that a whole column is shifted, rescaled or rounded."""
        return self.clarity == TESTED and self.finding.kind in ("shift", "spread", "shape")

    @property
    def matters(self) -> bool:
        """Whether it would keep the verdict from being "close"."""
        return self.finding.counted or self.strength >= CLOSE


def read_axes(comparison: Comparison, moments: Moments, preview: PreviewSamples | None) -> list[Evidence]:
    """Returns the evidence of each axis that may differ. `preview` holds a few of the samples themselves."""
    reference, is_thorough = comparison.reference, comparison.reference._settings.thorough
    differing = _by_p_values(comparison) if is_thorough else _by_bands(comparison.estimates)
    if not differing:
        return []
    tails = comparison.failed_tails if is_thorough else {}
    wanted = sorted(differing, key=lambda i: (i not in tails, comparison.axes[i].role.indirect, -comparison.size(i)))
    some = None if preview is None else preview.contents()
    explanations = reference._detectors.explain(
        wanted[:_EXPLAINED], reference._index.values, comparison.values, some, reference._reader.schema
    )
    evidence = []
    for i, is_clear in differing.items():
        axis, role = comparison.axes[i], comparison.axes[i].role
        finding, clarity = explanations.get(i) or _read_moments(comparison, i, moments)
        topic, clarity = role.topic or axis.subjects or axis.name, _RULE if role.is_rule else clarity
        own = Evidence(finding, comparison.size(i), role.indirect, topic, clarity, role.aspect, is_clear, i)
        if i in tails:
            own = _with_tail(own, axis, tails[i], comparison.values.shape[1], is_explained=i in explanations)
        evidence.append(own._replace(finding=dataclasses.replace(own.finding, axes=(axis.name,))))
    return evidence


def _by_bands(estimates: list[Estimate]) -> dict[int, bool]:
    """The axes whose bands lie above zero, and for each whether chance is ruled out."""
    return {
        i: estimate.mmd2 > _CLEAR * math.sqrt(max(estimate.second_order, 0.0))
        for i, estimate in enumerate(estimates)
        if estimate.mmd2 > max(3 * estimate.std, _ROUNDING)
    }


def _by_p_values(comparison: Comparison) -> dict[int, bool]:
    """The axes that would differ if each were the only one, and for each whether chance is ruled out."""
    tests, tails = comparison.tests, comparison.failed_tails
    clear = {i: p * tests.count < SIGNIFICANT or i in tails for i, p in enumerate(tests.p_values) if p < SIGNIFICANT}
    if tests.p_value >= SIGNIFICANT:
        return clear
    # Something is known to differ. If no axis says what, the likeliest one is taken, and a direct one if it can be.
    direct = [i for i, axis in enumerate(comparison.axes) if not axis.role.indirect and axis.column is not None]
    if not any(is_clear and not comparison.axes[i].role.indirect for i, is_clear in clear.items()) and direct:
        likeliest = min(direct, key=tests.p_values.__getitem__)
        if tests.p_values[likeliest] * len(direct) < 2 * SIGNIFICANT:
            clear[likeliest] = True
    if not any(clear.values()):
        clear[min(range(len(tests.p_values)), key=tests.p_values.__getitem__)] = True
    return clear


def _read_moments(comparison: Comparison, i: int, generated: Moments) -> Explanation:
    """Reads an axis that has no units from the shift of its mean and the ratio of its spreads."""
    axis, real = comparison.axes[i], comparison.reference._moments
    # Where all real values are equal, any difference is a large one.
    unit = real.spreads[i] or comparison.estimates[i].bandwidth / 10
    shift, ratio = (generated.means[i] - real.means[i]) / unit, generated.spreads[i] / unit
    role = axis.role
    if role.for_columns is not None and comparison.reference._has_columns:
        role = role.for_columns
    kind, message = reading = role.reading(shift, ratio if real.spreads[i] else 1 + ratio)
    is_guess = kind in ("noise", "smooth") or reading is role.other
    if comparison.embedding is not None and role.for_columns is not None and is_guess:
        kind, message = OTHER_FEATURES  # Distances between features say nothing about noise or detail.
    message, share = message.format(axis.words), None
    if role.is_flag:
        shares = [min(max(side.means[i], 0.0), 1.0) for side in (generated, real)]
        message, share = f"{message.removesuffix('.')}: {against(*shares)}.", round(abs(shares[0] - shares[1]), 6)
    clarity = BLUNT if role.blunt else VAGUE if reading is role.other else SPECIFIC
    return Explanation(Finding(kind, axis.subjects, message, share), clarity)


def _with_tail(evidence: Evidence, axis: Axis, tail: Tail, m: int, is_explained: bool) -> Evidence:
    """Returns the evidence of an axis whose tail has failed. The tail gives the message, unless a better one exists."""
    share, finding = abs(tail.generated - tail.real), evidence.finding
    if not (is_explained and (axis.has_own_figures or evidence.clarity == TESTED)):
        if tail.generated > tail.real:
            own = axis.role.few_higher if tail.is_upper else axis.role.few_lower
            kind, message = own or ("outliers", "Some samples are unlike the real ones.")
            message = f"{message.format(axis.words).removesuffix('.')}: {against(tail.generated, tail.real)}."
            finding = Finding(kind, axis.subjects, message, share)
            evidence = evidence._replace(clarity=DESCRIBED if own else SPECIFIC)
        elif not (is_explained or axis.subjects):
            finding = missing_part(tail.real, round(tail.generated * m), m)
            evidence = evidence._replace(clarity=BLUNT, indirect=max(evidence.indirect, 1), topic=axis.name)
    return evidence._replace(
        finding=dataclasses.replace(finding, counted=True, share=finding.share or share),
        strength=max(evidence.strength, min(_TAIL_WEIGHT * share, _STRONGEST_TAIL)),
        part=Part(holds=tail.holds),
    )
