"""The options that the monitor and the Lightning callback share, checked once."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._common.checks import MIN_SAMPLES, check_integer, check_number, check_size, takes
from .._output.base import Console, Output
from .._output.function import Function
from .._output.tensorboard import TensorBoardLog, check_writer
from .._ranking import BestBy, check_best_by
from .._rules import Rule, describe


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
            importlib.import_module(".._output.plots", __package__)  # Fails now if matplotlib is missing.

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
