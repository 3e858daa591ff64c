"""Carrying a callback's state from a spawned rank 0 back to the process that called `fit`."""

from __future__ import annotations

import multiprocessing
import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

import torch

from .._output.base import Failures


class Handover:
    """Under `ddp_spawn`, Lightning trains copies of the callbacks and brings none of their state back."""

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
            self._path.touch(mode=0o600)
            torch.save(state, self._path)

    def receive(self) -> dict[str, Any] | None:
        if os.getpid() != self._home or not self._path.exists():
            return None
        try:
            return dict(torch.load(self._path, weights_only=True))
        finally:
            self._path.unlink()
