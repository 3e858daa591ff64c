"""Stored state: its version, and writing it safely.

State holds only tensors, dicts, lists, strings, numbers and None, so that `weights_only=True` loads it.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch

FORMAT = 2  # Raise this when a layout changes, and convert the older layout in `_upgraded`.


_Stored = TypeVar("_Stored", bound="Stored")


@dataclasses.dataclass
class Stored:
    """A dataclass of tensors and plain values, which can therefore store itself and change device."""

    def to(self: _Stored, device: torch.device) -> _Stored:
        return type(self)(**self.state(device))

    def state(self, device: torch.device | str = "cpu") -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value.to(device) if torch.is_tensor(value) else value for name, value in values.items()}


def stamped(kind: str, **content: Any) -> dict[str, Any]:
    return {"kind": f"mmd_monitor.{kind}", "format_version": FORMAT, **content}


@contextmanager
def opened(kind: str, state: Any) -> Iterator[Mapping[str, Any]]:
    """Yields `state` in the current format, and turns an entry that is missing in the body into a clear error."""
    found = state.get("kind") if isinstance(state, Mapping) else None
    if found != f"mmd_monitor.{kind}":
        what = f"state of {found}" if found else f"a {type(state).__name__} of something else"
        raise ValueError(f"expected state saved by {kind}, but got {what}. Pass what {kind} saved.")
    version = state.get("format_version")
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"the state has format {version}, which is newer than this release's format {FORMAT}. "
            "Upgrade mmd-monitor to load it."
        )
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"the state has the unknown format {version!r}. Load an intact copy.")
    try:
        yield _upgraded(kind, state) if version == 1 else state
    except KeyError as error:
        raise ValueError(f"the {kind} state lacks the entry {error}. Load an intact copy.") from error


def _upgraded(kind: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """From format 1 to format 2. State that is nested in it has a stamp of its own."""
    if kind == "Reference":
        k = state["basis"].shape[1]
        family = {name: state[name] for name in ("mean", "basis", "slices")}
        family.update(kind="principal", components=k, ranks=[k] * state["residual"], scaled=False)
        axes = {"families": [family], "space": None, "copies": None}
        profile = {name: state[name] for name in ("shape", "input_dtype")}
        return {
            **state,
            "axes": axes,
            "weights": [1.0] * len(state["bandwidths"]),
            "profile": profile,
            "has_labels": False,
        }
    if kind == "MMDMonitor":
        return {**state, "settings": {**state["settings"], "precision": None}, "said": []}
    return dict(state)


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [f"{name} was {saved[name]!r} and is {now!r}" for name, now in current.items() if saved[name] != now]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which replaces `path` once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        commit(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def commit(partial: Path, path: Path) -> None:
    """Renames a finished file, or a sharded checkpoint's folder, into place."""
    if partial.is_file():
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
    partial.replace(path)
