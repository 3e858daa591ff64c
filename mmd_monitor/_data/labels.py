"""Class labels in any form, as one code for each sample."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.tensors import as_tensor
from .fields import Key, beside_samples
from .tables import Texts

_WHOLE = re.compile(r"0|[1-9][0-9]{0,6}")  # Such a text is the same label as its number.
_EXACT = 2**24  # float32 holds every integer up to here.
_NEGATIVE = 1000  # The codes just under that stand for negative labels, such as −1 for "none".
_BLOCK_VALUES = 2**20  # One-hot rows are read in parts, since each value takes eight bytes on the way.


def labels_in(batch: Any, key: Key, name: str, texts: Texts) -> Tensor:
    """One float32 code for each sample. An integer is its own code, and any other label has a negative one."""
    found = beside_samples(batch, key, "labels", name)
    if isinstance(found, np.ndarray) and found.dtype.kind not in "biuf":
        return _text_codes([texts.decoded(cell) for cell in found.reshape(len(found)).tolist()], texts)
    labels = as_tensor(f"the labels of {name}", found).reshape(len(found), -1)
    rows = max(_BLOCK_VALUES // labels.shape[1], 1)
    return torch.cat([_number_codes(part, name) for part in labels.split(rows)])


def _text_codes(cells: list[Any], texts: Texts) -> Tensor:
    def code(cell: Any, checksum: float) -> float:
        whole = isinstance(cell, int) or (isinstance(cell, str) and _WHOLE.fullmatch(cell))
        return int(cell) % _EXACT if whole else -1 - checksum % _EXACT

    return torch.tensor(list(map(code, cells, texts.codes(cells))), dtype=torch.float32, device="cpu")


def _number_codes(labels: Tensor, name: str) -> Tensor:
    if labels.is_floating_point() and not (labels == labels.round()).all():
        raise ValueError(
            f"the labels of {name} are not whole numbers, texts or one-hot rows. If they are a condition of "
            "another kind, such as a number or an embedding, pass condition= in place of labels=."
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
        return str(code if code < _EXACT - _NEGATIVE else code - _EXACT)

    return [name(int(code)) for code in codes]
