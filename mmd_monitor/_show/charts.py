"""Draws real beside generated data: histograms, bars, pairs of columns, spectra, percentiles and single samples.

The diagnostic figure and the page are both made of these. No pyplot is used, so no window opens.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ruler
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import FuncFormatter, MaxNLocator
from torch import Tensor

from .._axes.spectra import Spectra
from .._axes.texture import Texture
from .._axes.units import Quantity, Units, percent
from .._checks.recordings import Lengths
from .._compare.measurements import Measurements
from .._data.schema import Block
from .._explain.causes import most_changed_pair
from .._model.fitted import Fitted
from .._model.projector import Projections
from .._report import Finding
from .examples import Gallery, lead_axis

REAL, GENERATED = "#0072b2", "#d55e00"  # Colour-blind readers can tell these apart.
_MOST_BINS, _FEWEST_BINS = 50, 12
_MOST_CELLS, _FEWEST_CELLS = 32, 6  # Along each side of a grid. More cells would come close to showing single rows.
_UNSEEN = 0.002  # This share of the values may lie beyond each end of a chart.
_FAR = 10  # A chart reaches at most this many widths of the real values beyond them. Those then fill two bins.
_MOST_BARS = 12  # More bars, or more labels on one side of a scatter, would not be legible.
_POINTS = 1000  # A scatter has this many points of each side. More would hide each other.
_MOST_STEPS = 256  # A chart of percentiles has no room for more steps.
_SHARE_FORMAT = FuncFormatter(lambda share, _: f"{100 * share:.3g}%")


class Variable(NamedTuple):
    """The real and the generated values of one quantity, in the user's units if it has any. NaN is a blank."""

    label: str
    real: np.ndarray
    generated: np.ndarray
    units: Units = Units(0.0, 1.0, is_scaled=False)
    levels: tuple[str, ...] = ()  # Words for the values 0, 1, 2, …, if they are categories.

    @classmethod
    def of_axis(cls, fitted: Fitted, values: Tensor, index: int) -> Variable:
        """`values` has the samples' values on all axes."""
        axis, sides = fitted.axes[index], []
        # Without the scored rows, each axis is sorted on its own, and the real blanks are unknown.
        for side in (fitted.scored.values if fitted.scored.are_known else fitted.index.values, values):
            plain = Quantity(axis.words.strip("'") if axis.levels else axis.name, cls._field_defaults["units"])
            label, units, is_blank = _quantity(fitted, index, side) or plain
            restored = units.restore(side[index])
            if is_blank is not None and side is not fitted.index.values:
                restored = restored.masked_fill(is_blank.cpu(), math.nan)
            sides.append(restored.numpy())
        return cls(label, sides[0], sides[1], units, axis.levels)

    def sides(self) -> list[tuple[str, np.ndarray, str]]:
        return [("real", self.real, REAL), ("generated", self.generated, GENERATED)]

    def blanks_if_they_differ(self, least: float) -> Variable:
        """Returns whether each value is blank, if the shares of blanks differ by over `least`. Else it is `self`."""
        real, generated = (np.isnan(side).astype(float) for side in (self.real, self.generated))
        if abs(real.mean() - generated.mean()) <= least:
            return self
        return Variable(self.label, real, generated, levels=("a value", "blank"))

    def view(self) -> tuple[float, float]:
        """Limits that cover most values of both sides, but are never so wide that the real ones become a line."""
        real, generated = (side[np.isfinite(side)] for side in (self.real, self.generated))
        real = real if len(real) else np.append(generated, 0.0)
        (low, high), (left, right) = (
            np.quantile(x, [_UNSEEN, 1 - _UNSEEN]) for x in (real, np.r_[generated, real[:1]])
        )
        width = high - low or np.ptp(real) or abs(left - low) + abs(right - high) or abs(low) or 1.0
        low, high = max(min(low, left), low - _FAR * width), min(max(high, right), high + _FAR * width)
        return float(low - width / 10), float(high + width / 10)

    def label_ruler(self, ruler: Ruler) -> None:
        ruler.set_label_text(as_text(self.label, 48))
        if self.units.clock is not None:
            ruler.set_major_locator(MaxNLocator(3))
            ruler.set_major_formatter(FuncFormatter(lambda value, _: self.units.text(value).replace(" ", "\n", 1)))


