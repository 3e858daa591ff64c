"""From the axes that differ and the counted checks to a few findings, with the most likely cause first."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.detector import Axis
from .._estimate import Estimate
from .._report import Finding

_FEW_VALUES = 2**13  # Up to here one call of `std_mean` is fastest. Beyond, it is slow for each value.
_REPEATS_SEEN = 512  # Comparing this many samples with the first batch rules out chance.
# A fault in one column moves the joint axes too, and they can rise a few times as high as the column's own axis.
_DISCOUNT = 4


class Moments(NamedTuple):
    """The mean and the standard deviation of some samples on each axis."""

    means: list[float]
    spreads: list[float]
    repeats: bool  # Whether the samples are one batch, over and over.


def moments_of(values: Tensor, batch_size: int = 0) -> Moments:
    """For `values` shaped (axes, rows). This waits for the device once."""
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
    # A collapsed generator's equal samples are another matter.
    same = (batches == batches[:, :1]).all() & (batches[:, 0] != batches[:, 0, :1]).any()
    means, spreads, repeats = torch.stack([mean, spread, same.to(values.dtype).expand_as(mean)]).tolist()
    return Moments(means, spreads, bool(repeats[0]))


class Evidence(NamedTuple):
    """What one axis or one counted check shows."""

    finding: Finding
    strength: float  # An axis's unweighted MMD², or the share that a check counted.
    indirect: int = 0  # See `Role.indirect`.
    topic: Hashable = None  # Evidence with one topic makes one finding. None stands alone.
    rank: int = 0  # Within a topic, the lowest rank gives the words, and then the greatest strength does.

    @property
    def priority(self) -> float:
        return self.strength / _DISCOUNT**self.indirect


def read_axis(axis: Axis, estimate: Estimate, shift: float, ratio: float, explanation: Finding | None) -> Evidence:
    """The evidence of an axis that differs. See `Role.reading` for `shift` and `ratio`."""
    if explanation is None:
        kind, message = axis.role.reading(shift, ratio)
        finding = Finding(kind, axis.subjects, message.format(axis.words), axes=(axis.name,))
    else:
        finding = dataclasses.replace(explanation, axes=(axis.name,))
    topic = None if axis.role.indirect else axis.role.topic or axis.subjects or explanation
    rank = -1 if explanation else int(axis.role.blunt)  # A detector has tested for the cause that it explains.
    return Evidence(finding, estimate.mmd2 / estimate._weight, axis.role.indirect, topic, rank)


def shift_and_ratio(i: int, real: Moments, generated: Moments, bandwidth: float) -> tuple[float, float]:
    """On axis `i`: the difference of the means in real standard deviations, and the ratio of the deviations."""
    unit = real.spreads[i] or bandwidth / 10  # Where all real values are equal, any difference is a large one.
    shift, ratio = (generated.means[i] - real.means[i]) / unit, generated.spreads[i] / unit
    return shift, ratio if real.spreads[i] else 1 + ratio


def merge_evidence(from_axes: list[Evidence], counted: list[Finding]) -> tuple[Finding, ...]:
    """Makes one finding of all the evidence for one fault, and puts the most likely cause first.

    1. A counted finding takes the axes that it names.
    2. Axes with one topic, such as a column's, are joined under the strongest of them.
    3. The remaining indirect evidence is taken for a side effect of the leading cause, and joins that.
    """
    differing = {evidence.finding.axes[0]: evidence for evidence in from_axes}
    taken = {axis for finding in counted for axis in finding.axes}
    candidates = [_from_check(finding, differing) for finding in counted]

    topics: dict[Hashable, list[Evidence]] = {}
    for name, evidence in differing.items():
        if name not in taken:
            topics.setdefault(evidence.topic or name, []).append(evidence)
    for members in topics.values():
        members.sort(key=lambda evidence: (evidence.rank, -evidence.strength))
        candidates.append(_joined(members))
    candidates.sort(key=lambda evidence: -evidence.priority)

    # A broken constraint says nothing about the distribution, so it explains no other axis.
    cause = next((evidence for evidence in candidates if evidence.finding.kind != "constraint"), None)
    findings = []
    for evidence in candidates:
        if evidence is cause:
            findings.append(_joined([cause, *(other for other in candidates if _explains(cause, other))]).finding)
        elif cause is None or not _explains(cause, evidence):
            findings.append(evidence.finding)
    return tuple(findings)


def _from_check(finding: Finding, differing: Mapping[str, Evidence]) -> Evidence:
    axes = tuple(axis for axis in finding.axes if axis in differing)
    strength = max([finding.share or 0.0, *(differing[axis].strength for axis in axes)])
    # A column that is shifted breaks learned constraints too, and it empties some clusters.
    indirect = int(finding.kind == "constraint" or not finding.subjects)
    return Evidence(dataclasses.replace(finding, axes=axes), strength, indirect)


def _explains(cause: Evidence, other: Evidence) -> bool:
    """Whether `other` is likely a side effect of `cause`."""
    if other is cause or not other.indirect or other.finding.kind == "constraint":
        return False
    if not other.finding.counted:
        return True
    # A missing share p gives an MMD² of at most 2p². Within that, the missing part may be the true cause.
    return cause.finding.kind == "missing" or cause.strength > 2 * other.strength**2


def _joined(members: list[Evidence]) -> Evidence:
    """The first of them, with the axes of all."""
    first = members[0]
    if len(members) == 1:
        return first
    axes = tuple(dict.fromkeys(axis for member in members for axis in member.finding.axes))
    finding = dataclasses.replace(first.finding, axes=axes, counted=any(member.finding.counted for member in members))
    return first._replace(finding=finding, strength=max(m.strength for m in members if m.indirect <= first.indirect))
