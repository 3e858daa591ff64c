"""Which faults each choice of axes catches: python -m validation.faults [--data DIR]"""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from examples.timegan_ecg.data import mitbih_beats
from examples.timegan_ecg.download import download
from mmd_monitor import Reference

from .tables import publish, table

SETTINGS: dict[str, dict[str, Any]] = {
    "paper": {"residual": False, "fit_fraction": 0},
    "defaults": {},
    "`slices=16`": {"slices": 16},
    "`components=8, slices=16`": {"components": 8, "slices": 16},
}
HARMLESS = "held-out real sample"


def faulty(fresh: np.ndarray, dropped: np.ndarray, real: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Generators with one fault each, made from real samples that the reference has not seen."""
    mean, flat = fresh.mean(0), fresh.reshape(len(fresh), -1)
    pca = PCA(8, svd_solver="covariance_eigh").fit(real.reshape(len(real), -1))
    scores = pca.transform(flat)
    changes = rng.permuted(scores, axis=0) - scores

    def unrelated(k: int) -> np.ndarray:
        return (flat + changes[:, :k] @ pca.components_[:k]).reshape(fresh.shape)

    return {
        HARMLESS: fresh,
        "collapse to 10 samples": fresh[rng.integers(10, size=len(fresh))],
        "a dropped class": fresh[~dropped],
        "added noise, 0.05": fresh + rng.normal(0, 0.05, fresh.shape),
        "added noise, 0.15": fresh + rng.normal(0, 0.15, fresh.shape),
        "smoothing": gaussian_filter(fresh, [0] + [0.7] * (fresh.ndim - 1)),
        "variance shrunk to 64%": mean + 0.8 * (fresh - mean),
        "shuffled time or pixels": rng.permuted(flat, axis=1).reshape(fresh.shape),
        "lost dependence between values": rng.permuted(fresh, axis=0),
        "lost dependence between 2 components": unrelated(2),
        "lost dependence between 8 components": unrelated(8),
        "a copy of the training set": real[: len(fresh)],
    }


def rows_for(name: str, data: np.ndarray, dropped: np.ndarray, m: int, seeds: int = 5) -> list[list[str]]:
    """Each cell is the median bound, and in how many of the seeds it stayed under ε = 3 noise floors."""
    bounds, limits = defaultdict(list), defaultdict(list)
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(data))
        real, faults = data[order[m:]], faulty(data[order[:m]], dropped[order[:m]], data[order[m:]], rng)
        for setting, options in SETTINGS.items():
            reference = Reference(real, seed=seed, **options)
            limits[setting].append(3 * reference.noise_floor(m))
            for fault, generated in faults.items():
                bounds[fault, setting].append(reference.compare(generated).upper)

    def cell(fault: str, setting: str) -> str:
        passed, median = np.less(bounds[fault, setting], limits[setting]).sum(), np.median(bounds[fault, setting])
        if fault == HARMLESS:
            return f"{median:.4f}, passes {passed}/{seeds}"
        return f"**{median:.4f}, missed {passed}/{seeds}**" if passed else f"{median:.4f}"

    first = [name, "ε", *(f"{np.median(limits[setting]):.4f}" for setting in SETTINGS)]
    return [first, *(["", fault, *(cell(fault, setting) for setting in SETTINGS)] for fault in faults)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the MIT-BIH records; without it, they are downloaded")
    beats, symbols = mitbih_beats(parser.parse_args().data or download())
    digits = load_digits()
    rows = rows_for("MIT-BIH", beats.numpy(), symbols == "V", 4096)
    rows += rows_for("digits", digits.images / 16, digits.target == 0, 600)
    publish("faults.md", "faults", table(["data", "generated samples", *SETTINGS], rows))


if __name__ == "__main__":
    main()
