"""What an output is, and what it is given."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple, Protocol

from .._common.checks import Once
from .._report import Report, groups_of
from .._rules import ThresholdRule, rule_bound
from ..warnings import OutputWarning
from .tags import ASPECTS, SUMMARY, Spelling, as_is, axis_tags

if TYPE_CHECKING:
    import numpy as np


class Entry(NamedTuple):
    """One evaluation."""

    step: int
    report: Report
    threshold: ThresholdRule | None
    floor: Callable[[], float]  # It takes some work, which an output without scalars can spare.
    picture: Callable[[], np.ndarray] | None

    def scalars(self, tag: str, spelling: Spelling = as_is) -> dict[str, float]:
        values, tag, tags = {}, spelling(tag), axis_tags(tuple(self.report.axes), spelling)
        for name, estimate in self.report.axes.items():
            axis = tags[name]
            values[f"{tag}/{axis}/mmd2"] = estimate.mmd2
            values[f"{tag}/{axis}/lower"] = estimate.lower()
            values[f"{tag}/{axis}/upper"] = estimate.upper()
            values[f"{tag}/{axis}/std"] = estimate.std
        values[f"{tag}/upper"], values[f"{tag}/score"] = self.report.upper, self.report.score
        values |= {f"{tag}/{ASPECTS}/{name}": value for name, value in self._aspects().items()}
        if self.report.critic is not None:
            values[f"{tag}/critic"] = self.report.critic.mmd2
        if (rule := self.threshold) is not None:
            values[f"{tag}/epsilon"] = rule.epsilon
            if rule.safe or rule.sigmas != 3:
                values[f"{tag}/rule_bound"] = rule_bound(rule, self.report)[0]
        if self.report.copied is not None:
            values[f"{tag}/copied"] = self.report.copied
        values[f"{tag}/floor"] = floor = self.floor()
        least = max(floor, 1e-6) / 10
        return values | {f"{tag}/{SUMMARY}/{k}": math.log10(max(v, least)) for k, v in self._summary(floor).items()}

    def _summary(self, floor: float) -> dict[str, float]:
        worst, rule = self.report.axes[self.report.worst], self.threshold
        values = {"bound": worst.upper(), "lower": worst.lower(), "floor": floor}
        if rule is not None:
            values.update(bound=rule_bound(rule, self.report)[0], epsilon=rule.epsilon)
        for axis, group in groups_of(self.report).items():
            values[group] = max(values.get(group, 0.0), self.report.axes[axis].upper())
        return {**values, "score": self.report.score, **self._aspects()}

    def _aspects(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for name, aspect in self.report.aspects.items():
            values |= {f"{name}_mmd2": aspect.mmd2, f"{name}_lower": aspect.lower(), f"{name}_upper": aspect.upper()}
        return values


class Output(Protocol):
    """Something on rank 0 that follows a run. A subclass overrides what concerns it, and raises nothing."""

    def write(self, entry: Entry) -> None:
        return None

    def say(self, topic: str, text: str, step: int) -> None:
        """Takes a line that is meant for a person, such as the reason for a stop."""
        return None

    def resume(self) -> None:
        """Called when stored state has been loaded."""
        return None

    def close(self) -> None:
        return None


class Console(Output):
    def __init__(self, tag: str) -> None:
        self._tag = tag

    def say(self, topic: str, text: str, step: int) -> None:
        # At this level Python shows the line even where logging has not been set up.
        logging.getLogger("mmd_monitor").warning("%s: %s", self._tag, text)


class Failures:
    """Turns failures into warnings, since no log is worth a training run. Each topic is raised once."""

    def __init__(self) -> None:
        self._once = Once()

    @contextmanager
    def survived(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.tell(action, f"could not {action} ({type(error).__name__}: {error}). Training goes on.")

    def tell(self, topic: str, message: str) -> None:
        self._once.warn(message, OutputWarning, topic)
