"""The options that the monitor and the Lightning callback share, checked once."""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._common.checks import MIN_SAMPLES, check_integer, check_number, check_size, takes
from .._rules import Rule, describe
from .logs import Console, Function, Output
from .ranking import BestBy, check_best_by
from .tensorboard import TensorBoardLog, check_writer


@dataclass
class Options:
    rules: list[Rule | str]
    every: int
    num_samples: int
    batch_size: int
    warmup: int
    writer: Any
    tag: str
    seed: int
    images: bool
    precision: float | None
    log: Callable[..., object] | None
    best_by: BestBy = None

    def __post_init__(self) -> None:
        self.every = check_integer("every", self.every, 1)
        self.num_samples = check_size("num_samples", self.num_samples, MIN_SAMPLES)
        self.batch_size = check_integer("batch_size", self.batch_size, 1)
        self.warmup = check_integer("warmup", self.warmup, 0)
        self.seed = check_integer("seed", self.seed)
        check_writer(self.writer)
        check_best_by(self.best_by)
        if self.precision is not None:
            self.precision = check_number("precision", self.precision)
            if self.precision >= 1:
                raise ValueError(f"precision is a share of MMD², such as 0.15, but got {self.precision:g}.")
        if self.log is not None and not takes(self.log, 1, step=0):
            raise TypeError(f"log must be a function, called as log(scalars, step=step), but got {self.log!r}.")
        if not isinstance(self.tag, str) or not self.tag:
            raise ValueError(f"tag must be a name such as 'mmd', but got {self.tag!r}.")
        if self.images:
            importlib.import_module(".._compare.plots", __package__)  # Fails now if matplotlib is missing.

    def outputs(self) -> list[Output]:
        """Those that the options name."""
        outputs: list[Output] = [Console(self.tag)]
        outputs += [] if self.writer is None else [TensorBoardLog(self.writer, self.tag)]
        outputs += [] if self.log is None else [Function(self.log, self.tag)]
        return outputs

    def deciding(self) -> dict[str, Any]:
        """The options that the history and the stop depend on."""
        names = ("every", "num_samples", "batch_size", "warmup", "seed", "precision")
        return {"stop": [describe(rule) for rule in self.rules], **{name: getattr(self, name) for name in names}}


_SHARE = 0.1  # From here on, the monitor is worth tuning.
_LEAST_SECONDS, _LEAST_EVALUATIONS = 2.0, 2  # Less may be one hiccup, or a run too short for anyone to mind.


class TimeShare:
    """It counts from the end of the first evaluation, which pays for imports and caches."""

    def __init__(self, options: Options) -> None:
        self._options, self._spent, self._count = options, 0.0, 0
        self._since: float | None = None

    def add(self, started: float) -> str | None:
        """Takes an evaluation that has just ended, and returns advice if they take too long."""
        now, options = time.perf_counter(), self._options
        if self._since is None:
            self._since = now
            return None
        self._spent, self._count = self._spent + now - started, self._count + 1
        share = self._spent / max(now - self._since, 1e-9)
        if share <= _SHARE or self._spent < _LEAST_SECONDS or self._count < _LEAST_EVALUATIONS:
            return None
        remedies = [
            *["precision=0.15, which draws fewer samples while the answer is plain"] * (options.precision is None),
            f"a larger every than {options.every}",
            f"a smaller num_samples than {options.num_samples}, which raises the noise floor",
            *["images=False"] * bool(options.images),
        ]
        return (
            f"evaluations have taken {share:.0%} of the run's time, {self._spent / self._count:.2g} s each. "
            f"These would help: {'; '.join(remedies)}."
        )
