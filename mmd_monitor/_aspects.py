"""A few figures for many axes: one for each aspect of the samples, and one score."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from ._common.checks import check_number
from ._estimate import Estimate, kernel_weight

ASPECTS = ("coverage", "fidelity", "texture", "marginal", "labels")
# An aspect's MMD² no longer counts under this. It is about the noise of one axis at the usual sizes.
_NEGLIGIBLE = 0.001
_BY_NAME = {
    "coverage": re.compile(r"(pc|slice|region)\d+|value"),
    "fidelity": re.compile(r"residual\d*|nearest|isolation|outliers|.*\|others"),
    "labels": re.compile(r"label|label_fit|class=.*"),
}


@dataclass(frozen=True)
class Aspect:
    """The mean over some axes, without the weights of rare flags. It is the unbiased MMD² of their mean kernel.

    Attributes:
        mmd2: The mean of the axes' MMD².
        std: The mean of their deviations, which is at least that of the mean, however they are correlated.
    """

    mmd2: float
    std: float

    def lower(self, sigmas: float = 3) -> float:
        """MMD² − sigmas · std."""
        return self.mmd2 - check_number("sigmas", sigmas, allow_zero=True) * self.std

    def upper(self, sigmas: float = 3) -> float:
        """MMD² + sigmas · std."""
        return self.mmd2 + check_number("sigmas", sigmas, allow_zero=True) * self.std


def aspects_of(estimates: Iterable[Estimate], groups: Sequence[str]) -> dict[str, Aspect]:
    members: dict[str, list[Estimate]] = {name: [] for name in ASPECTS}
    for group, estimate in zip(groups, estimates, strict=True):
        members[group].append(estimate)
    return {
        name: Aspect(fmean(e.mmd2 / kernel_weight(e) for e in own), fmean(e.std / kernel_weight(e) for e in own))
        for name, own in members.items()
        if own
    }


def score_of(aspects: Iterable[Aspect], sigmas: float = 0) -> float:
    """The geometric mean, in which halving any aspect counts the same. Each is first moved by `sigmas` deviations."""
    return math.exp(fmean(math.log(max(aspect.mmd2 + sigmas * aspect.std, 0) + _NEGLIGIBLE) for aspect in aspects))


def group_by_name(axis: str) -> str:
    """For a report that does not say, such as one that an earlier release pickled."""
    return next((group for group, pattern in _BY_NAME.items() if pattern.fullmatch(axis)), "marginal")
