"""Finding the samples and the labels in a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_callable
from .._mistakes import Mistakes
from .samples import Transposed, as_samples, is_whole
from .tables import Frame

Key = str | int | Callable[[Any], Any] | None


def check_key(name: str, key: Any) -> None:
    if name == "labels" and not callable(key) and hasattr(key, "shape"):
        raise TypeError("labels says where a batch holds them. Pass (samples, labels) as the data, and labels=1.")
    if not isinstance(key, str | int):
        check_callable(name, key, f"{name}(batch), or the name of a field")


def samples_in(batch: Any, key: Key, name: str, mistakes: Mistakes, labelled: bool) -> Any:
    """A batch that is already one block of samples is taken whole."""
    if is_whole(batch) or (isinstance(batch, Transposed) and key is None):
        return batch
    if _starts_with_samples(batch, key):
        if len(batch) > 1 + labelled:
            mistakes.unnamed_field(batch, name)
        return samples_in(batch[0], key, name, mistakes, labelled)
    if key is not None:
        return _field(batch, key, "key", name)
    if isinstance(batch, Mapping):
        return _field(batch, next(iter(batch)) if len(batch) == 1 else None, "key", name)
    return batch


def _starts_with_samples(batch: Any, key: Key) -> bool:
    """Whether it is a tuple or list in which `key` names no item."""
    if not isinstance(batch, list | tuple) or not batch:
        return False
    return key is None or (isinstance(key, str) and key not in getattr(batch, "_fields", ()))


def beside_samples(batch: Any, key: Key, option: str, name: str) -> Tensor | np.ndarray:
    """What the batch holds for each sample at `key`, which is the value of `option`."""
    found = key(batch) if callable(key) else _column_or_field(batch, key, option, name)
    if isinstance(found, Transposed):
        found = as_samples(found, option)
    elif isinstance(found, list | tuple) and torch.is_tensor(found[0]):
        found = torch.stack(list(found))
    return found if isinstance(found, Tensor) else np.asarray(found)


def _column_or_field(batch: Any, key: Key, option: str, name: str) -> Any:
    if (frame := Frame.of(batch)) is not None:
        if str(key) not in frame.names:
            raise ValueError(f"{option} is {key!r}, but {name} has the columns {frame.names[:20]}. Name one of them.")
        return frame.column(str(key))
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
        if key not in batch:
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
