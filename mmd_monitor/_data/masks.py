"""NumPy's masked arrays, whose masked values are no data."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import MIN_SAMPLES
from .._mistakes import Mistakes
from .form import Form

_LEAST_LEFT = 32  # Rows are dropped only if so many are left, and at least half.


def unmasked(samples: Any, side: str, form: Form, mistakes: Mistakes, droppable: bool) -> tuple[Any, Tensor | None]:
    """A masked array as a plain one, and the rows to keep if others have to go."""
    if not isinstance(samples, np.ma.MaskedArray) or not samples.ndim:
        return samples, None
    mask = np.ma.getmaskarray(samples).reshape(len(samples), -1)
    if form.edition < 3 or not mask.any():
        return samples.data, None
    # A place that is masked in every sample, as land is on a sea chart, is no gap.
    whole = np.asarray(~(mask & ~mask.all(0)).any(1))
    drops = droppable and max(len(samples) / 2, _LEAST_LEFT) <= whole.sum() < len(samples)
    if not whole.all() and len(samples) > MIN_SAMPLES:
        mistakes.masked(side, 1 - whole.mean(), drops)
    return samples.filled(0), torch.from_numpy(whole.nonzero()[0]) if drops else None
