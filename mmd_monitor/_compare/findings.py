"""Merges the axes that differ and the counted checks into a few findings, with the most likely cause first."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.detector import COMPONENT, Axis
from .._estimate import Estimate
from .._report import Finding

# Up to this many values, one call of `std_mean` is fastest. For more, its cost per value is too high.
_FEW_VALUES = 2**13
_REPEATS_SEEN = 512  # Comparing this many samples with the first batch rules out chance.
# A fault in one column moves the joint axes too, and they can rise a few times as high as the column's own axis.
_DISCOUNT = 4
# On one of many axes, the band may lie above zero by chance, most often for a rare flag. So a finding also needs an
# MMD² of this many times the noise that the axis has when both sides are alike. That is about four standard errors of a
# difference in means.
_CLEAR = 10
# When classes of digits are missing, the texture axes move about as much as the components. Noise and blur move them
# over five times as much. So below this ratio, a difference in texture counts as a side effect.
_TEXTURE_RATIO = 2
_FEW_SAMPLES = 0.2  # A constraint that more samples break could account for any MMD², and would hide other faults.
# The clarity of a message. Within a topic, a vaguer message leads only if its axis is so much stronger.
_TESTED = 64.0  # The detector has tested for this cause, as it does for a tone.
_SPECIFIC = 1.0  # It says in which direction the mean or the spread is wrong.
_BLUNT = 1 / 4  # Any gross fault in the topic moves this axis.
_VAGUE = 1 / 16  # It says only that the distribution is wrong.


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


class Evidence(NamedTuple):
    """What one axis or one counted check shows.

    Attributes:
        strength: An axis's unweighted MMD², or zero if that may be chance. For a check, a figure on the same scale.
        indirect: How readily other faults move it too. Each step divides its priority by `_DISCOUNT`.
        topic: Evidence with one topic makes one finding.
        clarity: How specific the message is. Within a topic, the largest strength × clarity gives the message.
    """

    finding: Finding
    strength: float
    indirect: int = 0
    topic: Hashable = None
    clarity: float = _SPECIFIC
    aspect: str = ""

    @property
    def priority(self) -> float:
        return self.strength / _DISCOUNT**self.indirect


def read_axis(axis: Axis, estimate: Estimate, shift: float, ratio: float, explanation: Finding | None) -> Evidence:
    """The evidence of an axis whose band lies above zero. See `Role.reading` for `shift` and `ratio`."""
    role = axis.role
    if explanation is None:
        kind, message = reading = role.reading(shift, ratio)
        finding = Finding(kind, axis.subjects, message.format(axis.words), axes=(axis.name,))
        clarity = _BLUNT if role.blunt else _VAGUE if reading is role.other else _SPECIFIC
    else:
        finding, clarity = dataclasses.replace(explanation, axes=(axis.name,)), _TESTED
    is_clear = estimate.mmd2 > _CLEAR * math.sqrt(max(estimate.second_order, 0.0))
    strength = estimate.mmd2 / estimate._weight if is_clear else 0.0
    return Evidence(finding, strength, role.indirect, role.topic or axis.subjects or axis.name, clarity, role.aspect)


def shift_and_ratio(i: int, real: Moments, generated: Moments, bandwidth: float) -> tuple[float, float]:
    """Returns the shift of the mean on axis `i` in real standard deviations, and the ratio of the two spreads."""
    unit = real.spreads[i] or bandwidth / 10  # Where all real values are equal, any difference is a large one.
    shift, ratio = (generated.means[i] - real.means[i]) / unit, generated.spreads[i] / unit
    return shift, ratio if real.spreads[i] else 1 + ratio


def merge_evidence(from_axes: list[Evidence], counted: list[Finding]) -> tuple[Finding, ...]:
    """Makes one finding of all the evidence for one fault, and puts the most likely cause first."""
    # 1. Each counted finding takes the axes that the same fault moves.
    candidates = _from_checks(counted, from_axes) if counted else []
    taken = {axis for evidence in candidates for axis in evidence.finding.axes}

    # 2. The other axes are joined by topic, such as a column. Texture may be a side effect of lost coverage, and then
    # ranks below it.
    coverage = max((evidence.strength for evidence in from_axes if evidence.aspect == "coverage"), default=0.0)
    for evidence in _by_topic([evidence for evidence in from_axes if evidence.finding.axes[0] not in taken]):
        may_follow = evidence.topic == "texture" and evidence.clarity != _TESTED
        is_side_effect = may_follow and evidence.strength < _TEXTURE_RATIO * coverage
        candidates.append(evidence._replace(indirect=COMPONENT.indirect + 1) if is_side_effect else evidence)
    candidates.sort(key=lambda evidence: (-evidence.priority, -(evidence.finding.share or 0.0)))

    # 3. The leading cause takes its side effects. A broken constraint says nothing about the distribution, so it is no
    # such cause. Evidence without strength may be chance, and gives no finding of its own.
    cause = next((e for e in candidates if e.strength and e.finding.kind != "constraint"), None)
    is_alone = sum(bool(evidence.strength) and not evidence.indirect for evidence in candidates) == 1
    side_effects = [evidence for evidence in candidates if cause and _explains(cause, evidence, is_alone)]
    findings, joined = [], set(map(id, side_effects))
    for evidence in candidates:
        if evidence is cause:
            findings.append(_joined([cause, *side_effects]).finding)
        elif evidence.strength and id(evidence) not in joined:
            findings.append(evidence.finding)
    return tuple(findings)


def _by_topic(from_axes: list[Evidence]) -> list[Evidence]:
    topics: dict[Hashable, list[Evidence]] = {}
    for evidence in from_axes:
        topics.setdefault(evidence.topic, []).append(evidence)
    joined = []
    for members in topics.values():
        # A column's own distribution comes before its dependence on other columns, since it moves that too.
        members.sort(key=lambda e: (not e.strength, e.indirect, -e.strength * e.clarity))
        joined.append(_joined(members)._replace(strength=max(member.strength for member in members)))
    return joined


def _is_lost_value(finding: Finding) -> bool:
    """Whether a check has found that a named class or category is missing."""
    return finding.counted and finding.kind == "missing" and bool(finding.subjects)


def _is_lost_cluster(finding: Finding) -> bool:
    """Whether a check has found that a part of the data is missing, and cannot name it."""
    return finding.counted and finding.kind == "missing" and not finding.subjects


def _from_checks(counted: list[Finding], from_axes: list[Evidence]) -> list[Evidence]:
    missing_share: dict[tuple[str, ...], float] = defaultdict(float)
    for finding in counted:
        if finding.kind == "missing":
            missing_share[finding.subjects] += finding.share or 0.0

    found = []
    for finding, moved in zip(counted, _moved_axes(counted, from_axes), strict=True):
        if _is_lost_value(finding):
            strength, indirect = missing_share[finding.subjects], 0
        elif _is_lost_cluster(finding):  # A missing share p gives an MMD² of at most 2p². Any gross fault empties some.
            strength, indirect = 2 * missing_share[()] ** 2, 1
        else:  # A shifted column breaks constraints too, so they are indirect.
            strength, indirect = finding.share or 0.0, 1
        axes = tuple(dict.fromkeys(evidence.finding.axes[0] for evidence in moved))
        strength = max([strength, *(evidence.strength for evidence in moved)])
        found.append(Evidence(dataclasses.replace(finding, axes=axes), strength, indirect))
    return found


def _moved_axes(counted: list[Finding], from_axes: list[Evidence]) -> Iterator[list[Evidence]]:
    """For each counted finding, the evidence of the axes that the same fault moves."""
    by_name = {evidence.finding.axes[0]: evidence for evidence in from_axes}
    by_subjects: dict[tuple[str, ...], list[Evidence]] = defaultdict(list)
    for evidence in from_axes:
        by_subjects[evidence.finding.subjects].append(evidence)
    rare_breaches = [f for f in counted if f.kind == "constraint" and (f.share or 0.0) < _FEW_SAMPLES]
    largest_breach = max(rare_breaches, key=lambda finding: finding.share or 0.0, default=None)

    for finding in counted:
        moved = [by_name[axis] for axis in finding.axes if axis in by_name]
        # A fault in a share p gives an MMD² of at most 2p². Twice that allows for noise and for an undercounted share.
        reach, same_subjects = 4 * (finding.share or 0.0) ** 2, by_subjects[finding.subjects]
        if _is_lost_value(finding):
            moved += [evidence for evidence in same_subjects if evidence.aspect != "custom"]
        elif _is_lost_cluster(finding):
            moved += [
                evidence for evidence in from_axes if evidence.aspect == "coverage" and evidence.strength <= reach
            ]
        elif finding is largest_breach:
            moved += [evidence for evidence in from_axes if evidence.indirect and evidence.strength <= reach]
        else:
            moved += [evidence for evidence in same_subjects if evidence.finding.kind == finding.kind]
        yield moved


def _explains(cause: Evidence, other: Evidence, is_alone: bool) -> bool:
    """Whether `other` is likely a side effect of `cause`. `is_alone` says that no other evidence is direct."""
    if other is cause:
        return False
    if not other.finding.counted:
        return bool(other.indirect) or not other.strength
    if not _is_lost_cluster(other.finding) or cause.indirect:
        return False
    if cause.finding.kind == "missing":
        return True
    # One wrong column empties some clusters. But lost clusters may be the true cause if they move several columns, or
    # if they are large enough to account for this column's MMD².
    return is_alone and cause.aspect == "marginal" and cause.strength > 2 * (other.finding.share or 0.0) ** 2


def _joined(members: list[Evidence]) -> Evidence:
    """Returns the first member with the axes of all members. Its finding is `counted` if any member's is."""
    first = members[0]
    if len(members) == 1:
        return first
    axes = tuple(dict.fromkeys(axis for member in members for axis in member.finding.axes))
    counted = any(member.finding.counted for member in members)
    return first._replace(finding=dataclasses.replace(first.finding, axes=axes, counted=counted))
