"""Writes a report as one HTML file, with all its pictures inside it."""

import base64
import functools
import io
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from .._axes.family import Role
from .._axes.texture import BURSTS, DIRECTION, PEAK, SKEW, SPIKES
from .._common.files import write_whole
from .._compare.measurements import Evaluation
from .._data.arrays import DataKind
from .._data.images import THUMBNAIL
from .._model.fitted import Fitted
from .._report import Event, Finding, RankedCandidate, Report, in_words, render
from .._version import __version__
from .charts import (
    Variable,
    draw_bars,
    draw_histograms,
    draw_mean_images,
    draw_pairs,
    draw_percentiles,
    draw_series,
    draw_spectra,
    series_limits,
    spectra_of,
    variables_of,
)
from .examples import Example, Examples, Gallery, lead_axis
from .figures import draw_scores, pixels

_MOST_BYTES = 950_000  # Pictures of findings are added while the page stays under this size.
_MOST_LISTED, _MOST_PICTURED, _MOST_RANKED = 60, 30, 100  # Nobody reads further, and each picture takes time.
_CHART_SIZE, _DOTS = (5.4, 2.9), 150  # In inches, and in dots per inch. The text is then legible on a phone.
_STRIP_SIZE = (5.4, 1.9)  # Four images side by side.
_SUMMARIES, _SUMMARISED_ROWS = 2, 1024  # Two charts fill a row, and this many samples give steady percentiles.
_LARGEST_CHART, _LARGEST_PNG = 100_000, 4000  # Bytes. A larger drawing becomes a PNG, and a larger image a JPEG.
_NARROW, _WIDE, _MOST_CHANNELS = 6, 10, 4  # The columns that fit half the page and all of it, and channels in a tile.
_SMALL_SHARE = 0.05  # A fault in a smaller share of the samples shows only on a logarithmic scale.
_SPECTRUM_ROWS = 1024  # This many samples give a mean spectrum to within 3%.
# The browser sets the text, so that names in any alphabet appear. Verdana is about as wide as matplotlib's own font.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "mmd-monitor",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


class Run(NamedTuple):
    history: Sequence[Report]
    best: Report | None
    best_by: str  # What the best evaluation has the lowest of: "score", "bound" or the user's "best_by".
    checkpoint: str  # The path of the best checkpoint, if there is one.
    stop_reason: str | None
    events: Sequence[Event]


class _Item(NamedTuple):
    side: str
    caption: str
    picture: str = ""
    cells: Sequence[str] = ()


class _ShownGallery(NamedTuple):
    title: str
    items: list[_Item]
    header: list[str]  # The names of a table's columns.
    has_pairs: bool
    has_captions: bool
    is_list: bool  # Whether its items are given only by their captions.


class _Exhibit(NamedTuple):
    """Galleries that stand side by side, and share their columns or their scales."""

    galleries: list[_ShownGallery]
    legend: str


class _Summary(NamedTuple):
    chart: str
    legend: str = ""


class _ShownFinding(NamedTuple):
    message: str
    chart: str = ""
    examples: _Exhibit | None = None


