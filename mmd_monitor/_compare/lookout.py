"""Taking a look at generated samples now and then, for the checks in `_mistakes`."""

from __future__ import annotations

import dataclasses

from torch import Tensor

from .._common.tensors import indices
from .._mistakes import alike
from .._reading.functions import signature
from .._reading.reader import Reader
from .._reading.schema import Block, ValueProfile
from .._scaling.arrays import LEAST_STEPS
from .._signs import share_a_context
from .samples import PreviewSamples


class GeneratedDataChecks:
    def __init__(self, reader: Reader, profile: ValueProfile) -> None:
        self._reader, self._profile, self._comparisons = reader, profile, 0

    def due(self) -> bool:
        """Counts a comparison. The first, second, fourth, … get a look, since a range shows only after a while."""
        self._comparisons += 1
        return self._comparisons.bit_count() == 1

    def look_at(self, preview: PreviewSamples, real: Block | None) -> None:
        schema, mistakes, kept = self._reader.schema, self._reader.mistakes, preview.contents()
        if kept is None or kept.samples is None or schema.takes_frame:
            return
        if not schema.is_table:
            mistakes.other_range(self._profile.low, self._profile.high, kept.samples, self._allowed_for)
        are_signals = (
            not schema.is_table and self._reader.access.features is None and kept.values.shape[1] >= LEAST_STEPS
        )
        if are_signals and real is not None:
            self._look_beside(real, kept.values.cpu())
        if self._reader.access.features is None and (binary := self._profile.binary_columns()):
            flat = kept.samples.reshape(len(kept), -1)
            names = list(map(repr, schema.kinds)) if schema.kinds else [f"column {i}" for i in range(flat.shape[1])]
            mistakes.soft_outputs(flat[:, indices(binary)], [names[i] for i in binary])

    def _look_beside(self, real: Block, generated: Tensor) -> None:
        shape, mistakes = self._reader.schema.feature_shape, self._reader.mistakes
        some = real.values[:: len(real) // len(generated) + 1]
        mistakes.one_phase(some.view(-1, *shape), generated.view(-1, *shape))
        if share_a_context(real.values, generated):
            mistakes.joined_condition("many generated samples start or end exactly as a real one does")

    def signature(self) -> Tensor | None:
        """What `features` makes of a made-up batch in the real range."""
        access = self._reader.access
        return signature(access.features, self._reader.schema, self._profile.low, self._profile.high, access.device)

    def _allowed_for(self, low: float, high: float) -> bool:
        """Whether `features` brings floats in this range to what it makes of the real values."""
        access, floats = self._reader.access, dataclasses.replace(self._reader.schema, sample_dtype="float32")
        usual = self.signature()
        return usual is not None and alike(usual, signature(access.features, floats, low, high, access.device))
