"""The names that axes get in a log, where each logger refuses or rewrites other characters."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable

Spelling = Callable[[str], str]

SUMMARY, ASPECTS = "0_log10", "0_aspects"  # The digit sorts these tags before those of the axes.
_OF_A_RUN = ("upper", "epsilon", "rule_bound", "copied", "floor", "score", "critic")
_OF_AN_AXIS = ("mmd2", "lower", "upper", "std")
_LONGEST = 200  # Bytes. MLflow takes 250 characters for a whole tag, and a file system 255 bytes for a name.


def as_is(name: str) -> str:
    """An event file takes any text that UTF-8 can hold."""
    return name.encode(errors="replace").decode()


def for_tensorboardx(name: str) -> str:
    return re.sub(r"[^-/\w.]", "_", name)


def for_mlflow(name: str) -> str:
    """MLflow refuses a whole call for one odd name. It may store a tag as a path, where a file cannot be a folder."""
    name = re.sub(r"[^\w./ -]|\.(?=[./]|$)", "_", name).encode()[:_LONGEST].decode(errors="ignore")
    first, *rest = (part if part.strip(".") else "_" for part in name.split("/"))
    return "/".join([first + "_" * (first in _OF_A_RUN), *(part + "_" * (part in _OF_AN_AXIS) for part in rest)])


def for_mlflow_logger(name: str) -> str:
    """Lightning's `MLFlowLogger` also drops every letter that is not ASCII. Those become their code points."""
    bare = "".join(sign for sign in unicodedata.normalize("NFKD", name) if not unicodedata.combining(sign))
    return for_mlflow("".join(f"u{ord(sign):04x}" if sign.isalnum() and not sign.isascii() else sign for sign in bare))


@functools.lru_cache(maxsize=8)
def axis_tags(axes: tuple[str, ...], spelling: Spelling) -> dict[str, str]:
    """A name of its own for each axis. One that needs no change keeps it, and others get a number if they must."""
    spelled = {axis: spelling(axis) for axis in axes}
    tags = {axis: name for axis, name in spelled.items() if name == axis != SUMMARY}
    taken = {SUMMARY, *tags}
    for axis, name in spelled.items():
        if axis not in tags:
            numbered = itertools.chain([name], (f"{name}_{i}" for i in itertools.count(2)))
            tags[axis] = next(itertools.filterfalse(taken.__contains__, numbered))
            taken.add(tags[axis])
    return tags
