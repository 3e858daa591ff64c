"""The subject of each real row, in any form, as one code."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.tensors import scrambled
from .fields import Key, beside_samples
from .tables import Texts


def groups_in(batch: Any, key: Key, name: str) -> Tensor:
    """One int64 for each row, on the CPU. Rows with a blank make one group, which errs on the safe side."""
    found = beside_samples(batch, key, "groups", name)
    cells = (found.cpu().numpy() if isinstance(found, Tensor) else np.asarray(found)).reshape(len(found), -1)
    codes = torch.zeros(len(cells), dtype=torch.int64, device="cpu")
    for column in cells.T:  # Through their texts, 7 and 7.0 and "7" are one subject, whichever batch they come in.
        codes = scrambled(codes) + torch.from_numpy(Texts().codes(column)).long()
    return codes


def effective_count(groups: Tensor) -> float:
    """How many groups of one size these rows are worth."""
    sizes = groups.unique(return_counts=True)[1].double()
    return float(sizes.sum() ** 2 / sizes.square().sum())
