"""The figures for Python: the bands and the score over a run, and the diagnostic figure of one comparison."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1 import make_axes_locatable
from torch import Tensor

from .._common.tensors import sort_rows
from .._compare.measurements import Evaluation
from .._data.arrays import DataKind
from .._estimate.index import kernel_sums
from .._estimate.scan import rate_of
from .._model.fitted import Fitted
from .._report import Event, Report, score_band
from .._rules import ThresholdRule, rule_bound
from .charts import (
    GENERATED,
    REAL,
    Variable,
    as_text,
    draw_histograms,
    draw_series,
    draw_spectra,
    series_limits,
    spectra_of,
)
from .examples import Examples, Gallery

_COLOURS = [REAL, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", GENERATED, "#7b3294", "#8c564b"]


def plot_run(
    history: Sequence[Report],
    rule: ThresholdRule | None,
    best: Report | None,
    stopped: bool,
    events: Sequence[Event],
    ax: Axes | None,
) -> Figure:
    """Draws the score above the bound. The two panels share the place of `ax`, which becomes the lower one."""
    if ax is None:
        top, ax = Figure(figsize=(8, 6.4), layout="constrained").subplots(2, sharex=True)
    else:
        top = make_axes_locatable(ax).append_axes("top", "100%", pad=0.15, sharex=ax)
    assert ax is not None
    draw_scores(top, history, best, stopped, events)
    top.set_xlabel("")
    top.tick_params(labelbottom=False)
    _draw_bounds(ax, history, rule, stopped)
    for panel in (top, ax):
        panel.grid(alpha=0.25)
        panel.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    figure: Any = ax.figure
    return figure


def _draw_bounds(ax: Axes, history: Sequence[Report], rule: ThresholdRule | None, stopped: bool) -> None:
    """Draws the bound that the rule compares with ε, and under it the bands of the axes."""
    steps, names = np.array([report.step for report in history]), list(history[-1].axes)
    # (axis, step, [lower, MMD², upper]), with gaps where the samples were not finite, or a resume added the axis.
    bands = np.array([[_band_of(report, name) for report in history] for name in names])
    bounds = np.array([report.upper if rule is None else rule_bound(rule, report)[0] for report in history])
    bands[~np.isfinite(bands)], bounds[np.isinf(bounds)] = np.nan, np.nan

    ax.plot(steps, bounds, "k.-", linewidth=1.6, markersize=3, label="safe bound" if rule and rule.safe else "bound")
    if rule is not None:
        ax.axhline(rule.epsilon, color="black", linestyle="--", linewidth=1, label=f"ε = {rule.epsilon:g}")
    _draw_bands(ax, steps, dict(zip(names, bands, strict=True)), history[-1]._aspect_of)
    if stopped:
        ax.axvline(steps[-1], color="crimson", linestyle=":")
    _scale_around_zero(ax, bands, bounds, rule.epsilon if rule else math.nan)
    ax.set(xlabel="step", ylabel="MMD² ± 3 std")


def _band_of(report: Report, axis: str) -> list[float]:
    estimate = report.axes.get(axis)
    return [math.nan] * 3 if estimate is None else [estimate.lower(), estimate.mmd2, estimate.upper()]


def draw_scores(
    ax: Axes, history: Sequence[Report], best: Report | None, stopped: bool, events: Sequence[Event]
) -> None:
    """Draws the score with its band over the steps."""
    bands = np.array([score_band(report) for report in history])
    bands[~np.isfinite(bands)] = np.nan
    _draw_band(ax, np.array([report.step for report in history]), bands, REAL, "score ± 3 standard errors")
    _mark_best_and_stop(ax, history, best, best.score if best else 0.0, stopped)
    _mark_events(ax, events)
    ax.set(xlabel="step", ylabel="score (lower is better)", yscale="linear" if best is None else "log")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_bands(ax: Axes, steps: np.ndarray, bands: dict[str, np.ndarray], aspects: dict[str, str]) -> None:
    """Draws each axis's band. Of many axes, all but the user's and the worst share one grey band and legend entry."""
    by_bound = sorted(bands, key=lambda name: (aspects[name] != "custom", -np.nan_to_num(bands[name][-5:, 2]).mean()))
    if quiet := by_bound[len(_COLOURS) - 2 :] * (len(bands) > len(_COLOURS)):
        lower, _, upper = np.array([bands[name] for name in quiet]).T
        label = f"{len(quiet)} other axes"
        ax.fill_between(steps, np.fmin.reduce(lower, 1), np.fmax.reduce(upper, 1), color="0.85", label=label, zorder=0)
    for name, colour in zip((name for name in bands if name not in quiet), _COLOURS, strict=False):
        _draw_band(ax, steps, bands[name], colour, as_text(name))


def _draw_band(ax: Axes, steps: np.ndarray, band: np.ndarray, colour: str, label: str) -> None:
    ax.fill_between(steps, band[:, 0], band[:, 2], color=colour, alpha=0.2, linewidth=0)
    ax.plot(steps, band[:, 1], ".-", color=colour, label=label, linewidth=1.3, markersize=3)
    if len(steps) == 1:
        ax.vlines(steps, band[:, 0], band[:, 2], color=colour, alpha=0.4, linewidth=6)


def _mark_best_and_stop(ax: Axes, history: Sequence[Report], best: Report | None, height: float, stopped: bool) -> None:
    steps, broken = np.array([report.step for report in history]), np.isinf([report.upper for report in history])
    if best is not None:
        ax.plot(best.step or 0, height, "k*", markersize=11, label=f"best: step {best.step}", zorder=4)
    if stopped:
        ax.axvline(steps[-1], color="crimson", linestyle=":", label=f"stop: step {steps[-1]}")
    if broken.any():
        top = np.full(broken.sum(), 0.97)
        ax.plot(steps[broken], top, "rx", transform=ax.get_xaxis_transform(), label="NaN or infinity")


# Each kind of event has its marker, its colour and its height, so that two at one step do not hide each other.
_EVENT_MARKS = {
    "collapse": ("v", "#d55e00", 0.92),
    "divergence": ("^", "#cc79a7", 0.86),
    "memorisation": ("s", "#e69f00", 0.8),
    "recovery": ("o", "#009e73", 0.92),
}


def _mark_events(ax: Axes, events: Sequence[Event]) -> None:
    for kind, (marker, colour, height) in _EVENT_MARKS.items():
        if steps := [event.step for event in events if event.kind == kind]:
            place = ax.get_xaxis_transform()
            ax.vlines(steps, 0, height, colour, linewidth=0.7, alpha=0.6, transform=place)
            ax.plot(steps, [height] * len(steps), marker, color=colour, markersize=6, transform=place, label=kind)


def _scale_around_zero(ax: Axes, bands: np.ndarray, bounds: np.ndarray, epsilon: float) -> None:
    """Sets a logarithmic y scale that turns linear near zero, where the lower bounds go negative."""
    if np.isnan(bands).all():
        return
    linear = 10.0 ** math.floor(math.log10(max(np.nanmin([*bounds, epsilon]), 1e-8) / 2))
    ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    top = np.nanmax([*bounds, np.nanmax(bands), epsilon, linear])
    ax.set_ylim(min(np.nanmin(bands) * 1.3, -linear / 5), 1.6 * top)


def pixels(figure: Figure) -> np.ndarray:
    """The figure as an RGB array of shape (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


_GRID = 241  # The witness function is drawn as finely as a panel of 360 pixels can show.
_ALL_AXES, _SOME_AXES = 12, 4  # With over 12 axes the panels get too small, so only the 4 most informative are drawn.
_SAMPLES = 8  # This many samples fit side by side.
_MOST_CHANNELS = 12  # The most channels that are drawn, which is as many as a clinical ECG has.


def plot_diagnostics(fitted: Fitted, evaluation: Evaluation, heading: str = "") -> Figure:
    report, kept = evaluation.report, evaluation.samples
    names = [axis.name for axis in fitted.axes]  # The axis of whole embeddings cannot be drawn.
    shown = names if len(names) <= _ALL_AXES else _most_telling(report, names)
    worst = max(names, key=lambda name: report.axes[name].upper())
    spectra = spectra_of(fitted, names.index(worst), kept)
    examples = None if kept is None else Examples(fitted, evaluation, kept, shows_real=True)
    galleries, channels = ([], []) if examples is None else _extremes(examples)

    columns = min(len(shown), 4)
    heights = [4.2 * math.ceil(len(shown) / columns)] + [0.9 + 0.9 * max(len(channels), 1)] * len(galleries)
    heights += [2.4] * (spectra is not None)
    figure = Figure(figsize=(max(3.6 * columns, 10 if galleries else 6), sum(heights) + 0.6), layout="constrained")
    upper, *lower = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    if spectra is not None:
        draw_spectra(ax := lower.pop().add_subplot(), spectra)
        ax.legend(frameon=False)
    _draw_axes(upper, fitted, evaluation, shown, columns)
    if examples is not None and galleries:
        _draw_galleries(lower, examples, galleries, channels)
    copies = [finding.message for finding in report.findings if finding.kind == "copies"]
    if heading or copies:
        figure.suptitle(": ".join(filter(None, [heading, *copies])))
    return figure


def _extremes(examples: Examples) -> tuple[list[Gallery], list[int]]:
    """Returns the samples that differ most, and which of their channels to draw. A table's rows cannot be drawn."""
    if examples.layout.kind is DataKind.TABLE:
        return [], []
    both = (examples.most_missed(_SAMPLES), examples.least_real(_SAMPLES, varied=True))
    subjects = (name for finding in examples.evaluation.report.findings for name in finding.subjects)
    galleries = [each for each in both if each.examples and each.examples[0].values is not None]
    return galleries, examples.layout.chosen(subjects, _MOST_CHANNELS)


def _most_telling(report: Report, names: list[str]) -> list[str]:
    """Of the axes with these `names`, those that show the first findings, and then those with the highest bounds."""
    drawable = ([axis for axis in finding.axes if axis in names] for finding in report.findings)
    leading = [axes[0] for axes in drawable if axes]
    by_bound = sorted(names, key=lambda name: -report.axes[name].upper())
    return list(dict.fromkeys([*leading, *by_bound]))[:_SOME_AXES]


def _draw_axes(figure: Any, fitted: Fitted, evaluation: Evaluation, names: list[str], columns: int) -> None:
    """Draws each axis's histograms above its witness function."""
    report, values, rows = evaluation.report, evaluation.projections.values, math.ceil(len(names) / columns)
    messages = {finding.axes[0]: finding.message for finding in reversed(report.findings) if finding.axes}
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    # Rows that depend on each other have more sampling noise than their number suggests.
    n, m = fitted.n, values.shape[1]
    widening = math.sqrt((1 / (report._independent or n) + 1 / (report._independent_samples or m)) / (1 / n + 1 / m))
    for place, name in enumerate(names):
        (row, column), i, estimate = divmod(place, columns), list(fitted.aspects).index(name), report.axes[name]
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        variable = Variable.of_axis(fitted, values, i)
        draw_histograms(top, variable)
        title = f"{as_text(name, 24)}: MMD² {estimate.mmd2:.2g} ± {3 * estimate.std:.2g} (3 std)"
        lines = (as_text(line, 60) for line in textwrap.wrap(messages.get(name, ""), 46))
        top.set_title("\n".join([title, *lines]), fontsize=9)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
        top.legend(frameon=False, fontsize=8)

        at = torch.linspace(*variable.view(), _GRID, dtype=torch.float64, device="cpu")
        x, y = (side[i].cpu().double() for side in (fitted.index.values, values))
        witness, error = witness_function(x, y, variable.units.scale(at), estimate.bandwidth)
        _draw_witness(bottom, at.numpy(), witness.numpy(), widening * error.numpy())
        variable.label_ruler(bottom.xaxis)
        if column == 0:
            top.set_ylabel("share of the samples")
            bottom.set_ylabel("witness")
    handles = bottom.get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=3 if columns > 1 else 2, frameon=False)


