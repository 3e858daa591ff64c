"""What an output is, and what it is given."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple, Protocol

from .._checks import warn
from .._report import Report
from .._rules import ThresholdRule, rule_bound
from ..warnings import OutputWarning

if TYPE_CHECKING:
    import numpy as np

SUMMARY = "0_log10"  # The digit sorts these tags before those of the axes.


class Entry(NamedTuple):
    """One evaluation."""

    step: int
    report: Report
    threshold: ThresholdRule | None
    floor: Callable[[], float]  # It takes some work, which an output without scalars can spare.
    groups: Sequence[str]  # What each axis is for.
    picture: Callable[[], np.ndarray] | None

    def scalars(self, tag: str) -> dict[str, float]:
        values = {}
        for axis, estimate in self.report.axes.items():
            values[f"{tag}/{axis}/mmd2"] = estimate.mmd2
            values[f"{tag}/{axis}/lower"] = estimate.lower()
            values[f"{tag}/{axis}/upper"] = estimate.upper()
            values[f"{tag}/{axis}/std"] = estimate.std
        values[f"{tag}/upper"] = self.report.upper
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
        for group, estimate in zip(self.groups, self.report.axes.values(), strict=True):
            values[group] = max(values.get(group, 0.0), estimate.upper())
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


class Function(Output):
    """Calls `log(scalars, step=step)`."""

    def __init__(self, log: Callable[..., object], tag: str) -> None:
        self._log, self._tag, self._picky = log, tag, False

    def write(self, entry: Entry) -> None:
        with survivable("call log"):
            scalars = entry.scalars(self._tag)
            # MLflow refuses a whole call for one odd character in a name.
            plain = {re.sub(r"[^\w./ -]|\.(?=[./])|(?<=/)/", "_", name): value for name, value in scalars.items()}
            try:
                self._log(plain if self._picky else scalars, step=entry.step)
            except Exception:
                if self._picky or plain.keys() == scalars.keys():
                    raise
                self._log(plain, step=entry.step)
                self._picky = True


@contextmanager
def survivable(action: str) -> Iterator[None]:
    """Turns a failure into a warning: no log is worth a training run."""
    try:
        yield
    except Exception as error:
        warn(f"could not {action} ({type(error).__name__}: {error}). Training goes on.", OutputWarning)
