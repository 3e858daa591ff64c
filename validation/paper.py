"""The synthetic experiments of Zhong et al., with this library: python -m validation.paper"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from mmd_monitor import Estimate, mmd2

from .published import CASE_SIZES, CASE_VALUES, CASES, FEATURE_COUNTS, METHOD_VALUES
from .tables import DOCS, excerpt, publish, table

SYMBOLS = {"mmd2": "MMD²", "first_order": "V̂₁", "second_order": "V̂₂", "variance": "V̂"}
PARTS = ("mmd2", "first_order", "second_order")


def values(estimates: Sequence[Estimate], name: str) -> np.ndarray:
    return np.array([getattr(estimate, name) for estimate in estimates])


def laplace_draws(rng: np.random.Generator, n: int, m: int, shift: float, count: int, **options: Any) -> list[Estimate]:
    return [mmd2(rng.laplace(0, 1, n), rng.laplace(shift, 1, m), bandwidth=1, **options) for _ in range(count)]


def gaussian_draws(rng: np.random.Generator, n: int, m: int, shift: float, count: int) -> list[Estimate]:
    return [mmd2(rng.normal(0, 1, n), rng.normal(shift, 1, m), bandwidth=1, kernel="gaussian") for _ in range(count)]


def beside(published: float, ours: np.ndarray) -> str:
    """The paper's single draw, and the mean and deviation of ours. Bold is over three deviations apart."""
    mean, deviation = ours.mean(), ours.std(ddof=1)
    power = math.floor(math.log10(max(abs(mean), deviation)))
    text = f"{published / 10**power:.2f} vs {mean / 10**power:.2f} ± {deviation / 10**power:.2f} (e{power})"
    return f"**{text}**" if abs(published - mean) > 3 * deviation else text


def cases(sizes: Sequence[int] = CASE_SIZES, repeats: int = 40) -> str:
    rng, rows = np.random.default_rng(0), []
    for (case, kernel), quantities in CASE_VALUES.items():
        ratio, shift = CASES[case]
        draws = [laplace_draws(rng, n, round(ratio * n), shift, repeats, kernel=kernel) for n in sizes]
        for name, published in quantities.items():
            cells = [beside(value, values(ours, name)) for value, ours in zip(published, draws, strict=False)]
            rows.append([case, kernel, SYMBOLS[name], *cells])
    return table(["case", "kernel", "", *(f"n = {n:,}" for n in sizes)], rows)


def slope(sizes: Sequence[int], draws: Sequence[Sequence[Estimate]], name: str) -> tuple[float, float]:
    """The slope of log(mean) against log(n), weighted by each mean's precision, and its standard error."""
    samples = [values(at_size, name) for at_size in draws]
    means, errors = np.array([(v.mean(), stats.sem(v)) for v in samples]).T
    fit, covariance = np.polyfit(np.log(sizes), np.log(means), 1, w=means / errors, cov="unscaled")
    return fit[0], math.sqrt(covariance[0, 0])


def decay(sizes: Sequence[int] = (100, 316, 1000, 3162, 10000), repeats: int = 20) -> tuple[str, Figure]:
    rng, rows = np.random.default_rng(1), []
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    null, shifted = figure.subplots(1, 2, sharey=True)
    for colour, ratio in enumerate((0.5, 1.0, 1.5)):
        same, moved = ([gaussian_draws(rng, n, round(ratio * n), shift, repeats) for n in sizes] for shift in (0, 1.5))
        curves = ((null, same, "second_order"), (shifted, moved, "first_order"), (shifted, moved, "second_order"))
        rows.append([ratio, *("{:.3f} ± {:.3f}".format(*slope(sizes, draws, name)) for _, draws, name in curves)])
        for ax, draws, name in curves:
            style, order = ("o-", 1) if name == "first_order" else ("s--", 2)
            means = [values(at_size, name).mean() for at_size in draws]
            ax.loglog(sizes, means, style, color=f"C{colour}", ms=4, label=rf"$\hat V_{order}$, m/n = {ratio}")
    for ax, title in ((null, "N(0, 1) against N(0, 1)"), (shifted, "N(0, 1) against N(1.5, 1)")):
        ax.set(title=title, xlabel="n")
        ax.legend(frameon=False, fontsize=8, loc="lower left")
        ax.grid(alpha=0.25)
    null.set_ylabel("mean estimate")
    rows.append(["paper", "−2", "−1", "−2"])
    return table(["m/n", "V̂₂, equal", "V̂₁, shifted", "V̂₂, shifted"], rows), figure


