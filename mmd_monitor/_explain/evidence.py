"""Turns the axes that differ, the failed tails, and the test of whole embeddings into evidence for findings."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from .._axes.describe import describe_levels, describe_values
from .._axes.family import Axis, AxisValues, Explanation, Reading
from .._axes.units import Units, against, percent
from .._checks.check import Part
from .._checks.missing import missing_part
from .._common.constants import (
    BLUNT,
    BROKEN_RULE,
    CHANCE,
    CLEAR_NOISES,
    CLOSE,
    DESCRIBED,
    FEW_SAMPLES,
    INDIRECT_DISCOUNT,
    LOST_PART,
    RARE_PART,
    ROUNDING,
    SIGNIFICANT,
    SPECIFIC,
    STRONGEST_TAIL,
    TAIL_STRENGTH,
    TESTED,
    VAGUE,
)
from .._compare.measurements import Measurements, Tail
from .._data.reservoir import Reservoir
from .._data.scaler import Points
from .._estimate import Estimate
from .._estimate.matrix import EmbeddingTest
from .._estimate.ranks import fisher_bound
from .._model.fitted import Fitted, Moments
from .._report import Finding

_EXPLAINED = 100  # The most axes that get figures in their messages. Each takes 2 to 4 milliseconds.
OTHER_FEATURES: Reading = ("other", "The features of the samples are distributed differently from real ones.")


class Basis(Enum):
    AXIS = auto()
    CHECK = auto()  # A counted check that names what is wrong.
    CLUSTERS = auto()  # A counted check that finds a missing part, and cannot name it.
    LOST_MODES = auto()  # Such a part, once a test has shown that no other fault has emptied it.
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
    basis: Basis = Basis.AXIS

    @property
    def priority(self) -> float:
        return self.strength / INDIRECT_DISCOUNT**self.indirect

    def with_priority(self, priority: float) -> Evidence:
        return self._replace(strength=priority * INDIRECT_DISCOUNT**self.indirect)

    @property
    def moves_all_values(self) -> bool:
        """Whether a test has shown that a whole column is shifted, rescaled or rounded."""
        return self.clarity == TESTED and self.finding.kind in ("shift", "spread", "shape")

    @property
    def matters(self) -> bool:
        """Whether it would keep the verdict from being "close"."""
        return self.finding.counted or self.strength >= CLOSE


def read_axes(measured: Measurements, moments: Moments, preview: Reservoir) -> list[Evidence]:
    """Returns the evidence of each axis that may differ. `preview` holds a few of the samples themselves."""
    is_thorough = measured.fitted.settings.thorough
    differing = _by_p_values(measured) if is_thorough else _by_bands(measured.estimates)
    if not differing:
        return []
    tails = measured.failed_tails if is_thorough else {}
    wanted = sorted(differing, key=lambda i: (i not in tails, measured.axes[i].role.indirect, -measured.size(i)))
    explanations = _explanations(measured, wanted[:_EXPLAINED], preview)
    evidence = []
    for i, is_clear in differing.items():
        axis, role = measured.axes[i], measured.axes[i].role
        finding, clarity = explanations.get(i) or _read_moments(measured, i, moments)
        topic, clarity = role.topic or axis.subjects or axis.name, BROKEN_RULE if role.is_rule else clarity
        own = Evidence(finding, measured.size(i), role.indirect, topic, clarity, role.aspect, is_clear, i)
        if i in tails:
            own = _with_tail(own, axis, tails[i], measured.values.shape[1], is_explained=i in explanations)
        evidence.append(own._replace(finding=dataclasses.replace(own.finding, axes=(axis.name,))))
    return evidence


def _explanations(measured: Measurements, wanted: list[int], preview: Reservoir) -> dict[int, Explanation]:
    """Returns accounts with figures, by axis: those of the axes' families, or else those of their columns or levels."""
    fitted, found = measured.fitted, dict[int, Explanation]()
    real, generated = fitted.index.values, measured.values
    local, schema = fitted.projector.on(fitted.device), fitted.reader.schema

    @functools.cache
    def points() -> Points | None:
        return local.scaler(preview.rows().bare().to(fitted.device)) if preview else None

    for family, rows in local.families:
        if own := [i - rows.start for i in wanted if rows.start <= i < rows.stop]:
            values = AxisValues(own, real[rows], generated[rows], points, local.scaler, schema)
            found |= {rows.start + i: explanation for i, explanation in family.explain(values).items()}
    for i in wanted:
        if i in found or not (axis := fitted.axes[i]).has_own_figures:
            continue
        if axis.column is not None and not axis.levels:
            found[i] = describe_values(axis, real[i], generated[i], Units.of_column(axis.column, local.scaler, schema))
        elif axis.levels and (axis.subjects or axis.role.is_rule):
            found[i] = describe_levels(axis, real[i], generated[i])
    return found


def _by_bands(estimates: list[Estimate]) -> dict[int, bool]:
    """The axes whose bands lie above zero, and for each whether chance is ruled out."""
    return {
        i: estimate.mmd2 > CLEAR_NOISES * math.sqrt(max(estimate.second_order, 0.0))
        for i, estimate in enumerate(estimates)
        if estimate.mmd2 > max(3 * estimate.std, ROUNDING)
    }


