"""Progress reports for long calls."""

from __future__ import annotations

import sys
from collections.abc import Callable

from ._checks import check_callable

Progress = Callable[[float], None]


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
