"""The counted checks of the user's functions: no constraint is broken, and each extra axis is finite."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.custom import columns_of, undefined_in
from .._axes.units import percent
from .._common.checks import warn
from .._common.constants import CHANCE, STILL_FAILING
from .._common.tensors import append_joined, effective_count
from .._data.scaler import Points, Scaler
from .._data.split import HeldOut
from .._estimate.ranks import fisher_bound
from .._report import Finding
from .check import Accumulator, Check, FailedCheck, Part


@dataclass
class Constraints(Check):
    """Counts the samples that break each of the user's constraints, and compares that with the real rows."""

    stored_name = "user_constraints"

    names: list[str]
    columns: Tensor  # The column of each function in a block.
    real_shares: list[float]
    real_rows: list[float]  # The effective number of independent rows behind each real share.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        names = list(held_out.reader.access.constraints)
        check, scaler = cls(names, columns_of(names), [], []), held_out.scaler
        parts, groups = list[Tensor](), list[Tensor]()

        def add(points: Points, scored: bool) -> None:
            append_joined(parts, check.mark(points, scaler).T.cpu())
            if points.block.groups is not None:
                append_joined(groups, points.block.groups.cpu())

        def finish() -> Check:
            broken = torch.cat(parts)
            shares = broken.sum(0).double() / len(broken)
            for name, share in zip(names, shares.tolist(), strict=True):
                if share > 0.5:
                    warn(
                        f"{share:.0%} of the real samples break constraints[{name!r}], so it can hardly find a fault. "
                        "It must return True where a sample is valid. If it compares floats, give it a tolerance."
                    )
            effects = (
                _design_effects(broken.double() - shares, torch.cat(groups)) if groups else torch.ones_like(shares)
            )
            return cls(names, check.columns, shares.tolist(), (len(broken) / effects).tolist())

        return [Accumulator(finish, add)] if names else []

    @property
    def mark_count(self) -> int:
        return len(self.names)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """For each constraint, 1 where a sample breaks it."""
        assert points.block.broken is not None
        return points.block.broken.T[self.columns]

    def findings(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        findings, m = [], marks.shape[1]
        for name, own, real_share, rows in zip(self.names, marks > 0, self.real_shares, self.real_rows, strict=True):
            count, has_failed = int(own.sum()), any(finding.subjects == (name,) for finding in failed_before)
            p_value = fisher_bound(count * independence, m * independence, real_share * rows, rows)
            if p_value < (STILL_FAILING if has_failed else CHANCE / len(self.names)):
                findings.append(FailedCheck(self._finding(name, count / m, real_share), Part(own)))
        return findings

    def _finding(self, name: str, share: float, real_share: float) -> Finding:
        shares = f"{percent(share)} of the samples, against {percent(real_share)} of the real ones"
        return Finding("constraint", (name,), f"The constraint {name!r} is broken in {shares}.", share, counted=True)


def _design_effects(deviations: Tensor, groups: Tensor) -> Tensor:
    """Returns the factor by which groups raise each share's variance, or 1 if no real row breaks the constraint."""
    groups = groups.unique(return_inverse=True)[1]
    by_group = deviations.new_zeros(int(groups.max()) + 1, deviations.shape[1]).index_add_(0, groups, deviations)
    measured = (by_group.square().sum(0) / deviations.square().sum(0)).nan_to_num(1.0).clamp(min=1)
    # When few groups break it, the measured factor is too low just where the share is too low. So its excess over
    # 1 is tripled, up to the factor for groups of identical rows.
    return (3 * measured - 2).clamp(max=len(groups) / effective_count(groups))


class FiniteExtraAxes(Constraints):
    """Each extra axis is finite on all real rows, and that is a constraint on the samples."""

    stored_name = "finite_extra_axes"

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        names, rows = list(held_out.reader.access.extra_axes), len(held_out.split.numbers)
        check = cls(names, columns_of(names), [0.0] * len(names), [rows] * len(names))
        return [Accumulator(lambda: check)] if names else []

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        assert points.block.extra is not None
        return ~points.block.extra.T[self.columns].isfinite()

    def _finding(self, name: str, share: float, real_share: float) -> Finding:
        return dataclasses.replace(undefined_in(name, share), counted=True)
