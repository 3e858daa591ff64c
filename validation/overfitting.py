"""How often `overfit` is wrong, and what it finds: python -m validation.overfitting [--data DIR]"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from mmd_monitor import Reference

from .collapses import with_noise
from .corpora import beats_folder, mnist
from .planted import signals, tables
from .tables import publish, table

_SEEDS, _MOST_ROWS = 10, 3000
_CHANGES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "unchanged": lambda x, other: x,
    "moved by one pixel": lambda x, other: x.roll(1, -1),
    "moved by two pixels": lambda x, other: x.roll(2, -1),
    "blurred over 5 × 5 pixels": lambda x, other: avg_pool2d(x, 5, 1, 2, count_include_pad=False),
    "with the lowest third from another digit": lambda x, other: torch.cat([x[..., :19, :], other[..., 19:, :]], -2),
}


def false_alarms(data_sets: Iterable[tuple[str, Any]]) -> str:
    """Cuts each data set into training rows, a holdout set half as large, and new rows."""
    found: dict[str, list[tuple[bool, bool]]] = defaultdict(list)
    for _, data in data_sets:
        for seed in range(_SEEDS):
            rng, rows = np.random.default_rng([seed, len(data)]), getattr(data, "iloc", data)
            order = rng.permutation(len(data))[: 5 * _MOST_ROWS // 2]
            train, holdout, fresh = np.split(order, [2 * len(order) // 5, 3 * len(order) // 5])
            reference = Reference(rows[train], holdout=rows[holdout], seed=seed)
            cases = {
                "new real rows": rows[fresh],
                "the same with noise": with_noise(rows[fresh], 0.3, rows[train], rng),
                "ten of them, with noise": with_noise(rows[rng.choice(fresh[:10], len(fresh))], 0.1, rows[train], rng),
            }
            for name, samples in cases.items():
                report = reference.compare(samples)
                found[name].append((bool(report.overfit), any("holdout" in note for note in report.notes)))
    header = ["samples", "comparisons", "`overfit` is above 0", "a note doubts the holdout set"]
    return table(header, ([name, len(own), *(f"{x:.1%}" for x in np.mean(own, 0))] for name, own in found.items()))


def changed_digits() -> str:
    train, holdout, fresh, others = mnist()[0].split([2000, 1000, 1000, 1000])
    reference, rows = Reference(train, holdout=holdout), []
    for name, change in _CHANGES.items():
        memorised, new = (reference.compare(change(own, others)) for own in (train[:1000], fresh))
        rows.append([name, *(f"{each:.2f}" for each in (memorised.copied, memorised.overfit, new.overfit))])
    return table(["digits", "training digits: `copied`", "`overfit`", "new digits: `overfit`"], rows)


def main() -> None:
    folder = beats_folder(__doc__)
    warnings.filterwarnings("ignore", "mmd-monitor")  # Some of these tables have identifiers.
    publish("failures.md", "changed_digits", changed_digits())
    publish("failures.md", "false_overfit", false_alarms([*tables(False), *signals(False, folder)]))


if __name__ == "__main__":
    main()
