"""Shows the progress of slow work."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import torch.distributed as dist
from tqdm import tqdm

from .checks import check_callable

Progress = Callable[[float], None]
_DELAY = 2.0  # Seconds before the line appears, which is when a user starts to wonder.
_INTERVAL = 0.2  # Seconds between updates. A log, in which no line is overwritten, gets fewer.
_in_logs = ContextVar("in_logs", default=False)


@contextmanager
def shown_in_logs() -> Iterator[None]:
    """Shows progress even if standard error is not a terminal. A command should do that, and a library should not."""
    token = _in_logs.set(True)
    try:
        yield
    finally:
        _in_logs.reset(token)


class _Bar(tqdm):
    # tqdm would otherwise start a thread, and make a lock that fixes the start method of the user's processes.
    monitor_interval, _lock = 0, threading.RLock()


def progress_line(work: str, total: float = 0) -> tqdm:
    """A progress line on a terminal or in a notebook. It appears only if the work is slow, and is erased at the end."""
    is_watched = False
    with suppress(AttributeError, ValueError):  # There may be no standard error, or it may have closed.
        is_watched = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    is_first_rank = not (dist.is_available() and dist.is_initialized() and dist.get_rank())
    shape = "{desc}, {percentage:.0f}%" if total else "{desc}, {n:,} samples"
    options = {
        "delay": _DELAY,
        "mininterval": _INTERVAL * (1 if is_watched else 25),
        "disable": not (is_first_rank and (is_watched or _in_logs.get())),
    }
    return _Bar(desc=f"mmd-monitor: {work}", total=total or None, bar_format=shape, leave=False, **options)


def by_share(line: tqdm) -> Progress:
    """Lets work that reports the fraction done move a line whose total is 1."""
    return lambda share: line.update(share - line.n)


def as_progress(option: bool | Progress) -> Progress:
    """Returns a function of the fraction done. True prints a percentage on standard error."""
    if option is True:
        return by_share(_Bar(total=1, bar_format="mmd2: {percentage:3.0f}%"))
    check_callable("progress", option or None, "progress(fraction_done), or True")
    return option or (lambda share: None)
