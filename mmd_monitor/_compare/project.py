"""Reads generated samples, projects them, and warns of those that point to a mistake in the set-up."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import LIMITS, listed, warn
from .._common.isolation import private_rng
from .._common.progress import progress_line
from .._common.tensors import indices
from .._data.functions import same_signature
from .._data.images import channels_first
from .._data.reservoir import Reservoir
from .._data.schema import UNREADABLE, Block
from .._data.sources import open_batch, open_source
from .._data.tables import LARGEST
from .._model.fitted import Fitted
from .._model.projector import Projections
from ..warnings import NonFiniteWarning, RangeWarning, SoftOutputWarning

Keep = Callable[[Block], None]  # Gets each block of samples, to keep some of them.


def to_all(*keepers: Keep) -> Keep:
    def keep(block: Block) -> None:
        for keeper in keepers:
            keeper(block)

    return keep


def project_batch(fitted: Fitted, batch: Any, keep: Keep, asked: int | None = None) -> Projections:
    """Projects one batch of a run. `asked` is the count that a sampler was given.

    On the paper's axes, this does not wait for the device.
    """
    reader = fitted.reader
    if (plain := reader.plain_block(batch)) is not None:
        return _project(fitted, plain, keep, in_run=True)
    blocks = reader.blocks(open_batch(batch, reader, asked), "generated")
    return fitted.join([_project(fitted, block, keep, in_run=True) for block in blocks])


def project_all(fitted: Fitted, generated: Any, keep: Keep, expected: int = 0) -> Projections:
    """Projects data of any form.

    Args:
        expected: The samples in an evaluation of a run, or 0 outside a run. Data without a length may have that many.
    """
    if (plain := fitted.reader.plain_block(generated)) is not None:
        return _project(fitted, plain, keep, expected > 0)
    axes, _, features, _ = fitted.projector.stacked_rows
    parts, width = list[Projections](), axes + features

    def add(block: Block) -> None:
        parts.append(_project(fitted, block, keep, expected > 0).clone())

    read_all(fitted, generated, add, width, expected)
    return fitted.join(parts)


def read_all(fitted: Fitted, generated: Any, add: Keep, width: int, least: int = 0) -> None:
    """Reads data of any form, and calls `add` with each block, which keeps `width` values of each sample.

    Data without a length may be endless, so it raises an error beyond a limit, which is at least `least` samples.
    """
    reader, limit = fitted.reader, max(min(LIMITS["generated"], LIMITS["projections"] // width), least)
    is_plain = isinstance(generated, Tensor | np.ndarray) and reader.runs_no_function
    with nullcontext() if is_plain else private_rng(fitted.settings.seed, "generated"):
        source, done = open_source(generated, reader, "generated", in_run=least > 0), 0
        with progress_line(
            "reading the generated samples", 0 if source.numbers is None else len(source.numbers)
        ) as line:
            for count, batch in enumerate(source.batches, 1):
                for block in reader.blocks([batch], "generated"):
                    add(block)
                    line.update(len(block))
                    done += len(block)
                if source.may_be_endless and max(count, done) > limit:  # Empty batches may be endless too.
                    raise ValueError(
                        f"generated has no length, and goes on past the limit of {limit:,} samples. Take a part "
                        "with itertools.islice, or pass a list or a Dataset, which may have any length."
                    )


def _project(fitted: Fitted, block: Block, keep: Keep, in_run: bool) -> Projections:
    if block.blanks is not None:
        check_cells(fitted, block, in_run)
    keep(block)
    return fitted.projector(block)


_FAR_ABOVE_ONE = 8  # Real values that reach this high cannot be meant for a generator that fills 0 to 1.
_WHOLE_COLUMN = 32  # If so many cells of a column are all unreadable, it has the wrong type.


def is_check_due(fitted: Fitted, count: int) -> bool:
    """Whether comparison number `count` is checked: the 1st, 2nd, 4th, …, since some mistakes show only later.

    Beside an encoder a check costs nothing, so there each comparison is checked.
    """
    return fitted.reader.access.encoder is not None or count.bit_count() == 1


def check_samples(fitted: Fitted, some: Reservoir) -> None:
    """Looks at a few generated samples, and gives each warning once."""
    reader = fitted.reader
    if not some or (samples := some.rows().samples) is None or reader.schema.takes_frame:
        return
    if (form := reader.access.images) is not None:
        form.check_range(channels_first(samples, "generated"), reader.warnings)
    elif not reader.schema.is_table:
        _check_range(fitted, samples)
    if reader.access.features is None and reader.access.windowing is None:
        _check_soft_outputs(fitted, samples.reshape(len(samples), -1))


def check_cells(fitted: Fitted, block: Block, in_run: bool) -> None:
    """Warns of unreadable and infinite cells in a table. Both count against their column, and end no run."""
    assert block.blanks is not None
    reader, kinds = fitted.reader, fitted.reader.schema.kinds or {}
    shares = (block.blanks == UNREADABLE).double().mean(0).tolist() if reader.strays else ()
    for (name, kind), share in zip(kinds.items(), shares, strict=False):
        if not share:
            continue
        example = reader.strays[name]
        found = f"column {name!r} holds {kind}s in the real table, but cells such as {example!r} in generated"
        if share == 1 and len(block) >= _WHOLE_COLUMN and not in_run:
            raise ValueError(f"{found}, and none that can be read. Give it the same type on both sides.")
        reader.warnings.warn(f"{found}. Each such cell counts as a fault of that column.", cause=("stray", name))

    if max(-fitted.profile.low, fitted.profile.high) >= LARGEST:
        return  # The real table has infinity too.
    infinite = (block.values.abs().amax(0) >= LARGEST).tolist()
    if names := [repr(name) for name, flag in zip(kinds, infinite, strict=True) if flag]:
        warn(
            f"{listed(names)} infinite in some generated rows. Each such cell counts as a fault of its column.",
            NonFiniteWarning,
        )


def _check_range(fitted: Fitted, generated: Tensor) -> None:
    low, high = fitted.profile.low, fitted.profile.high
    real = usual_range(low, high)
    if real is None and not (low >= 0 and high > _FAR_ABOVE_ONE):
        return
    made, least, most = filled_range(generated)
    is_other = made != real if real else made == (0, 1) and most > 0.9
    if made is not None and is_other and not _features_convert(fitted, *made):
        span = list(real or (round(low), round(high)))
        fitted.reader.warnings.warn(
            f"real values lie in the range {span}, but generated ones in {list(made)} (from {least:.3g} "
            f"to {most:.3g}). No generator can pass so. Scale one side to the other's range.",
            RangeWarning,
            made,
        )


def _features_convert(fitted: Fitted, low: float, high: float) -> bool:
    """Whether `features` gives the same result for real samples and for the same ones as floats in this range."""
    reader, profile = fitted.reader, fitted.profile
    if reader.access.features is None or reader.examples is None:
        return False
    moved = low + (reader.examples.float() - profile.low) * (high - low) / (profile.high - profile.low)
    try:
        usual = reader.signature("features", reader.examples)
        return usual is not None and same_signature(usual, reader.signature("features", moved))
    except Exception:
        return False


def _check_soft_outputs(fitted: Fitted, generated: Tensor) -> None:
    binary, kinds = fitted.profile.binary_columns(), fitted.reader.schema.kinds
    if not binary:
        return
    names = list(map(repr, kinds)) if kinds else [f"column {i}" for i in range(generated.shape[1])]
    values = generated[:, indices(binary)]
    between = ((values > 1e-4) & (values < 1 - 1e-4)).float().mean(0)
    is_soft = (between > 0.05) & ((values >= 0) & (values <= 1)).all()
    if soft := [names[i] for i, flag in zip(binary, is_soft.tolist(), strict=True) if flag]:
        fitted.reader.warnings.warn(
            f"{listed(soft)} only 0 or 1 in the real data, but soft in the generated data, which therefore "
            "cannot pass. Harden the outputs in the sampler, by argmax, rounding or drawing.",
            SoftOutputWarning,
        )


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
    shares = [flags.float().mean() for flags in (values.abs() > 0.8, values < 0)]
    least, most, edge, negative = torch.stack([*values.aminmax(), *shares]).tolist()
    if 0 <= least <= most <= 1 and most > 0.4 and (generated[0].numel() >= 16 or edge > 0.01):
        return (0, 1), least, most
    if -1 <= least < -0.8 and most <= 1 and edge > 0.02 and negative > 0.1 and len(values) >= 2000:
        return (-1, 1), least, most
    return (0, 255) if least >= 0 and 100 < most <= 255 else None, least, most
