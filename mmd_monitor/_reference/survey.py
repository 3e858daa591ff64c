"""Taking a look at the real rows, for the checks in `_mistakes` and for figures."""

from __future__ import annotations

import torch
from torch import Tensor

from .._compare.samples import PreviewSamples
from .._reading.reader import Reader
from .._reading.schema import Block, Schema
from .._scaling.arrays import beside_an_image, structure_of
from .._scaling.tables import names_subjects
from .._signs import long_form
from .scorer import Scorer

_HEAD_ROWS, _HEAD_VALUES = 1024, 2**19  # The checks then take milliseconds.
_LEAST_ROWS = 50  # Fewer do not show a column's spread.
_IMAGE_ROWS = 128  # They show whether values resemble those a row further on.
_FEW_FEATURES = 32  # More come from a network, and some of those rarely fire.


class RealDataChecks:
    """Keeps the first real rows that it is shown, which are neighbours, and a gallery of rows from all over."""

    def __init__(self, schema: Schema) -> None:
        self._schema, self.preview = schema, PreviewSamples()
        self._features: list[Tensor] = []
        self._samples: list[Tensor] = []
        self._labels: list[Tensor] = []

    def add(self, block: Block) -> None:
        self.preview.add(block, self._schema.feature_shape)
        self._labels += [] if block.labels is None else [block.labels.cpu()]
        features = block.values.reshape(-1, *self._schema.feature_shape)
        for kept, part in ((self._features, features), (self._samples, block.samples)):
            part = features if part is None else part
            room = min(_HEAD_ROWS, max(_HEAD_VALUES // part[0].numel(), _LEAST_ROWS)) - sum(map(len, kept))
            if room > 0 and (not kept or kept[0].shape[1:] == part.shape[1:]):
                kept.append(part[:room].to("cpu", copy=True))

    def conclude(self, scorer: Scorer, marks: Tensor) -> None:
        """`marks` has a few numbers for each real row, in their order, which are equal for equal rows."""
        reader, settings, profile = scorer.reader, scorer.settings, scorer.profile
        schema, mistakes = reader.schema, reader.mistakes
        if reader.access.features is None and schema.sample_dtype == "int64":
            mistakes.large_integers(max(-profile.low, profile.high))
        if not self._features:
            return
        features, samples = torch.cat(self._features), torch.cat(self._samples)
        width = features[0].numel()
        mistakes.repeated_rows(marks[:, 0], features)
        if schema.is_table:
            _check_table(reader, features)
        else:
            _check_arrays(reader, samples)
        if self._labels:
            mistakes.unlike_classes(torch.cat(self._labels))
        if scorer.effective_groups is not None:
            mistakes.few_groups(scorer.effective_groups, lambda: scorer.noise_floor(4096))
        elif not self._labels:  # Rows that are sorted by their class come in runs too.
            mistakes.ungrouped(marks)
        if not settings.fit_fraction:
            mistakes.scored_on_fitted_rows(len(marks), width)
        learned = reader.access.features is not None and width > _FEW_FEATURES
        if not (scorer.axes.scaler.is_scaled or learned) and len(features) >= _LEAST_ROWS and width > 1:
            mistakes.small_columns(*_spreads(features, schema, settings.components))


def _check_table(reader: Reader, cells: Tensor) -> None:
    schema, mistakes, names = reader.schema, reader.mistakes, list(reader.schema.kinds or ())
    mistakes.ambiguous_dates({name: schema.formats[name] for name in reader.ambiguous_dates})
    ids = [name for name in schema.unused if names_subjects(name)]
    repeated = [name for name in ids if len(cells[:, names.index(name)].unique()) < 0.98 * len(cells)]
    mistakes.ignored_columns(
        [name for name in schema.unused if name not in repeated or reader.access.groups is not None]
    )
    if reader.access.groups is None:
        mistakes.repeated_ids(repeated)
        if found := long_form(cells):
            mistakes.long_table(*(names[i] for i in found))


def _check_arrays(reader: Reader, samples: Tensor) -> None:
    if reader.access.groups is None:  # Windows of one group may overlap.
        reader.mistakes.overlapping_windows(samples)
    if reader.access.features is not None:
        return
    reader.mistakes.needs_features(samples)
    if samples.ndim == 2 and (extra := beside_an_image(samples[:_IMAGE_ROWS].double())):
        reader.mistakes.joined_condition(f"each sample is an image and {len(extra)} more value{'s' * (len(extra) > 1)}")


def _spreads(features: Tensor, schema: Schema, components: int) -> tuple[dict[str, float], int]:
    """Each column's or channel's deviation, and how many of the largest have a component to themselves."""
    rows = features.flatten(1).double()
    if schema.kinds is not None:
        pairs = zip(schema.kinds, rows.std(0).tolist(), strict=True)
        return {repr(name): spread for name, spread in pairs if name not in schema.unused}, components
    some = rows[:: rows.numel() // 2**16 + 1] if len(rows) > 4 * _LEAST_ROWS else rows[:_LEAST_ROWS]
    structure, variances = structure_of(some, schema.feature_shape), rows.var(0)
    if structure.channel_dim is not None:
        spreads = variances.view(structure.shape).movedim(structure.channel_dim, 0).flatten(1).mean(1).sqrt()
        return {f"channel {i}": spread for i, spread in enumerate(spreads.tolist())}, 0
    columns = structure.columns.tolist()
    if len(columns) == len(variances):
        return {f"column {i}": float(variances[i].sqrt()) for i in columns}, components
    # Beside a signal, what is mostly constant is more likely its border than a column.
    busy = (rows != rows.sort(0).values[len(rows) // 2]).double().mean(0) > 0.5
    found = {f"column {i}": float(variances[i].sqrt()) for i in columns if busy[i]}
    variances[structure.columns] = 0
    return {**found, "the rest": float(variances.max().sqrt())}, 0
