"""The monitor that runs inside a Trainer, and logs to its loggers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import nn

from .._log import TensorBoardLog, scalars, survivable
from .._monitor import MMDMonitor
from .._options import Options
from .._reference import Reference
from .._report import Report
from ._trainer import logger_step, tensorboard_prefix


class TrainerMonitor(MMDMonitor):
    """Under a Trainer all ranks must stop together, so `share=False` only leaves the sampling to rank 0."""

    def __init__(
        self,
        trainer: Any,
        build: Callable[[], Reference],
        sampler: Callable[[int], Any] | None,
        model: nn.Module | None,
        options: Options,
        share: bool,
    ) -> None:
        self._trainer, self._shared = trainer, share
        self._set_up(build, sampler, model, options, sync=trainer is not None and trainer.world_size > 1)
        self._boards: dict[int, TensorBoardLog] = {}
        for logger in trainer.loggers if trainer is not None and self._peers.rank == 0 else []:
            if (prefix := tensorboard_prefix(logger)) is not None:
                with survivable("open the TensorBoardLogger"):
                    self._boards[id(logger)] = TensorBoardLog(logger.experiment, prefix + options.tag, self._threshold)

    def resume_loggers(self) -> None:
        for board in self._boards.values():
            board.resume()

    def announce_stop(self) -> None:
        if self._peers.rank == 0 and self.stop_reason:
            super()._announce(self.stop_reason)

    def _announce(self, reason: str) -> None:
        """Says nothing yet: the Trainer may not be allowed to stop."""

    def _warn_early(self) -> None:
        if self._trainer is not None:  # Without one, this is the record of a finished run.
            super()._warn_early()

    def _share(self) -> int:
        if self._shared:
            return super()._share()
        return self._options.num_samples if self._peers.rank == 0 else 0

    def _publish(self, report: Report) -> None:
        # `self.log` would repeat a sparse value at later steps, so the loggers are called directly.
        for logger in self._trainer.loggers if self._trainer is not None else []:
            with survivable(f"write to {type(logger).__name__}"):
                step = logger_step(self._trainer)
                if id(logger) in self._boards:
                    self._boards[id(logger)].write(report, step, self._picture(report))
                else:
                    logger.log_metrics(scalars(report, self._options.tag, self._threshold), step=step)
                    logger.save()
        super()._publish(report)
