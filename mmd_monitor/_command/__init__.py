"""The command `mmd-monitor`, for samples on disk. This module turns an error into a line that names its file."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._common.files import is_disk_full
from ..warnings import MonitorWarning

_PACKAGES = {"pandas": "pandas", "pyarrow": "pyarrow", "PIL": "pillow", "matplotlib": "matplotlib", "scipy": "scipy"}


class BadInput(Exception):
    """An error in the user's input. The message names the file and says how to fix it."""


def tell(text: str) -> None:
    with suppress(OSError):  # Standard error may be a closed pipe.
        print(f"mmd-monitor: {' '.join(text.split())}", file=sys.stderr, flush=True)


@contextmanager
def about(path: str) -> Iterator[None]:
    """Re-raises errors in the block as `BadInput` and prints the library's warnings, both prefixed with `path`."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MonitorWarning)
            yield
    except ImportError as error:
        missing = getattr(error.__cause__, "name", None) or error.name or ""
        if missing == "transformers":
            raise BadInput(f"{path}: {error}") from error
        package = _PACKAGES.get(missing.partition(".")[0], " ".join(_PACKAGES.values()))
        needed = "SciPy" if package == "scipy" else "mmd-monitor's 'cli' extra"
        raise BadInput(f"{path}: this needs {needed}. Run: pip install {package}") from error
    except ConnectionError as error:
        raise BadInput(f"{path}: {error}") from error
    except OSError as error:
        raise BadInput(f"{path}: {in_words(error)}") from error
    except (ValueError, TypeError, RuntimeError, MemoryError) as error:
        raise BadInput(
            f"{path}: {_with_flags(str(error)) or 'there is not enough memory. Pass fewer samples.'}"
        ) from error
    except Exception as error:  # A library that reads a damaged file may raise anything.
        raise BadInput(f"{path}: it could not be used ({type(error).__name__}: {error}). Check the file.") from error
    for warning in caught:
        if issubclass(warning.category, MonitorWarning):
            tell(f"{path}: {_with_flags(str(warning.message).removeprefix('mmd-monitor: '))}")


class Problems:
    """Tells the user of each bad input, and lets the command go on with the others."""

    def __init__(self) -> None:
        self.count = 0

    @contextmanager
    def survived(self, path: str) -> Iterator[None]:
        try:
            with about(path):
                yield
        except BadInput as problem:
            self.count += 1
            tell(str(problem))


def in_words(error: OSError) -> str:
    if is_disk_full(error):
        return f"the disk is full or a quota is reached ({os.strerror(error.errno or 0)}). Free some space."
    return f"{error.strerror or error}. Check the path and its permissions."


def _with_flags(text: str) -> str:
    """Rewrites a library message to name the command's flags instead of Python arguments."""
    text = re.sub(r"Generate batches of shape (\(.*?\)), or pass features=[^.]*", r"Save them in the shape \1", text)
    text = re.sub(r"(in the shape \(n, \d, (\d+), \2\))", r"\1, or as a folder of images with --size \2", text)
    text = re.sub(r"Pass features=Encoder\(.*?\)\)", "Save them in one of those ranges", text)
    text = re.sub(r", (and|or) pass [\w ]+ as (features=)?Encoder\(.*?\)\)?[^.]*", "", text)
    text = re.sub(r"\b(key|labels|groups|condition|kind|features)=(?=')", r"--\1 ", text)
    text = text.replace("Leave out features=", "Leave out --features")  # Elsewhere it may stand for a function.
    text = re.sub(r"\bwindow=(?=\d)", "--window ", text)
    return re.sub(r"\b(key|labels|groups|condition|kind|window|time)=", r"--\1", text)
