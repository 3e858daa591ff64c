"""How often the verdict and the first finding are right on real data: python -m validation.verdicts [--data DIR]"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from examples.timegan_ecg.download import download
from mmd_monitor import Reference

from .planted import halves, signal_faults, signals, table_faults, tables
from .tables import publish, table


def false_verdicts(data_sets: Iterable[tuple[str, Any]], seeds: int) -> list[object]:
    """Compares random halves, where every verdict but "indistinguishable" is false."""
    counts = Counter[str]()
    for name, data in data_sets:
        counts["sets"] += 1
        for seed in range(seeds):
            real, other = halves(data, np.random.default_rng(seed))
            report = Reference(real, seed=seed).compare(other)
            counts.update(all=1, low=(report.p_value or 0) < 0.05, false=report.verdict != "indistinguishable")
            counts.update(counted=bool(report.failed_checks))
            if report.verdict != "indistinguishable":
                print(f"{name}, seed {seed}: p = {report.p_value:.2g}. {report.findings[0].message}", flush=True)
    return [
        counts["sets"],
        counts["all"],
        *(f"{counts[key] / counts['all']:.1%}" for key in ("low", "false", "counted")),
    ]


def first_findings(data_sets: Iterable[tuple[str, Any]], seeds: int) -> str:
    """Plants each fault in one half of each data set. It prints the first findings that are wrong."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for name, data in data_sets:
        for seed in range(seeds, 2 * seeds):  # The test for a shift off a column's grid was written for lower seeds.
            real, other = halves(data, rng := np.random.default_rng([seed, len(data)]))
            reference = Reference(real, seed=seed)
            for fault in (table_faults if isinstance(data, pd.DataFrame) else signal_faults)(other, rng):
                findings = reference.compare(fault.samples).findings
                is_right = any(f.kind in fault.kinds and fault.subject in (None, *f.subjects) for f in findings[:1])
                for key in (fault.name, "all"):
                    counts[key].update(planted=1, found=bool(findings), right=is_right, alone=len(findings) == 1)
                if findings and not is_right:
                    print(f"{name}, seed {seed}, {fault.name} in {fault.subject}: {findings[0].message}", flush=True)
    rows = [
        [key, c["planted"], c["found"], *(f"{c[part] / max(c['found'], 1):.0%}" for part in ("right", "alone"))]
        for key, c in sorted(counts.items(), key=lambda item: item[0] == "all")
    ]
    return table(["fault", "planted", "detected", "first finding is right", "it is the only finding"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the MIT-BIH records; without it, they are downloaded")
    parser.add_argument("--tuning", action="store_true", help="use the data sets that constants may be chosen on")
    options = parser.parse_args()
    folder, tuning = options.data or download(), options.tuning
    warnings.filterwarnings("ignore", "mmd-monitor")  # Most of these tables are small, or ordered in time.

    rows = [
        ["tables", *false_verdicts(tables(tuning), 30)],
        ["series and images", *false_verdicts(signals(tuning, folder), 30)],
    ]
    header = ["halves of", "data sets", "comparisons", "p < 0.05", 'not "indistinguishable"', "a counted check fails"]
    texts = {
        "halves": table(header, rows),
        "causes": first_findings([*tables(tuning), *signals(tuning, folder)], 8),
    }
    for name, text in texts.items():
        print(text) if tuning else publish("verdict.md", name, text)


if __name__ == "__main__":
    main()
