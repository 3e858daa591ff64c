"""Taking a look at both sides, for the checks in `_mistakes`."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from .._axes.family import Settings
from .._data.batches import Encoder
from .._data.features import signature
from .._data.streams import Block
from .._mistakes import alike
from .._scoring.gallery import Gallery
from .._spaces.arrays import Space
from .._tensors import indices, private_generator

_HEAD_ROWS, _HEAD_VALUES = 1024, 2**19
_LEAST_ROWS, _FEW_FEATURES = 50, 32


class Survey:
    """Keeps the first real rows that it is shown. Unlike a gallery's, they are neighbours."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self._features: list[Tensor] = []
        self._samples: list[Tensor] = []

    def add(self, block: Block) -> None:
        features = block.values[:, : math.prod(block.shape)].reshape(-1, *block.shape)
        for kept, part in ((self._features, features), (self._samples, block.samples)):
            part = features if part is None else part
            room = min(_HEAD_ROWS, max(_HEAD_VALUES // part[0].numel(), _LEAST_ROWS)) - sum(map(len, kept))
            if room > 0 and (not kept or kept[0].shape[1:] == part.shape[1:]):
                kept.append(part[:room].to("cpu", copy=True))

    def conclude(self, settings: Settings, marks: Tensor) -> None:
        if not self._features:
            return
        real, mistakes = self._encoder.real, self._encoder.mistakes
        features, samples = torch.cat(self._features), torch.cat(self._samples)
        mistakes.ignored_columns(real.unused)
        mistakes.repeated_rows(marks, features)
        if real.kinds is None:
            mistakes.overlapping_windows(samples)
        if not settings.fit_fraction:
            mistakes.scored_on_fitted_rows(len(marks), features[0].numel())
        # Among a network's many features, some rarely fire.
        learned = self._encoder.features is not None and features[0].numel() > _FEW_FEATURES
        if not (settings.thorough or learned) and len(features) >= _LEAST_ROWS and features[0].numel() > 1:
            mistakes.small_columns(*self._spreads(features, settings.components))

    def _spreads(self, features: Tensor, components: int) -> tuple[dict[str, float], int]:
        """Each column's or channel's deviation, and how many of the largest have a component to themselves."""
        rows, real = features.flatten(1).double(), self._encoder.real
        if real.kinds is not None:
            pairs = zip(real.kinds.items(), rows.std(0).tolist(), strict=True)
            return {repr(name): spread for (name, _), spread in pairs if name not in real.unused}, components
        some = rows[:: len(rows) * rows.shape[1] // 2**16 + 1] if len(rows) > 4 * _LEAST_ROWS else rows[:_LEAST_ROWS]
        space = Space.fit(some, tuple(features.shape[1:]), private_generator(0))
        variances = rows.var(0)
        if space.channel_dim is not None:
            spreads = variances.view(space.shape).movedim(space.channel_dim, 0).flatten(1).mean(1).sqrt()
            return {f"channel {i}": spread for i, spread in enumerate(spreads.tolist())}, 0
        found = {f"column {i}": float(variances[i].sqrt()) for i in space.columns.tolist()}
        if len(found) == len(variances):
            return found, components
        # Beside a signal, what is mostly constant is more likely its border than a column.
        busy = (rows != rows.sort(0).values[len(rows) // 2]).double().mean(0) > 0.5
        found = {name: spread for (name, spread), i in zip(found.items(), space.columns, strict=True) if busy[i]}
        variances[space.columns] = 0
        return {**found, "the rest": float(variances.max().sqrt())}, 0


def survey_generated(encoder: Encoder, gallery: Gallery) -> None:
    real, contents = encoder.real, gallery.contents()
    if contents is None or real.takes_frame:
        return
    samples = contents[1]

    def handled(low: float, high: float) -> bool:
        """Whether `features` brings floats in this range to what it makes of the real values."""
        other = dataclasses.replace(real, low=low, high=high, sample_dtype="float32")
        made = [signature(encoder.features, profile, encoder.device) for profile in (real, other)]
        return made[0] is not None and alike(made[0], made[1])

    if real.kinds is None:
        encoder.mistakes.other_range(real.low, real.high, samples, handled)
    if encoder.features is None and (binary := real.binary_columns()):
        names = list(map(repr, real.kinds)) if real.kinds else [f"column {i}" for i in range(samples[0].numel())]
        encoder.mistakes.soft_outputs(samples.reshape(len(samples), -1)[:, indices(binary)], [names[i] for i in binary])