def _by_p_values(measured: Measurements) -> dict[int, bool]:
    """The axes that would differ if each were the only one, and for each whether chance is ruled out."""
    tests, tails = measured.tests, measured.failed_tails
    clear = {i: p * tests.count < SIGNIFICANT or i in tails for i, p in enumerate(tests.p_values) if p < SIGNIFICANT}
    if tests.p_value >= SIGNIFICANT:
        return clear
    # Something is known to differ. If no axis says what, the likeliest one is taken, and a direct one if it can be.
    direct = [i for i, axis in enumerate(measured.axes) if not axis.role.indirect and axis.column is not None]
    if not any(is_clear and not measured.axes[i].role.indirect for i, is_clear in clear.items()) and direct:
        likeliest = min(direct, key=tests.p_values.__getitem__)
        if tests.p_values[likeliest] * len(direct) < 2 * SIGNIFICANT:
            clear[likeliest] = True
    if not any(clear.values()):
        clear[min(range(len(tests.p_values)), key=tests.p_values.__getitem__)] = True
    return clear


def _read_moments(measured: Measurements, i: int, generated: Moments) -> Explanation:
    """Reads an axis that has no units from the shift of its mean and the ratio of its spreads."""
    axis, real = measured.axes[i], measured.fitted.moments
    # Where all real values are equal, any difference is a large one.
    unit = real.spreads[i] or measured.estimates[i].bandwidth / 10
    shift, ratio = (generated.means[i] - real.means[i]) / unit, generated.spreads[i] / unit
    role = axis.role
    if role.for_columns is not None and measured.fitted.has_columns:
        role = role.for_columns
    kind, message = reading = role.reading(shift, ratio if real.spreads[i] else 1 + ratio)
    is_guess = kind in ("noise", "smooth") or reading is role.other
    if measured.embedding is not None and role.for_columns is not None and is_guess:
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
        strength=max(evidence.strength, min(TAIL_STRENGTH * share, STRONGEST_TAIL)),
        part=Part(holds=tail.holds),
    )


_PART_SHARES = (0.4, 0.2, 0.1, 0.05)  # The sizes of a missing part that are tried, as shares of the real rows.
# The samples are even outside a part if their highest tenth is at most 1.2 times as crowded as their higher half.
_HIGH_END, _EVEN = 0.1, 1.2
_BEYOND = 0.99  # A sample whose witness value is above this share of the real ones is unlike nearly all real rows.
_LAST = 5  # An `indirect` above that of any axis.


def read_embedding(measured: Measurements) -> list[Evidence]:
    """Returns the evidence of the test of whole embeddings, if there is such a test and it shows a difference."""
    test, axes = measured.embedding, tuple(measured.fitted.aspects)[-1:]
    if test is None or test.p_value >= SIGNIFICANT:
        return []
    is_clear, (kind, message) = 2 * test.p_value < SIGNIFICANT, OTHER_FEATURES
    vague = Finding(kind, (), message, axes=axes)
    evidence = Evidence(vague, test.estimate.mmd2, _LAST, axes[0], VAGUE, "embedding", is_clear, basis=Basis.EMBEDDING)
    if not is_clear or (account := _unlike_real(test) or _rare_part(measured.fitted, test)) is None:
        return [evidence]
    # A tested account comes before the components and the clusters, since its fault moves those too.
    finding, part = account
    return [evidence._replace(finding=dataclasses.replace(finding, axes=axes), indirect=0, clarity=TESTED, part=part)]


def _share_below(test: EmbeddingTest, real_share: float) -> float:
    """The share of the samples whose witness values lie below that of `real_share` of the real rows."""
    return float((test.generated < _quantile(test, real_share)).double().mean())


def _quantile(test: EmbeddingTest, share: float) -> Tensor:
    return test.real.kthvalue(int(share * len(test.real)) + 1).values


def _unlike_real(test: EmbeddingTest) -> tuple[Finding, None] | None:
    """Finds that many samples lie where hardly any real row does. For a few such samples, the distances say more."""
    share = 1 - _share_below(test, _BEYOND)
    if share < FEW_SAMPLES:
        return None
    message = f"In their features, {percent(share)} of the samples are unlike nearly all real ones."
    return Finding("outliers", (), message, share), None


def _rare_part(fitted: Fitted, test: EmbeddingTest) -> tuple[Finding, Part] | None:
    """Finds a part of the real data that is far too rare, if the samples are even elsewhere.

    A missing part empties the low end of the witness values, and leaves the rest in proportion. Samples that have moved
    crowd the high end as well.
    """
    if (1 - _share_below(test, 1 - _HIGH_END)) / _HIGH_END > _EVEN * (1 - _share_below(test, 0.5)) / 0.5:
        return None
    n, m = fitted.independent, len(test.generated)
    shares = test.real.new_tensor(_PART_SHARES)
    found = shares.new_tensor([_share_below(test, share) for share in _PART_SHARES])
    p_values = len(shares) * fisher_bound(shares * n, n, found * m, m)
    p_values = p_values.masked_fill(found * RARE_PART > shares, 1)
    if p_values.min() >= SIGNIFICANT:
        return None
    clearest, fails = int(p_values.argmin()), bool(((found * LOST_PART <= shares) & (p_values < CHANCE)).any())
    finding = missing_part(_PART_SHARES[clearest], round(float(found[clearest]) * m), m)
    end = _quantile(test, _PART_SHARES[clearest])
    part = Part(test.generated < end, fitted.scored.by_position(test.real < end, False))
    return dataclasses.replace(finding, counted=fails), part