def _quantity(fitted: Fitted, index: int, values: Tensor) -> Quantity | None:
    """Says how to show an axis in the user's units, if it has any. `values` is shaped (all axes, rows)."""
    (family, rows), axis = fitted.projector.family_of(index), fitted.axes[index]
    scaler, schema = fitted.projector.scaler, fitted.reader.schema
    if quantity := family.quantity(index - rows.start, values[rows], scaler, schema):
        return quantity
    if axis.column is None or axis.role.discrete:
        return None
    return Quantity(axis.subjects[0] if axis.subjects else "value", Units.of_column(axis.column, scaler, schema))


def spectra_of(fitted: Fitted, index: int, some: Block | None) -> Spectra | None:
    """The spectra of the real samples and of `some`, if the axis with this index measures texture."""
    if some is None or fitted.axes[index].role.topic != "texture":
        return None
    local = fitted.projector.on(some.values.device)
    families = [local.family_of(index)[0], *(family for family, _ in local.families)]
    return next((each.spectra(local.scaler(some)) for each in families if isinstance(each, Texture)), None)


def variables_of(fitted: Fitted, projections: Projections, finding: Finding, is_table: bool) -> list[Variable]:
    """Returns the one or two quantities that a finding is about, if it is about any."""
    for lengths, rows in (
        fitted.projector.checks_of(Lengths) if finding.subjects == ("length",) and not finding.axes else ()
    ):
        real, generated = lengths.both_sides(projections.marks_at(rows))
        return [Variable("length of a recording, in steps", real.numpy(), generated.numpy())]
    measured, lead = Measurements(fitted, projections), lead_axis(fitted, finding)
    axes = _named_axes(measured, finding, lead)
    if not axes and is_table and finding.kind not in ("copies", "constraint"):
        axes = list(most_changed_pair(measured, finding.subjects) or ([] if lead is None else [lead]))
    variables = [Variable.of_axis(fitted, measured.values, axis) for axis in axes]
    if len(variables) == 1 and lead is not None and measured.axes[lead].role.is_flag:
        return [variables[0].blanks_if_they_differ((finding.share or 0.0) / 2)]
    return variables


def _named_axes(measured: Measurements, finding: Finding, lead: int | None) -> list[int]:
    """The axes of the two columns that a finding names, or else one axis that shows it in the user's terms."""
    fitted, axes = measured.fitted, measured.axes
    places = {axis.subjects: i for i, axis in enumerate(axes) if axis.column is not None}
    columns = [places[name,] for name in finding.subjects if (name,) in places]
    if len(columns) > 1:
        return [] if finding.kind == "constraint" and len(columns) > 2 else columns[:2]  # A wrong sum needs rows.
    if finding.kind in ("dependence", "other"):
        return []
    if lead is None:
        return columns
    has_units = axes[lead].levels or _quantity(fitted, lead, measured.values)
    return [lead] if has_units else columns


def as_text(text: str, longest: int = 40) -> str:
    """Shortens and escapes a name, so that matplotlib neither reads it as a formula nor omits it from the legend."""
    text = "".join(sign if sign.isprintable() else "?" for sign in " ".join(text.split()))
    text = text if len(text) <= longest else f"{text[: longest - 1]}…"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def draw_histograms(ax: Axes, variable: Variable, logarithmic: bool = False) -> None:
    """Draws the share of each side in each bin. A hatched bar at an end stands for all values beyond it."""
    edges = _edges(variable)
    width = edges[1] - edges[0]
    for side, values, colour in variable.sides():
        present = values[~np.isnan(values)]
        beyond = np.array([np.sum(present < edges[0]), np.sum(present > edges[-1])]) / len(values)
        beyond[beyond <= 2 * _UNSEEN] = 0
        notes = [(1 - len(present) / len(values), "blank"), (beyond.sum(), "beyond the ends")]
        label = ", ".join([side, *(f"{percent(share)} {words}" for share, words in notes if share)])
        shares = np.histogram(present, edges)[0] / len(values)
        ax.stairs(shares, edges, fill=True, facecolor=(colour, 0.35), edgecolor=colour, linewidth=1, label=label)
        for end, share in zip((edges[0] - width, edges[-1] + width), beyond, strict=True):
            if share:
                ax.bar(end, share, width, fill=False, edgecolor=colour, hatch="////")
    if logarithmic and not np.isnan(variable.real).all():
        ax.set_yscale("log")
    ax.yaxis.set_major_formatter(_SHARE_FORMAT)
    ax.yaxis.set_minor_formatter("")
    variable.label_ruler(ax.xaxis)


