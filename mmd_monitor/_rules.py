"""The stopping rules, and the test for a plateau. They read only a report's public fields."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._common.checks import check_integer, check_number, takes
from ._estimate import Estimate
from ._report import Report, copy_penalty, messages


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
    """Stops when the score has not improved by more than sampling noise for a while.

    Each evaluation is compared with the last one that was a significant improvement, so slow, steady
    progress adds up. A clear trend since then counts as well. A plateau says that more training is unlikely
    to help, not that the samples are good.

    Args:
        patience: How many evaluations in a row may pass without such an improvement.
        sigmas: An improvement is significant if the score falls by this many standard errors of the difference.
    """

    patience: int = 10
    _: KW_ONLY
    sigmas: float = 2

    def __post_init__(self) -> None:
        _check_shared_options(self)

    def __call__(self, history: Sequence[Report]) -> str | None:
        if not history or (waited := evaluations_without_gain(self, history)) < self.patience:
            return None
        # Evaluations that stopped sampling early are noisy and could hide progress, so the later full ones must agree.
        start = max((i + 1 for i, report in enumerate(history) if report.planned_samples), default=0)
        if start and evaluations_without_gain(self, history[start:]) < self.patience:
            return None
        last = history[-1]
        return (
            f"plateau at step {last.step}: no improvement beyond sampling noise in the {waited} evaluations since "
            f"step {history[-1 - waited].step}; the worst axis, {last.worst}, has bound {last.upper:.4g}"
            f"{'. ' + messages(last.failed_checks) if last.failed_checks else ''}"
        )


def evaluations_without_gain(rule: PlateauRule, history: Sequence[Report]) -> int:
    def error(report: Report) -> float:
        """All evaluations share the real side, so its part of the error cancels in their difference."""
        worst = report.axes[report.worst]
        is_noisy = worst.std > 0 and math.isfinite(report.score)
        return report.score_std / report.score * math.sqrt(worst.generated_variance) / worst.std if is_noisy else 0.0

    return stalled_for(log_scores(history), list(map(error, history)), rule.sigmas)


def log_scores(history: Sequence[Report]) -> list[float]:
    """The curve on which progress is measured. Copies count against a score, and an infinite one is merely high."""
    return [math.log(min(report.score + copy_penalty(report), 1e3)) for report in history]


def stalled_for(
    curve: Sequence[float], errors: Sequence[float] = (), sigmas: float = 0, least: float = 0, smoothing: int = 1
) -> int:
    """Returns how many points of a curve have come since its last significant fall. This is the one test of a plateau.

    Each point is compared with the last significant fall and not with the point before it, so that slow and steady
    progress adds up. A clear trend since then counts as a fall too.

    Args:
        errors: The standard error of each point, if they are known. A fall must exceed `sigmas` errors, and `least`.
        smoothing: A point is the running median of this many, which ignores a lucky dip.
    """
    if len(curve) <= smoothing:
        return max(len(curve) - 1, 0)
    smooth, errors = np.median(sliding_window_view(curve, smoothing), 1).tolist(), errors or [0.0] * len(curve)
    record = 0
    for i, level in enumerate(smooth):
        if level < smooth[record] - max(least, sigmas * math.hypot(errors[i], errors[record])):
            record = i
    waited = len(smooth) - 1 - record if record else len(curve) - 1
    return 0 if _is_falling(np.array(curve), waited + 1, max(sigmas, 1), least / 2) else waited


def _is_falling(curve: np.ndarray, window: int, sigmas: float, least: float) -> bool:
    """Whether the window's second half is lower than every earlier stretch of that length, by more than the scatter.

    So a curve that only recovers from a spike does not count as falling.
    """
    if window < 5:  # Fewer points show no trend.
        return False
    half = window // 2
    means, scatter = np.convolve(curve, np.full(half, 1 / half), "valid"), np.diff(curve[-window:]).std() / math.sqrt(2)
    return bool(means[:-half].min() - means[-1] > max(least, sigmas * scatter * math.sqrt(2 / half), 1e-9))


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
