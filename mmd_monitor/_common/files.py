"""Writes a file whole or not at all."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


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


def write_whole(content: bytes | memoryview, path: Path) -> None:
    """Writes the file whole or not at all."""
    try:
        with replacing(path) as partial:
            partial.write_bytes(content)
    except OSError as error:
        if not is_disk_full(error):
            raise
        problem = f"the disk is full or a quota is reached ({error.strerror}), and {len(content):,} bytes are needed"
        remedy = "Any earlier file is unchanged. Free some space, or choose another folder"
        raise OSError(error.errno, f"{problem}. {remedy}", str(path)) from error


def check_file(path: Any) -> Path:
    """Refuses a path that cannot name a file, before any slow work is done for it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, such as 'report.html', but got {type(path).__name__}.")
    if (file := Path(path).expanduser()).is_dir():
        raise IsADirectoryError(f"{file} is a folder. Pass the name of a file, such as {str(file / 'report.html')!r}.")
    return file


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
