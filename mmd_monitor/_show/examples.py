"""Chooses the samples to show, and turns each into an image, a few curves or a row of cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._axes.units import Units
from .._checks.check import Part
from .._checks.copies import MOST_ROWS, CopySearch
from .._checks.holdout import Holdout
from .._checks.replays import Replays
from .._common.tensors import indices, random_subset
from .._compare.influence import sample_scores, scores_on_axis
from .._compare.measurements import Evaluation, Measurements
from .._data.arrays import DataKind, as_kind, grid_of, series_of, structure_of
from .._data.images import channels_first
from .._data.labels import label_names
from .._data.scaler import TableScaler
from .._data.schema import Block
from .._model.fitted import Fitted
from .._model.projector import Projections
from .._report import Finding, SampleScores

_CANDIDATES = 384  # Varied examples are chosen among this many rows with the highest scores.
_LEAST_SUMMARISED = 20  # The 5th and 95th percentiles of fewer rows would be their extremes.
_STRUCTURE_ROWS = 256  # This many samples show whether they are series or images.


@dataclass
class SampleLayout:
    """How the samples of one reference are shown.

    Attributes:
        kind: Images, series, or else a table, in which each sample is a row of cells.
        names: The names of the channels of a series, or of the columns of a table.
        grid: Where those channels, or the colours of an image, are in a flat sample. See `Structure.grid`.
    """

    fitted: Fitted
    kind: DataKind
    names: list[str]
    grid: Tensor | None = None

    @classmethod
    def of(cls, fitted: Fitted, like: Block) -> SampleLayout:
        reader, schema = fitted.reader, fitted.reader.schema
        if reader.access.images is not None:
            return cls(fitted, DataKind.IMAGES, [])
        if schema.kinds is not None and not reader.computes_features:
            return cls(fitted, DataKind.TABLE, list(schema.kinds))
        samples = _samples(fitted, like)
        if (grid := _grid(fitted, samples)) is None:
            count, has_names = samples[0].numel(), reader.access.features is None and schema.columns
            names = schema.columns if has_names else [f"column {i}" for i in range(count)] if count > 1 else ["value"]
            return cls(fitted, DataKind.TABLE, list(names or ()))
        if grid.ndim > 2:
            return cls(fitted, DataKind.IMAGES, [], grid)
        names = reader.access.windowing.names if reader.access.windowing is not None else []
        numbered = [f"channel {i}" for i in range(len(grid))] if len(grid) > 1 else [""]
        return cls(fitted, DataKind.SERIES, names or numbered, grid)

    def values(self, block: Block) -> np.ndarray:
        """Returns images between 0 and 1, series shaped (channels, steps), or rows. NaN is a gap or a blank."""
        samples, form = _samples(self.fitted, block), self.fitted.reader.access.images
        if form is not None:
            return (form.thumbnails(channels_first(samples, "a sample")) / 255).movedim(1, 3).numpy()
        flat = samples.reshape(len(samples), -1).double()
        for mask in (block.gaps, None if self.fitted.reader.computes_features else block.blanks):
            if mask is not None and mask.numel() == flat.numel():
                flat = flat.masked_fill(mask.reshape(flat.shape) > 0, math.nan)
        if self.grid is None:
            return flat.numpy()
        return (flat[:, self.grid] if self.kind is DataKind.SERIES else self._images(flat[:, self.grid])).numpy()

    def _images(self, images: Tensor) -> Tensor:
        while images.ndim > 4:  # A video or a volume is shown by its middle frame.
            images = images[:, :, images.shape[2] // 2]
        low, high = self.fitted.profile.low, self.fitted.profile.high
        if self.fitted.reader.computes_features or not math.isfinite(high - low):  # Each side may have its range.
            low, high = map(float, images.nan_to_num(0, 0, 0).aminmax())
        images = ((images - low) / (high - low or 1)).nan_to_num(0).clamp(0, 1)
        return images[:, :3].movedim(1, 3) if images.shape[1] in (3, 4) else images[:, 0]

    def chosen(self, subjects: Iterable[str], most: int) -> list[int]:
        """Returns the places of up to `most` channels or columns. If there are more, `subjects` come first."""
        unused = set(self.fitted.reader.schema.unused)
        places = {name: i for i, name in enumerate(self.names) if name not in unused}
        first = [places[name] for name in subjects if name in places] if len(places) > most else []
        return list(dict.fromkeys([*first, *places.values()]))[:most]

    def cell(self, column: int, value: float) -> str:
        """Writes one value of a row."""
        name, schema = self.names[column], self.fitted.reader.schema
        kind = None if self.fitted.reader.computes_features else (schema.kinds or {}).get(name)
        if math.isnan(value):
            return ""
        if kind == "category":
            return self._category(name, round(value * 2**32))
        if kind == "time":
            return Units(value, 30.0, clock=schema.clocks.get(name, "date")).text(value)  # That gives whole seconds.
        return f"{value:.2f}".removesuffix(".00") if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"

    def _category(self, name: str, code: int) -> str:
        """A loaded reference has not seen the real texts, but its axes have words for the common ones."""
        if (text := self.fitted.reader.seen(name).get(code)) is not None:
            return text
        projector = self.fitted.projector
        axis = next((axis for axis in projector.axes if axis.lists_values and axis.subjects == (name,)), None)
        if axis is None or axis.column is None or not isinstance(projector.scaler, TableScaler):
            return "…"
        return dict(zip(projector.scaler.codes(axis.column), axis.levels[1:-1], strict=False)).get(code, "…").strip("'")


def _samples(fitted: Fitted, block: Block) -> Tensor:
    """The samples before `features` if they are arrays, and else the values that are compared."""
    if fitted.reader.computes_features and block.samples is not None:
        return block.samples
    return block.values.reshape(-1, *fitted.reader.schema.feature_shape)


def _grid(fitted: Fitted, samples: Tensor) -> Tensor | None:
    """Where the steps or the pixels are. The thorough axes know that, unless they have seen only features."""
    reader, settings = fitted.reader, fitted.settings
    if (windowing := reader.access.windowing) is not None:
        return series_of(windowing.window, windowing.channels or 1).grid
    if reader.schema.pictures and samples.ndim == 4:
        return grid_of(list(samples.shape[1:]), 0 if samples.shape[1] <= 4 else 2)
    if settings.thorough and fitted.retained is not None and not reader.computes_features:
        return fitted.retained.grid
    rows = samples[random_subset(len(samples), _STRUCTURE_ROWS)].reshape(-1, samples[0].numel()).double().nan_to_num()
    guess, kind = structure_of(rows, tuple(samples.shape[1:])), None if reader.computes_features else settings.kind
    return (guess if kind is None else as_kind(guess, DataKind(kind), rows)).grid


class Example(NamedTuple):
    is_real: bool
    caption: str  # Its file name or its position, and its class.
    # From `SampleLayout.values`. It is None for a row that was not kept, or must not be shown.
    values: np.ndarray | None


class Gallery(NamedTuple):
    title: str
    examples: list[Example]
    has_pairs: bool = False  # Whether each sample is followed by the real row that it copies.


class Examples:
    """Picks examples from the rows that were kept of each side.

    Args:
        shows_real: If False, a real row is given only by its number, and so is a sample that could be a copy of one.

    Attributes:
        generated: The samples that were kept, on the CPU.
        real: The real rows that were kept, if there are any.
        is_hidden: For each of `generated`, whether it must not be shown.
    """

    def __init__(self, fitted: Fitted, evaluation: Evaluation, generated: Block, shows_real: bool) -> None:
        self.shows_real = shows_real
        self.fitted, self.evaluation, self.generated = fitted, evaluation, generated.to("cpu")
        self.real = None if fitted.retained is None else fitted.retained.rows
        if fitted.reader.computes_features:
            self.real = fitted.shown
        if self.real is not None and _samples(fitted, self.real[:1]).numel() != self._sample_size:
            self.real = None if fitted.reader.access.images is None else self.real
        self.layout = SampleLayout.of(fitted, self.generated if self.real is None else self.real)

        self._projections, self._places = evaluation.projections, self.generated.numbers
        if self._places is None:  # A monitor does not know which projections are those of the kept samples.
            own = fitted.projector(generated)
            self._projections = Projections.join([own, evaluation.projections])
            self._places = torch.arange(len(own), device="cpu")
        self.measured = Measurements(fitted, self._projections, evaluation.report.failed_checks)
        self.is_hidden = torch.zeros(len(self.generated), dtype=torch.bool, device="cpu")
        self.is_hidden |= not shows_real and self._may_be_real(self._projections[self._places])

    def _may_be_real(self, own: Projections) -> Tensor | bool:
        """If the generator copies, its noisier copies escape the search. So do copies of rows that are not searched."""
        local, report = self.fitted.projector.on("cpu"), self.evaluation.report
        searches = local.checks_of(CopySearch)
        memorises = report.copied or report.overfit or any(each.kind == "overfit" for each in report.findings)
        if not searches or memorises or self.fitted.fingerprint[0] > MOST_ROWS:
            return True
        points, marks = local.scaler(self.generated), own.marks_at
        flags = [search.may_be_real(points, local.scaler, marks(rows)) for search, rows in searches]
        threshold = max(search.threshold for search, _ in searches)
        flags += [pool.may_be_real(points, marks(rows), threshold) for pool, rows in local.checks_of(Holdout)]
        return torch.stack(flags).any(0)

    def both_sides(self, most: int) -> list[np.ndarray | None]:
        """Returns the values of up to `most` real rows and of as many samples, for a summary of each side.

        A side with only a few rows gives None, since their summary would show them.
        """
        sides = (self.real, self.generated[(~self.is_hidden).nonzero()[:, 0]])
        return [
            None
            if side is None or len(side) < _LEAST_SUMMARISED
            else self.layout.values(side[random_subset(len(side), most)])
            for side in sides
        ]

    def at_random(self, count: int) -> list[Gallery]:
        real = [] if self.real is None or not self.shows_real else self._real_rows(random_subset(len(self.real), count))
        (shown,) = (~self.is_hidden).nonzero(as_tuple=True)
        generated = self._generated_rows(shown[random_subset(len(shown), count)])
        return [Gallery("Real", real), Gallery("Generated", generated)]

    def least_real(self, count: int, varied: bool = False) -> Gallery:
        scores = self._scores.generated[self._places].masked_fill(self.is_hidden, math.nan)
        rows = self._varied(self.generated, scores, count) if varied else _highest(scores, count)
        return Gallery("The least real samples", self._generated_rows(rows))

    def most_missed(self, count: int) -> Gallery:
        return Gallery("The most missed real samples", self._highest_real(self._scores.real, count))

    def copies(self, count: int) -> Gallery:
        """Returns up to `count` pairs, with each original once.

        The closest pairs come first, since a few fresh samples are flagged by chance.
        """
        originals = self._scores.copy_of[self._places].tolist()
        copy_of = {original: row for row, original in reversed(list(enumerate(originals))) if original >= 0}
        kept = {position: row for row, position in enumerate(self._real_positions.tolist()) if position in copy_of}
        distances = dict.fromkeys(copy_of, math.inf)
        if self.real is not None and kept:
            sides = (self.real[indices(list(kept.values()))], self.generated[indices([copy_of[each] for each in kept])])
            real, generated = map(self._points, sides)
            distances |= zip(kept, (real - generated).square().sum(1).tolist(), strict=True)
        examples = []
        for original in sorted(copy_of, key=lambda original: (distances[original], copy_of[original]))[:count]:
            examples += [*self._generated_rows(indices([copy_of[original]])), self._real_at(original)]
        return Gallery("Each copy with its original", examples, has_pairs=True)

    def of_finding(self, finding: Finding, count: int) -> list[Gallery]:
        """Returns the examples that show a finding, beside a random choice from the other side."""
        if finding.kind == "copies":
            return [self.copies(count)]
        real, generated = self.at_random(count)
        if finding.kind == "missing":
            if examples := self._highest_real(_clearest(self._missed_by(finding)), count):
                real = Gallery("Real samples of the kind that is too rare", examples)
        elif (scores := self._shown_by(finding)) is not None:
            rows = _highest(_clearest(scores).masked_fill(self.is_hidden, math.nan), count)
            generated = Gallery("Generated samples that show it most clearly", self._generated_rows(rows))
        return [real, generated]

    def _shown_by(self, finding: Finding) -> Tensor | None:
        """Scores the kept samples by how clearly they show a finding, if anything tells."""
        part, axis, values = self._part(finding), lead_axis(self.fitted, finding), self._projections.values
        if part.samples is not None:
            return part.samples[self._places].float()
        if axis is not None:
            return scores_on_axis(self.fitted, values[:, self._places], values, axis)
        return self._scores.generated[self._places] if finding.axes else None

    def _missed_by(self, finding: Finding) -> Tensor:
        """Scores each position in the real data by how clearly it lies in a missing part."""
        axis, scored, values = lead_axis(self.fitted, finding), self.fitted.scored, self._projections.values
        if (rows := self._part(finding).real) is not None:
            in_part = scored.by_position(rows[scored.numbers.long()], False)
            return self._scores.real.masked_fill(~in_part, math.nan)
        if axis is None:
            return self._scores.real
        return scored.by_position(-scores_on_axis(self.fitted, scored.values, values, axis), math.nan)

    def _part(self, finding: Finding) -> Part:
        """The part of the data that the finding's counted check has marked. It is empty without such a check."""
        classes = {} if self.measured.classes is None else self.measured.classes.findings
        for index, own in classes.items():
            if (own.kind, own.subjects) == (finding.kind, finding.subjects):
                return Part(self.measured.class_indices == index)
        alike = [
            c
            for c in self.measured.failed_checks
            if (c.finding.kind, c.finding.subjects) == (finding.kind, finding.subjects)
        ]
        closest = min(alike, key=lambda check: abs((check.finding.share or 0) - (finding.share or 0)), default=None)
        return (closest and closest.part) or Part()

    @functools.cached_property
    def _scores(self) -> SampleScores:
        return sample_scores(self.measured, self.evaluation.report)

    @property
    def _sample_size(self) -> int:
        return _samples(self.fitted, self.generated[:1]).numel()

    @functools.cached_property
    def _real_positions(self) -> Tensor:
        """The position in the real data of each kept row. It is empty if the reference does not know them."""
        scored = self.fitted.scored
        if self.real is None or not scored.are_known:
            return indices([])
        return scored.positions(self.real.positions)

    def _highest_real(self, scores: Tensor, count: int) -> list[Example]:
        """`scores` has a value or NaN for each position in the real data."""
        if self.real is None or not len(self._real_positions):
            return [self._real_at(position) for position in _highest(scores, count).tolist()]
        return self._real_rows(self._varied(self.real, scores[self._real_positions], count))

    def _varied(self, block: Block, scores: Tensor, count: int) -> Tensor:
        rows = _highest(scores, _CANDIDATES)
        return rows[varied(self._points(block[rows]), scores[rows], count)] if len(rows) else rows

    def _points(self, block: Block) -> Tensor:
        return self.fitted.projector.on("cpu").scaler(block).compact

    def _real_at(self, position: int) -> Example:
        if len(rows := (self._real_positions == position).nonzero()[:1, 0]):
            return self._real_rows(rows)[0]
        replays = next((each for each, _ in self.fitted.projector.checks_of(Replays)), None)
        window = replays.window_at(position) if replays is not None and self.shows_real else None
        return Example(True, self._name(True, position), None if window is None else window.T.double().numpy())

    def _real_rows(self, rows: Tensor) -> list[Example]:
        assert self.real is not None
        positions = self._real_positions[rows] if len(self._real_positions) else None
        if self.shows_real:
            return self._examples(True, self.real[rows], positions)
        return [] if positions is None else [Example(True, self._name(True, each), None) for each in positions.tolist()]

    def _generated_rows(self, rows: Tensor) -> list[Example]:
        block = self.generated[rows]
        positions = block.numbers
        if positions is not None and self._projections.origins is not None:
            positions = self._projections.origins[1].cpu().long()[positions]
        examples = zip(self._examples(False, block, positions), self.is_hidden[rows].tolist(), strict=True)
        return [example._replace(values=None) if is_hidden else example for example, is_hidden in examples]

    def _examples(self, is_real: bool, block: Block, positions: Tensor | None) -> list[Example]:
        if not len(block):
            return []
        names = [""] * len(block) if positions is None else [self._name(is_real, each) for each in positions.tolist()]
        if block.labels is not None:
            classes = label_names(block.labels.tolist(), self.fitted.reader.label_texts)
            names = [", ".join(filter(None, [name, f"class {own}"])) for name, own in zip(names, classes, strict=True)]
        return [Example(is_real, *example) for example in zip(names, self.layout.values(block), strict=True)]

    def _name(self, is_real: bool, position: int) -> str:
        files: Sequence[str] = self.fitted.file_names if is_real else self.evaluation.file_names
        if self.fitted.settings.window is not None:
            return f"from time step {position}"
        has_name = position < len(files) and (self.shows_real or not is_real)  # A file may be named after a person.
        return files[position] if has_name else f"row {position}"


