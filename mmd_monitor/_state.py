"""Stored state: its version, and writing it safely.

State holds only tensors, dicts, lists, strings, numbers and None, so that `weights_only=True` loads it.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ._estimate import Estimate
from ._report import Report

# Raise this when a layout changes, and convert the older layouts in `opened`.
FORMAT = 1

# Stored name → attribute.
_ESTIMATE_FIELDS = {
    name.lstrip("_"): name
    for name in ("mmd2", "first_order", "second_order", "n", "m", "bandwidth", "_tau_x", "_tau_y")
}


def stamped(kind: str, **content: Any) -> dict[str, Any]:
    return {"kind": f"mmd_monitor.{kind}", "format_version": FORMAT, **content}


@contextmanager
def opened(kind: str, state: Any) -> Iterator[None]:
    """Checks the stamp of `state`, and turns an entry that is missing in the body into a clear error."""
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
    if version != FORMAT:
        raise ValueError(f"the state has the unknown format {version!r}. Load an intact copy.")
    try:
        yield
    except KeyError as error:
        raise ValueError(f"the {kind} state lacks the entry {error}. Load an intact copy.") from error


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [f"{name} was {saved[name]!r} and is {now!r}" for name, now in current.items() if saved[name] != now]


def pack_report(report: Report) -> dict[str, Any]:
    axes = {
        axis: {stored: getattr(estimate, name) for stored, name in _ESTIMATE_FIELDS.items()}
        for axis, estimate in report.axes.items()
    }
    return {"step": report.step, "axes": axes}


def unpack_report(state: Mapping[str, Any]) -> Report:
    axes = {
        axis: Estimate(**{name: fields[stored] for stored, name in _ESTIMATE_FIELDS.items()})
        for axis, fields in state["axes"].items()
    }
    return Report(axes, state["step"])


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
