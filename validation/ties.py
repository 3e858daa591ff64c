"""The score's standard error, ties between generators, and scores of samples: python -m validation.ties [--data DIR]"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch.nn import functional as F

from mmd_monitor import Reference
from mmd_monitor._reference import fitted_of

from .corpora import beats_folder, ecg_strips
from .power import FIRST_SEED, Setting, grouped
from .problems import following, with_tone
from .tables import publish, table


def vectors(n: int, fault: float = 0.0) -> Tensor:
    return (torch.randn(n, 6) * (1 + fault)).cumsum(1) + fault


def series(n: int, fault: float = 0.0) -> Tensor:
    clean = following(n, channels=2)
    return clean + fault * torch.randn(clean.shape) / 2


def _setting(draw: Callable[..., Tensor], n: int, fault: float, **options: Any) -> Setting:
    return Setting(functools.partial(draw, n), functools.partial(draw, 1000, fault), {**options})


SETTINGS = {
    "vectors, perfect": _setting(vectors, 2000, 0),
    "vectors, slightly off": _setting(vectors, 2000, 0.15),
    "vectors, far off": _setting(vectors, 2000, 1),
    "100 vectors, slightly off": _setting(vectors, 100, 0.15),
    "noisy series": _setting(series, 1000, 0.2),
    "60 groups of 30": Setting(lambda: grouped(60, 30, 1), lambda: grouped(1000, 1, 1)[0] * 1.3, {"groups": 1}),
    "vectors, slightly off, `thorough=False`": _setting(vectors, 2000, 0.15, thorough=False),
}


def with_other_scored_rows(real: Any, fresh: Any, reference: Reference) -> Any:
    """Replaces the scored rows. The axes are fitted on the other rows, so they stay the same."""
    scored = fitted_of(reference).scored.numbers.long()
    values, others = (each[0] if isinstance(each, tuple) else each for each in (real, fresh))
    values = values.index_copy(0, scored, others[scored])
    return (values, real[1]) if isinstance(real, tuple) else values


def errors_and_ties(draws: int = 200) -> str:
    """Each draw has new scored rows and new samples, on the same axes."""
    rows = []
    for name, setting in SETTINGS.items():
        torch.manual_seed(FIRST_SEED)
        first = Reference(real := setting.real(), **setting.options)
        reports, split_pairs, split_tens = [], list[bool](), list[bool]()
        for _ in range(draws):
            reference = Reference(with_other_scored_rows(real, setting.real(), first), **setting.options)
            reports.append(reference.compare(setting.generated()))
            for count, splits in ((2, split_pairs), (10, split_tens)):
                ranking = reference.rank({str(i): setting.generated() for i in range(count)})
                splits.append(not all(entry.tied for entry in ranking))
        ratio = np.median([report.score_std for report in reports]) / np.std([report.score for report in reports])
        rows.append([name, f"{ratio:.2f}", f"{np.mean(split_pairs):.1%}", f"{np.mean(split_tens):.1%}"])
    header = [
        "data",
        "`score_std` ÷ true deviation",
        "two equal generators are not tied",
        "ten are not all tied",
    ]
    return table(header, rows)


def single_samples(folder: Path) -> str:
    """The area under the ROC curve with which `sample_scores` finds the faulty ECG strips among 4,096."""
    torch.manual_seed(FIRST_SEED)
    strips = ecg_strips(folder)[0]
    real, generated = strips[torch.randperm(len(strips))[:14_096]].split(10_000)
    reference = Reference(real)
    faults: dict[str, Callable[[Tensor], Tensor]] = {
        "noise of 0.05 mV": lambda x: x + 0.05 * torch.randn(x.shape),
        "smoothing over 5 steps": lambda x: F.avg_pool1d(x[:, None], 5, 1, 2, count_include_pad=False)[:, 0],
        "played backwards": lambda x: x.flip(1),
        "mains hum of 0.02 mV": lambda x: with_tone(x, 50 / 180, 0.02),
        "a click of 2 mV": lambda x: x + 2 * F.one_hot(torch.randint(x.shape[1], (len(x),)), x.shape[1]),
    }
    rows = []
    for name, fault in faults.items():
        cells = [name]
        for share in (0.05, 0.01):
            count = round(share * len(generated))
            mixed = torch.cat([fault(generated[:count]), generated[count:]])
            auc = roc_auc_score(torch.arange(len(mixed)) < count, reference.sample_scores(mixed).generated)
            cells += [reference.compare(mixed).verdict or "", f"{auc:.2f}"]
        rows.append(cells)
    return table(["fault", "in 5%: verdict", "AUC", "in 1%: verdict", "AUC"], rows)


def main() -> None:
    folder = beats_folder(__doc__)
    warnings.filterwarnings("ignore", "mmd-monitor")
    publish("ranking.md", "samples", single_samples(folder))
    publish("ranking.md", "ties", errors_and_ties())


if __name__ == "__main__":
    main()
