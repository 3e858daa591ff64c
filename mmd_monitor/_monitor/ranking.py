"""Ranking evaluations, to choose the best one."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import operator
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from .._common.checks import takes
from .._report import PLAINLY_COPIED, Report, score_of

BestBy = Literal["score", "bound"] | Callable[[Report], float] | None


def critic_objects(report: Report, epsilon: float) -> bool:
    """Whether the critic's MMD² is clearly above zero, and above `epsilon` by more than its standard error."""
    return report.critic is not None and report.critic.lower() > 0 and report.critic.lower(1) > epsilon


def by_bound(report: Report) -> float:
    """The upper bound, rescaled to `num_samples` if fewer were drawn, plus the copy rate when that is at least 5%."""
    bound, planned = report.upper, report.planned_samples
    if not math.isfinite(bound):
        return math.inf
    if planned is not None:
        bound = max(
            e.mmd2 + 3 * math.sqrt(max(e.std**2 - e.generated_variance * (1 - e.m / planned), 0.0))
            for e in report.axes.values()
        )
    return bound + _copy_penalty(report)


def by_score(report: Report) -> float:
    """The score, plus the copy rate when that is at least 5%.

    An evaluation that stopped sampling early is penalised by one standard error, since luck may have lowered its score.
    """
    if report.planned_samples is None or not math.isfinite(report.score):
        return report.score + _copy_penalty(report)
    return score_of(report.aspects.values(), sigmas=1) + _copy_penalty(report)


def _copy_penalty(report: Report) -> float:
    return report.copied if report.copied is not None and report.copied >= PLAINLY_COPIED else 0.0


_OUTLINED = 32  # A longer list or dict that a function holds is data, and no setting.
_MEASURES = {"score": by_score, "bound": by_bound}


def check_best_by(best_by: Any) -> None:
    if isinstance(best_by, str) and best_by not in _MEASURES:
        raise ValueError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")
    if not (best_by is None or isinstance(best_by, str) or takes(best_by, 1)):
        raise TypeError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")


def identity_of(best_by: BestBy) -> str:
    """Returns a text that stays the same from run to run, as long as the function does.

    A resumed run computes its stored values again only if this has changed. To do so always would be wrong for a
    function that reads more than the report, such as the current validation loss.
    """
    return f"best_by {zlib.crc32(ascii(_outline(best_by)).encode()):08x}"


def _outline(value: Any, depth: int = 6) -> Any:
    """Returns a function's code and the plain values that it holds, in a form that is the same in every process."""
    if value is None or isinstance(value, str | bytes | numbers.Number | np.ndarray | operator.attrgetter):
        return value
    parts: Any = ()
    if inspect.iscode(value):
        parts = value.co_code, value.co_names, *value.co_consts
    elif inspect.isfunction(value):
        with suppress(ValueError):  # The function names a variable that has no value yet.
            parts = value.__code__, value.__defaults__, value.__kwdefaults__
            parts += inspect.getclosurevars(value)[:2]
    elif inspect.ismethod(value):
        parts = value.__func__, value.__self__
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, list | tuple | dict) and len(value) <= _OUTLINED:
        parts = [value[key] for key in sorted(value, key=str)] if isinstance(value, dict) else value
    elif hasattr(value, "__dict__") and not (inspect.ismodule(value) or inspect.isclass(value)):
        parts = inspect.getattr_static(value, "__call__", None), {k: v for k, v in vars(value).items() if k[:1] != "_"}
    return [type(value).__name__, *(_outline(part, depth - 1) for part in (parts if depth else ()))]


class Ranking:
    """Ranks reports by `best_by`.

    Args:
        epsilon: The tolerance of the run's rule, or zero if there is none.
        identity: The result of `identity_of`, if `best_by` is a function.
    """

    def __init__(self, best_by: str | Callable[[Report], float], epsilon: float, identity: str = "") -> None:
        self.name = best_by if isinstance(best_by, str) else "best_by"
        self.identity = best_by if isinstance(best_by, str) else identity
        self._measure, self._epsilon = _MEASURES[best_by] if isinstance(best_by, str) else best_by, epsilon

    def value(self, report: Report) -> float:
        """Returns the value to rank by. Lower is better, and a report that can never be the best gets infinity."""
        if not math.isfinite(report.upper):
            return math.inf
        found = self._measure(report)
        try:
            return math.inf if math.isnan(found) else float(found)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"best_by returned {found!r}. Return one number, which is lower for better.") from None

    def prefers(self, new: Report, value: float, best: Report | None, best_value: float) -> bool:
        if best is None or value == math.inf:
            return value < math.inf
        if self.name not in _MEASURES:
            return value < best_value
        # Once the axes pass, reports differ on them only by noise, so the critic and the counted checks decide.
        if critic_objects(best, self._epsilon) or (critic_objects(new, self._epsilon) and best.critic is None):
            return new.critic is not None and (best.critic is None or new.critic.mmd2 < best.critic.mmd2)
        if self._passes(new) != self._passes(best) and any(map(self._is_faulted, (new, best))):
            return self._passes(new)
        return value < best_value

    def is_settled(self, short: Report, best_value: float, precision: float) -> bool:
        """Whether the partial evaluation `short` gives the score to within `precision`, or shows it is no new best."""
        if self.name != "score":
            return True
        aspects = short.aspects.values()
        return score_of(aspects, 1) <= (1 + precision) * short.score or score_of(aspects, -1) > best_value

    def _is_faulted(self, report: Report) -> bool:
        return bool(report.failed_checks or critic_objects(report, self._epsilon))

    def _passes(self, report: Report) -> bool:
        return report.upper < self._epsilon and not self._is_faulted(report)
