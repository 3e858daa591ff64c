"""Reads the holdout set, tests whether it is like the training set, and adds the check for overfitting to a fit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._checks.copies import MOST_ROWS, Copies
from .._checks.holdout import Holdout, TrainingRows, scores_on
from .._checks.order import Order
from .._common.checks import check_count, errors_prefixed
from .._common.constants import CHANCE
from .._common.tensors import check_finite, effective_count, one_of_each, sort_rows
from .._data.batches import has_length
from .._data.loaders import capped
from .._data.reservoir import Reservoir
from .._data.schema import Block
from .._data.sources import open_source
from .._data.windows import holdout_windows
from .._estimate.ranks import AxisTests
from .fitted import Fitted
from .projector import Projections, Projector

_TESTED_ROWS = 8192  # This many rows show any difference that could matter for the pool.
_FEW_ROWS = 10  # With fewer, not even a generator that only copies is clearly overfitted.
_NOT_BLAMED = "The figure for overfitting allows for that, and may be too low."


def with_holdout(fitted: Fitted, training: TrainingRows, holdout: Any, max_stream: int) -> Fitted:
    with errors_prefixed("the holdout set cannot be used. It is read as real data, with this error"):
        kept, projections, groups = _read(fitted, training, holdout, max_stream)
    axis = _differing_axis(fitted, projections.values if groups is None else projections.values[:, one_of_each(groups)])
    pool = Holdout.of(training, kept.values, kept.groups, is_unlike=axis is not None)

    notes, old = list(fitted.notes), fitted.projector
    if pool.is_unlike:
        where = "" if axis is None else f", most of all on the axis {axis!r}"
        notes.append(f"The holdout set differs from the training set{where}. {_NOT_BLAMED}")
    if (count := len(kept) if kept.groups is None else round(effective_count(kept.groups))) < _FEW_ROWS:
        notes.append(f"The holdout set is worth only {count} independent rows, so overfitting can be missed.")
    for copies, rows in old.checks_of(Copies):
        if copies.exact(projections.marks_at(rows), 1.0)[1]:
            notes.append("Many holdout rows are training rows too, which hides overfitting. Leave them out.")
    checks = [*(check for check, _ in old.checks), pool]
    projector = Projector(old.scaler, [family for family, _ in old.families], checks, old.embedding)
    return dataclasses.replace(fitted, projector=projector, notes=notes)


def _read(
    fitted: Fitted, training: TrainingRows, holdout: Any, max_stream: int
) -> tuple[Block, Projections, Tensor | None]:
    """Returns the rows for the pool, the projections of a random part, and the groups of that part if it has any."""
    kept, tested, done = Reservoir(MOST_ROWS), Reservoir(_TESTED_ROWS), 0
    local = fitted.projector.on(fitted.device)
    for block in _blocks(fitted, holdout, max_stream):
        check_finite("holdout", block.values)
        projections = local(block := block.to(fitted.device))
        groups = _found_groups(fitted, projections, block, done) if block.groups is None else block.groups.cpu()
        kept.add(Block(scores_on(training.basis, local.scaler(block)).cpu(), groups=groups))
        tested.add(Block(projections.stacked().T.cpu(), groups=groups))
        done += len(block)
    check_count("holdout", done)
    some = tested.rows()
    groups = None if some.groups is None else some.groups.unique(return_inverse=True)[1]
    return kept.rows(), fitted.unstack(some.values.T), groups


def _blocks(fitted: Fitted, holdout: Any, max_stream: int) -> Iterator[Block]:
    reader = fitted.reader
    if (windowing := reader.access.windowing) is not None:
        assert fitted.scored.starts is not None
        density = len(fitted.scored.starts) / fitted.scored.total
        return reader.blocks(holdout_windows(holdout, reader, density, max_stream * windowing.window), "real")
    blocks = reader.blocks(open_source(holdout, reader, "real").batches, "real")
    return blocks if has_length(holdout) else capped(blocks, max_stream)


def _found_groups(fitted: Fitted, projections: Projections, block: Block, done: int) -> Tensor | None:
    """Groups the rows of a block as the library has grouped the training rows. `done` rows have come before it."""
    for order, rows in fitted.projector.checks_of(Order):
        if order.column is not None:
            return block.values[:, order.column].cpu().contiguous().view(torch.int64) | torch.iinfo(torch.int64).min
        places = done + torch.arange(len(block), device="cpu") + projections.marks_at(rows)[0].long()
        return -1 - places // max(order.block, 1)  # The numbers of the training groups are not negative.
    return None


def _differing_axis(fitted: Fitted, values: Tensor) -> str | None:
    """The axis on which these independent rows differ most clearly from the training rows, if they differ."""
    tests = AxisTests(fitted.index.values, sort_rows(values), fitted.resolution)
    worst = min(range(len(fitted.axes)), key=lambda i: (tests.p_values[i], -tests.effects[i]))
    return fitted.axes[worst].name if tests.p_value < CHANCE else None
