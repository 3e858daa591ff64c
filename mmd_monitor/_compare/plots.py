"""The chart of the bands. Figures are made without pyplot, so no window opens and no global state changes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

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

REAL, GENERATED = "#0072b2", "#d55e00"
_COLOURS = [REAL, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", GENERATED, "#7b3294", "#8c564b"]
_NAMED = 8  # There are as many colours.


def plot_bands(
    history: Sequence[Report], rule: ThresholdRule | None, best: Report | None, stopped: bool, ax: Axes | None
) -> Figure:
    ax = ax or Figure(figsize=(8, 4.2), layout="constrained").add_subplot()
    steps = np.array([report.step for report in history])
    names = list(history[0].axes)
    # (axis, step, [lower, MMD², upper]), with gaps where the samples were not finite.
    bands = np.array([[[(e := r.axes[name]).lower(), e.mmd2, e.upper()] for r in history] for name in names])
    bands[~np.isfinite(bands)] = np.nan

    _draw_bands(ax, steps, dict(zip(names, bands, strict=True)), history[0]._aspect_of)
    _mark_rule(ax, history, rule)
    _mark_events(ax, steps, np.isnan(bands[0, :, 1]), best, stopped)
    _scale_around_zero(ax, bands, rule.epsilon if rule else math.nan)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="MMD² ± 3 std")
    ax.grid(alpha=0.25)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    figure: Any = ax.figure
    return figure


def _draw_bands(ax: Axes, steps: np.ndarray, bands: dict[str, np.ndarray], aspects: dict[str, str]) -> None:
    """Axes can be many, so all but the user's own and the worst share one quiet colour and one entry in the legend."""
    slices = [name for name in bands if name.startswith("slice")]
    if len(bands) - len(slices) > _NAMED:
        by_bound = sorted(
            bands, key=lambda name: (aspects[name] != "custom", -np.nan_to_num(bands[name][-5:, 2]).mean())
        )
        quiet = by_bound[_NAMED - 2 :]
        rest, label = np.array([bands[name] for name in quiet]), f"{len(quiet)} other axes"
        ax.fill_between(steps, rest[..., 0].min(0), rest[..., 2].max(0), color="0.85", label=label, zorder=0)
        bands, slices = {name: band for name, band in bands.items() if name in by_bound[: _NAMED - 2]}, []
    colours = itertools.cycle(_COLOURS)
    for name, band in bands.items():
        if name in slices:
            _draw_band(ax, steps, band, "0.6", "slices" if name == slices[0] else None, layer=1)
        else:
            _draw_band(ax, steps, band, next(colours), as_text(name), layer=2)


def _draw_band(ax: Axes, steps: np.ndarray, band: np.ndarray, colour: str, label: str | None, layer: int) -> None:
    ax.fill_between(steps, band[:, 0], band[:, 2], color=colour, alpha=0.2, linewidth=0, zorder=layer)
    ax.plot(steps, band[:, 1], ".-", color=colour, label=label, linewidth=1.3, markersize=3, zorder=layer)
    if len(steps) == 1:
        ax.vlines(steps, band[:, 0], band[:, 2], color=colour, alpha=0.4, linewidth=6)


def _mark_rule(ax: Axes, history: Sequence[Report], rule: ThresholdRule | None) -> None:
    if rule is None:
        return
    ax.axhline(rule.epsilon, color="black", linestyle="--", linewidth=1, label=f"ε = {rule.epsilon:g}")
    if rule.safe or rule.sigmas != 3:
        steps, bounds = [report.step or 0 for report in history], [rule_bound(rule, report)[0] for report in history]
        ax.plot(steps, bounds, "k", linewidth=1, label="rule's bound")


def _mark_events(ax: Axes, steps: np.ndarray, broken: np.ndarray, best: Report | None, stopped: bool) -> None:
    if best is not None:
        ax.plot(best.step or 0, best.upper, "k*", markersize=11, label=f"best: step {best.step}", zorder=4)
    if stopped:
        ax.axvline(steps[-1], color="crimson", linestyle=":", label=f"stop: step {steps[-1]}")
    if broken.any():
        top = np.full(broken.sum(), 0.97)
        ax.plot(steps[broken], top, "rx", transform=ax.get_xaxis_transform(), label="NaN or infinity")


def _scale_around_zero(ax: Axes, bands: np.ndarray, epsilon: float) -> None:
    """A logarithmic axis that turns linear near zero, where the lower bounds go negative."""
    if np.isnan(bands).all():
        return
    smallest = np.nanmin([*bands[..., 2].max(0), epsilon])  # The best worst bound, or ε.
    linear = 10.0 ** math.floor(math.log10(max(smallest, 1e-8) / 2))
    ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    top = np.nanmax([np.nanmax(bands), epsilon, linear])
    ax.set_ylim(min(np.nanmin(bands) * 1.3, -linear / 5), 1.6 * top)


def as_text(text: str, longest: int = 40) -> str:
    """Keeps matplotlib from reading a name as a formula, or as one to leave out of the legend."""
    text = " ".join(text.split())
    text = text if len(text) <= longest else f"{text[: longest - 1]}…"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def pixels(figure: Figure) -> np.ndarray:
    """The figure as an RGB array of shape (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
