"""A Trainer's loggers as outputs. They are called directly, since `self.log` repeats a sparse value."""

from __future__ import annotations

from typing import Any

from .._output.base import Entry, Failures, Output
from .._output.tags import as_is, for_mlflow_logger
from .._output.tensorboard import TensorBoardLog
from ._trainer import Clock, tensorboard_prefix


class _Metrics(Output):
    def __init__(self, logger: Any, tag: str, clock: Clock) -> None:
        self._logger, self._tag, self._clock = logger, tag, clock
        self._failures = Failures()
        for_mlflow = any(kind.__name__ == "MLFlowLogger" for kind in type(logger).__mro__)
        self._spelling = for_mlflow_logger if for_mlflow else as_is

    def write(self, entry: Entry) -> None:
        with self._failures.survived(f"write to {type(self._logger).__name__}"):
            self._logger.log_metrics(entry.scalars(self._tag, self._spelling), step=self._clock())
            self._logger.save()


def outputs_of(trainer: Any, tag: str, clock: Clock) -> list[Output]:
    outputs: list[Output] = []
    for logger in trainer.loggers if trainer.is_global_zero else []:
        if (prefix := tensorboard_prefix(logger)) is None:
            outputs.append(_Metrics(logger, tag, clock))
            continue
        with Failures().survived("open the TensorBoardLogger"):
            outputs.append(TensorBoardLog(logger.experiment, prefix + tag, clock))
    return outputs
