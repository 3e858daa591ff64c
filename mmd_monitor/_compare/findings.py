"""Merges the axes that differ and the counted checks into a few findings, with the most likely cause first."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.detector import Axis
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


class Moments(NamedTuple):
    """The mean and the standard deviation of some samples on each axis."""

    means: list[float]
    spreads: list[float]
    repeats: bool  # Whether the samples are one batch, over and over.


def moments_of(values: Tensor, batch_size: int = 0) -> Moments:
    """Returns the moments of `values`, shaped (axes, rows). This waits for the device once."""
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
        indirect: See `Role.indirect`.
        topic: Evidence with one topic makes one finding.
        clarity: How specific the message is. Within a topic, the largest strength × clarity gives the message.
    """

    finding: Finding
    strength: float
    indirect: int = 0
    topic: Hashable = None
    clarity: float = 1.0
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
        clarity = 1 / _DISCOUNT if role.blunt else 1 / _DISCOUNT**2 if reading is role.other else 1.0
    else:  # The detector has tested for this cause.
        finding, clarity = dataclasses.replace(explanation, axes=(axis.name,)), _DISCOUNT**3
    is_clear = estimate.mmd2 > _CLEAR * math.sqrt(max(estimate.second_order, 0.0))
    strength = estimate.mmd2 / estimate._weight if is_clear else 0.0
    return Evidence(finding, strength, role.indirect, role.topic or axis.subjects or axis.name, clarity, role.aspect)


def shift_and_ratio(i: int, real: Moments, generated: Moments, bandwidth: float) -> tuple[float, float]:
    """Returns the shift of the mean on axis `i` in real standard deviations, and the ratio of the two spreads."""
    unit = real.spreads[i] or bandwidth / 10  # Where all real values are equal, any difference is a large one.
    shift, ratio = (generated.means[i] - real.means[i]) / unit, generated.spreads[i] / unit
    return shift, ratio if real.spreads[i] else 1 + ratio


def merge_evidence(from_axes: list[Evidence], counted: list[Finding]) -> tuple[Finding, ...]:
    """Makes one finding of all the evidence for one fault, and puts the most likely cause first.

    1. A counted finding takes the axes that the same fault moves.
    2. The axes of one topic, such as a column, are joined.
    3. The indirect evidence that remains is taken for a side effect of the leading cause, and joins that.
    """
    differing = {evidence.finding.axes[0]: evidence for evidence in from_axes}
    candidates = _from_checks(counted, differing)
    taken = {axis for evidence in candidates for axis in evidence.finding.axes}

    topics: dict[Hashable, list[Evidence]] = {}
    for name, evidence in differing.items():
        if name not in taken:
            topics.setdefault(evidence.topic, []).append(evidence)
    for members in topics.values():
        # A column's own distribution comes before its dependence on other columns, since it moves that too.
        members.sort(key=lambda e: (not e.strength, e.indirect, -e.strength * e.clarity))
        candidates.append(_joined(members)._replace(strength=max(member.strength for member in members)))
    coverage = max((evidence.strength for evidence in from_axes if evidence.aspect == "coverage"), default=0.0)
    for i, evidence in enumerate(candidates):
        if evidence.topic == "texture" and evidence.clarity <= 1 and evidence.strength < _TEXTURE_RATIO * coverage:
            candidates[i] = evidence._replace(indirect=2)
    candidates.sort(key=lambda evidence: -evidence.priority)

    # A broken constraint says nothing about the distribution, so it explains no other evidence.
    cause = next((e for e in candidates if e.strength and e.finding.kind != "constraint"), None)
    findings = []
    for evidence in candidates:
        if evidence is cause:
            findings.append(_joined([cause, *(other for other in candidates if _explains(cause, other))]).finding)
        elif evidence.strength and not (cause and _explains(cause, evidence)):
            findings.append(evidence.finding)
    return tuple(findings)


def _from_checks(counted: list[Finding], differing: Mapping[str, Evidence]) -> list[Evidence]:
    missing_share: dict[tuple[str, ...], float] = defaultdict(float)
    for finding in counted:
        if finding.kind == "missing":
            missing_share[finding.subjects] += finding.share or 0.0

    found = []
    for finding in counted:
        axes = [axis for axis in finding.axes if axis in differing]
        if finding.kind != "missing":  # A shifted column breaks constraints too, so they count as indirect.
            strength, indirect = finding.share or 0.0, 1
        elif finding.subjects:
            strength, indirect = missing_share[finding.subjects], 0
            axes += [
                axis for axis, e in differing.items() if e.finding.subjects == finding.subjects and e.aspect != "custom"
            ]
        else:  # A missing share p gives an MMD² of at most 2p². Nearly any gross fault empties some clusters.
            strength, indirect = 2 * missing_share[()] ** 2, 1
            axes += [axis for axis, evidence in differing.items() if evidence.aspect == "coverage"]
        strength = max([strength, *(differing[axis].strength for axis in axes)])
        found.append(Evidence(dataclasses.replace(finding, axes=tuple(axes)), strength, indirect))
    return found


def _explains(cause: Evidence, other: Evidence) -> bool:
    """Whether `other` is likely a side effect of `cause`."""
    if other is cause:
        return False
    if not other.finding.counted:
        return bool(other.indirect) or not other.strength
    if other.finding.kind != "missing" or other.finding.subjects or cause.indirect:
        return False
    if cause.finding.kind == "missing":
        return True
    # A wrong column empties some clusters. But lost clusters stay a finding if they could explain the column's MMD².
    return cause.aspect == "marginal" and cause.strength > 2 * (other.finding.share or 0.0) ** 2


def _joined(members: list[Evidence]) -> Evidence:
    """Returns the first member with the axes of all members. Its finding is `counted` if any member's is."""
    first = members[0]
    if len(members) == 1:
        return first
    axes = tuple(dict.fromkeys(axis for member in members for axis in member.finding.axes))
    counted = any(member.finding.counted for member in members)
    return first._replace(finding=dataclasses.replace(first.finding, axes=axes, counted=counted))
