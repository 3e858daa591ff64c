"""Finding the samples and the labels in a batch."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_callable
from .._mistakes import Mistakes
from .._tensors import as_tensor
from .samples import Transposed, as_samples, is_whole
from .tables import Frame, Texts

Key = str | int | Callable[[Any], Any] | None

_WHOLE = re.compile(r"0|[1-9][0-9]{0,6}")  # Such a text is the same label as its number.
_EXACT = 2**24  # float32 holds every integer up to here.
_BLOCK_VALUES = 2**20  # One-hot rows are read in parts, since each value takes eight bytes on the way.


def check_key(name: str, key: Any) -> None:
    if name == "labels" and not callable(key) and hasattr(key, "shape"):
        raise TypeError("labels says where a batch holds them. Pass (samples, labels) as the data, and labels=1.")
    if not isinstance(key, str | int):
        check_callable(name, key, f"{name}(batch), or the name of a field")


def samples_in(batch: Any, key: Key, name: str, mistakes: Mistakes, labelled: bool) -> Any:
    """A batch that is already one block of samples is taken whole."""
    if is_whole(batch) or (isinstance(batch, Transposed) and key is None):
        return batch
    if isinstance(batch, list | tuple) and batch and (key is None or isinstance(key, str)):
        if not hasattr(batch, "_fields") or key not in batch._fields:
            if len(batch) > 1 + labelled:
                mistakes.unnamed_field(batch, name)
            return samples_in(batch[0], key, name, mistakes, labelled)
    elif isinstance(batch, Mapping) and key is None and len(batch) == 1:
        (key,) = batch
    return _field(batch, key, "key", name) if key is not None or isinstance(batch, Mapping) else batch


def labels_in(batch: Any, key: Key, name: str, texts: Texts) -> Tensor:
    """One float32 code for each sample. An integer is its own code, and any other label has a negative one."""
    if (frame := Frame.of(batch)) is not None and not callable(key):
        if str(key) not in frame.names:
            raise ValueError(f"labels is {key!r}, but {name} has the columns {frame.names[:20]}. Name one of them.")
        found: Any = frame.column(str(key))
    elif is_whole(batch) and not callable(key):
        raise ValueError(
            f"labels is {key!r}, but a batch of {name} holds samples alone. Pass the labels with them, as a pair "
            "(samples, labels) or in a dict."
        )
    else:
        found = _field(batch, key, "labels", name)
    if isinstance(found, Transposed) or (isinstance(found, list | tuple) and torch.is_tensor(found[0])):
        found = as_samples(found, "labels") if isinstance(found, Transposed) else torch.stack(list(found))
    if not torch.is_tensor(found):
        found = np.asarray(found)
        if found.dtype.kind not in "biuf":
            cells = found.reshape(len(found)).tolist()
            codes = [
                int(c) % _EXACT
                if isinstance(c, int) or (isinstance(c, str) and _WHOLE.fullmatch(c))
                else -1 - t % _EXACT
                for c, t in zip(cells, texts.codes(cells), strict=True)
            ]
            return torch.tensor(codes, dtype=torch.float32, device="cpu")
    labels = as_tensor(f"the labels of {name}", found).reshape(len(found), -1)
    rows = max(_BLOCK_VALUES // labels.shape[1], 1)
    return torch.cat([_codes(part, name) for part in labels.split(rows)])


def _codes(labels: Tensor, name: str) -> Tensor:
    if labels.is_floating_point() and not (labels == labels.round()).all():
        raise ValueError(
            f"the labels of {name} are not whole numbers, texts or one-hot rows. Put a continuous condition into "
            "bins, or join it to the samples and pass thorough=True."
        )
    labels = labels.long()
    if labels.shape[1] == 1:
        return (labels[:, 0] % _EXACT).float()
    # A one-hot row gets its position. Any other row, such as one of several attributes, is a class of its own.
    mixed = (labels * (torch.arange(1, labels.shape[1] + 1, device=labels.device) ** 3 * 2654435761 % 16777213)).sum(1)
    one_hot = ((labels != 0).sum(1) == 1) & (labels.sum(1) == 1)
    return torch.where(one_hot, labels.argmax(1), -1 - mixed % _EXACT).float()


def label_names(codes: list[float], texts: Texts) -> list[str]:
    known = {-1 - code % _EXACT: text for code, text in reversed(texts.seen.items())}

    def name(code: int) -> str:
        if code < 0:
            return known.get(code, f"#{-code:x}")
        return str(code if code < _EXACT - 1000 else code - _EXACT)

    return [name(int(code)) for code in codes]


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
