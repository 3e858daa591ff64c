"""How often a bound lies below the true MMD², and how often a run stops on that: python -m validation.false_stops"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from mmd_monitor import Reference, ThresholdRule, mmd2

from .tables import excerpt, publish, table


class Law(NamedTuple):
    draw: Callable[[np.random.Generator, int], np.ndarray]
    characteristic: Callable[[np.ndarray], np.ndarray]


def normal(mean: float = 0, std: float = 1) -> Law:
    return Law(lambda rng, n: rng.normal(mean, std, n), lambda w: np.exp(1j * mean * w - (std * w) ** 2 / 2))


def cauchy(centre: float = 0) -> Law:
    return Law(lambda rng, n: rng.standard_cauchy(n) + centre, lambda w: np.exp(1j * centre * w - w))


def with_mode(weight: float, std: float = 1) -> Law:
    """A Gaussian at 0, and a rare one at 6."""
    main, rare = normal(0, std), normal(6, std)
    return Law(
        lambda rng, n: main.draw(rng, n) + 6 * (rng.random(n) < weight),
        lambda w: (1 - weight) * main.characteristic(w) + weight * rare.characteristic(w),
    )


PAIRS = {
    "shift 0.1": (normal(), normal(0.1)),
    "shift 0.2": (normal(), normal(0.2)),
    "shift 1": (normal(), normal(1)),
    "scale 1.25": (normal(), normal(0, 1.25)),
    "scale 0.5": (normal(), normal(0, 0.5)),
    "1% mode dropped": (with_mode(0.01), normal()),
    "5% mode dropped": (with_mode(0.05), normal()),
    "2% narrow mode dropped": (with_mode(0.02, 0.01), normal(0, 0.01)),
    "20% narrow mode dropped": (with_mode(0.2, 0.01), normal(0, 0.01)),
    "Cauchy, shift 0.5": (cauchy(), cauchy(0.5)),
    "Cauchy against normal": (cauchy(), normal()),
}
SIZES = ((100, 100), (500, 500), (2000, 2000), (5000, 5000), (100, 5000), (5000, 100), (500, 2000))


def true_mmd2(p: Law, q: Law) -> float:
    """At bandwidth 1, MMD² is the mean of |φ_P − φ_Q|² over standard Cauchy frequencies."""
    w = np.linspace(0, 600, 600_001)
    return float(integrate.simpson(abs(p.characteristic(w) - q.characteristic(w)) ** 2 * 2 / math.pi / (1 + w**2), x=w))


def misses(sizes: Sequence[tuple[int, int]] = SIZES, draws: int = 5000) -> str:
    rng, rows = np.random.default_rng(0), []
    for name, (p, q) in PAIRS.items():
        truth, cells = true_mmd2(p, q), []
        for n, m in sizes:
            estimates = [mmd2(p.draw(rng, n), q.draw(rng, m), bandwidth=1) for _ in range(draws)]
            plain, safe = np.mean([(e.upper() < truth, e.safe_upper() < truth) for e in estimates], 0)
            cells.append(f"{100 * plain:.1f}/{100 * safe:.2f}")
        rows.append([name, f"{truth:.2g}", *cells])
    return table(["real against generated", "true MMD²", *(f"{n:,}, {m:,}" for n, m in sizes)], rows)


def extremes(draws: int = 2000) -> str:
    """The price of the safe bound, and its exact miss rate where its inequality is tight: two point masses."""
    rng = np.random.default_rng(1)
    equal = [mmd2(rng.normal(size=2000), rng.normal(size=2000), bandwidth=1) for _ in range(draws)]
    plain, safe = np.median([(e.upper(), e.safe_upper()) for e in equal], 0)
    worst = 0.0
    for n, m in itertools.product((100, 200, 500, 5000), (100, 5000)):
        counts = np.arange(n + 1)
        bounds = np.array([mmd2(100.0 * (counts[:n] < k), np.zeros(m), bandwidth=1).safe_upper() for k in counts])
        for weight in np.geomspace(1e-4, 0.5, 400):
            worst = max(worst, stats.binom.pmf(counts, n, weight)[bounds < 2 * weight**2].sum())
    rows = [
        ["median `upper`, equal Gaussians, n = m = 2,000", f"{plain:.4f}"],
        ["median `safe_upper`, the same", f"{safe:.4f}"],
        ["highest exact miss rate of `safe_upper`, a dropped point mass of weight 0.01% to 50%", f"{worst:.2%}"],
    ]
    return table(["quantity", "value"], rows)


def stops(sizes: Sequence[tuple[int, int]] = ((500, 500), (500, 4096), (5000, 4096)), runs: int = 400) -> str:
    rng, rows = np.random.default_rng(2), []
    for name, (n, m) in itertools.product(("shift 0.2", "5% mode dropped", "Cauchy, shift 0.5"), sizes):
        p, q = PAIRS[name]
        epsilon = true_mmd2(p, q) / 1.02
        rules = [ThresholdRule(epsilon, safe=safe, patience=k) for safe in (False, True) for k in (1, 3)]
        stopped = []
        for _ in range(runs):
            reference = Reference(p.draw(rng, n), bandwidth=1, thorough=False)
            history = [reference.compare(q.draw(rng, m)) for _ in range(100)]
            stopped.append([any(rule(history[:end]) for end in range(1, 101)) for rule in rules])
        rows.append([name, f"{n:,}, {m:,}", *(f"{share:.1%}" for share in np.mean(stopped, 0))])
    header = ["real against generated", "n, m", "plain", "plain, patience 3", "safe", "safe, patience 3"]
    return table(header, rows)


if __name__ == "__main__":
    print(every_size := misses())
    publish("reliability.md", "misses", excerpt(every_size, columns=(0, 1, 2, 3, 5, 6)))
    for experiment in (extremes, stops):
        publish("reliability.md", experiment.__name__, experiment())