def _draw_witness(ax: Axes, at: np.ndarray, witness: np.ndarray, error: np.ndarray) -> None:
    ax.fill_between(at, witness.clip(min=0), color=GENERATED, alpha=0.6, label="too much generated")
    ax.fill_between(at, witness.clip(max=0), color=REAL, alpha=0.6, label="too little generated")
    ax.fill_between(at, -3 * error, 3 * error, color="0.5", alpha=0.25, label="sampling noise (3 std)")
    ax.plot(at, witness, color="black", linewidth=0.8)


def _draw_galleries(figures: Sequence[Any], examples: Examples, galleries: list[Gallery], channels: list[int]) -> None:
    """Draws each gallery in one of the subfigures, with a column of panels for each sample."""
    layout, sample_rate = examples.layout, examples.fitted.settings.sample_rate
    is_series = layout.kind is DataKind.SERIES
    samples = [[each.values for each in gallery.examples if each.values is not None] for gallery in galleries]
    limits = series_limits(galleries, channels) if is_series else []
    for figure, gallery, own in zip(figures, galleries, samples, strict=True):
        figure.suptitle(gallery.title, fontsize=10)
        grid = figure.subplots(max(len(channels), 1), len(own), sharey="row", squeeze=False)
        for panels, sample in zip(grid.T, own, strict=True):
            if is_series:
                draw_series(list(panels), sample[channels], gallery.examples[0].is_real, limits, sample_rate)
                panels[-1].set_xlabel("seconds" if sample_rate else "step", fontsize=7)
            else:
                panels[0].imshow(sample, cmap="gray", vmin=0, vmax=1)
                panels[0].set_axis_off()
        for ax, channel in zip(grid[:, 0], channels, strict=False):
            ax.set_ylabel(as_text(layout.names[channel], 14), fontsize=8)


def witness_function(x: Tensor, y: Tensor, points: Tensor, bandwidth: float) -> tuple[Tensor, Tensor]:
    """Returns the witness function mean k(y, t) − mean k(x, t) at each point t, and its standard error."""

    def moments(values: Tensor) -> tuple[Tensor, Tensor]:
        rate = points.new_tensor([[rate_of(bandwidth)]])  # The square of the kernel has twice its rate.
        first, second = (kernel_sums(points[None], sort_rows(values[None]), i * rate)[0] / len(values) for i in (1, 2))
        return first, (second - first**2).clamp(min=0) / (len(values) - 1)

    (mean_x, variance_x), (mean_y, variance_y) = moments(x), moments(y)
    return mean_y - mean_x, (variance_x + variance_y).sqrt()
