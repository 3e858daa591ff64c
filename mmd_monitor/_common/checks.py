"""What the library tells its user: errors for bad options, and warnings."""

import inspect
import math
import numbers
import string
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..warnings import MonitorWarning

MIN_SAMPLES = 4  # The variance averages over four distinct points of each sample.
# Each limit is far above real use. A larger value is a mistake that would otherwise hang or run out of memory.
LIMITS = {
    "components": 1_000_000,
    "slices": 10_000,
    "num_samples": 100_000_000,
    "num_features": 100_000,
    "columns": 200_000,
    "generated": 1_000_000,  # Samples from an iterable that has no length.
    "projections": 2**28,  # The values of those samples on all axes: 1 or 2 GB.
}


class OptionError(ValueError):
    """Bad input whose remedy names options. It carries them as data, so that the command can write them as flags.

    Args:
        remedy: A template in which each field is the name of an option, as in "Pass {window}.".
    """

    def __init__(self, problem: str, remedy: str = "") -> None:
        self.problem, self.remedy = problem, remedy
        super().__init__(self.spelled("{}="))

    def spelled(self, form: str) -> str:
        options = {name: form.format(name) for _, name, _, _ in string.Formatter().parse(self.remedy) if name}
        return f"{self.problem} {self.remedy.format_map(options)}".strip()


def check_integer(name: str, value: Any, minimum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}.")
    return int(value)


def check_size(name: str, value: Any, minimum: int) -> int:
    """Checks an integer option against `minimum` and its entry in `LIMITS`, and returns it."""
    size = check_integer(name, value, minimum)
    if size > LIMITS[name]:
        raise ValueError(f"{name} is {size:,}, but its limit is {LIMITS[name]:,}. Pass a smaller one.")
    return size


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        kind = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, but got {value!r}.")
    return number


def check_flag(name: str, value: Any) -> bool | None:
    if isinstance(value, str) or value not in (None, True, False):
        raise TypeError(f"{name} must be True, False or None, but got {value!r}.")
    return None if value is None else bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def check_callable(name: str, value: Any, usage: str, arguments: int = 1) -> None:
    if value is not None and not takes(value, arguments):
        found = f"one of {inspect.signature(value)}" if callable(value) else type(value).__name__
        raise TypeError(f"{name} must be a function, called as {usage}, but got {found}.")


def takes(function: Any, arguments: int, **named: Any) -> bool:
    """Whether `function` can be called with this many positional arguments."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(arguments), **named)
    except TypeError:
        return False
    except ValueError:  # A built-in function may have no signature.
        pass
    return True


def class_names(value: Any) -> set[str]:
    """The names of the value's class and its bases, which identify an optional package's class without an import."""
    return {kind.__name__ for kind in type(value).__mro__}


def check_bandwidth(value: Any) -> float | None:
    """Returns the bandwidth as a number, or None for "median"."""
    if isinstance(value, str):
        if value != "median":
            raise ValueError(f"bandwidth must be 'median' or a positive number, but got {value!r}.")
        return None
    return check_number("bandwidth", value)


def check_count(name: str, count: int) -> None:
    if count < MIN_SAMPLES:
        raise ValueError(
            f"{name} has {count} samples, but the variance needs at least {MIN_SAMPLES}. "
            "Pass more, with the samples along the first dimension."
        )


def warn(message: str, kind: type[MonitorWarning] = MonitorWarning) -> None:
    """Warns at the nearest line of code outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("mmd_monitor.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"mmd-monitor: {message}", kind, stacklevel=level)


class WarnOnce:
    """Warns once for each cause. Python forgets which warnings it has shown whenever a library changes the filters."""

    def __init__(self) -> None:
        self._told: set[tuple[type, Hashable]] = set()

    def forget(self) -> None:
        self._told.clear()

    def warn(self, message: str, kind: type[MonitorWarning] = MonitorWarning, cause: Hashable = None) -> None:
        """The message stands for the cause. If it holds figures that vary, pass a `cause` that does not."""
        key = (kind, message if cause is None else cause)
        if key not in self._told:
            self._told.add(key)
            warn(message, kind)


def listed(names: Iterable[str], most: int = 8) -> str:
    """Up to `most` names and the verb that follows them, as in "'a', 'b' are"."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"{', '.join(names[:most])}{more} {'is' if len(names) == 1 else 'are'}"


def joined_by(word: str, items: Sequence[str]) -> str:
    """Writes a list such as "a, b and c"."""
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


@contextmanager
def errors_prefixed(prefix: str) -> Iterator[None]:
    """Says in the library's errors about bad input which input they are about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError, OptionError):  # The user's own code has raised it.
            raise
        raise type(error)(f"{prefix}: {error}") from error
