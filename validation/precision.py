"""What precision= saves, and what it risks: python -m validation.precision [--data DIR]"""

from __future__ import annotations

import logging
import math
from pathlib import Path

import numpy as np
import torch

from mmd_monitor import MMDMonitor, Reference, Report, ThresholdRule

from .corpora import beats_folder
from .generators import replay
from .runs import UNSEEN, trained
from .tables import publish, table

PRECISION, WHOLE = 0.15, 4096


def drawn(report: Report) -> int:
    return report.axes[report.worst].m


def savings(folder: Path) -> str:
    """Both `best` checkpoints are judged by the monitor that drew all samples."""
    rows = []
    for name in UNSEEN:
        run = trained(name, folder)
        reference, options = Reference(run.real), {"stop": ThresholdRule(1e-2, safe=False)}
        (whole, best), (short, found) = (
            replay(reference, run.samplers, **options, precision=p) for p in (None, PRECISION)
        )
        share = np.mean([drawn(report) for report in short.history]) / WHOLE
        rows.append([name, f"{share:.0%}", f"{whole.history[found].score / whole.history[best].score:.2f}×"])
    return table(["run", "samples drawn", "score at `best` ÷ that with all samples"], rows)


def risks(draws: int = 2000, shifts: tuple[float, ...] = (1.0, 0.6, 0.45, 0.3)) -> str:
    """Gaussians, with ε at 2% under the true MMD² for the false stops, and at 0.01 for the rest."""
    torch.manual_seed(0)
    reference, rows = Reference(torch.randn(200_000), bandwidth=1, thorough=False), []

    def run(shift: float, epsilon: float, precision: float | None) -> list[Report]:
        rule = ThresholdRule(epsilon, safe=False)  # The usual bound passes most easily.
        monitor = MMDMonitor(reference, lambda n: torch.randn(n) + shift, stop=rule, precision=precision, every=1)
        for _ in range(draws):
            monitor.step()
        return monitor.history

    for shift in shifts:
        truth = reference.compare(torch.randn(4_000_000) + shift).axes["value"].mmd2
        reports, epsilon = run(shift, 0.01, PRECISION), truth / 1.02
        errors = np.array([report.axes["value"].mmd2 for report in reports]) / truth - 1
        stops = (np.mean([report.upper < epsilon for report in run(shift, epsilon, p)]) for p in (None, PRECISION))
        bias = f"{errors.mean():+.1%} ± {errors.std() / math.sqrt(draws):.1%}"
        size = f"{np.mean([drawn(report) for report in reports]):,.0f}"
        rows.append([f"{truth:.3f}", size, bias, f"{errors.std():.0%}", *(f"{share:.2%}" for share in stops)])
    header = ["true MMD²", "samples drawn", "bias", "scatter", "false passes, all samples", "false passes at 0.15"]
    return table(header, rows)


def main() -> None:
    torch.set_flush_denormal(True)
    torch.set_num_threads(1)
    logging.disable()
    publish("performance.md", "savings", savings(beats_folder(__doc__)))
    publish("reliability.md", "precision", risks())


if __name__ == "__main__":
    main()