def _edges(variable: Variable) -> np.ndarray:
    """If the real values lie on a grid, each bin holds equally many of its points, so that no false comb appears."""
    low, high = variable.view()
    count = min(max(math.isqrt(min(len(variable.real), len(variable.generated))), _FEWEST_BINS), _MOST_BINS)
    width, distinct = (high - low) / count, np.unique(variable.real[(variable.real > low) & (variable.real < high)])
    step = float(np.median(np.diff(distinct))) if 1 < len(distinct) < len(variable.real) / 4 else 0.0
    if step < width / 10:
        return np.linspace(low, high, count + 1)
    width = step * math.ceil(width / step) if step < 2 * width else step / math.floor(step / width / 2 + 1)
    start = distinct[0] - min(step, width) / 2
    return start + width * np.arange(math.floor((low - start) / width), math.ceil((high - start) / width) + 1)


def _level_shares(variable: Variable) -> np.ndarray:
    """Returns each level's share of the real rows and of the samples, shaped (2, levels)."""
    last = len(variable.levels) - 1  # It stands for all higher levels too.
    sides = (side[side >= 0].clip(max=last).astype(int) for side in (variable.real, variable.generated))
    return np.stack([np.bincount(side, minlength=last + 1) / max(len(side), 1) for side in sides])


def _top_levels(shares: np.ndarray, merit: np.ndarray) -> list[int]:
    """Returns the levels with the highest merit among those that occur, in their own order."""
    return sorted([int(level) for level in np.argsort(-merit, kind="stable") if shares[:, level].any()][:_MOST_BARS])


def draw_bars(ax: Axes, variable: Variable) -> None:
    """Draws the shares of the levels. Of many levels, it draws those whose shares differ most."""
    shares = _level_shares(variable)
    levels = _top_levels(shares, np.ptp(np.sqrt(shares), axis=0))  # The root gives rare and common levels equal noise.
    places = np.arange(len(levels))
    for (side, _, colour), own, offset in zip(variable.sides(), shares[:, levels], (-0.2, 0.2), strict=True):
        bars = ax.barh(places + offset, own, 0.38, color=colour, label=side)
        ax.bar_label(bars, list(map(percent, own)), padding=2, fontsize=8)
    ax.set_yticks(places, [_level_text(variable, level, 28) for level in levels])
    ax.set_ylim(len(levels) - 0.4, -0.6)
    ax.margins(x=0.15)
    ax.xaxis.set_major_formatter(_SHARE_FORMAT)
    ax.set_xlabel(f"{as_text(variable.label)}: share of the samples")


def _level_text(variable: Variable, level: int, longest: int) -> str:
    return as_text(variable.levels[level].strip("'"), longest)


def draw_pairs(panels: Sequence[Axes], x: Variable, y: Variable, shows_rows: bool) -> None:
    """Draws the real and the generated rows, each in one of two panels that share their limits.

    Args:
        shows_rows: Whether each row is a point. If not, the rows are counted in the cells of a grid.
    """
    random, fewest = np.random.default_rng(0), min(len(x.real), len(x.generated))
    count = min(fewest, _POINTS)
    for ax, (side, across, colour), (_, up, _) in zip(panels, x.sides(), y.sides(), strict=True):
        rows = random.permutation(len(across))[: count if shows_rows else None]
        points = _positions(ax.xaxis, x, across[rows], random), _positions(ax.yaxis, y, up[rows], random)
        if shows_rows:
            ax.scatter(*points, s=5 if count > 300 else 12, color=colour, alpha=0.5, linewidths=0, rasterized=True)
        else:
            grid = [_cell_edges(variable, fewest) for variable in (x, y)]
            counts = np.histogram2d(*points, bins=grid)[0].T
            shades = LinearSegmentedColormap.from_list(side, ["white", colour])
            ax.pcolormesh(*grid, np.sqrt(counts), cmap=shades, vmin=0, rasterized=True)  # The root shows rare cells.
        ax.set_title(side, color=colour, fontsize=10)
        ax.label_outer()
        ax.tick_params("x", labelrotation=60 * bool(x.levels))


