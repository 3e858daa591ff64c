"""Adding the critic's word to a report."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from .._compare.critic import LEAST_ROWS, criticise
from .._reading.schema import Block
from .._report import Report
from .scorer import Scorer


def unchecked(report: Report, why: str) -> Report:
    return dataclasses.replace(report, _critique=why)


def criticised(
    report: Report, scorer: Scorer, generated: list[Block], seed: int, start: list[Tensor]
) -> tuple[Report, list[Tensor]]:
    """The report with `critic` and what that relied on, or else with why there is none, and the critic's weights."""
    if scorer.retained is None:
        return unchecked(report, "the stored reference holds no real rows for it"), start
    if min(len(scorer.retained.rows), sum(map(len, generated))) < LEAST_ROWS:
        return unchecked(report, f"it takes {LEAST_ROWS} samples on each side"), start
    rows = Block.join(generated)
    if not (math.isfinite(report.upper) and rows.values.isfinite().all()):
        return unchecked(report, "the samples hold NaN or infinity"), start
    scaler = scorer.axes.on(torch.device("cpu")).scaler
    try:
        estimate, reliance, weights = criticise(scaler, scorer.retained.grid, scorer.retained.rows, rows, seed, start)
    except (RuntimeError, MemoryError) as error:  # The axes' verdict stands without it.
        return unchecked(report, f"its training failed with {type(error).__name__}: {error}"), start
    return dataclasses.replace(report, critic=estimate, _critique=reliance), weights
