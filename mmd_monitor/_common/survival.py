"""Surviving what is not the user's bug: an interrupt in the middle of a clean-up, and a lack of memory."""

from __future__ import annotations

import gc
import logging
import re
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch

_Result = TypeVar("_Result")


class _OpenBlocks(threading.local):
    def __init__(self) -> None:
        self.blocks: list[Undo] = []  # The outermost comes first.


_open = _OpenBlocks()


class Undo:
    """A `with` block that undoes changes at its end, like `ExitStack`, even if Ctrl-C arrives in the middle of that.

    `KeyboardInterrupt` can be raised between any two instructions, so it can cut a clean-up short or skip it. A step
    is therefore forgotten only after it has run, and a block also finishes the blocks inside it. The caller must add
    each step before it makes the change, and a step must be safe to run twice.
    """

    def __init__(self) -> None:
        self._steps: list[tuple[Callable[..., object], tuple[Any, ...]]] = []

    def add(self, step: Callable[..., object], *arguments: Any) -> None:
        self._steps.append((step, arguments))

    def __enter__(self) -> Undo:
        _open.blocks.append(self)
        return self

    def __exit__(self, *_exception: object) -> None:
        self.finish()

    def finish(self) -> None:
        """Runs the steps that are left, the latest first. If one fails, the others still run."""
        blocks, failure = _open.blocks, None
        while self in blocks:
            steps = blocks[-1]._steps
            while steps:
                step, arguments = steps[-1]
                try:
                    step(*arguments)
                except Exception as error:
                    failure = failure or error
                steps.pop()
            blocks.pop()
        if failure is not None:
            raise failure


# Many allocators raise a plain RuntimeError: the CPU's, that of MPS, cuBLAS and cuDNN, and XLA's.
_NO_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|_ALLOC_FAILED|RESOURCE_EXHAUSTED")


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))


class BatchLimit:
    """Finds a batch size that fits in memory, and remembers it.

    Args:
        name: What runs out of memory, for the message.

    Attributes:
        most: The size that worked after a larger one had failed, or None if none has failed.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self.most: int | None = None

    def capped(self, size: int) -> int:
        """Returns `size`, or the remembered size if that is smaller."""
        return min(size, self.most or size)

    def run(self, work: Callable[[int], _Result], size: int) -> _Result:
        """Returns `work(size)`. If that runs out of memory, halves the size, down to 1, whose error is raised."""
        first = size = self.capped(size)
        while True:
            try:
                result = work(size)
                break
            except Exception as error:
                if size == 1 and first > 1 and not is_out_of_memory(error):
                    # Much good code fails on one sample, through BatchNorm or `squeeze()`. That is no bug.
                    raise MemoryError(f"a batch of one sample fails with {type(error).__name__}: {error}") from error
                if size <= 1 or not is_out_of_memory(error):
                    raise
            # The traceback holds the failed call's tensors until here. Young cycles are quick to collect, too.
            gc.collect(1)
            size //= 2
        if size < first:
            self.most = size
            message = "mmd-monitor: %s ran out of memory on %d samples at a time. From now on, batches have %d."
            logging.getLogger("mmd_monitor").warning(message, self._name, first, size)
        return result
