"""The stopping rules, and helpers that track progress over a history. They read only a report's public fields."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from statistics import median
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from ._common.checks import check_integer, check_number, takes
from ._estimate import Estimate
from ._report import Report, messages

_Entry = TypeVar("_Entry")


class Rule(Protocol):
    """A function of the reports so far, oldest first, that returns a reason to stop, or None.

    A rule keeps no state of its own. All it needs is in the history, so it resumes with the monitor.
    """

    def __call__(self, history: Sequence[Report], /) -> str | None: ...


Stop = Literal["auto"] | Rule | Sequence[Rule | Literal["auto"]] | None


@dataclass(frozen=True)
class ThresholdRule:
    """Stops when the bound is under epsilon on every axis, unless a counted check fails, as it does for copies.

    Args:
        epsilon: The tolerance. See `Reference.noise_floor` and `Reference.epsilon_for_shift`.
        sigmas: The number of standard errors in the bound.
        patience: How many evaluations in a row must pass.
        safe: Whether the bound is `Estimate.safe_upper`, which rarely lies below the true MMD². With False, it is the
            paper's MMD² + sigmas · std, which is never higher, and often too low when MMD² is small.
    """

    epsilon: float
    _: KW_ONLY
    sigmas: float = 3
    patience: int = 1
    safe: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", check_number("epsilon", self.epsilon))
        object.__setattr__(self, "safe", bool(self.safe))
        _check_shared_options(self)

    def __call__(self, history: Sequence[Report]) -> str | None:
        recent = history[-self.patience :]
        if any(report.failed_checks for report in recent):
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
    """Returns the bound that the rule compares with ε, and the name of its axis."""
    bound = Estimate.safe_upper if rule.safe else Estimate.upper
    return max((bound(estimate, rule.sigmas), axis) for axis, estimate in report.axes.items())


@dataclass(frozen=True)
class PlateauRule:
    """Stops when the worst axis has not improved by more than sampling noise for a while.

    Each evaluation is compared with the last one that was a significant improvement, so slow, steady
    progress adds up. A clear trend since then counts as well. A plateau says that more training is unlikely
    to help, not that the samples are good.

    Args:
        patience: How many evaluations in a row may pass without such an improvement.
        sigmas: An improvement is significant if MMD² falls by this many standard errors of the difference.
    """

    patience: int = 10
    _: KW_ONLY
    sigmas: float = 2

    def __post_init__(self) -> None:
        _check_shared_options(self)

    def __call__(self, history: Sequence[Report]) -> str | None:
        return Plateau(self)(history)


class HistoryCache(Generic[_Entry]):
    """Computes one entry for each report of a run, once, so that a rule stays fast as the history grows.

    Args:
        compute: Makes a report's entry, and may use the entries of the reports before it.
    """

    def __init__(self, compute: Callable[[list[_Entry], Report], _Entry]) -> None:
        self._compute = compute
        self._reports: list[Report] = []
        self._entries: list[_Entry] = []

    def __call__(self, history: Sequence[Report]) -> list[_Entry]:
        """The entries of `history`, whose last reports may differ from those of the previous call."""
        known = min(len(self._reports), len(history))
        while known and self._reports[known - 1] is not history[known - 1]:
            known -= 1
        del self._reports[known:], self._entries[known:]
        for report in history[known:]:
            self._entries.append(self._compute(self._entries, report))
            self._reports.append(report)
        return self._entries


class Point(NamedTuple):
    """A value on a curve that should fall, and its sampling variance if that is known."""

    value: float
    variance: float = 0.0


class _CurveState(NamedTuple):
    point: Point | None = None  # None where the report has no value on this curve.
    record: Point | None = None  # The last significant improvement so far.
    record_index: int = 0  # The index of `record` in the history.


class StallDetector:
    """Follows one curve over a run, and knows when it last improved significantly.

    Each point is compared with the last significant improvement and not with the point before it, so that slow and
    steady progress adds up.

    Args:
        measure: A report's point on the curve, or None if it has none.
        improves: Whether a new point is significantly better than the record, which is the second argument.
        smoothing: The curve is the running median of this many points.
    """

    def __init__(
        self, measure: Callable[[Report], Point | None], improves: Callable[[Point, Point], bool], smoothing: int = 1
    ) -> None:
        self._measure, self._improves, self._smoothing = measure, improves, smoothing
        self._states = HistoryCache(self._next_state)

    def last_improvement(self, history: Sequence[Report]) -> int | None:
        """Returns the history index of the last significant improvement, or None if the curve has no point yet."""
        state = self._states(history)[-1]
        return None if state.record is None else state.record_index

    def points(self, history: Sequence[Report]) -> dict[int, Point]:
        """The points before smoothing, by their index in the history."""
        return {i: state.point for i, state in enumerate(self._states(history)) if state.point is not None}

    def _next_state(self, earlier: list[_CurveState], report: Report) -> _CurveState:
        last, point = earlier[-1] if earlier else _CurveState(), self._measure(report)
        if point is None:
            return last._replace(point=None)
        recent = earlier[max(len(earlier) - self._smoothing + 1, 0) :]
        smooth = point._replace(value=median([*(state.point.value for state in recent if state.point), point.value]))
        if len(earlier) < self._smoothing:  # The median's window is still filling, so this only sets the baseline.
            return _CurveState(point, smooth, 0)
        if last.record is None or self._improves(smooth, last.record):
            return _CurveState(point, smooth, len(earlier))
        return last._replace(point=point)


class Plateau:
    """Applies a `PlateauRule` to one run, with a cache so that each report is read only once."""

    def __init__(self, rule: PlateauRule) -> None:
        self._rule = rule
        self._all = StallDetector(_worst_axis, self._improves)
        self._latest_whole = StallDetector(_worst_axis, self._improves)

    def __call__(self, history: Sequence[Report]) -> str | None:
        patience = self._rule.patience
        since = self._stalled_since(self._all, history, patience)
        if since is None:
            return None
        # Evaluations that stopped sampling early are noisy and could hide progress, so the later full ones must agree.
        start = max((i + 1 for i, report in enumerate(history) if report.planned_samples), default=0)
        if start and self._stalled_since(self._latest_whole, history[start:], patience) is None:
            return None
        last = history[-1]
        return (
            f"plateau at step {last.step}: no improvement beyond sampling noise in the {len(history) - 1 - since} "
            f"evaluations since step {history[since].step}; the worst axis, {last.worst}, has bound {last.upper:.4g}"
            f"{'. ' + messages(last.failed_checks) if last.failed_checks else ''}"
        )

    def is_near(self, history: Sequence[Report]) -> bool:
        """Whether a plateau may be forming, which is when half of the rule's patience has passed."""
        return self._stalled_since(self._all, history, max(self._rule.patience // 2, 1)) is not None

    def _improves(self, new: Point, record: Point) -> bool:
        return new.value < record.value - self._rule.sigmas * math.sqrt(record.variance + new.variance)

    def _stalled_since(self, curve: StallDetector, history: Sequence[Report], patience: int) -> int | None:
        """The index of the last improvement, if that is `patience` evaluations old and no trend has followed it."""
        since = curve.last_improvement(history) if history else None
        if since is None or len(history) - 1 - since < patience:
            return None
        values, variances = zip(*list(curve.points(history).values())[since:], strict=True)
        return None if _steadily_falling(np.array(values), np.array(variances), self._rule.sigmas + 1) else since


def _worst_axis(report: Report) -> Point:
    """Returns the worst axis's MMD² and its generated-side variance.

    Two evaluations share the real sample, so its error cancels in their difference and is left out.
    """
    worst = report.axes[report.worst]
    return Point(worst.mmd2, worst.generated_variance)


def _steadily_falling(values: np.ndarray, noises: np.ndarray, sigmas: float) -> bool:
    """Whether a line fitted to `values` falls by more than their sampling variances or their scatter explain."""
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


def reason_of(rule: Rule, history: Sequence[Report]) -> str | None:
    if not (reason := rule(history)):
        return None
    # A rule may return True instead of a reason.
    return str(reason) if isinstance(reason, str) else f"{_name(rule)} fired at step {history[-1].step}"


def describe(rule: Rule | str) -> dict[str, Any]:
    """Returns the rule's name, and a built-in rule's options, for the stored state."""
    built_in = isinstance(rule, ThresholdRule | PlateauRule)
    return {"rule": _name(rule), **(dataclasses.asdict(rule) if built_in else {})}  # type: ignore[call-overload]


def _name(rule: Rule | str) -> str:
    return rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__)
