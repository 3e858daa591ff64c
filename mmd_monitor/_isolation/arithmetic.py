"""The library computes in full precision, whatever mode its caller is in."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_DEVICES = [name for name in ("cpu", "cuda", "mps", "xpu") if torch.amp.is_autocast_available(name)]
# From torch 2.9 on, each backend has a precision of its own.
_BACKENDS: list[Any] = []
if hasattr(torch.backends, "fp32_precision"):
    _BACKENDS = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
_thread = threading.local()  # Its `caller` is the mode that the open `full_precision` found, if it had to change it.


class _Mode(NamedTuple):
    autocast: tuple[str, ...]  # The devices on which it is on.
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
            backend.fp32_precision = "none"  # If it only followed torch's general setting, it should go on doing so.
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


@contextmanager
def _switched(mode: _Mode, caller: _Mode | None) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_Mode.current().apply)
        stack.callback(setattr, _thread, "caller", getattr(_thread, "caller", None))
        _thread.caller = caller
        mode.apply()
        yield


def full_precision(work: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes an entry point run without autocast, and without TF32 or bfloat16 in products of float32."""

    @functools.wraps(work)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        mode = _Mode.current()
        if not (mode.autocast or mode.reduced):
            return work(*arguments, **options)
        full = mode._replace(autocast=())
        if mode.reduced:
            full = _Mode((), mode.matmul and "highest", ("ieee",) * len(_BACKENDS))
        with _switched(full, caller=mode):
            return work(*arguments, **options)

    return guarded


@contextmanager
def callers_precision() -> Iterator[None]:
    """Steps out of `full_precision` for the user's sampler or data, which may need the mode that they chose."""
    caller = getattr(_thread, "caller", None)
    with ExitStack() as stack:
        if caller is not None:
            stack.enter_context(_switched(caller, caller=None))
        yield


def in_callers_precision(batches: Iterable[_Result]) -> Iterator[_Result]:
    """The same batches, each made in the caller's mode."""
    with callers_precision():
        source = iter(batches)
    while True:
        with callers_precision():
            try:
                batch = next(source)
            except StopIteration:
                return
        yield batch