def normality(n: int = 1000, trials: int = 5000) -> tuple[str, Figure]:
    rng, rows = np.random.default_rng(2), []
    truth = 2 / math.sqrt(3) * (1 - math.exp(-(1.5**2) / 6))
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    for ax, ratio in zip(figure.subplots(1, 4, sharex=True, sharey=True), (0.5, 0.7, 2.0, 3.0), strict=True):
        draws = gaussian_draws(rng, n, round(ratio * n), 1.5, trials)
        estimates, variance = values(draws, "mmd2"), values(draws, "variance").mean()
        bell = stats.norm(truth, math.sqrt(variance))
        quotient = estimates.var(ddof=1) / variance
        rows.append(
            [
                ratio,
                f"{estimates.mean():.4f} ± {stats.sem(estimates):.4f}",
                f"{estimates.var(ddof=1):.3e}",
                f"{variance:.3e}",
                f"{quotient:.3f} ± {quotient * math.sqrt(2 / (trials - 1)):.3f}",
                f"{stats.skew(estimates):.3f} ± {math.sqrt(6 / trials):.3f}",
                f"{stats.kstest(estimates, bell.cdf).pvalue:.2f}",
            ]
        )
        grid = np.linspace(bell.ppf(5e-5), bell.isf(5e-5), 200)
        ax.hist(estimates, 40, density=True, alpha=0.6)
        ax.plot(grid, bell.pdf(grid), "k", linewidth=1)
        ax.set(title=f"m/n = {ratio}", xlabel="MMD²")
    header = ["m/n", f"mean (truth {truth:.4f})", "Monte Carlo variance", "mean V̂", "ratio", "skewness", "KS p-value"]
    return table(header, rows), figure


def methods(sizes: Sequence[int] = tuple(METHOD_VALUES), seeds: int = 16) -> tuple[str, str]:
    rng, exact_rows, rff_rows = np.random.default_rng(3), [], []
    for n in sizes:
        m, (published, *approximate) = round(1.2 * n), np.array(METHOD_VALUES[n])
        x, y = rng.laplace(0, 1, n), rng.laplace(1, 1, m)
        scan, matrix = (mmd2(x, y, bandwidth=1, method=method) for method in ("scan", "matrix"))
        gap = max(abs(getattr(scan, name) / getattr(matrix, name) - 1) for name in PARTS)
        draws = laplace_draws(rng, n, m, 1, 200)
        cells = [beside(value, values(draws, name)) for value, name in zip(published, PARTS, strict=True)]
        exact_rows.append([f"{n:,}", *cells, f"{gap:.0e}"])
        for count, theirs in zip(FEATURE_COUNTS, approximate, strict=True):
            ours = [mmd2(x, y, bandwidth=1, method="rff", num_features=count, seed=seed) for seed in range(seeds)]
            errors = [values(ours, name) / getattr(matrix, name) - 1 for name in PARTS]
            cells = [
                f"{paper:+.0%} vs {error.mean():+.0%} ± {error.std(ddof=1):.0%}"
                for paper, error in zip(theirs / published - 1, errors, strict=True)
            ]
            rff_rows.append([f"{n:,}", f"{count:,}", *cells])
    names = [SYMBOLS[name] for name in PARTS]
    return table(["n", *names, "scan against matrix"], exact_rows), table(["n", "L", *names], rff_rows)


def main() -> None:
    print(every_size := cases())
    publish("validation.md", "cases", excerpt(every_size, columns=(0, 2, 6), having="laplace"))
    exact, approximate = methods()
    print(exact, approximate, sep="\n")
    publish("validation.md", "exact methods", excerpt(exact, having=",000"))
    publish("validation.md", "random features", excerpt(approximate, columns=(1, 2, 3, 4), having="10,000"))
    for experiment in (decay, normality):
        text, figure = experiment()
        publish("validation.md", experiment.__name__, text)
        figure.savefig(DOCS / "images" / f"{experiment.__name__}.png", dpi=90)


if __name__ == "__main__":
    main()
