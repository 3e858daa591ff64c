"""Writing a file so that it is whole or absent, and reading one without running code from it."""

from __future__ import annotations

import _codecs
import os
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch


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
    with _numpy_texts_allowed():
        return torch.load(file, map_location="cpu", weights_only=True)


@contextmanager
def _numpy_texts_allowed() -> Iterator[None]:
    """Format 2 could hold NumPy texts. Stand-ins under NumPy's names read those as `str`, and can do nothing else."""

    class Dtype:
        def __init__(self, code: str, *_flags: object) -> None:
            if not code.startswith("U"):
                raise pickle.UnpicklingError(f"NumPy values of the type {code} are not stored.")

        def __setstate__(self, state: tuple[Any, ...]) -> None:
            self.encoding = "utf-32-be" if state[1] == ">" else "utf-32-le"

    def scalar_in(module: str) -> Any:
        return _named(lambda dtype, data=b"": data.decode(dtype.encoding, "surrogatepass"), module, "scalar")

    stand_ins = [_named(Dtype, "numpy", "dtype"), *map(scalar_in, ("numpy.core.multiarray", "numpy._core.multiarray"))]
    allowed = list(torch.serialization.get_safe_globals())
    torch.serialization.clear_safe_globals()
    torch.serialization.add_safe_globals([*stand_ins, _codecs.encode, bytes])
    try:
        yield
    finally:
        torch.serialization.clear_safe_globals()
        torch.serialization.add_safe_globals(allowed)


def _named(stand_in: Any, module: str, name: str) -> Any:
    stand_in.__module__, stand_in.__name__, stand_in.__qualname__ = module, name, name
    return stand_in
