"""The chart of a run's bands, and the diagnostic figure of one comparison.

Figures are made without pyplot, so no window opens and no global state changes.
"""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._axes.detector import Spectra
from .._axes.plan import Projections
from .._common.tensors import indices
from .._compare.influence import point_scores, with_witness
from .._compare.samples import PreviewSamples
from .._estimate import Estimate
from .._reading.images import channels_first
from .._reading.schema import Block
from .._report import Report
from .._rules import ThresholdRule, rule_bound
from .._scaling.arrays import ArrayScaler, image_side

if TYPE_CHECKING:
    from .._reference.reference import Reference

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
_NAMED = 8  # The most axes that the legend names, one for each colour.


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
    """Draws each axis's band. Of many axes, all but the user's and the worst share one grey band and legend entry."""
    slices = [name for name in bands if name.startswith("slice") and aspects[name] == "coverage"]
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
    """Sets a logarithmic y scale that turns linear near zero, where the lower bounds go negative."""
    if np.isnan(bands).all():
        return
    # The lowest of the steps' worst upper bounds, or ε if that is lower.
    smallest = np.nanmin([*bands[..., 2].max(0), epsilon])
    linear = 10.0 ** math.floor(math.log10(max(smallest, 1e-8) / 2))
    ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    top = np.nanmax([np.nanmax(bands), epsilon, linear])
    ax.set_ylim(min(np.nanmin(bands) * 1.3, -linear / 5), 1.6 * top)


