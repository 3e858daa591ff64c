"""The ECG experiment of Zhong et al.: bands on two components at three sample ratios, PCA and t-SNE."""

from __future__ import annotations

import csv
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from mmd_monitor import Reference

from .figures import GENERATED, REAL, draw, pick
from .timegan import BeatGenerator

RATIOS = (0.2, 0.6, 1.0)
_EMBEDDED = 1500  # Beats of each side in the PCA and t-SNE pictures.


class PaperFigures:
    def __init__(self, real: Tensor) -> None:
        self._real = real
        self._reference = Reference(real, residual=False, fit_fraction=0)  # As in the paper: nothing is held out.
        self._rows: list[dict[str, Any]] = []

    def measure(self, step: int, generator: BeatGenerator) -> None:
        for ratio in RATIOS:
            generated = draw(generator, round(ratio * len(self._real)), seed=10 * step + RATIOS.index(ratio))
            start = time.perf_counter()
            report = self._reference.compare(generated)
            seconds = time.perf_counter() - start
            for axis, estimate in report.axes.items():
                row = {"step": step, "ratio": ratio, "axis": axis, "mmd2": estimate.mmd2, "std": estimate.std}
                self._rows.append({**row, "seconds_for_both_axes": seconds})

    def save(self, folder: Path, generator: BeatGenerator) -> None:
        with (folder / "ratios.csv").open("w", newline="") as file:
            table = csv.DictWriter(file, self._rows[0])
            table.writeheader()
            table.writerows(self._rows)
        self._plot_ratios().savefig(folder / "ratios.png", dpi=110)
        self._plot_embeddings(generator).savefig(folder / "embeddings.png", dpi=110)

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rows = state["rows"]

    def _plot_ratios(self) -> Figure:
        figure = Figure(figsize=(10, 3.8), layout="constrained")
        for ax, axis in zip(figure.subplots(1, 2, sharey=True), self._reference.axes, strict=True):
            for ratio in RATIOS:
                rows = [row for row in self._rows if (row["axis"], row["ratio"]) == (axis, ratio)]
                step, mmd2, std, seconds = (
                    np.array([row[name] for row in rows]) for name in ("step", "mmd2", "std", "seconds_for_both_axes")
                )
                label = f"m/n = {ratio}: {1e3 * np.median(seconds):.0f} ms for both axes"
                ax.plot(step, mmd2, ".-", linewidth=1, label=label)
                ax.fill_between(step, mmd2 - 3 * std, mmd2 + 3 * std, alpha=0.25)
            ax.set_yscale("symlog", linthresh=1e-4, linscale=0.4)
            ax.set(title=axis, xlabel="step")
            ax.grid(alpha=0.25)
        figure.axes[0].set_ylabel("MMD² ± 3 std")
        figure.axes[0].legend(frameon=False)
        return figure

    def _plot_embeddings(self, generator: BeatGenerator) -> Figure:
        from sklearn.decomposition import PCA
        from sklearn.manifold import TSNE

        real = pick(self._real, _EMBEDDED).cpu().numpy()
        both = np.concatenate([real, draw(generator, len(real), seed=0).cpu().numpy()])
        embeddings = {"PCA": PCA(2).fit(real).transform(both), "t-SNE": TSNE(random_state=0).fit_transform(both)}
        figure = Figure(figsize=(10, 4.4), layout="constrained")
        for ax, (title, points) in zip(figure.subplots(1, 2), embeddings.items(), strict=True):
            ax.scatter(*points[: len(real)].T, s=5, alpha=0.5, color=REAL, linewidths=0, label="real")
            ax.scatter(*points[len(real) :].T, s=5, alpha=0.5, color=GENERATED, linewidths=0, label="generated")
            ax.set(title=title, xticks=[], yticks=[])
        figure.axes[0].legend(frameon=False, markerscale=3)
        return figure
