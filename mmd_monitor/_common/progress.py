"""Shows the progress of slow work."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .checks import check_callable

Progress = Callable[[float], None]
# Seconds before the line appears (when a user starts to wonder), and between updates (slow enough to read).
_DELAY, _INTERVAL = 2.0, 0.2
_LOG_INTERVAL = 5.0  # Seconds between lines in a log file, where a line cannot be overwritten.
_in_logs = ContextVar("in_logs", default=False)


@contextmanager
def shown_in_logs() -> Iterator[None]:
    """Shows progress even if standard error is not a terminal. A command should do that, and a library should not."""
    token = _in_logs.set(True)
    try:
        yield
    finally:
        _in_logs.reset(token)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell. Both can overwrite a line."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def _is_first_rank() -> bool:
    import torch.distributed as dist  # The command's --help imports this module, and must not wait for torch.

    return not (dist.is_available() and dist.is_initialized() and dist.get_rank())


class ProgressLine:
    """A progress line on a terminal or in a notebook. It appears only if the work is slow, and is erased at the end."""

    def __init__(self, work: str, total: int = 0) -> None:
        self.total, self._work = total, work
        self.done, self._width, self._due = 0, 0, time.monotonic() + _DELAY

    def add(self, count: int) -> None:
        self.done += count
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _INTERVAL
            share = f"{min(self.done / self.total, 1):.0%}" if self.total else f"{self.done:,} samples"
            self._show(f"mmd-monitor: {self._work}, {share}")

    def set_share(self, share: float) -> None:
        """Sets how much of the work is done, from 0 to 1. It is for work that has no count of samples."""
        self.total = 100
        self.add(round(100 * share) - self.done)

    def __enter__(self) -> ProgressLine:
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._width:
            self._show("")

    def _show(self, line: str) -> None:
        try:
            if _is_watched() and _is_first_rank():
                print(f"\r{line:{self._width or 1}}", end="" if line else "\r", file=sys.stderr, flush=True)
                self._width = len(line)
            elif _in_logs.get():
                print(line, file=sys.stderr, flush=True)
                self._due = time.monotonic() + _LOG_INTERVAL
        except (AttributeError, OSError, ValueError):  # There is no standard error, or it has closed.
            self._width = 0


def as_progress(progress: bool | Progress) -> Progress:
    """Returns a function of the fraction done. True prints a percentage on standard error."""
    if callable(progress):
        return progress
    if not isinstance(progress, bool):
        check_callable("progress", progress, "progress(fraction_done), or True")
    shown = -1

    def show(fraction: float) -> None:
        nonlocal shown
        if progress and int(100 * fraction) > shown:
            shown = int(100 * fraction)
            print(f"\rmmd2: {shown:3d}%", end="\n" if shown == 100 else "", file=sys.stderr, flush=True)

    return show