def as_text(text: str, longest: int = 40) -> str:
    """Shortens and escapes a name, so that matplotlib neither reads it as a formula nor omits it from the legend."""
    text = " ".join(text.split())
    text = text if len(text) <= longest else f"{text[: longest - 1]}…"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def pixels(figure: Figure) -> np.ndarray:
    """The figure as an RGB array of shape (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


_BINS, _GRID = 60, 241  # As fine as a panel of 360 pixels can show.
_ALL_AXES, _SOME_AXES = 12, 4  # With over 12 axes the panels get too small, so only the 4 most informative are drawn.
_SAMPLES = 8  # This many samples fit side by side.
_MOST_CHANNELS = 12  # The most channels that are drawn, which is as many as a clinical ECG has.
_LEAST_CURVE = 8  # A sample with fewer values is not worth drawing.


def plot_diagnostics(
    reference: Reference, projections: Projections, preview: PreviewSamples, report: Report, heading: str = ""
) -> Figure:
    names, values = [axis.name for axis in reference._detectors.axes], projections.values  # Only numbers are drawn.
    readings = {finding.axes[0]: finding.message for finding in reversed(report.findings) if finding.axes}
    shown = names if len(names) <= _ALL_AXES else _most_telling(report, names)
    strips = _strips(reference, projections, preview, report)
    columns = min(len(shown), 4)
    rows = math.ceil(len(shown) / columns)
    width = max(3.6 * columns, 10 if strips else 6)
    worst = max(names, key=lambda name: report.axes[name].upper())
    spectra = reference._detectors.spectra(names.index(worst), preview.contents())
    channels = _channels(reference, strips[0][1]) if strips else None
    strip_height = 1.8 if channels is None else 0.9 + 0.9 * len(channels.names)
    heights = [4.2 * rows] + [strip_height] * len(strips) + [2.4] * (spectra is not None)
    figure = Figure(figsize=(width, sum(heights) + 0.6), layout="constrained")
    upper, *lower = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    if spectra is not None:
        _draw_spectra(lower.pop().add_subplot(), spectra)
    grid = upper.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    # Rows that depend on each other have more sampling noise than their number suggests.
    n, m = reference.n, values.shape[1]
    widening = math.sqrt((1 / (report._independent or n) + 1 / (report._independent_samples or m)) / (1 / n + 1 / m))
    for place, name in enumerate(shown):
        (row, column), i = divmod(place, columns), names.index(name)
        top = upper.add_subplot(grid[2 * row, column])
        bottom = upper.add_subplot(grid[2 * row + 1, column], sharex=top)
        reading = "".join(f"\n{as_text(line, 60)}" for line in textwrap.wrap(readings.get(name, ""), 46))
        _panels(top, bottom, reference._index.values[i], values[i], name, report.axes[name], reading, widening)
        if column == 0:
            top.set_ylabel("density")
            bottom.set_ylabel("witness")
        if place == 0:
            handles = top.get_legend_handles_labels()[0] + bottom.get_legend_handles_labels()[0]
    for part, (title, samples, colour) in zip(lower, strips, strict=True):
        part.suptitle(title, fontsize=10)
        if channels is None:
            _draw_samples(part, samples, colour, strips[0][1], reference._settings.kind)
        else:
            _draw_channels(part, samples, colour, channels, [own for _, own, _ in strips])
    upper.legend(handles=handles, loc="outside lower center", ncols=5 if columns > 2 else 3, frameon=False)
    copies = [finding.message for finding in report.findings if finding.kind == "copies"]
    if heading or copies:
        figure.suptitle(": ".join(filter(None, [heading, *copies])))
    return figure


def _most_telling(report: Report, names: list[str]) -> list[str]:
    """Of the axes with these `names`, those that show the first findings, and then those with the highest bounds."""
    drawable = ([axis for axis in finding.axes if axis in names] for finding in report.findings)
    leading = [axes[0] for axes in drawable if axes]
    by_bound = sorted(names, key=lambda name: -report.axes[name].upper())
    return list(dict.fromkeys([*leading, *by_bound]))[:_SOME_AXES]


def _panels(
    top: Axes,
    bottom: Axes,
    real: Tensor,
    generated: Tensor,
    name: str,
    estimate: Estimate,
    reading: str,
    widening: float,
) -> None:
    x, y = real.cpu().double(), generated.cpu().double()
    low, high = _view(x.numpy(), y.numpy(), estimate.bandwidth)

    edges = np.linspace(low, high, min(_BINS, max(math.isqrt(min(len(x), len(y))), 12)) + 1)
    for values, colour, label in ((x, REAL, "real"), (y, GENERATED, "generated")):
        density = np.histogram(values.numpy(), edges)[0] / len(values) / (edges[1] - edges[0])
        top.stairs(density, edges, fill=True, alpha=0.45, color=colour, label=label)
    outside = float(((y < low) | (y > high)).double().mean())
    note = f"\n{outside:.0%} of generated out of view" if outside > 0.02 else ""
    top.set_title(
        f"{as_text(name, 24)}: MMD² {estimate.mmd2:.2g} ± {3 * estimate.std:.2g} (3 std){note}{reading}", fontsize=9
    )
    top.tick_params(labelbottom=False)

    points = torch.linspace(low, high, _GRID, dtype=torch.float64, device="cpu")
    witness, error = (part.numpy() for part in witness_function(x, y, points, estimate.bandwidth))
    at, error = points.numpy(), widening * error
    bottom.fill_between(at, witness.clip(min=0), color=GENERATED, alpha=0.6, label="too much generated")
    bottom.fill_between(at, witness.clip(max=0), color=REAL, alpha=0.6, label="too little generated")
    bottom.fill_between(at, -3 * error, 3 * error, color="0.5", alpha=0.25, label="sampling noise (3 std)")
    bottom.plot(at, witness, color="black", linewidth=0.8)


def _draw_spectra(ax: Axes, spectra: Spectra) -> None:
    ax.semilogy(spectra.frequencies, spectra.real, color=REAL, label="real")
    ax.semilogy(spectra.frequencies, spectra.generated, color=GENERATED, label="generated")
    ax.set_title(" of ".join(filter(None, ["the mean spectra", as_text(spectra.channel)])), fontsize=10)
    ax.set(xlabel=spectra.unit, ylabel="power")
    ax.legend(frameon=False)


def _strips(
    reference: Reference, projections: Projections, preview: PreviewSamples, report: Report
) -> list[tuple[str, np.ndarray, str]]:
    """Returns the rows of samples to draw, each as (title, samples, colour).

    They are the preview samples of each side that `Reference.sample_scores` would rank highest, without near repeats.
    """
    real, generated = reference._preview.contents(), preview.contents()
    if generated is None or _samples(generated)[0].numel() < _LEAST_CURVE or reference._reader.schema.is_table:
        return []  # A table's row cannot be drawn either.

    def worst(kept: Block, sign: int) -> np.ndarray:
        own, form = reference._detectors.project(kept.bare()), reference._reader.access.images
        scores = point_scores(reference, own.values, projections.values, report)
        if reference._embedding is not None and own.vectors is not None and projections.vectors is not None:
            vectors = (each.T.to(reference._device) for each in (own.vectors, projections.vectors))
            scores = with_witness(scores, reference._embedding.witness(*vectors))
        points = reference._detectors.on(torch.device("cpu")).scaler(kept.bare().to("cpu")).compact
        shown = kept[_varied(points, sign * scores)].to("cpu")
        chosen = _samples(shown)
        if shown.gaps is not None:
            return chosen.double().reshape(shown.gaps.shape).masked_fill(shown.gaps, math.nan).numpy()
        return (chosen.float() if form is None else form.unit_rgb(channels_first(chosen, "a sample"))).numpy()

    missed = [] if real is None else [("the real samples that are most missed", worst(real, -1), REAL)]
    return [*missed, ("the generated samples that are least real", worst(generated, 1), GENERATED)]


def _varied(points: Tensor, scores: Tensor) -> Tensor:
    """Returns the indices of a few points with high scores that are not alike, the highest first."""
    # Each next point has the largest product of its score and its squared distance from those chosen.
    merit, chosen = (scores - scores.median()).clamp(min=0) + 1e-12, [int(scores.argmax())]
    squares = torch.full_like(merit, math.inf)
    while len(chosen) < min(_SAMPLES, len(points)):
        squares = torch.minimum(squares, (points - points[chosen[-1]]).square().sum(1).to(squares))
        chosen.append(int((merit * squares).index_fill_(0, indices(chosen), -1).argmax()))
    return indices(sorted(chosen, key=lambda i: -float(scores[i])))


def _samples(kept: Block) -> Tensor:
    assert kept.samples is not None
    return kept.samples


class _Channels(NamedTuple):
    """How to draw samples that are known to be series."""

    names: list[str]  # Of the channels that are drawn.
    dim: int  # Where the channels are in a sample, if it has several.
    sample_rate: float | None


def _channels(reference: Reference, samples: np.ndarray) -> _Channels | None:
    """Returns None unless the user has said that the samples are series."""
    access, settings, scaler = reference._reader.access, reference._settings, reference._detectors.scaler
    shape, names, dim = [size for size in samples.shape[1:] if size != 1], list[str](), 1
    if access.windowing is not None:
        names = access.windowing.names
    elif access.features is not None or len(shape) > 2 or (settings.kind != "series" and settings.sample_rate is None):
        return None
    elif len(shape) == 2:
        known = scaler.channel_dim if isinstance(scaler, ArrayScaler) else None
        dim = int(shape[1] <= shape[0]) if known is None else known
    names = names or ([f"channel {i}" for i in range(shape[dim])] if len(shape) == 2 else [""])
    return _Channels(names[:_MOST_CHANNELS], dim, settings.sample_rate)


def _draw_channels(figure: Any, samples: np.ndarray, colour: str, channels: _Channels, every: list[np.ndarray]) -> None:
    """Draws a row of panels for each channel, in its own units. Each row's range holds the samples of `every` strip."""

    def curves_of(some: np.ndarray) -> np.ndarray:
        some = some.reshape(len(some), *(size for size in some.shape[1:] if size != 1))
        return some[:, None] if some.ndim == 2 else np.moveaxis(some, channels.dim + 1, 1)

    curves, all_curves = curves_of(samples), np.concatenate([curves_of(some) for some in every])
    times = np.arange(curves.shape[2]) / (channels.sample_rate or 1)
    grid = figure.subplots(len(channels.names), len(samples), sharex=True, sharey="row", squeeze=False)
    for channel, (name, row) in enumerate(zip(channels.names, grid, strict=True)):
        for ax, curve in zip(row, curves[:, channel], strict=True):
            ax.plot(times, curve, linewidth=0.9, color=colour)
            ax.tick_params(labelsize=6)
        values = all_curves[:, channel][np.isfinite(all_curves[:, channel])]
        if values.size and (margin := (values.max() - values.min()) / 20):
            row[0].set_ylim(values.min() - margin, values.max() + margin)
        row[0].set_ylabel(as_text(name, 14), fontsize=8)
    for ax in grid[-1]:
        ax.set_xlabel("seconds" if channels.sample_rate else "step", fontsize=7)


