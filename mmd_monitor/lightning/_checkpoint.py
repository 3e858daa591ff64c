"""The callback's files: the best checkpoint, and the state that a spawned process hands back."""

from __future__ import annotations

import io
import itertools
import multiprocessing
import os
import re
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from fsspec.core import url_to_fs

from .._common.checks import class_names, warn
from .._common.storage import commit
from .._monitor.logs import Failures
from .._monitor.peers import Peers
from ..warnings import OutputWarning


class BestCheckpoint:
    """Keeps the checkpoint of the best step, and an earlier best one while a resumable checkpoint refers to it."""

    def __init__(self, folder: str | os.PathLike[str] | None, tag: str) -> None:
        self.folder = None if folder is None else os.fspath(folder)
        if self.folder is not None and _is_local(self.folder):
            self.folder = os.path.abspath(os.path.expanduser(self.folder))
        self._stem = re.sub(r"[^\w.-]", "_", tag)
        self.taken: list[str] = []  # The files that were in the folder before this fit.
        self._failures = Failures()
        self.reset()

    def reset(self, path: str = "") -> None:
        self.path = self._saved = self._pinned = path
        self._files = {path} if path else set()

    def check(self, trainer: Any) -> list[str]:
        """Creates the folder and returns the file names in it. Warns if a resumed run's best checkpoint is missing."""
        if self.path and trainer.is_global_zero and not exists(self.path):
            warn(
                f"the best checkpoint so far, {self.path}, is gone. monitor.restore_best() still has its weights.",
                OutputWarning,
            )
            self.reset()
        if self.folder is None:
            return []
        try:
            if not _is_local(self.folder):
                files, folder = url_to_fs(self.folder)
                return (
                    [name.rpartition("/")[2] for name in files.ls(folder, detail=False)] if files.exists(folder) else []
                )
            Path(self.folder).mkdir(parents=True, exist_ok=True)
            return os.listdir(self.folder)
        except OSError as error:
            raise OSError(f"checkpoint_dir cannot be used: {error}. Pass a folder that you may write to.") from error

    def propose(self, step: int) -> None:
        """Chooses the next file's path before saving, so that the state in that file can refer to it."""
        if self.folder is not None:
            names = (f"{self._stem}-best-step={step}{f'-v{i}' if i else ''}.ckpt" for i in itertools.count())
            self.path = os.path.join(self.folder, next(name for name in names if name not in self.taken))

    @property
    def unsaved(self) -> bool:
        return self.path != self._saved

    def pin(self) -> None:
        """Records that another checkpoint refers to the current file. A run resumed from there will need the file."""
        self._pinned = self._saved

    def save(self, trainer: Any) -> None:
        """Writes the proposed file on all ranks together, and only then removes the one before it."""
        renames = _is_local(self.path)  # A remote store shows a file only once it is whole.
        target = f"{self.path}.partial" if renames else self.path

        def write() -> bool:
            with self._failures.survived(f"save the best checkpoint in {self.folder}"):
                try:
                    with _in_foreground(trainer.strategy):
                        trainer.save_checkpoint(target)
                except Exception:
                    trainer.strategy.barrier()  # The other ranks wait at the end of save_checkpoint.
                    raise
                if renames and trainer.is_global_zero:
                    commit(Path(target), Path(self.path))
                return True
            return False

        try:
            if all(Peers(True, trainer.lightning_module).all_gather(write)):
                self._saved = self.path
                self._files.add(self.path)
        finally:
            self.path = self._saved
            if renames and trainer.is_global_zero and os.path.isfile(target):
                os.remove(target)
        self.prune(trainer, keep_pinned=True)

    def prune(self, trainer: Any, keep_pinned: bool) -> None:
        for path in self._files - {self.path, self._pinned if keep_pinned else ""}:
            self._files.remove(path)
            resumed_from = trainer.ckpt_path and url_to_fs(os.fspath(trainer.ckpt_path))[1] == url_to_fs(path)[1]
            if os.path.dirname(path) == (self.folder or "").rstrip("/") and not resumed_from:
                with self._failures.survived(f"remove an earlier best checkpoint from {self.folder}"):
                    trainer.strategy.remove_checkpoint(path)


def exists(path: str) -> bool:
    files, inner = url_to_fs(path)
    return bool(path) and bool(files.exists(inner))


@contextmanager
def _in_foreground(strategy: Any) -> Iterator[None]:
    """Saves synchronously. A background writer would report a failure only after the previous file is deleted."""
    plugin = strategy.checkpoint_io
    if "AsyncCheckpointIO" not in class_names(plugin):
        yield
        return
    strategy.checkpoint_io = plugin.checkpoint_io
    try:
        yield
    finally:
        strategy.checkpoint_io = plugin


def _is_local(path: str) -> bool:
    return "://" not in path


class Handover:
    """Passes state to the main process in a file. Under `ddp_spawn`, Lightning discards the callback copies' state."""

    def __init__(self) -> None:
        self._home = os.getpid()
        self._path = Path(tempfile.gettempdir(), f"mmd-monitor-{uuid.uuid4().hex}.pt")
        weakref.finalize(self, self._path.unlink, missing_ok=True)

    @property
    def in_worker(self) -> bool:
        parent = multiprocessing.parent_process()
        return parent is not None and parent.pid == self._home

    def send(self, state: dict[str, Any]) -> None:
        with Failures().survived("hand the monitor's state to the main process"):
            content = io.BytesIO()
            torch.save(state, content)
            self._path.touch(mode=0o600)
            try:
                self._path.write_bytes(content.getbuffer())
            except OSError:
                self._path.unlink()
                raise

    def receive(self) -> dict[str, Any] | None:
        if os.getpid() != self._home or not self._path.exists():
            return None
        try:
            return dict(torch.load(self._path, weights_only=True))
        finally:
            self._path.unlink()
