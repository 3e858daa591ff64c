"""Finding what the user's run holds but does not hand over."""

from __future__ import annotations

import gc
from typing import Any


def alive(class_name: str) -> list[Any]:
    """Every object of a class of this name. It is slow."""
    objects = gc.get_objects()
    kinds = {kind for kind in set(map(type, objects)) if any(base.__name__ == class_name for base in kind.__mro__)}
    return [found for found in objects if type(found) in kinds]
