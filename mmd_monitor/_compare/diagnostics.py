"""The figure that says what is wrong: the densities on the worst axes, and the samples behind them."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._axes.detector import COMPONENT, VALUE, Spectra
from .._axes.plan import Projections
from .._common.geometry import nearest
from .._estimate import Estimate
from .._reading.schema import Block
from .._report import Report
from .._scaling.arrays import image_side
from .plots import GENERATED, REAL, Figure, as_text
from .samples import PreviewSamples

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._reference.reference import Reference

_BINS, _GRID = 60, 241  # As fine as a panel of 360 pixels can show.
_ALL_AXES, _SOME_AXES = 12, 4  # Beyond the first number, panels get too small, and only the most telling are drawn.
_SAMPLES = 8  # So many fit side by side.
_WITNESSES = 2000  # Samples on each side rank those shown well enough, at a cost that is their product.
_LEAST_CURVE = 8  # Fewer values than this make no picture.


def plot_diagnostics(reference: Reference, projections: Projections, preview: PreviewSamples, report: Report) -> Figure:
    names, values = list(report.axes), projections.values
    readings = {finding.axes[0]: finding.message for finding in reversed(report.findings) if finding.axes}
    shown = names if len(names) <= _ALL_AXES else _most_telling(report)
    strips = _strips(reference, values, preview, report)
    columns = min(len(shown), 4)
    rows = math.ceil(len(shown) / columns)
    width = max(3.6 * columns, 10 if strips else 6)
    spectra = reference._detectors.spectra(names.index(report.worst), preview.contents())
    heights = [4.2 * rows] + [1.8] * len(strips) + [2.4] * (spectra is not None)
    figure = Figure(figsize=(width, sum(heights) + 0.6), layout="constrained")
    upper, *lower = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    if spectra is not None:
        _draw_spectra(lower.pop().add_subplot(), spectra)
    grid = upper.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    for place, name in enumerate(shown):
        (row, column), i = divmod(place, columns), names.index(name)
        top = upper.add_subplot(grid[2 * row, column])
        bottom = upper.add_subplot(grid[2 * row + 1, column], sharex=top)
        reading = "".join(f"\n{as_text(line, 60)}" for line in textwrap.wrap(readings.get(name, ""), 46))
        _panels(top, bottom, reference._index.values[i], values[i], name, report.axes[name], reading)
        if column == 0:
            top.set_ylabel("density")
            bottom.set_ylabel("witness")
        if place == 0:
            handles = top.get_legend_handles_labels()[0] + bottom.get_legend_handles_labels()[0]
    for part, (title, samples, colour) in zip(lower, strips, strict=True):
        part.suptitle(title, fontsize=10)
        _draw_samples(part, samples, colour, strips[0][1], reference._settings.kind)
    upper.legend(handles=handles, loc="outside lower center", ncols=5 if columns > 2 else 3, frameon=False)
    copies = [finding.message for finding in report.findings if finding.kind == "copies"]
    if heading := (copies if report.step is None else [f"step {report.step}", *copies]):
        figure.suptitle(": ".join(heading))
    return figure


def _most_telling(report: Report) -> list[str]:
    """The axes that the first findings were read from, and then those with the highest bounds."""
    leading = [finding.axes[0] for finding in report.findings if finding.axes]
    by_bound = sorted(report.axes, key=lambda name: -report.axes[name].upper())
    return list(dict.fromkeys([*leading, *by_bound]))[:_SOME_AXES]


def _panels(
    top: Axes, bottom: Axes, real: Tensor, generated: Tensor, name: str, estimate: Estimate, reading: str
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
    at = points.numpy()
    bottom.fill_between(at, witness.clip(min=0), color=GENERATED, alpha=0.6, label="too much generated")
    bottom.fill_between(at, witness.clip(max=0), color=REAL, alpha=0.6, label="too little generated")
    bottom.fill_between(at, -3 * error, 3 * error, color="0.5", alpha=0.25, label="sampling noise (3 std)")
    bottom.plot(at, witness, color="black", linewidth=0.8)


def _draw_spectra(ax: Axes, spectra: Spectra) -> None:
    ax.semilogy(spectra.frequencies, spectra.real, color=REAL, label="real")
    ax.semilogy(spectra.frequencies, spectra.generated, color=GENERATED, label="generated")
    ax.set_title(" of ".join(filter(None, ["the mean spectra", spectra.channel])), fontsize=10)
    ax.set(xlabel=spectra.unit, ylabel="power")
    ax.legend(frameon=False)


def _strips(
    reference: Reference, values: Tensor, preview: PreviewSamples, report: Report
) -> list[tuple[str, np.ndarray, str]]:
    """The kept real samples with the fewest generated ones around, and the generated ones furthest from real ones."""
    real, generated = reference._preview.contents(), preview.contents()
    if generated is None or _samples(generated)[0].numel() < _LEAST_CURVE or reference._reader.schema.is_table:
        return []  # A table's row makes no picture either.

    def first(kept: Block, scores: Tensor) -> np.ndarray:
        return _samples(kept).cpu()[scores.argsort(descending=True)[:_SAMPLES]].float().numpy()

    strips = []
    if real is not None:
        strips.append(
            ("the real samples that are most missed", first(real, _missed(reference, real, values, report)), REAL)
        )
    if reference._retained is not None:
        scaler, rows = reference._detectors.on(torch.device("cpu")).scaler, reference._retained.rows
        among, own = (scaler(block).compact for block in (rows[:: len(rows) // _WITNESSES + 1], generated.to("cpu")))
        distances = nearest(own.to(among.dtype), among, 1)[0][:, 0]
        strips.append(("the generated samples that are least real", first(generated, distances), GENERATED))
    return strips


def _missed(reference: Reference, real: Block, values: Tensor, report: Report) -> Tensor:
    """How much further each of these is from the generated samples than from the others, on the worst axes."""
    by_bound = sorted(range(len(reference.axes)), key=lambda i: -report.axes[reference.axes[i]].upper())
    spanning = [i for i in by_bound if reference._detectors.axes[i].role in (COMPONENT, VALUE)][: 2 * _ALL_AXES]
    values = values[:, :: values.shape[1] // _WITNESSES + 1].cpu().double()
    unit = values.new_tensor(reference._index.bandwidths)[spanning]
    own = reference._detectors.project(real).values.cpu().double()[spanning].T / unit
    to_generated, to_real = (
        torch.cdist(own, among).sort().values[:, : len(among) // 50 + 2].mean(1)
        for among in (values[spanning].T / unit, own)
    )
    return to_generated / (to_real + 1e-9)


def _samples(kept: Block) -> Tensor:
    assert kept.samples is not None
    return kept.samples


def _draw_samples(figure: Any, samples: np.ndarray, colour: str, like: np.ndarray, kind: str | None) -> None:
    """As images or curves, on the scale of the samples `like`."""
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
    """Shaped (n, height, width) or (n, height, width, 3), or None for series. `is_known` says that they are images."""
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