def lead_axis(fitted: Fitted, finding: Finding) -> int | None:
    """The index of the axis that a finding was read from, unless that is the axis of whole embeddings."""
    index = list(fitted.aspects).index(finding.axes[0]) if finding.axes else None
    return index if index is not None and index < len(fitted.axes) else None


def _clearest(scores: Tensor) -> Tensor:
    """Puts NaN in place of scores under half of the highest, so that a rare fault is not shown by rows that lack it."""
    return (
        scores.masked_fill((scores <= 0) | (scores < scores.nan_to_num(0).max() / 2), math.nan)
        if len(scores)
        else scores
    )


def _highest(scores: Tensor, count: int) -> Tensor:
    """The indices of the highest scores that are not NaN, the highest first."""
    rows = scores.nan_to_num(-math.inf).argsort(descending=True, stable=True)[:count]
    return rows[~scores[rows].isnan()]


def varied(points: Tensor, scores: Tensor, count: int) -> Tensor:
    """Returns the indices of a few points with high scores that are not alike, the highest first."""
    # Each next point has the largest product of its score and its squared distance from those chosen.
    merit, chosen = (scores - scores.median()).clamp(min=0) + 1e-12, [int(scores.argmax())]
    squares = torch.full_like(merit, math.inf)
    while len(chosen) < min(count, len(points)):
        squares = torch.minimum(squares, (points - points[chosen[-1]]).square().sum(1).to(squares))
        chosen.append(int((merit * squares).index_fill_(0, indices(chosen), -1).argmax()))
    return indices(sorted(chosen, key=lambda i: -float(scores[i])))
