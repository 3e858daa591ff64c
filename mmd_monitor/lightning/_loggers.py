"""A Trainer's loggers as outputs. They are called directly, since `self.log` repeats a sparse value."""

from __future__ import annotations

from typing import Any

from .._output.base import Entry, Output, survivable
from .._output.tensorboard import TensorBoardLog
from ._trainer import logger_step, tensorboard_prefix


class _Metrics(Output):
    def __init__(self, trainer: Any, logger: Any, tag: str) -> None:
        self._trainer, self._logger, self._tag = trainer, logger, tag

    def write(self, entry: Entry) -> None:
        with survivable(f"write to {type(self._logger).__name__}"):
            self._logger.log_metrics(entry.scalars(self._tag), step=logger_step(self._trainer))
            self._logger.save()


def outputs_of(trainer: Any, tag: str) -> list[Output]:
    outputs: list[Output] = []
    for logger in trainer.loggers if trainer.is_global_zero else []:
        if (prefix := tensorboard_prefix(logger)) is None:
            outputs.append(_Metrics(trainer, logger, tag))
            continue
        with survivable("open the TensorBoardLogger"):
            outputs.append(TensorBoardLog(logger.experiment, prefix + tag, lambda: logger_step(trainer)))
    return outputs
