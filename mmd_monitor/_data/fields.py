"""Finding the samples in a batch, and what it holds beside them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import check_callable
from .._mistakes import Mistakes
from .samples import Transposed, as_samples, is_whole
from .tables import Frame

Key = str | int | Sequence[str] | Callable[[Any], Any] | None


def check_key(name: str, key: Any) -> None:
    if name != "key" and not callable(key) and hasattr(key, "shape"):
        raise TypeError(f"{name} says where a batch holds that. Pass (samples, {name}) as the data, and {name}=1.")
    if not (isinstance(key, str | int) or (name in ("groups", "condition") and columns_named(key))):
        check_callable(name, key, f"{name}(batch), or the name of a field")


def columns_named(key: Any) -> list[str]:
    """The columns that `key` would name in a table."""
    keys = key if isinstance(key, list | tuple) else [key]
    return list(map(str, keys)) if all(isinstance(each, str | int) for each in keys) else []


def samples_in(batch: Any, key: Key, name: str, mistakes: Mistakes, beside: Sequence[Key]) -> Any:
    """A batch that is already one block of samples is taken whole. `beside` are the keys of its other parts."""
    if is_whole(batch) or (isinstance(batch, Transposed) and key is None):
        return batch
    if _starts_with_samples(batch, key):
        if len(batch) > 1 + len(beside):
            mistakes.unnamed_field(batch, name, {other % len(batch) for other in beside if isinstance(other, int)})
        return samples_in(batch[0], key, name, mistakes, beside)
    if key is not None:
        return _field(batch, key, "key", name)
    if isinstance(batch, Mapping):
        return _field(batch, next(iter(batch)) if len(batch) == 1 else None, "key", name)
    return batch


def as_table(batch: Any) -> Any:
    """A dict of several columns of single cells as a DataFrame, where pandas is at hand. Anything else as it is."""
    if not isinstance(batch, Mapping) or len(batch) < 2 or not all(map(_is_column, batch.values())):
        return batch
    try:
        import pandas
    except ImportError:
        return batch
    return pandas.DataFrame({name: cells.cpu() if torch.is_tensor(cells) else cells for name, cells in batch.items()})


def _is_column(cells: Any) -> bool:
    if isinstance(cells, list | tuple):
        return bool(cells) and all(
            np.isscalar(cell) or cell is None or hasattr(cell, "isoformat") for cell in cells[:8]
        )
    return getattr(cells, "ndim", None) == 1


def _starts_with_samples(batch: Any, key: Key) -> bool:
    """Whether it is a tuple or list in which `key` names no item."""
    if not isinstance(batch, list | tuple) or not batch:
        return False
    return key is None or (isinstance(key, str) and key not in getattr(batch, "_fields", ()))


def beside_samples(batch: Any, key: Key, option: str, name: str) -> Any:
    """What the batch holds for each sample at `key`, which is the value of `option`: a tensor, array or `Frame`."""
    found = key(batch) if callable(key) else _column_or_field(batch, key, option, name)
    if option == "condition" and (frame := Frame.of(found)) is not None:
        return frame
    if isinstance(found, Transposed):
        found = as_samples(found, option)
    elif isinstance(found, list | tuple) and torch.is_tensor(found[0]):
        found = torch.stack(list(found))
    return found if isinstance(found, Tensor) else np.asarray(found)


def _column_or_field(batch: Any, key: Key, option: str, name: str) -> Any:
    if (frame := Frame.of(batch)) is not None:
        if not all(column in frame for column in columns_named(key)):
            raise ValueError(f"{option} is {key!r}, but {name} has the columns {frame.names[:20]}. Name one of them.")
        return frame.column(str(key)) if isinstance(key, str | int) else frame.select(columns_named(key)).native
    if is_whole(batch):
        raise ValueError(
            f"{option} is {key!r}, but a batch of {name} holds samples alone. Pass the {option} with them, as a pair "
            f"(samples, {option}) or in a dict."
        )
    return _field(batch, key, option, name)


def _field(batch: Any, key: Key, option: str, name: str) -> Any:
    if callable(key):
        return key(batch)
    if isinstance(batch, Mapping):
        if isinstance(key, list) or key not in batch:
            raise ValueError(
                f"a batch of {name} is a dict with the keys {list(batch)}, and {option} is {key!r}. "
                f"Pass {option}= one of these, or a function of the batch."
            )
        return batch[key]
    if isinstance(batch, list | tuple) and isinstance(key, int):
        if not -len(batch) <= key < len(batch):
            raise ValueError(f"a batch of {name} has {len(batch)} items, but {option} is {key}. Lower it.")
        return batch[key]
    if isinstance(key, str) and hasattr(batch, key):
        return getattr(batch, key)
    raise TypeError(
        f"a batch of {name} is a {type(batch).__name__}, which has no field {key!r}. Pass {option}= a function of "
        "the batch, or give both sides one form."
    )
