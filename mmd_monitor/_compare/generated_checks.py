"""Warnings about generated samples that point to a mistake in the set-up, rather than to a weak generator."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._common.checks import listed, warn
from .._common.tensors import indices, private_generator, standard_normal
from .._data.arrays import LEAST_STEPS
from .._data.functions import same_signature
from .._data.images import channels_first
from .._data.reader import Reader
from .._data.schema import UNREADABLE, Block, ValueProfile
from .._data.tables import LARGEST
from ..warnings import ConditionWarning, NonFiniteWarning, PhaseWarning, RangeWarning, SoftOutputWarning

_FAR_ABOVE_ONE = 8  # Real values that reach this high cannot be meant for a generator that fills 0 to 1.
_LEAST_ROWS = 200  # Fewer real rows do not show how often pieces of rows are equal by chance.
_WHOLE_COLUMN = 32  # If so many cells of a column are all unreadable, it has the wrong type.
_BEYOND_8_BITS = 511  # A value above this needs at least ten bits, and is no small overshoot.
_PIECE = 8  # This many values are never equal by chance.
JOINED_CONDITION = (
    "If that part is a condition, keep it apart from the samples and pass condition=. Joined to them, it counts for "
    "little, and a real one makes a sample look like a copy."
)


class GeneratedDataChecks:
    """Looks at a few generated samples now and then, and gives each warning once."""

    def __init__(self, reader: Reader, profile: ValueProfile, kind: str | None) -> None:
        self._reader, self._profile, self._comparisons = reader, profile, 0
        self._may_be_signals = not reader.schema.is_table and kind not in ("vectors", "embedding")

    def due(self) -> bool:
        """Counts a comparison. The first, second, fourth, … are checked, since some mistakes show only later.

        Beside an encoder a check costs nothing, so there each comparison is checked.
        """
        self._comparisons += 1
        return self._reader.access.encoder is not None or self._comparisons.bit_count() == 1

    def start_afresh(self) -> None:
        """Checks and warns about the next samples as if they were the first."""
        self._comparisons = 0
        self._reader.warnings.forget()

    def run(self, generated: Block | None, real: Block | None) -> None:
        schema = self._reader.schema
        if generated is None or generated.samples is None or schema.takes_frame:
            return
        if (form := self._reader.access.images) is not None:
            form.check_range(channels_first(generated.samples, "generated"), self._reader.warnings)
        elif not schema.is_table:
            self._check_range(generated.samples)
            self._check_depth(generated.samples)
        if self._reader.access.features is not None or self._reader.access.windowing is not None:
            return
        if self._may_be_signals and generated.values.shape[1] >= LEAST_STEPS and real is not None:
            self._check_signals(real.values, generated.values.cpu())
        self._check_soft_outputs(generated.samples.reshape(len(generated), -1))

    def check_cells(self, block: Block, in_run: bool) -> None:
        """Warns of unreadable and infinite cells in a table. Both count against their column, and end no run."""
        assert block.blanks is not None
        reader, kinds = self._reader, self._reader.schema.kinds or {}
        shares = (block.blanks == UNREADABLE).double().mean(0).tolist() if reader.strays else ()
        for (name, kind), share in zip(kinds.items(), shares, strict=False):
            if not share:
                continue
            example = reader.strays[name]
            found = f"column {name!r} holds {kind}s in the real table, but cells such as {example!r} in generated"
            if share == 1 and len(block) >= _WHOLE_COLUMN and not in_run:
                raise ValueError(f"{found}, and none that can be read. Give it the same type on both sides.")
            reader.warnings.warn(f"{found}. Each such cell counts as a fault of that column.", cause=("stray", name))

        if max(-self._profile.low, self._profile.high) >= LARGEST:
            return  # The real table has infinity too.
        infinite = (block.values.abs().amax(0) >= LARGEST).tolist()
        if names := [repr(name) for name, flag in zip(kinds, infinite, strict=True) if flag]:
            warn(
                f"{listed(names)} infinite in some generated rows. Each such cell counts as a fault of its column.",
                NonFiniteWarning,
            )

    def _check_range(self, generated: Tensor) -> None:
        low, high = self._profile.low, self._profile.high
        real = usual_range(low, high)
        if real is None and not (low >= 0 and high > _FAR_ABOVE_ONE):
            return
        made, least, most = filled_range(generated)
        is_other = made != real if real else made == (0, 1) and most > 0.9
        if made is not None and is_other and not self._features_convert(*made):
            span = list(real or (round(low), round(high)))
            self._reader.warnings.warn(
                f"real values lie in the range {span}, but generated ones in {list(made)} (from {least:.3g} "
                f"to {most:.3g}). No generator can pass so. Scale one side to the other's range.",
                RangeWarning,
                made,
            )

    def _check_depth(self, generated: Tensor) -> None:
        """Warns if one side has 8-bit values, and the other whole numbers of more bits."""
        real, made = getattr(torch, self._reader.schema.sample_dtype), generated.dtype
        if real.is_floating_point or made.is_floating_point or (real == torch.uint8) == (made == torch.uint8):
            return
        made_high = float(generated.float().max())
        if made == torch.uint8:
            shallow, deep, high = "generated", "real", self._profile.high
        else:
            shallow, deep, high = "real", "generated", made_high
        # `features` has taken values up to `made_high`. A larger one could be an index out of range.
        if high > _BEYOND_8_BITS and not self._features_convert(0, made_high):
            self._reader.warnings.warn(
                f"{shallow} values have 8 bits, but {deep} ones reach {high:,.0f}, as 16-bit images do. No generator "
                "can pass so. Save both sides in one bit depth.",
                RangeWarning,
                "depth",
            )

    def _features_convert(self, low: float, high: float) -> bool:
        """Whether `features` gives the same result for real samples and for the same ones as floats in this range."""
        reader, profile = self._reader, self._profile
        if reader.access.features is None or reader.examples is None:
            return False
        moved = low + (reader.examples.float() - profile.low) * (high - low) / (profile.high - profile.low)
        try:
            usual = reader.signature("features", reader.examples)
            return usual is not None and same_signature(usual, reader.signature("features", moved))
        except Exception:
            return False

    def _check_signals(self, real: Tensor, generated: Tensor) -> None:
        shape, warnings = self._reader.schema.feature_shape, self._reader.warnings
        some = real[:: len(real) // len(generated) + 1]
        if (period := shared_cycle(some.view(-1, *shape), generated.view(-1, *shape))) is not None:
            warnings.warn(
                f"the real windows all start at one phase of a cycle of {period:.3g} steps, and the generated ones at "
                "any. No generator can pass so. Pass the uncut recording as real, with window=.",
                PhaseWarning,
                period,
            )
        if share_a_context(real, generated):
            warnings.warn(
                f"many generated samples start or end exactly as a real one does. {JOINED_CONDITION}", ConditionWarning
            )

    def _check_soft_outputs(self, generated: Tensor) -> None:
        binary, kinds = self._profile.binary_columns(), self._reader.schema.kinds
        if not binary:
            return
        names = list(map(repr, kinds)) if kinds else [f"column {i}" for i in range(generated.shape[1])]
        values = generated[:, indices(binary)]
        between = ((values > 1e-4) & (values < 1 - 1e-4)).float().mean(0)
        is_soft = (between > 0.05) & ((values >= 0) & (values <= 1)).all()
        if soft := [names[i] for i, flag in zip(binary, is_soft.tolist(), strict=True) if flag]:
            self._reader.warnings.warn(
                f"{listed(soft)} only 0 or 1 in the real data, but soft in the generated data, which therefore "
                "cannot pass. Harden the outputs in the sampler, by argmax, rounding or drawing.",
                SoftOutputWarning,
            )


def shared_cycle(real: Tensor, generated: Tensor) -> float | None:
    """Returns the period of a shared cycle whose phase is fixed in real samples but not in generated ones, or None."""
    if real.shape[1:] != generated.shape[1:] or real.ndim not in (2, 3) or min(len(real), len(generated)) < 32:
        return None
    dim = max(range(1, real.ndim), key=real.shape.__getitem__)
    if real.shape[dim] < LEAST_STEPS:
        return None
    x, y = (torch.fft.rfft(each.double(), dim=dim).movedim(dim, -1)[..., 1:] for each in (real, generated))
    locked = x.mean(0).abs()
    at = int((locked.square() / x.abs().square().mean(0).sum(-1, keepdim=True).clamp(min=1e-300)).argmax())
    (size, share, focus), (other_size, other_share, other_focus) = (_cycle(each, at) for each in (x, y))
    alike = 0.7 * size < other_size < 1.4 * size and other_share > 0.7 * share > 0.15
    return real.shape[dim] / (at % x.shape[-1] + 1) if alike and focus > 0.8 and other_focus < 0.3 else None


def _cycle(spectra: Tensor, at: int) -> tuple[float, float, float]:
    """Returns the amplitude, the share of the channel's power and the phase agreement at one channel and frequency."""
    channel = spectra.reshape(len(spectra), -1, spectra.shape[-1])[:, at // spectra.shape[-1]]
    own = channel[:, at % spectra.shape[-1]]
    share = own.abs().square() / channel.abs().square().sum(1).clamp(min=1e-300)
    return float(own.abs().median()), float(share.median()), float(own.sgn().mean().abs())


def share_a_context(real: Tensor, generated: Tensor) -> bool:
    """Whether many generated rows equal a real row at one end but not at the other. Both inputs are (rows, values)."""
    if real.shape[1] < 2 * _PIECE or len(real) < _LEAST_ROWS:
        return False
    weights = standard_normal(private_generator(0), _PIECE)
    head, tail = (
        [(rows[:, end].float().double() * weights).sum(1).numpy() for rows in (real, generated)]
        for end in (slice(_PIECE), slice(-_PIECE, None))
    )
    chances = [1 - len(np.unique(own)) / len(own) for own, _ in (head, tail)]
    at_head, at_tail = (np.isin(theirs, own) for own, theirs in (head, tail))
    for found, chance in zip((at_head & ~at_tail, at_tail & ~at_head), chances, strict=True):
        if found.sum() >= _PIECE + 10 * chance * len(found):
            return True
    return False


def usual_range(low: float, high: float) -> tuple[int, int] | None:
    """Returns the standard pixel range that real values from `low` to `high` match, or None."""
    if low >= 0:
        return (0, 1) if 0.6 < high <= 1 else (0, 255) if 200 < high <= 255 else None
    return (-1, 1) if -1 <= low < -0.6 and 0.6 < high <= 1 else None


def filled_range(generated: Tensor) -> tuple[tuple[int, int] | None, float, float]:
    """Returns the standard pixel range that the samples fill (or None), their minimum and their maximum.

    An untrained generator neither fills such a range nor stays within one.
    """
    values = generated.flatten().float()
    least, most, edge = torch.stack([*values.aminmax(), (values.abs() > 0.8).float().mean()]).tolist()
    if 0 <= least <= most <= 1 and most > 0.4 and (generated[0].numel() >= 16 or edge > 0.01):
        return (0, 1), least, most
    if -1 <= least < -0.8 and most <= 1 and edge > 0.02 and len(values) >= 2000:
        return (-1, 1), least, most
    return (0, 255) if least >= 0 and 100 < most <= 255 else None, least, most
