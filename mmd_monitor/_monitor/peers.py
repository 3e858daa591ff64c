"""The processes of a `torch.distributed` job, or a single process that stands in for them."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from .._common.isolation import is_out_of_memory

T = TypeVar("T")
_PATIENCE = 20.0  # Seconds before a waiting rank logs a hint. Ranks that start together meet much sooner.
_SETTLING = 0.02  # Seconds that `settle` sleeps: long enough for a few of Python's thread switches.


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


class _Failure(NamedTuple):
    rank: int
    message: str
    out_of_memory: bool


class Peers:
    """Collectives that every rank joins even if its own work failed, so that no rank hangs.

    They exchange pickled CPU values, which torch stages on the current CUDA device under NCCL.

    Args:
        shared: Whether all ranks draw samples, and not rank 0 alone.
    """

    def __init__(self, sync: bool, model: torch.nn.Module | None = None, shared: bool = True) -> None:
        self.size = world_size() if sync else 1
        self.rank = dist.get_rank() if self.size > 1 else 0
        self._sync, self._model, self._shared = sync, model, shared
        self.drawing = self.size if shared else 1  # How many ranks draw samples.
        xla = sys.modules.get("torch_xla.runtime") if sync else None
        if xla is not None and xla.world_size() > 1 and (self.size == 1 or dist.get_backend() == "xla"):
            raise RuntimeError(
                "XLA's ranks cannot exchange the monitor's values, so each would stop at another step. Make the "
                "monitor on one rank with sync=False, and broadcast what step() returns."
            )

    def check_unchanged(self) -> None:
        if self._sync and world_size() != self.size:
            raise RuntimeError("torch.distributed started after the monitor. Create it later, or pass sync=False.")

    def meet(self) -> None:
        """Runs the first collective. If only some ranks make a monitor, they log a hint and wait until the timeout."""
        advice = (
            "Every rank must make the monitor and call it alike. To use it on one rank alone, as under "
            "`if rank == 0`, pass sync=False."
        )
        line = f"mmd-monitor: rank {self.rank} is waiting for the other ranks to make their monitors. {advice}"
        reminder = threading.Timer(_PATIENCE, logging.getLogger("mmd_monitor").warning, [line])
        reminder.start()
        try:
            self.all_gather(lambda: None)
        except Exception as error:
            raise RuntimeError(f"the other ranks did not join the monitor ({error}). {advice}") from error
        finally:
            reminder.cancel()

    def settle(self) -> None:
        """Lets gloo's thread free the last collective's tensors, or older torch hangs when the group is destroyed."""
        if self.size > 1:
            time.sleep(_SETTLING)

    def share(self, total: int) -> int:
        """This rank's part of `total` samples."""
        return len(range(self.rank, total, self.size)) if self._shared else total * (self.rank == 0)

    def largest_share(self, total: int) -> int:
        """The largest part of `total` samples among the ranks that draw together with this one."""
        return -(-total // self.size) if self._shared else self.share(total)

    def all_gather(self, work: Callable[[], T]) -> list[T]:
        """Runs `work` on every rank, and returns all the results.

        If one rank fails, all raise. They also agree on `is_out_of_memory`, so that they all retry or all give up.
        """
        if self.size == 1:
            return [work()]
        try:
            result = work()
        except Exception as error:
            own = _Failure(self.rank, f"{type(error).__name__}: {error}", is_out_of_memory(error))
            _, failure = self._exchange(None, own)
            if failure is None or failure.out_of_memory == own.out_of_memory:
                raise
        else:
            results, failure = self._exchange(result, None)
            if failure is None:
                return results
        kind = MemoryError if failure.out_of_memory else RuntimeError
        raise kind(f"the MMD monitor failed on rank {failure.rank} with {failure.message}")

    def _exchange(self, result: Any, failure: _Failure | None) -> tuple[list[Any], _Failure | None]:
        """Returns all ranks' results and the worst failure. A lack of memory is the mildest one."""
        outcomes: list[Any] = [None] * self.size
        with self._device():
            dist.all_gather_object(outcomes, (result, failure))
        failures = [failure for _, failure in outcomes if failure is not None]
        return [result for result, _ in outcomes], min(failures, key=lambda each: each.out_of_memory, default=None)

    def run_on_rank_zero(self, work: Callable[[], T]) -> T:
        """Runs `work` on rank 0, and returns its result on every rank."""
        box: list[Any] = [None]
        self.all_gather(lambda: box.__setitem__(0, work()) if self.rank == 0 else None)
        if self.size > 1:
            with self._device():
                dist.broadcast_object_list(box, src=0)
        return box[0]

    def _device(self) -> AbstractContextManager[Any]:
        # NCCL needs each rank on a GPU of its own, also in a script that never calls set_device.
        weight = None if self._model is None else next(self._model.parameters(), None)
        return torch.cuda.device(weight.device) if weight is not None and weight.is_cuda else nullcontext()
