"""Turns an error with a file into a one-line message that names the file."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..warnings import MonitorWarning

_PACKAGES = {"pandas": "pandas", "pyarrow": "pyarrow", "PIL": "pillow", "matplotlib": "matplotlib"}


class BadInput(Exception):
    """An error in the user's input. The message names the file and says how to fix it."""


def tell(text: str) -> None:
    print(f"mmd-monitor: {text}", file=sys.stderr, flush=True)


@contextmanager
def about(path: str) -> Iterator[None]:
    """Re-raises errors in the block as `BadInput` and prints the library's warnings, both prefixed with `path`."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MonitorWarning)
            yield
    except ImportError as error:
        missing = getattr(error.__cause__, "name", None) or error.name or ""
        package = _PACKAGES.get(missing.partition(".")[0], " ".join(_PACKAGES.values()))
        raise BadInput(f"{path}: this needs mmd-monitor's 'cli' extra. Run: pip install {package}") from error
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror or error}. Check the path and its permissions.") from error
    except (ValueError, TypeError, RuntimeError, MemoryError) as error:
        raise BadInput(
            f"{path}: {_with_flags(str(error)) or 'there is not enough memory. Pass fewer samples.'}"
        ) from error
    for warning in caught:
        if issubclass(warning.category, MonitorWarning):
            tell(f"{path}: {_with_flags(str(warning.message).removeprefix('mmd-monitor: '))}")


def _with_flags(text: str) -> str:
    """Rewrites a library message to name the command's flags instead of Python arguments."""
    text = re.sub(r"Generate batches of shape (\(.*?\)), or pass features=[^.]*", r"Save them in the shape \1", text)
    text = re.sub(r"(in the shape \(n, \d, (\d+), \2\))", r"\1, or as a folder of images with --size \2", text)
    text = re.sub(r"\b(key|labels|groups|condition|kind)=(?=')", r"--\1 ", text)
    return re.sub(r"\b(key|labels|groups|condition|kind)=", r"--\1", text)
