"""Columns whose values no generator should reproduce: keys, free text, and the ids of subjects."""

from __future__ import annotations

import re

from torch import Tensor

_NAMED_AS_KEY = re.compile(r"(?i:(^|[\W_])(id|index|key|no|number)$)|[a-z]I[dD]$|^Unnamed")
_SUBJECTS = "entity|customer|client|patient|subject|participant|user|speaker|person|account|session|visitor|member"
_NAMED_AS_SUBJECT = re.compile(
    rf"(?i:(^|[\W_])(id|uu?id|guid)$|^id[\W_]|^({_SUBJECTS})([\W_]?(id|no|nr|number|key))?$)|[a-z]I[dD]$"
)
_FEW_SUBJECTS = 30  # An id with no more values is a code for a region or a product line, which a generator keeps.
_LEAST_REPEATS = 0.7  # A value with fewer other rows, on average and in the whole table, mostly stands alone.


def identifies(name: str, kind: str, cells: Tensor, thorough: bool, share: float) -> bool:
    """`cells` are this `share` of a column's. The default axes leave out only texts that mostly stand alone."""
    if len(cells) < 8 or not (kind == "category" or (kind == "integer" and thorough)):
        return False
    counts = cells.unique(return_counts=True)[1]
    if thorough and names_subjects(name) and len(counts) > _FEW_SUBJECTS:
        return True
    once, twice = (int((counts == times).sum()) for times in (1, 2))
    if kind == "category":
        # Good and Turing's estimate. Of thousands of categories, a few rows show most only once too.
        repeats = thorough and twice >= 8 and 2 * twice / max(once, 1) / share > _LEAST_REPEATS
        return once / len(cells) > (0.5 if len(cells) >= 50 else 0.9) and not repeats
    # Measurements this dense would often coincide.
    crowded = len(cells) ** 2 / 2 > 5 * float(cells.max() - cells.min())
    return once == len(cells) and (crowded or bool(_NAMED_AS_KEY.search(name)))


def names_subjects(name: str) -> bool:
    return bool(_NAMED_AS_SUBJECT.search(name))