def _draw_samples(figure: Any, samples: np.ndarray, colour: str, like: np.ndarray, kind: str | None) -> None:
    """Draws the samples as images or curves. Images use the value range of the samples `like`."""
    low, high = float(like.min()), float(like.max())
    images = None if kind == "series" else _as_images(samples, like, is_known=kind == "images")
    for i, ax in enumerate(figure.subplots(1, len(samples), sharey=True, squeeze=False).flat):
        if images is not None:
            ax.imshow(((images[i] - low) / (high - low or 1)).clip(0, 1), cmap="gray", vmin=0, vmax=1)
            ax.set_axis_off()
            continue
        longest = int(np.argmax(samples[i].shape))
        curves = np.moveaxis(samples[i], longest, 0).reshape(samples[i].shape[longest], -1)[:, :_SAMPLES]
        ax.plot(curves, linewidth=0.9, color=colour if curves.shape[1] == 1 else None)
        ax.tick_params(labelsize=6)


def _as_images(samples: np.ndarray, like: np.ndarray, is_known: bool) -> np.ndarray | None:
    """Returns the samples as (n, height, width) or (n, height, width, 3), or None if they are not images.

    `is_known` is True if the user said that they are images.
    """
    shape = [size for size in samples.shape[1:] if size != 1]
    samples = samples.reshape(len(samples), *shape)
    if len(shape) == 1:
        is_square = is_known and math.isqrt(shape[0]) ** 2 == shape[0]
        side = math.isqrt(shape[0]) if is_square else image_side(torch.from_numpy(like).flatten(1))
        return None if side is None else samples.reshape(-1, side, side)
    if len(shape) == 2:
        return samples if is_known or min(shape) >= max(_LEAST_CURVE, max(shape) / 2) else None
    if len(shape) == 3:
        samples = samples if shape[2] <= 4 < shape[0] else np.moveaxis(samples, 1, -1)
        return samples[..., :3] if samples.shape[-1] in (3, 4) else samples[..., samples.shape[-1] // 2]
    return None


def witness_function(x: Tensor, y: Tensor, points: Tensor, bandwidth: float) -> tuple[Tensor, Tensor]:
    """Returns the witness function mean k(y, t) − mean k(x, t) at each point t, and its standard error."""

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
    """Returns plot limits that cover most of both samples, but are never so wide that the real one becomes a line."""
    (low, high), (left, right) = np.quantile(x, [0.002, 0.998]), np.quantile(y, [0.002, 0.998])
    width = max(high - low, bandwidth)
    low, high = max(min(low, left), low - 4 * width), min(max(high, right), high + 4 * width)
    return low - width / 10, high + width / 10