def write_page(
    path: str | os.PathLike[str],
    fitted: Fitted,
    shown: Evaluation | Report,
    name: str = "",
    ranking: Sequence[RankedCandidate] = (),
    run: Run | None = None,
    *,
    real_samples: bool,
) -> None:
    """Writes the page whole or not at all.

    Args:
        shown: What the page is about. A report alone gives a page without samples.
        name: What the user calls those samples, such as their file.
        real_samples: Whether the page may show single real rows, and samples that copy them.
    """
    report = shown if isinstance(shown, Report) else shown.report
    findings = [_ShownFinding(finding.message) for finding in report.findings[:_MOST_LISTED]]
    tied = {entry.name for entry in ranking if entry.tied}
    content: dict[str, Any] = {"report": report, "words": in_words(report), "name": name, "findings": findings}
    content |= {"ranking": ranking, "tied": tied if len(tied) > 1 else (), "most_ranked": _MOST_RANKED, "run": run}
    content |= {"real_samples": real_samples, **_footer(fitted, report)}
    with _own_style():
        if run is not None:
            content["checkpoint"] = os.path.basename(run.checkpoint)
            content["run_chart"] = _chart(
                lambda ax: draw_scores(ax, run.history, run.best, bool(run.stop_reason), run.events)
            )
        if isinstance(shown, Report) or (kept := shown.samples) is None:
            content["limits"] = ["No samples are shown, since a monitor's stored state holds none."]
        else:
            pictures = _Pictures(Examples(fitted, shown, kept, real_samples))
            content |= pictures.overview()
            size = len(render("page.html", **content).encode(errors="replace"))
            for i, finding in enumerate(report.findings[:_MOST_PICTURED]):
                pictured = pictures.of_finding(finding)
                if (size := size + _size_of(pictured)) > _MOST_BYTES:
                    break
                findings[i] = pictured
    write_whole(render("page.html", **content).encode(errors="replace"), Path(path))


def _size_of(finding: _ShownFinding) -> int:
    """A little more than the bytes that a finding's pictures add. A character of a cell may be escaped to five."""
    items = [item for gallery in finding.examples.galleries for item in gallery.items] if finding.examples else []
    return len(finding.chart) + sum(len(item.picture) + 600 + 200 * len(item.cells) for item in items) + 4000


def _footer(fitted: Fitted, report: Report) -> dict[str, Any]:
    access, m, retained = fitted.reader.access, report.axes[report.worst].m, fitted.retained
    what = "samples" if access.windowing is None else f"windows of {access.windowing.window:,} steps"
    total = f", out of {retained.population:,}" if retained is not None and retained.population > fitted.n else ""
    encoder = "No encoder was used." if access.features is None else "The features are the user's own function."
    if access.encoder is not None:  # The rest of a folder's path is of no use to the reader, and may be private.
        name = access.encoder.name
        size = "×".join(map(str, access.encoder._input_size))
        encoder = f"The encoder is {os.path.basename(name) if os.path.isabs(name) else name}, at {size} pixels."
    return {
        "sizes": f"{m:,} generated {what} were compared with {fitted.n:,} real ones{total}.",
        "seed": fitted.settings.seed,
        "encoder": encoder,
        "version": __version__,
    }


@contextmanager
def _own_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # The browser has the fonts.
        yield


