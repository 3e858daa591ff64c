"""The safe noise floor against what perfect generators get: python -m validation.floors [--data DIR]"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from statistics import median

import torch

from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import Reference

from .corpora import beats_folder
from .problems import AWKWARD, SYNTHETIC, Problem, without_replacement
from .tables import publish, table

SAMPLES, SEEDS, DRAWS = 4096, range(1000, 1005), 3


def row_for(name: str, make: Callable[[], Problem]) -> list[str]:
    floors, usual, safe = [], [], []
    for seed in SEEDS:
        torch.manual_seed(seed)
        problem = make()
        reference = Reference(problem.draw(problem.rows), seed=seed, **problem.options)
        reports = [reference.compare(problem.draw(SAMPLES)) for _ in range(DRAWS)]
        floors.append(reference.noise_floor(SAMPLES, safe=True))
        usual += [report.upper for report in reports]
        safe += [max(estimate.safe_upper() for estimate in report.axes.values()) for report in reports]
    found = median(safe)
    return [name, f"{found:.4f}", f"{found / median(usual):.1f}", f"{median(floors) / found:.2f}"]


def main() -> None:
    warnings.simplefilter("ignore")
    beats = mitbih_beats(beats_folder(__doc__))[0]
    problems = {
        "ECG beats": lambda: Problem(without_replacement(beats), {}, rows=90_000),
        "scalars": lambda: Problem(torch.randn, {}),
        "random walks": lambda: Problem(lambda n: torch.randn(n, 48).cumsum(1), {}),
        "an embedding": lambda: Problem(lambda n: torch.randn(n, 192), {}, {"kind": "embedding"}),
        **SYNTHETIC,
        **AWKWARD,
    }
    header = ["data", "safe bound", "safe ÷ usual bound", "`noise_floor(safe=True)` ÷ safe bound"]
    publish("reliability.md", "floors", table(header, (row_for(*each) for each in problems.items())))


if __name__ == "__main__":
    main()
