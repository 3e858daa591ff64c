"""What stop="auto" makes of subtle faults, and of the same data without: python -m validation.sight [--data DIR]"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from mmd_monitor import MMDMonitor, Reference

from . import problems
from .corpora import beats_folder
from .problems import Draw, Problem
from .tables import publish, table

SEEDS = range(100, 108)  # No constant was chosen on these.
_FAULTY_SEEDS, _EVALUATIONS = 3, 6
_USUAL_ROWS = 3000  # A critic scores 4,000 of 10,000 real rows, and fewer of the small and the grouped kinds.


def run(reference: Reference, draw: Draw, evaluations: int) -> MMDMonitor:
    monitor = MMDMonitor(reference, draw, stop="auto", every=1, batch_size=4096)
    any(monitor.step() for _ in range(evaluations))
    return monitor


def catcher(monitor: MMDMonitor) -> str:
    last = monitor.history[-1]
    if monitor.should_stop:
        return "**missed**"
    if last.critic is not None:
        return "critic"
    return "count" if last.failed_checks and last.upper < 0.05 else "axes"


def references(make: Callable[[], Problem], seeds: range) -> Iterator[tuple[Problem, Reference]]:
    for seed in seeds:
        torch.manual_seed(seed)
        problem = make()
        yield problem, Reference(problem.draw(problem.rows), seed=seed, **problem.options)


def measure(kinds: dict[str, Callable[[], Problem]], seeds: range) -> tuple[str, str]:
    """A table of the faults, and a paragraph on the runs without."""
    rows, perfect = [], list[MMDMonitor]()
    for name, make in kinds.items():
        faulty: dict[str, list[MMDMonitor]] = {}
        for i, (problem, reference) in enumerate(references(make, seeds)):
            perfect.append(run(reference, problem.draw, _EVALUATIONS))
            for fault, draw in problem.faults.items() if i < _FAULTY_SEEDS else ():
                faulty.setdefault(fault, []).append(run(reference, draw, 2))
        floor = max(monitor.history[0].upper for monitor in perfect[-len(seeds) :])
        print(name, floor, [len(monitor.history) for monitor in perfect[-len(seeds) :]], flush=True)
        for fault, monitors in faulty.items():
            bound = min(monitor.history[0].upper for monitor in monitors)
            lead: list[Any] = [name, f"{floor:.4f}"] if fault == next(iter(faulty)) else ["", ""]
            rows.append([*lead, fault, f"{bound:.3f}", ", ".join(sorted(set(map(catcher, monitors))))])
    return table(["data", "right", "fault", "bound", "caught by"], rows), false_alarms(perfect, len(kinds))


def false_alarms(monitors: list[MMDMonitor], kinds: int) -> str:
    reports = [report for monitor in monitors for report in monitor.history]
    critics = [report.critic for report in reports if report.critic is not None]
    usual = np.array([critic.mmd2 for critic in critics if critic.n > _USUAL_ROWS])
    lengths = np.array([len(monitor.history) if monitor.should_stop else np.inf for monitor in monitors])
    counted, copied = sum(bool(r.failed_checks) for r in reports), max(r.copied or 0 for r in reports)
    highest = max(critic.upper() for critic in critics if critic.n > _USUAL_ROWS)
    return (
        f"Of {len(monitors)} perfect generators on {kinds} kinds of data, {(lengths == 2).sum()} converged at the "
        f"second evaluation, which is the earliest, and {np.isinf(lengths).sum()} had not by the sixth.\nOf their "
        f"{len(reports)} reports, {counted} had a counted fault, and the largest `copied` was {copied:.3f}. "
        f"{sum(critic.lower() > 0 for critic in critics)} of {len(critics)} critics saw a difference.\nAt the usual "
        f"sizes, the critic's mean MMD² was {usual.mean():.6f} ± {usual.std() / len(usual) ** 0.5:.6f}, and its "
        f"largest bound {highest:.4f}."
    )


def main() -> None:
    folder = beats_folder(__doc__)
    logging.disable()
    warnings.simplefilter("ignore")
    kinds = {"ECG strips": lambda: problems.strips(folder), **problems.SYNTHETIC, **problems.AWKWARD}
    faults, alarms = measure(kinds, SEEDS)
    publish("faults.md", "sight", faults)
    publish("reliability.md", "false alarms", alarms)


if __name__ == "__main__":
    main()