def _cell_edges(variable: Variable, rows: int) -> np.ndarray:
    """One cell for each level, or else so many that a cell of the grid holds about four rows."""
    if variable.levels:
        return np.arange(min(int(_level_shares(variable).any(0).sum()), _MOST_BARS) + 1) - 0.5
    return np.linspace(*variable.view(), min(max(math.isqrt(rows // 4), _FEWEST_CELLS), _MOST_CELLS) + 1)


def _positions(ruler: Ruler, variable: Variable, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Returns where to draw the values, and labels the ruler. Each level gets a band, with its points spread in it."""
    variable.label_ruler(ruler)
    if not variable.levels:
        return values.clip(*variable.view())
    shares = _level_shares(variable)
    common = _top_levels(shares, shares.sum(0))
    ruler.set_ticks(range(len(common)), [_level_text(variable, level, 14) for level in common])
    places = np.full(len(variable.levels), np.nan)
    places[common] = range(len(common))
    return places[values.clip(0, len(places) - 1).astype(int)] + random.uniform(-0.3, 0.3, len(values))


def draw_spectra(ax: Axes, spectra: Spectra) -> None:
    ax.semilogy(spectra.frequencies, spectra.real, color=REAL, label="real")
    ax.semilogy(spectra.frequencies, spectra.generated, color=GENERATED, label="generated")
    of_channel = f" of {as_text(spectra.channel, 20)}" * bool(spectra.channel)
    ax.set(xlabel=spectra.unit, ylabel=f"mean power{of_channel}")


def draw_percentiles(ax: Axes, sides: Sequence[np.ndarray | None], channel: str, sample_rate: float | None) -> None:
    """Draws the median and two bands of the real and of the generated series, each shaped (samples, steps)."""
    for side, series, colour in zip(("real", "generated"), sides, (REAL, GENERATED), strict=True):
        if series is None:
            continue
        steps = np.arange(0, series.shape[1], math.ceil(series.shape[1] / _MOST_STEPS))
        shares = torch.tensor([0.05, 0.25, 0.5, 0.75, 0.95], dtype=torch.float64, device="cpu")
        low, lower, middle, upper, high = torch.from_numpy(series[:, steps]).nanquantile(shares, 0).numpy()
        times = steps / (sample_rate or 1)
        for ends in ((low, high), (lower, upper)):
            ax.fill_between(times, *ends, color=colour, alpha=0.17, linewidth=0)
        ax.plot(times, middle, color=colour, linewidth=1.2, label=side)
    ax.set(xlabel="seconds" if sample_rate else "step", ylabel=as_text(channel, 24))
    ax.margins(x=0)


def draw_mean_images(panels: Sequence[Axes], sides: Sequence[np.ndarray | None]) -> None:
    """Draws the mean of each side's images, and then their standard deviation, in four panels."""
    spreads = [None if images is None else images.std(0) for images in sides]
    largest = max(float(spread.max()) for spread in spreads if spread is not None) or 1.0
    pictures = [None if images is None else images.mean(0) for images in sides]
    pictures += [None if spread is None else spread / largest for spread in spreads]
    titles = [f"{what} of\n{side}" for what in ("mean", "spread") for side in ("real", "generated")]
    for ax, picture, title, colour in zip(panels, pictures, titles, 2 * (REAL, GENERATED), strict=True):
        ax.set_axis_off()
        if picture is not None:
            ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
            ax.set_title(title, color=colour, fontsize=10)


def series_limits(galleries: Sequence[Gallery], channels: list[int]) -> list[tuple[float, float]]:
    """For each of these channels, limits that hold all series of the galleries."""
    series = [each.values[channels] for gallery in galleries for each in gallery.examples if each.values is not None]
    limits = []
    for channel in np.concatenate(series, 1) if series else ():
        values = channel[np.isfinite(channel)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        margin = (high - low) / 20 or abs(low) / 10 or 1.0
        limits.append((low - margin, high + margin))
    return limits


def draw_series(
    panels: Sequence[Axes],
    series: np.ndarray,
    is_real: bool,
    limits: Sequence[tuple[float, float]],
    sample_rate: float | None,
) -> None:
    """Draws each channel of one sample in its own panel."""
    times = np.arange(series.shape[1]) / (sample_rate or 1)
    for ax, curve, own in zip(panels, series, limits, strict=True):
        ax.plot(times, curve, linewidth=0.9, color=REAL if is_real else GENERATED)
        ax.set(xlim=(0, times[-1] or 1), ylim=own)
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize=7, length=2, pad=1, labelbottom=ax is panels[-1])
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
