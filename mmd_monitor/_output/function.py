"""Logging through the user's `log`, which may lead to a library that drops what it dislikes without raising."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from .base import Entry, Failures, Output
from .tags import Spelling, as_is, for_mlflow, for_mlflow_logger

_DEPTH = 4  # It reaches from a lambda through `self.accelerator` and its trackers to the library.
_TRACKERS = {"WandBTracker": "wandb", "MLflowTracker": "mlflow", "MLFlowLogger": "MLFlowLogger"}


class Function(Output):
    """Calls `log(scalars, step=step)`."""

    def __init__(self, log: Callable[..., object], tag: str) -> None:
        self._log, self._tag, self._failures = log, tag, Failures()
        self._spelling: Spelling = as_is
        self._wandb_step = -1  # The last one that was used in place of the monitor's.

    def write(self, entry: Entry) -> None:
        with self._failures.survived("call log"):
            libraries = set(_libraries(self._log, _DEPTH))
            if "MLFlowLogger" in libraries:
                self._spelling = for_mlflow_logger
            elif "mlflow" in libraries:
                self._spelling = for_mlflow
            ahead = _wandb_step() if "wandb" in libraries else None
            if ahead is None or entry.step >= max(ahead, self._wandb_step + 1):
                self._call(entry, entry.step, {})
            elif _passes_the_step_on(self._log):
                self._wandb_step = max(ahead, self._wandb_step + 1)
                self._call(entry, self._wandb_step, {f"{self._tag}/step": entry.step})
            else:
                self._call(entry, entry.step, {})
                if _wandb_step() == ahead:
                    self._failures.tell(
                        "wandb",
                        f"wandb is at step {ahead}, and drops what log gives it for step {entry.step}. Pass "
                        "log=wandb.log itself, which then logs at wandb's step, or leave commit=True out.",
                    )

    def _call(self, entry: Entry, step: int, more: dict[str, float]) -> None:
        scalars = entry.scalars(self._tag, self._spelling)
        try:
            self._log(scalars | more, step=step)
        except Exception:
            plain = entry.scalars(self._tag, for_mlflow)
            if self._spelling is not as_is or plain.keys() == scalars.keys():
                raise
            self._log(plain | more, step=step)  # It may be the names that were refused.
            self._spelling = for_mlflow


def _wandb_step() -> int | None:
    """The earliest step that wandb still takes, if it has a run that counts steps."""
    with suppress(Exception):
        return int(sys.modules["wandb"].run.step)
    return None


def _passes_the_step_on(log: Any) -> bool:
    """Whether `log` is a library's own. The user's function may use the step in any way."""
    while isinstance(log, functools.partial):
        log = log.func
    return _package(log) in ("wandb", "accelerate")


def _package(value: Any) -> str:
    name = (
        value.__name__ if inspect.ismodule(value) else (value if inspect.isroutine(value) else type(value)).__module__
    )
    return (name or "").partition(".")[0]


def _libraries(value: Any, depth: int, names: tuple[str, ...] = ()) -> Iterator[str]:
    """The packages and trackers that a function refers to. `names` are the attributes that its code mentions."""
    yield _TRACKERS.get(type(value).__name__, _package(value))
    if not depth or inspect.ismodule(value) or _package(value) in ("wandb", "mlflow"):
        return
    if isinstance(value, functools.partial):
        yield from _libraries(value.func, depth)
    function = value if inspect.isroutine(value) else getattr(type(value), "__call__", None)  # noqa: B004
    if code := getattr(function, "__code__", None):
        names = (*names, *code.co_names)
    for part in _parts(value, names):
        yield from _libraries(part, depth - 1, names)


def _parts(value: Any, names: tuple[str, ...]) -> list[Any]:
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if inspect.isfunction(value):
        # A name that is neither a variable nor a global may be a module that the function imports.
        found = [value.__globals__.get(name, sys.modules.get(name)) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # The variable is not set yet.
                found.append(cell.cell_contents)
        return [part for part in found if part is not None]
    held = getattr(value, "__dict__", {})
    # accelerate and Fabric pass each call on to these.
    several = [part for name in ("trackers", "_loggers") if isinstance(held.get(name), list) for part in held[name]]
    return [*several, *(held[name] for name in names if name in held)]
