"""Stored state: its format version, its content, and how it is written to and read from a file.

State holds only tensors, dicts, lists, strings, numbers and None, so that `weights_only=True` loads it.
"""

from __future__ import annotations

import dataclasses
import numbers
import os
import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from .legacy import numpy_texts_allowed, upgraded

FORMAT = 4  # Raise this when a layout changes, and convert the older layout in `legacy.py`.


_Stored = TypeVar("_Stored", bound="Stored")


class Stored:
    """The base of a dataclass of tensors and plain values, which can therefore store itself and change device."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def among(cls: type[_Stored], state: Mapping[str, Any]) -> _Stored:
        """Builds an instance from `state`, ignoring entries that are not fields."""
        return cls(**{field.name: state[field.name] for field in dataclasses.fields(cls) if field.name in state})

    def to(self: _Stored, device: torch.device) -> _Stored:
        return type(self)(**self.state(device))

    def state(self, device: torch.device | str = "cpu") -> dict[str, Any]:
        def moved(value: Any) -> Any:
            if isinstance(value, Stored):
                return value.state(device)
            return value.to(device) if torch.is_tensor(value) else value

        return {field.name: moved(getattr(self, field.name)) for field in dataclasses.fields(self)}


def versioned(kind: str, **content: Any) -> dict[str, Any]:
    """Returns `content` in plain types, with its kind and format. All state passes through here, so it always loads."""
    return {"kind": f"mmd_monitor.{kind}", "format_version": FORMAT, **plain(content)}


def plain(value: Any) -> Any:
    """Converts `value` to built-in types. Subclasses, such as NumPy strings and enum members, would not load."""
    if value is None or isinstance(value, Tensor | OrderedDict):  # An ordered dict is a model's own state.
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    raise TypeError(f"stored state cannot hold a {type(value).__name__}, such as {value!r}.")


@contextmanager
def opened(kind: str, state: Any) -> Iterator[Mapping[str, Any]]:
    """Yields `state` in the current format, and turns a `KeyError` in the `with` block into a clear error."""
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
        yield upgraded(kind, state)
    except KeyError as error:
        raise ValueError(f"the {kind} state lacks the entry {error}. Load an intact copy.") from error


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [f"{name} was {saved[name]!r} and is {now!r}" for name, now in current.items() if saved[name] != now]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path to write to. That file replaces `path` once it is complete."""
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


def read_state(path: str | os.PathLike[str]) -> Any:
    """What `Reference.save` wrote, on the CPU."""
    with open(path, "rb") as file:
        try:
            return _load(file)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged, or Reference.save did not write it. Save it again.") from error


def _load(file: IO[bytes]) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        if not zipfile.is_zipfile(file):
            raise
    file.seek(0)
    with numpy_texts_allowed():
        return torch.load(file, map_location="cpu", weights_only=True)
