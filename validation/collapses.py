"""Whether collapses are named, and noise is not taken for one: python -m validation.collapses [--data DIR]"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

from examples.timegan_ecg.download import download
from mmd_monitor import Reference

from .planted import halves, signals, tables
from .tables import publish, table

_LEAST_ROWS = 700  # Half of a smaller data set has too few rows for 50 of them to be a collapse.
_NOISES = {"": 0.0, ", with noise": 0.1}  # In standard deviations of a column, or of all values of a signal.
_MODES = 10


def _rows(data: Any, chosen: np.ndarray) -> Any:
    return getattr(data, "iloc", data)[chosen]


def _measured(table: pd.DataFrame) -> list[str]:
    return [name for name in table.select_dtypes("number") if table[name].nunique() > 12]


def with_noise(samples: Any, size: float, real: Any, rng: np.random.Generator) -> Any:
    if not isinstance(samples, pd.DataFrame):
        return samples + size * real.std() * torch.tensor(rng.normal(size=samples.shape), dtype=samples.dtype)
    noise = {name: samples[name] + rng.normal(0, size * real[name].std(), len(samples)) for name in _measured(real)}
    return samples.assign(**noise) if size else samples


def _modes(data: Any, seed: int) -> np.ndarray:
    """Ten k-means clusters, which the library knows nothing of."""
    if isinstance(data, pd.DataFrame):
        flags = [pd.get_dummies(data[name].astype(str)) for name in data if data[name].nunique() <= 12]
        rows = pd.concat([3 * data[_measured(data)].rank(pct=True).fillna(0.5), *flags], axis=1).to_numpy(float)
    else:
        rows = PCA(16, random_state=seed).fit_transform(data.flatten(1).numpy())
    return KMeans(_MODES, n_init=1, random_state=seed).fit_predict(rows)


def collapses(fresh: Any, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    for count in (1, 10, 50):
        name = "one point" if count == 1 else f"{count} samples"
        yield name, _rows(fresh, rng.permutation(len(fresh))[rng.integers(count, size=len(fresh))])
    kept = np.isin(_modes(fresh, int(rng.integers(2**31))), rng.permutation(_MODES)[: _MODES // 2])
    yield "half of the modes", _rows(fresh, np.flatnonzero(kept))


def measure(data_sets: Iterable[tuple[str, Any]], seeds: int) -> tuple[str, str]:
    """Plants each collapse in one half of each data set. It prints the first findings that are wrong."""
    counts, diversities = defaultdict[str, Counter[str]](Counter), defaultdict[str, list[Any]](list)
    for name, data in data_sets:
        for seed in range(seeds * (len(data) >= _LEAST_ROWS)):
            real, fresh = halves(data, rng := np.random.default_rng([seed, len(data)]))
            reference, kind = Reference(real, seed=seed), "tables" if isinstance(data, pd.DataFrame) else "signals"
            cases = {
                fault + words: with_noise(samples, size, real, rng)
                for fault, samples in [*collapses(fresh, rng), ("new real rows", fresh)]
                for words, size in _NOISES.items()
            }
            cases["new real rows, with three times that noise"] = with_noise(fresh, 0.3, real, rng)
            for fault, samples in cases.items():
                report, is_sound = reference.compare(samples), fault.startswith("new")
                right = {"collapse", "missing"} if is_sound or fault.startswith("half") else {"collapse"}
                named = [finding.kind in right for finding in report.findings]
                for key in (fault, "all without a collapse" if is_sound else "all collapses"):
                    counts[key].update({kind: 1, f"named {kind}": any(named), f"first {kind}": any(named[:1])})
                diversities[fault].append(report.diversity)
                if any(named) if is_sound else not any(named[:1]):
                    said = [f.message for f in report.findings if f.kind in right or not is_sound]
                    print(f"{name}, seed {seed}, {fault}: {any(named)} {report.diversity:.2f}", *said[:1], flush=True)

    def row(key: str) -> list[str]:
        own, median = counts[key], f"{np.median(diversities[key]):.2f}" if key in diversities else ""
        shares = (own[f"{part} {kind}"] / own[kind] for kind in ("tables", "signals") for part in ("named", "first"))
        return [key, *(f"{share:.0%}" for share in shares), median]

    keys = sorted(counts, key=lambda key: (key.startswith("new") or "without" in key, key.startswith("all")))
    header = ["samples", "tables: named", "first", "series and images: named", "first", "median diversity"]
    each = counts["one point"]
    sizes = f"Each case has {each['tables']} comparisons of tables, and {each['signals']} of series and images."
    return table(header, map(row, keys)), sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the MIT-BIH records; without it, they are downloaded")
    parser.add_argument("--tuning", action="store_true", help="use the data sets that constants may be chosen on")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "mmd-monitor")  # Some of these tables are ordered in time.
    data_sets = [*tables(options.tuning), *signals(options.tuning, options.data or download())]
    text = "\n\n".join(measure(data_sets, 4 if options.tuning else 10))
    print(text) if options.tuning else publish("failures.md", "collapses", text)


if __name__ == "__main__":
    main()
