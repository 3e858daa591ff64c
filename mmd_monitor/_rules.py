"""When to stop."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ._common.checks import check_integer, check_number, takes
from ._estimate import Estimate, generated_variance
from ._report import Report, flaws, planned_size


class HistoryCache:
    """A few curves over a history, of which each call computes only the points that it has not seen.

    Args:
        point: Gives the curves' values at a report, from their values so far, shaped (curves, reports).
    """

    def __init__(self, point: Callable[[np.ndarray, Report], ArrayLike]) -> None:
        self._point = point
        self._seen: list[Report] = []
        self._curves = np.empty((0, 0))

    def __call__(self, history: Sequence[Report]) -> np.ndarray:
        """The curves, shaped (curves, reports). A history may end otherwise than the last one did."""
        known = min(len(self._seen), len(history))
        while known and self._seen[known - 1] is not history[known - 1]:
            known -= 1
        del self._seen[known:]
        for report in history[known:]:
            self._append(np.asarray(self._point(self._curves[:, : len(self._seen)], report)))
            self._seen.append(report)
        return self._curves[:, : len(history)]

    def _append(self, values: np.ndarray) -> None:
        count = len(self._seen)
        if not count:
            self._curves = np.empty((len(values), 1))
        elif count == self._curves.shape[1]:
            self._curves = np.concatenate([self._curves, np.empty_like(self._curves)], 1)
        self._curves[:, count] = values


class Rule(Protocol):
    """A function of the reports so far, oldest first, that returns a reason to stop, or None.

    A rule keeps no state of its own. All it needs is in the history, so it resumes with the monitor.
    """

    def __call__(self, history: Sequence[Report], /) -> str | None: ...


Stop = Literal["auto"] | Rule | Sequence[Rule | Literal["auto"]] | None


@dataclass(frozen=True)
class ThresholdRule:
    """Stops when MMD² + sigmas · std < epsilon on every axis, unless the samples are copies or have a counted fault.

    Args:
        epsilon: The tolerance. See `Reference.noise_floor` and `Reference.epsilon_for_shift`.
        sigmas: The width of the bound.
        patience: How many evaluations in a row must pass.
        safe: Whether to use `Estimate.safe_upper`, which is wider and rarely lies below the truth.
    """

    epsilon: float
    _: KW_ONLY
    sigmas: float = 3
    patience: int = 1
    safe: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", check_number("epsilon", self.epsilon))
        object.__setattr__(self, "safe", bool(self.safe))
        _check_shared_options(self)

    def __call__(self, history: Sequence[Report]) -> str | None:
        recent = history[-self.patience :]
        if any(map(flaws, recent)):
            return None
        if len(recent) < self.patience or not all(rule_bound(self, report)[0] < self.epsilon for report in recent):
            return None
        bound, axis = rule_bound(self, recent[-1])
        streak = f", {self.patience} evaluations in a row" if self.patience > 1 else ""
        return (
            f"converged at step {recent[-1].step}: the worst axis, {axis}, has "
            f"{'safe ' if self.safe else ''}bound {bound:.4g} < epsilon = {self.epsilon:g}{streak}"
        )


def rule_bound(rule: ThresholdRule, report: Report) -> tuple[float, str]:
    """The bound that the rule holds against ε, and the name of its axis."""
    bound = Estimate.safe_upper if rule.safe else Estimate.upper
    return max((bound(estimate, rule.sigmas), axis) for axis, estimate in report.axes.items())


@dataclass(frozen=True)
class PlateauRule:
    """Stops when the worst axis has not improved by more than sampling noise for a while.

    Each evaluation is compared with the last one that was a significant improvement, so slow, steady
    progress adds up. A plain trend since then counts as well. A plateau says that more training is unlikely
    to help, not that the samples are good.

    Args:
        patience: How many evaluations in a row may pass without such an improvement.
        sigmas: How many standard deviations of the difference MMD² must fall by.
    """

    patience: int = 10
    _: KW_ONLY
    sigmas: float = 2

    def __post_init__(self) -> None:
        _check_shared_options(self)

    def __call__(self, history: Sequence[Report]) -> str | None:
        return Plateau(self)(history)


class Plateau:
    """A `PlateauRule` that follows one run, and so looks at each report once."""

    def __init__(self, rule: PlateauRule) -> None:
        self._rule = rule
        self._all, self._latest_whole = HistoryCache(self._point), HistoryCache(self._point)

    def __call__(self, history: Sequence[Report]) -> str | None:
        if not history:
            return None
        # The noise of evaluations that were cut short could hide progress, so the latest whole ones must agree.
        whole_from = int(self._all(history)[-1, -1])
        if whole_from and not self._decision(self._latest_whole, history[whole_from:], self._rule.patience):
            return None
        return self._decision(self._all, history, self._rule.patience)

    def is_near(self, history: Sequence[Report]) -> bool:
        """Whether a plateau may be forming: half of the rule's patience has passed."""
        return self._decision(self._all, history, max(self._rule.patience // 2, 1)) is not None

    def _point(self, so_far: np.ndarray, report: Report) -> list[float]:
        """The worst MMD², its noise, the last significant improvement, and where the whole evaluations start."""
        worst, count = report.axes[report.worst], so_far.shape[1]
        # Two evaluations share the real sample, so its error cancels in their difference.
        noise, anchor, whole_from = generated_variance(worst), 0, 0
        if count:
            anchor, whole_from = map(int, so_far[2:, -1])
            level, its_noise = so_far[:2, anchor].tolist()
            if worst.mmd2 < level - self._rule.sigmas * math.sqrt(its_noise + noise):
                anchor = count
        return [worst.mmd2, noise, anchor, count + 1 if planned_size(report) else whole_from]

    def _decision(self, trail: HistoryCache, history: Sequence[Report], patience: int) -> str | None:
        if len(history) <= patience:
            return None
        values, noises, anchors, _ = trail(history)
        anchor, last = int(anchors[-1]), history[-1]
        waited = len(history) - 1 - anchor
        if waited < patience or _steadily_falling(values[anchor:], noises[anchor:], self._rule.sigmas + 1):
            return None
        return (
            f"plateau at step {last.step}: no improvement beyond sampling noise in the {waited} evaluations "
            f"since step {history[anchor].step}; the worst axis, {last.worst}, has bound {last.upper:.4g}"
            f"{''.join(f', and {flaw}' for flaw in flaws(last)[:2])}"
        )


def _steadily_falling(values: np.ndarray, noises: np.ndarray, sigmas: float) -> bool:
    """Whether a line through them falls by more than their noise or their scatter explains."""
    count = len(values)
    if count < 5 or not np.isfinite(values).all():
        return False
    time, values = np.arange(count) - (count - 1) / 2, values - values.mean()
    slope = time @ values / (time @ time)
    scatter = np.square(values - slope * time).sum() / (count - 2)
    return bool(-slope > sigmas * math.sqrt(max(scatter, noises.mean()) / (time @ time)))


def _check_shared_options(rule: ThresholdRule | PlateauRule) -> None:
    object.__setattr__(rule, "sigmas", check_number("sigmas", rule.sigmas, allow_zero=True))
    object.__setattr__(rule, "patience", check_integer("patience", rule.patience, 1))


def as_rules(epsilon: float | None, stop: Stop) -> list[Rule | str]:
    if epsilon is not None and stop is not None:
        raise ValueError(f"epsilon and stop were both given. Pass stop=[ThresholdRule({epsilon}), ...] alone.")
    if epsilon is not None:
        return [ThresholdRule(epsilon)]
    rules: list[Any] = [] if stop is None else list(stop) if isinstance(stop, list | tuple) else [stop]
    for rule in rules:
        if rule != "auto" and (isinstance(rule, type) or not takes(rule, 1)):
            raise TypeError(
                "stop takes 'auto', rules such as ThresholdRule(0.01) and PlateauRule(), or functions called as "
                f"rule(history), but got {rule!r}."
            )
    return rules


def first_reason(rules: Sequence[Rule], history: Sequence[Report]) -> str | None:
    for rule in rules:
        reason = rule(history)
        if reason:
            # A rule that answers True has still made its point.
            return str(reason) if isinstance(reason, str) else f"{_name(rule)} fired at step {history[-1].step}"
    return None


def describe(rule: Rule | str) -> dict[str, Any]:
    """What stored state records of a rule."""
    built_in = isinstance(rule, ThresholdRule | PlateauRule)
    return {"rule": _name(rule), **(dataclasses.asdict(rule) if built_in else {})}  # type: ignore[call-overload]


def _name(rule: Rule | str) -> str:
    return rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__)
