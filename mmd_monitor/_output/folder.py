"""Writing to a TensorBoard folder that the user's own writer may be using."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from .._common.modules import alive

_QUEUE = 1024  # It holds an evaluation's scalars, so that they are written without a change of thread for every ten.


class SharedFolder:
    """TensorBoard's Python loader never returns to an older file, so two writers would freeze one's curves.

    So this borrows any other writer that the process has open on the folder, and opens its own only without one.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self._own: Any = None
        self._borrowed: Any = None
        self._files: set[Path] = set()

    def writer(self, create: bool) -> Any:
        if not self._event_files() <= self._files:
            here = Path(self.path).resolve()
            others = [w for w in alive("SummaryWriter") if w is not self._own and _is_open(w)]
            self._borrowed = next((w for w in others if Path(folder_of(w)).resolve() == here), None)
            if self._borrowed is not None:
                self.close()
        if self._own is None and create and not _is_open(self._borrowed):
            from torch.utils.tensorboard import SummaryWriter

            self._own = SummaryWriter(self.path, max_queue=_QUEUE)
        self._files = self._event_files()
        return self._borrowed if self._own is None and _is_open(self._borrowed) else self._own

    def close(self) -> None:
        own, self._own = self._own, None
        if own is not None:
            own.close()

    def _event_files(self) -> set[Path]:
        return set(Path(self.path).glob("*tfevents*"))


def folder_of(writer: Any) -> str:
    return str(writer.get_logdir() if hasattr(writer, "get_logdir") else writer.logdir)


def _is_open(writer: Any) -> bool:
    return bool(getattr(writer, "all_writers", None))
