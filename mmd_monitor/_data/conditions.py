"""What each sample was asked to follow, in any form, as a row of numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.tensors import as_tensor, float64_device
from .cells import as_numbers, as_seconds, kind_of
from .fields import Key, beside_samples
from .form import Form
from .tables import Frame, Texts

_BITS = 16  # A text becomes so many signs, which keeps a few dozen categories apart.


def condition_in(batch: Any, key: Key, name: str, form: Form) -> Tensor:
    """Shaped (rows, c), in float64. The first real batch tells `form` what a condition is like."""
    found = beside_samples(batch, key, "condition", name)
    if isinstance(found, Tensor) or (isinstance(found, np.ndarray) and found.dtype.kind in "biuf"):
        values = as_tensor(f"the condition of {name}", found)
        values = values.reshape(len(values), -1).to(float64_device(values.device)).double()
    else:
        values = _encoded(_columns(found), form, name)
    form.condition_width = form.condition_width or values.shape[1]
    if values.shape[1] != form.condition_width:
        raise ValueError(
            f"a condition in {name} makes {values.shape[1]} numbers, but the first real one made "
            f"{form.condition_width}. Give all conditions one shape and type."
        )
    return values


def _columns(found: Frame | np.ndarray) -> dict[str, np.ndarray]:
    if isinstance(found, Frame):
        return {name: found.column(name) for name in sorted(found.names)}
    return {str(i): column for i, column in enumerate(found.reshape(len(found), -1).T)}


def _encoded(columns: dict[str, np.ndarray], form: Form, name: str) -> Tensor:
    form.condition_kinds = form.condition_kinds or list(map(kind_of, columns.values()))
    if len(columns) != len(form.condition_kinds):
        raise ValueError(f"a condition in {name} has other columns than the real ones. Give both the same.")
    parts = []
    for cells, kind in zip(columns.values(), form.condition_kinds, strict=True):
        if kind == "category":
            parts.append(Texts().codes(cells).astype(np.int64)[:, None] >> np.arange(_BITS) & 1)
        else:
            parts.append((as_seconds if kind == "time" else as_numbers)(cells)[:, None])
    return torch.from_numpy(np.concatenate(parts, 1, dtype=np.float64))
