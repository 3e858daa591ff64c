"""Surviving what is not the user's bug: an interrupt in the middle of a clean-up, and a lack of memory."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any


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