class _Pictures:
    """Draws the pictures of one evaluation."""

    def __init__(self, examples: Examples) -> None:
        self._examples, self._layout, self._fitted = examples, examples.layout, examples.fitted
        self._report, self._projections = examples.evaluation.report, examples.evaluation.projections
        is_tall = self._layout.kind is DataKind.SERIES and len(self._layout.names) > 2
        self._count = 3 if is_tall else {DataKind.IMAGES: 8, DataKind.SERIES: 6}.get(self._layout.kind, 5)

    def overview(self) -> dict[str, Any]:
        """Returns all that the page shows of the samples, except for the findings."""
        examples, count = self._examples, self._count
        subjects = [name for finding in self._report.findings for name in finding.subjects]
        extremes = [examples.least_real(count), examples.most_missed(count)]
        copies = examples.copies(count)
        at_random = examples.at_random(count)
        return {
            "kind": self._layout.kind.value,
            "summaries": [] if examples.shows_real else self._summaries(subjects),
            "at_random": self._exhibit(at_random, subjects, _NARROW if examples.shows_real else _WIDE),
            "extremes": self._exhibit(extremes, subjects, _WIDE),
            "copies": self._exhibit([copies], subjects, _WIDE),
            "limits": self._limits(),
        }

    def _limits(self) -> list[str]:
        examples, limits = self._examples, []
        if examples.real is None:
            limits.append("The reference holds no real samples to show. Build it from the real data to see some.")
        if examples.is_hidden.all():
            limits.append("No generated samples are shown either, since each of them could equal a real one.")
        elif (kept := len(examples.generated)) < (m := len(self._projections)):
            limits.append(f"The examples on this page are chosen among {kept:,} of the {m:,} generated samples.")
        return limits

    def _summaries(self, subjects: Sequence[str]) -> list[_Summary]:
        """Returns charts of both sides as a whole, which stand in for the real samples."""
        layout, fitted = self._layout, self._fitted
        if layout.kind is DataKind.TABLE:
            axes = fitted.axes
            columns = [i for i, axis in enumerate(axes) if axis.column is not None] or list(range(len(axes)))
            variables = (Variable.of_axis(fitted, self._projections.values, i) for i in columns[:_SUMMARIES])
            return [_Summary(_distribution(variable, logarithmic=False)) for variable in variables]
        sides = self._examples.both_sides(_SUMMARISED_ROWS)
        if all(side is None for side in sides):
            return []
        if layout.kind is DataKind.IMAGES:
            return [_Summary(_chart(lambda *panels: draw_mean_images(panels, sides), panels=4, size=_STRIP_SIZE))]
        summaries = []
        for channel in layout.chosen(subjects, _SUMMARIES):
            own, rate = [None if side is None else side[:, channel] for side in sides], fitted.settings.sample_rate
            chart = _chart(
                functools.partial(draw_percentiles, sides=own, channel=layout.names[channel], sample_rate=rate)
            )
            summaries.append(
                _Summary(chart, "Each line is a median. Its bands hold the middle 50% and 90% of the series.")
            )
        return summaries

    def of_finding(self, finding: Finding) -> _ShownFinding:
        """A table's row says little beside a chart, unless the finding is about single samples."""
        chart, is_table = self._chart_of(finding), self._layout.kind is DataKind.TABLE
        if chart and is_table and finding.kind not in ("constraint", "outliers"):
            return _ShownFinding(finding.message, chart)
        galleries = self._examples.of_finding(finding, 4 if self._layout.kind is DataKind.IMAGES else 3)
        exhibit = self._exhibit(galleries, finding.subjects, _NARROW if galleries[1:] else _WIDE)
        return _ShownFinding(finding.message, chart, exhibit)

    def _chart_of(self, finding: Finding) -> str:
        """Returns the chart that shows a finding, or "" if only examples do."""
        lead, is_rare = lead_axis(self._fitted, finding), 0 < (finding.share or 0) < _SMALL_SHARE
        if lead is not None and _is_about_power(finding, self._fitted.axes[lead].role):
            some = self._examples.generated[:_SPECTRUM_ROWS]
            if spectra := spectra_of(self._fitted, lead, some):
                return _chart(lambda ax: draw_spectra(ax, spectra))
        variables = variables_of(self._fitted, self._projections, finding, self._layout.kind is DataKind.TABLE)
        if len(variables) == 2:
            x, y = variables
            return _chart(lambda *panels: draw_pairs(panels, x, y, self._examples.shows_real), panels=2)
        return _distribution(variables[0], logarithmic=is_rare) if variables else ""

    def _exhibit(self, galleries: list[Gallery], subjects: Sequence[str], most_columns: int) -> _Exhibit | None:
        galleries = [gallery for gallery in galleries if gallery.examples]
        if not galleries:
            return None
        layout, is_table = self._layout, self._layout.kind is DataKind.TABLE
        places = layout.chosen(subjects, most_columns if is_table else _MOST_CHANNELS)
        header = [layout.names[i] for i in places] if is_table else []
        limits = series_limits(galleries, places) if layout.kind is DataKind.SERIES else []
        shown = []
        for title, examples, has_pairs in galleries:
            items = [self._item(example, places, limits) for example in examples]
            has_captions = has_pairs or any(example.caption for example in examples)
            is_list = all(example.values is None for example in examples)
            shown.append(_ShownGallery(title, items, header, has_pairs, has_captions, is_list))
        return _Exhibit(shown, "" if all(each.is_list for each in shown) else self._legend(places))

    def _item(self, example: Example, places: list[int], limits: Sequence[tuple[float, float]]) -> _Item:
        item, layout = _Item("real" if example.is_real else "generated", example.caption), self._layout
        if example.values is None:
            return item
        if layout.kind is DataKind.TABLE:
            return item._replace(cells=[layout.cell(i, example.values[i]) for i in places])
        if layout.kind is DataKind.IMAGES:
            return item._replace(picture=_image(example.values))
        rate = self._fitted.settings.sample_rate
        return item._replace(picture=_curves(example.values[places], example.is_real, limits, rate))

    def _legend(self, places: list[int]) -> str:
        layout, sentences = self._layout, []
        names, total = [layout.names[i] for i in places], len(layout.chosen((), len(layout.names)))
        if len(places) < total:
            what = "columns" if layout.kind is DataKind.TABLE else "channels"
            sentences.append(f"{len(places)} of {total:,} {what} are shown.")
        if layout.kind is DataKind.SERIES:
            sentences.append(f"Time is in {'seconds' if self._fitted.settings.sample_rate else 'steps'}.")
            if any(names):
                sentences.append(f"The curves show{', from top to bottom,' * (len(names) > 1)} {', '.join(names)}.")
        return " ".join(sentences)


