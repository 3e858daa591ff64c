"""Keeps the library apart from the training run's precision and random numbers, even after Ctrl-C or an error."""

from __future__ import annotations

import functools
import gc
import hashlib
import logging
import random
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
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


_Arguments = ParamSpec("_Arguments")

_DEVICES = [name for name in ("cpu", "cuda", "mps", "xpu") if torch.amp.is_autocast_available(name)]
# From torch 2.9 on, each backend has a precision of its own.
_BACKENDS: list[Any] = []
if hasattr(torch.backends, "fp32_precision"):
    _BACKENDS = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
# `_thread.caller` is the caller's precision mode, if the active `full_precision` had to change it.
_thread = threading.local()


class _Mode(NamedTuple):
    autocast: tuple[str, ...]  # The devices on which autocast is on.
    matmul: str | None  # As `set_float32_matmul_precision` takes it. None if the backends' own settings contradict it.
    backends: tuple[str, ...]

    @classmethod
    def current(cls) -> _Mode:
        try:
            matmul = torch.get_float32_matmul_precision()
        except RuntimeError:
            matmul = None
        autocast = tuple(filter(torch.is_autocast_enabled, _DEVICES))
        return cls(autocast, matmul, tuple([backend.fp32_precision for backend in _BACKENDS]))

    @property
    def reduced(self) -> bool:
        return self.matmul not in ("highest", None) or "tf32" in self.backends or "bf16" in self.backends

    def apply(self) -> None:
        for device in _DEVICES:
            torch.set_autocast_enabled(device, device in self.autocast)
        if (self.matmul, self.backends) == _Mode.current()[1:]:
            return
        if self.matmul is not None:
            torch.set_float32_matmul_precision(self.matmul)
        for backend, precision in zip(_BACKENDS, self.backends, strict=True):
            _set_precision(backend, precision)


def _set_precision(backend: Any, precision: str) -> None:
    backend.fp32_precision = "none"  # A backend that inherited torch's general setting should keep doing so.
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


def _switch(mode: _Mode, caller: _Mode | None, undo: Undo) -> None:
    undo.add(_Mode.current().apply)
    undo.add(setattr, _thread, "caller", getattr(_thread, "caller", None))
    _thread.caller = caller
    mode.apply()


def full_precision(work: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes an entry point run without autocast, and without TF32 or bfloat16 in products of float32.

    It is also the outermost `Undo`, so it completes any clean-up that Ctrl-C has cut short.
    """

    @functools.wraps(work)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        mode, undo = _Mode.current(), Undo()
        try:
            with undo:
                if mode.reduced:
                    _switch(_Mode((), mode.matmul and "highest", ("ieee",) * len(_BACKENDS)), mode, undo)
                elif mode.autocast:
                    _switch(mode._replace(autocast=()), mode, undo)
                return work(*arguments, **options)
        finally:
            undo.finish()  # One interrupt cannot hit both this call and the one at the end of the block.

    return guarded


def with_exact_convolutions(work: Callable[[], _Result]) -> _Result:
    """Runs `work` without TF32 in convolutions and RNNs. Each has its own switch, and cuDNN's starts on."""
    cudnn: Any = torch.backends.cudnn
    mkldnn: Any = torch.backends.mkldnn
    with Undo() as undo:
        if not _BACKENDS:
            undo.add(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
            return work()
        # cuDNN's general switch comes first. One that only follows it must not be set, since that cannot be undone.
        for backend in (cudnn, cudnn.conv, cudnn.rnn, mkldnn.conv, mkldnn.rnn):
            if backend is cudnn or backend.fp32_precision in ("tf32", "bf16"):
                undo.add(_set_precision, backend, backend.fp32_precision)
                backend.fp32_precision = "ieee"
        try:
            return work()
        except RuntimeError as error:
            if "allow_tf32" not in str(error):
                raise
    return work()  # It reads the older switch, as `cudnn.flags()` does. torch refuses that while the two disagree.


@contextmanager
def callers_precision() -> Iterator[None]:
    """Restores the caller's precision inside `full_precision`, since the user's sampler or data may need it."""
    caller = getattr(_thread, "caller", None)
    with Undo() as undo:
        if caller is not None:
            _switch(caller, None, undo)
        yield


def in_callers_precision(batches: Iterable[_Result]) -> Iterator[_Result]:
    """Yields the batches, producing each one in the caller's precision mode."""
    with callers_precision():
        source = iter(batches)
    while True:
        with callers_precision():
            try:
                batch = next(source)
            except StopIteration:
                return
        yield batch


@contextmanager
def private_rng(*key: int | str) -> Iterator[None]:
    """Seeds the global torch, NumPy and Python generators from `key`, and puts them back on exit."""
    seed = int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:8], "big") >> 1
    with Undo() as undo:
        undo.add(random.setstate, random.getstate())
        undo.add(np.random.set_state, np.random.get_state(legacy=False))
        undo.add(torch.set_rng_state, torch.get_rng_state())
        random.seed(seed)
        np.random.seed(seed % 2**32)
        # torch.manual_seed would also queue a seed for accelerators that have not started yet.
        torch.default_generator.manual_seed(seed)
        for generator in torch.cuda.default_generators if torch.cuda.is_initialized() else ():
            # Seeding or restoring the generator would make cuDNN redraw an RNN's dropout state. A swap does not.
            undo.add(generator.graphsafe_set_state, generator.graphsafe_get_state())
            generator.graphsafe_set_state(generator.clone_state().manual_seed(seed))
        if torch.xpu.is_initialized():
            undo.add(torch.xpu.set_rng_state_all, torch.xpu.get_rng_state_all())
            torch.xpu.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            undo.add(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        yield
