"""Reads generated samples, and projects them. The projections are all that a comparison needs of them."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from torch import Tensor

from .._common.checks import LIMITS
from .._common.isolation import private_rng
from .._common.progress import progress_line
from .._data.schema import Block
from .._data.sources import open_batch, open_source
from .._model.fitted import Fitted
from .._model.projector import Projections
from .mistakes import check_cells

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
    parts, width = list[Projections](), sum(fitted.projector.stacked_rows[::2])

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
