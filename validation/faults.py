"""Which faults each choice of axes catches: python -m validation.faults [--data DIR]"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.decomposition import PCA

from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import Reference, ThresholdRule
from mmd_monitor._rules import rule_bound

from .corpora import beats_folder, mnist
from .tables import excerpt, publish, table

Problem = Callable[[np.random.Generator], tuple[np.ndarray, dict[str, np.ndarray]]]
SETTINGS: dict[str, dict[str, Any]] = {
    "`thorough=False`": {"thorough": False},
    "default": {},
}
HARMLESS = "held-out real sample"
RULE = ThresholdRule(0.01)


def faulty(fresh: np.ndarray, dropped: np.ndarray, real: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Generators with one fault each, made from real samples that the reference has not seen."""
    mean, flat = fresh.mean(0), fresh.reshape(len(fresh), -1)
    pca = PCA(8, svd_solver="covariance_eigh").fit(real.reshape(len(real), -1))
    scores = pca.transform(flat)
    changes = rng.permuted(scores, axis=0) - scores

    def unrelated(k: int) -> np.ndarray:
        return (flat + changes[:, :k] @ pca.components_[:k]).reshape(fresh.shape)

    plane = mean.ravel() + scores[:, :2] @ pca.components_[:2]
    noise = rng.normal(size=flat.shape)
    noise *= (np.linalg.norm(flat - plane, axis=1) / np.linalg.norm(noise, axis=1))[:, None]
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
        "white noise around 2 components": (plane + noise).reshape(fresh.shape),
        "a copy of the training set": real[: len(fresh)],
    }


def grid(rng: np.random.Generator, m: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The 5×5 grid of Gaussians, and generators of it with one fault each."""

    def around(cells: np.ndarray) -> np.ndarray:
        return 2.0 * np.stack(divmod(cells, 5), 1) + rng.normal(0, 0.05, (len(cells), 2))

    return around(rng.integers(25, size=20_000)), {
        HARMLESS: around(rng.integers(25, size=m)),
        "a uniform square": rng.uniform(-1, 9, (m, 2)),
        "the diagonal alone": around(6 * rng.integers(5, size=m)),
        "every other mode": around(2 * rng.integers(13, size=m)),
    }


def split(data: np.ndarray, dropped: np.ndarray, m: int) -> Problem:
    def problem(rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        order = rng.permutation(len(data))
        return data[order[m:]], faulty(data[order[:m]], dropped[order[:m]], data[order[m:]], rng)

    return problem


def rows_for(name: str, problem: Problem, seeds: int = 5) -> list[list[str]]:
    """Each cell is the median bound, and in how many of the seeds the rule passed."""
    reports = defaultdict(list)
    for seed in range(seeds):
        real, faults = problem(np.random.default_rng(seed))
        for setting, options in SETTINGS.items():
            reference = Reference(real, seed=seed, **options)
            for fault, generated in faults.items():
                reports[fault, setting].append(reference.compare(generated))

    def cell(fault: str, setting: str) -> str:
        found = reports[fault, setting]
        passed, copied = sum(bool(RULE([report])) for report in found), np.median([r.copied or 0 for r in found])
        bounds = [rule_bound(RULE, report)[0] for report in found]
        text = f"{np.median(bounds):.4f}{f', copied {copied:.2f}' * bool(copied)}"
        if fault == HARMLESS:
            return f"{text}, passes {passed}/{seeds}"
        counted = ", counted" * (max(bounds) < RULE.epsilon and not copied)
        return f"**{text}, missed {passed}/{seeds}**" if passed else text + counted

    return [[name * (fault == HARMLESS), fault, *(cell(fault, setting) for setting in SETTINGS)] for fault in faults]


def main() -> None:
    beats, symbols = mitbih_beats(beats_folder(__doc__))
    images, labels = mnist()
    rows = rows_for("MIT-BIH", split(beats.numpy(), symbols == "V", 4096))
    rows += rows_for("MNIST", split(images[:, 0].numpy() / 2 + 0.5, labels.numpy() == 0, 1500))
    rows += rows_for("5×5 grid", lambda rng: grid(rng, 4096))
    print(whole := table(["data", "generated samples", *SETTINGS], rows))
    publish("faults.md", "faults", excerpt(whole, having="missed|passes"))


if __name__ == "__main__":
    main()