def _is_about_power(finding: Finding, role: Role) -> bool:
    """Whether two spectra would show the finding. They do not show the direction of time, bursts or single jumps."""
    if finding.kind == "texture":
        return role not in (SKEW, DIRECTION, SPIKES, BURSTS, PEAK)
    return finding.kind in ("tone", "noise", "smooth", "spread")


def _distribution(variable: Variable, logarithmic: bool) -> str:
    if variable.levels:
        return _chart(lambda ax: draw_bars(ax, variable))
    return _chart(lambda ax: draw_histograms(ax, variable, logarithmic))


def _chart(draw: Callable[..., None], panels: int = 1, size: tuple[float, float] = _CHART_SIZE) -> str:
    """Calls `draw` with the panels of a new figure, and returns that as an address that holds it."""
    figure = Figure(figsize=size, dpi=_DOTS, layout="constrained")
    draw(*figure.subplots(1, panels, sharex=True, sharey=True, squeeze=False).flat)
    if panels == 1:
        figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(drawing := io.BytesIO(), format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return _address("svg+xml", drawing.getvalue()) if drawing.tell() < _LARGEST_CHART else _few_colours(figure, 64)


def _curves(series: np.ndarray, is_real: bool, limits: Sequence[tuple[float, float]], rate: float | None) -> str:
    height = 0.25 + (0.85 if len(series) == 1 else 0.55) * len(series)
    figure = Figure(figsize=(1.9, height), dpi=_DOTS)
    margins = {"left": 0.19, "right": 0.95, "bottom": 0.18 / height, "top": 1 - 0.05 / height, "hspace": 0.2}
    draw_series(
        list(figure.subplots(len(series), squeeze=False, gridspec_kw=margins).flat), series, is_real, limits, rate
    )
    return _few_colours(figure, 12)


def _few_colours(figure: Figure, colours: int) -> str:
    image = Image.fromarray(pixels(figure)).quantize(colours, Image.Quantize.MAXCOVERAGE)
    return _address("png", _encoded(image, "png", optimize=True))


def _image(values: np.ndarray) -> str:
    image = Image.fromarray((255 * values).round().astype(np.uint8))
    image.thumbnail((THUMBNAIL, THUMBNAIL))
    exact = _encoded(image, "png", optimize=True)
    return (
        _address("png", exact) if len(exact) < _LARGEST_PNG else _address("jpeg", _encoded(image, "jpeg", quality=85))
    )


def _encoded(image: Image.Image, format: str, **options: Any) -> bytes:
    image.save(content := io.BytesIO(), format, **options)
    return content.getvalue()


def _address(format: str, content: bytes) -> str:
    return f"data:image/{format};base64,{base64.b64encode(content).decode()}"
