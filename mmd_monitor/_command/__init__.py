"""The command `mmd-monitor`, for samples on disk. This module turns an error into a line that names its file."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._common.checks import OptionError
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
        text = error.spelled("--{}") if isinstance(error, OptionError) else str(error)
        raise BadInput(f"{path}: {text or 'there is not enough memory. Pass fewer samples.'}") from error
    except Exception as error:  # A library that reads a damaged file may raise anything.
        raise BadInput(f"{path}: it could not be used ({type(error).__name__}: {error}). Check the file.") from error
    for warning in caught:
        if issubclass(warning.category, MonitorWarning):
            tell(f"{path}: {str(warning.message).removeprefix('mmd-monitor: ')}")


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
