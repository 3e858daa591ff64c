"""Ranking evaluations, to choose the best one."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import operator
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import torch

from .._common.checks import takes
from .._report import Report, copy_penalty, score_of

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
    return bound + copy_penalty(report)


def by_score(report: Report) -> float:
    """The score, plus the copy rate when that is at least 5%.

    An evaluation that stopped sampling early is penalised by one standard error, since luck may have lowered its score.
    """
    if report.planned_samples is None or not math.isfinite(report.score):
        return report.score + copy_penalty(report)
    return score_of(report._scored_aspects.values(), sigmas=1) + copy_penalty(report)


# What a function holds in a longer list, or behind more references than this, is data and no setting.
_MOST_ITEMS, _DEEPEST = 32, 7
_MEASURES = {"score": by_score, "bound": by_bound}


def check_best_by(best_by: Any) -> None:
    if isinstance(best_by, str) and best_by not in _MEASURES:
        raise ValueError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")
    if not (best_by is None or isinstance(best_by, str) or takes(best_by, 1)):
        raise TypeError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")


class FunctionRecord:
    """Tells whether `best_by` is the function that a stored run had.

    Only a changed function values the stored best report again. To do so always would be wrong for one that reads more
    than the report, such as the current validation loss. So the function's code is compared, and the plain values that
    it reads. A value that has changed during the run is no setting, and is left out.
    """

    def __init__(self, best_by: BestBy) -> None:
        self._function, self._varying = best_by, set[str]()
        self._first = dict(_outline(best_by))

    def state(self) -> dict[str, int | None]:
        now = dict(_outline(self._function))
        places = {**self._first, **now}
        self._varying |= {place for place in places if self._first.get(place) != now.get(place)}
        return {**places, **dict.fromkeys(sorted(self._varying))}

    def resume(self, stored: Mapping[str, int | None]) -> bool:
        """Returns whether the function is the same as in `stored`, which is a result of `state`."""
        self._varying |= {place for place, checksum in stored.items() if checksum is None}
        return all(stored.get(place) in (None, checksum) for place, checksum in self._first.items())


def _outline(value: Any, place: str = "", names: tuple[str, ...] = ()) -> Iterator[tuple[str, int]]:
    """Yields the place and a checksum of each piece of code and each plain value that a function holds.

    Args:
        names: The names that the function's code uses. An object's other attributes do not matter.
    """
    if type(value) in (torch.Tensor, np.ndarray) and math.prod(value.shape) <= _MOST_ITEMS:
        value = value.tolist()
    is_plain = value is None or isinstance(value, str | bytes | numbers.Number | operator.attrgetter)
    yield place, zlib.crc32((ascii(value) if is_plain else type(value).__name__).encode())
    if place.count("/") < _DEEPEST:
        parts, names = _parts_of(value, names, is_root=not place)
        for name, part in parts.items():
            yield from _outline(part, f"{place}/{name}", names)


def _parts_of(value: Any, names: tuple[str, ...], is_root: bool) -> tuple[Mapping[Any, Any], tuple[str, ...]]:
    """Returns what a value holds, and the names that matter within that."""
    if inspect.iscode(value):
        return {"code": value.co_code, "names": " ".join(value.co_names), **dict(enumerate(value.co_consts))}, names
    if inspect.isfunction(value):
        return _parts_of_function(value), _names_in(value)
    if inspect.ismethod(value):
        return {"method": value.__func__, "self": value.__self__}, _names_in(value)
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}, _names_in(value.func)
    if isinstance(value, list | tuple | dict) and len(value) <= _MOST_ITEMS:
        return value if isinstance(value, dict) else dict(enumerate(value)), names
    if not hasattr(value, "__dict__") or inspect.ismodule(value) or inspect.isclass(value):
        return {}, names
    call = inspect.getattr_static(value, "__call__", None) if is_root else None
    names += _names_in(call)
    return {"": call, **{name: part for name, part in vars(value).items() if name in names}}, names


def _parts_of_function(function: Any) -> dict[str, Any]:
    own = {"code": function.__code__, "defaults": function.__defaults__}
    try:
        variables = inspect.getclosurevars(function)
    except ValueError:  # It names a variable that has no value yet.
        return own
    return {**variables.globals, **variables.nonlocals, **(function.__kwdefaults__ or {}), "": own}


def _names_in(function: Any) -> tuple[str, ...]:
    return tuple(getattr(getattr(function, "__code__", None), "co_names", ()))


class Ranking:
    """Ranks reports by `best_by`. `epsilon` is the tolerance of the run's rule, or zero if there is none."""

    def __init__(self, best_by: str | Callable[[Report], float], epsilon: float) -> None:
        self.name = best_by if isinstance(best_by, str) else "best_by"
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
        aspects = short._scored_aspects.values()
        return score_of(aspects, 1) <= (1 + precision) * short.score or score_of(aspects, -1) > best_value

    def _is_faulted(self, report: Report) -> bool:
        return bool(report.failed_checks or critic_objects(report, self._epsilon))

    def _passes(self, report: Report) -> bool:
        return report.upper < self._epsilon and not self._is_faulted(report)
