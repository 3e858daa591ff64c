"""Figures. They are made without pyplot, so no window opens and no global state changes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._report import Report
from .._rules import ThresholdRule, rule_bound

try:
    from matplotlib.axes import Axes
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "plots need matplotlib, which is mmd-monitor's 'plot' extra. Run: pip install matplotlib"
    ) from error

_REAL, _GENERATED = "#0072b2", "#d55e00"
_COLOURS = [_REAL, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", _GENERATED, "#7b3294", "#8c564b"]
_BINS, _GRID = 60, 241


def plot_bands(
    history: Sequence[Report], rule: ThresholdRule | None, best: Report | None, stopped: bool, ax: Axes | None
) -> Figure:
    ax = ax or Figure(figsize=(8, 4.2), layout="constrained").add_subplot()
    steps = np.array([report.step for report in history])
    names = list(history[0].axes)
    # (axis, step, [lower, MMD², upper]), with gaps where the samples were not finite.
    bands = np.array([[[(e := r.axes[name]).lower(), e.mmd2, e.upper()] for r in history] for name in names])
    bands[~np.isfinite(bands)] = np.nan

    slices = [name for name in names if name.startswith("slice")]
    for i, (name, band) in enumerate(zip(names, bands, strict=True)):
        # Slices can be many, so they share one quiet colour and one entry in the legend.
        colour = "0.6" if name in slices else _COLOURS[i % len(_COLOURS)]
        label = name if name not in slices else "slices" if name == slices[0] else None
        layer = 1 if name in slices else 2
        ax.fill_between(steps, band[:, 0], band[:, 2], color=colour, alpha=0.2, linewidth=0, zorder=layer)
        ax.plot(steps, band[:, 1], ".-", color=colour, label=label, linewidth=1.3, markersize=3, zorder=layer)
        if len(steps) == 1:
            ax.vlines(steps, band[:, 0], band[:, 2], color=colour, alpha=0.4, linewidth=6)

    if rule is not None:
        ax.axhline(rule.epsilon, color="black", linestyle="--", linewidth=1, label=f"ε = {rule.epsilon:g}")
        if rule.safe or rule.sigmas != 3:
            ax.plot(steps, [rule_bound(rule, report)[0] for report in history], "k", linewidth=1, label="rule's bound")
    if best is not None:
        ax.plot(best.step or 0, best.upper, "k*", markersize=11, label=f"best: step {best.step}", zorder=4)
    if stopped:
        ax.axvline(steps[-1], color="crimson", linestyle=":", label=f"stop: step {steps[-1]}")
    if (broken := np.isnan(bands[0, :, 1])).any():
        top = np.full(broken.sum(), 0.97)
        ax.plot(steps[broken], top, "rx", transform=ax.get_xaxis_transform(), label="NaN or infinity")

    _scale_around_zero(ax, bands, rule.epsilon if rule else math.nan)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="MMD² ± 3 std")
    ax.grid(alpha=0.25)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    figure: Any = ax.figure
    return figure


def _scale_around_zero(ax: Axes, bands: np.ndarray, epsilon: float) -> None:
    """A logarithmic axis that turns linear near zero, where the lower bounds go negative."""
    if np.isnan(bands).all():
        return
    smallest = np.nanmin([*bands[..., 2].max(0), epsilon])  # The best worst bound, or ε.
    linear = 10.0 ** math.floor(math.log10(max(smallest, 1e-8) / 2))
    ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    top = np.nanmax([np.nanmax(bands), epsilon, linear])
    ax.set_ylim(min(np.nanmin(bands) * 1.3, -linear / 5), 1.6 * top)


def plot_witness(real: Tensor, generated: Tensor, report: Report) -> Figure:
    """For each axis, the two densities above, and the witness function below."""
    columns = min(len(real), 4)
    rows = math.ceil(len(real) / columns)
    figure = Figure(figsize=(max(3.6 * columns, 6), 4.2 * rows + 0.6), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    for i, (name, estimate) in enumerate(report.axes.items()):
        row, column = divmod(i, columns)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        x, y = real[i].cpu().double(), generated[i].cpu().double()
        low, high = _view(x.numpy(), y.numpy(), estimate.bandwidth)

        edges = np.linspace(low, high, min(_BINS, max(math.isqrt(min(len(x), len(y))), 12)) + 1)
        for values, colour, label in ((x, _REAL, "real"), (y, _GENERATED, "generated")):
            density = np.histogram(values.numpy(), edges)[0] / len(values) / (edges[1] - edges[0])
            top.stairs(density, edges, fill=True, alpha=0.45, color=colour, label=label)
        outside = float(((y < low) | (y > high)).double().mean())
        note = f"\n{outside:.0%} of generated out of view" if outside > 0.02 else ""
        top.set_title(f"{name}: MMD² {estimate.mmd2:.2g} ± {3 * estimate.std:.2g} (3 std){note}", fontsize=10)
        top.tick_params(labelbottom=False)

        points = torch.linspace(low, high, _GRID, dtype=torch.float64, device="cpu")
        witness, error = (part.numpy() for part in witness_function(x, y, points, estimate.bandwidth))
        at = points.numpy()
        bottom.fill_between(at, witness.clip(min=0), color=_GENERATED, alpha=0.6, label="too much generated")
        bottom.fill_between(at, witness.clip(max=0), color=_REAL, alpha=0.6, label="too little generated")
        bottom.fill_between(at, -3 * error, 3 * error, color="0.5", alpha=0.25, label="sampling noise (3 std)")
        bottom.plot(at, witness, color="black", linewidth=0.8)
        if column == 0:
            top.set_ylabel("density")
            bottom.set_ylabel("witness")
        if i == 0:
            handles = top.get_legend_handles_labels()[0] + bottom.get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=5 if columns > 2 else 3, frameon=False)
    if report.step is not None:
        figure.suptitle(f"step {report.step}")
    return figure


def witness_function(x: Tensor, y: Tensor, points: Tensor, bandwidth: float) -> tuple[Tensor, Tensor]:
    """mean k(y, t) − mean k(x, t) at each point t, and its standard error."""

    def moments(values: Tensor) -> tuple[Tensor, Tensor]:
        first, second = torch.zeros_like(points), torch.zeros_like(points)
        for part in values.split(4096):
            kernel = (points[:, None] - part).abs_().div_(-bandwidth).exp_()
            first += kernel.sum(1) / len(values)
            second += kernel.square_().sum(1) / len(values)
        return first, (second - first**2).clamp(min=0) / (len(values) - 1)

    (mean_x, variance_x), (mean_y, variance_y) = moments(x), moments(y)
    return mean_y - mean_x, (variance_x + variance_y).sqrt()


def _view(x: np.ndarray, y: np.ndarray, bandwidth: float) -> tuple[float, float]:
    """The bulk of both samples, but never so wide that the real one shrinks to a line."""
    (low, high), (left, right) = np.quantile(x, [0.002, 0.998]), np.quantile(y, [0.002, 0.998])
    width = max(high - low, bandwidth)
    low, high = max(min(low, left), low - 4 * width), min(max(high, right), high + 4 * width)
    return low - width / 10, high + width / 10


def pixels(figure: Figure) -> np.ndarray:
    """The figure as an RGB array of shape (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
