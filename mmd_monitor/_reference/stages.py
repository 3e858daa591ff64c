"""Preparing real data, stage by stage."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._axes.copies import MOST_ROWS
from .._axes.plan import DetectorSet
from .._common.global_state import private_rng
from .._common.tensors import float64_device, private_generator
from .._compare.samples import PreviewSamples
from .._estimate.index import build_index
from .._reading.reader import Reader
from .._reading.rows import Rows, check_block, open_rows, rows_in_memory
from .._reading.schema import Block, ValueProfile
from .._scaling.held_out import HeldOut
from .._scaling.scaler import Points
from .._scaling.split import Settings, scored_share, split_rows
from .collectors import Fingerprint, RealValues, RowRetainer
from .real_checks import RealDataChecks
from .scorer import RetainedRows, Scorer

_CRITIC_ROWS = 16_384  # It hardly learns more from more, against the generated samples of one evaluation.


def prepare(real: Any, settings: Settings, thorough: bool | None, reader: Reader, max_stream: int) -> Scorer:
    """If `thorough` is None, the form of `real` decides."""
    profile, checks, preview = ValueProfile(), RealDataChecks(), PreviewSamples()

    def watch(block: Block) -> None:
        checks.add(block, reader.schema.feature_shape)
        preview.add(block, reader.schema.feature_shape)

    with private_rng(settings.seed, "real"), open_rows(real, reader, max_stream, profile.observe) as (reader, rows):
        if thorough is None:
            thorough = (reader.schema.columns is not None or reader.schema.is_table) and settings.fit_fraction > 0
        settings = dataclasses.replace(settings, thorough=thorough)
        scorer, marks = _run_stages(rows, reader, profile, settings, watch)
    scorer.preview = preview
    checks.run(scorer, marks)
    return scorer


def prepare_audit(watched: Scorer, most_scored: int) -> Scorer:
    """A scorer with the thorough axes, from the spare rows of one that lacks them."""
    if watched.retained is None:
        raise RuntimeError(
            "this reference was read from stored state, which holds no real rows for the thorough axes. "
            "Build it from the real data, or save one that was made with thorough=True."
        )
    settings = dataclasses.replace(watched.settings, thorough=True, residual=True, bandwidth=None, fit_fraction=0.2)
    rows, population = rows_in_memory(watched.retained.rows, watched.device), watched.retained.population
    return _run_stages(rows, watched.reader, watched.profile, settings, lambda _: None, population, most_scored)[0]


def _run_stages(
    rows: Rows,
    reader: Reader,
    profile: ValueProfile,
    settings: Settings,
    watch: Callable[[Block], None],
    population: int | None = None,
    most_scored: int | None = None,
) -> tuple[Scorer, Tensor]:
    """Reads each row once. Returns the scorer, and marks for each row that are equal for equal rows.

    Args:
        watch: It sees the held-out blocks.
        population: How many real rows there are, if `rows` are only some of them.
    """
    device = float64_device(reader.access.device or rows.first.values.device)
    generator = private_generator(settings.seed)

    # Hold some rows out, and decide from them what kind of data this is.
    split = split_rows(rows.numbers, rows.first, settings, generator, rows.groups)
    blocks = list(_read(rows, split.held_out, reader, device, watch))
    held_out = HeldOut(blocks or [rows.first.bare().to(device)], split, reader, settings, generator, population)
    reader, scaler, population, grid = held_out.reader, held_out.scaler, held_out.population, held_out.structure.grid
    detectors = DetectorSet.fit(held_out)
    bandwidths, weights = detectors.fit_kernels(held_out)
    fingerprint = Fingerprint(reader.schema, device)
    # The critic must not learn from rows that the space was fitted on. An audit fits a space of its own.
    kept, most = (split.scored, _CRITIC_ROWS) if settings.thorough else (rows.numbers, MOST_ROWS)
    retained = RowRetainer(kept, rows.first, most, settings.seed)

    def collect(block: Block, scored: bool) -> Points:
        points = scaler(block)
        fingerprint.add(block)
        retained.add(block)
        detectors.observe(points, scored)
        return points

    unused = () if split.unused is None else _read(rows, split.unused, reader, device)
    for block in itertools.chain(blocks if split.apart else (), unused):
        collect(block, scored=False)
    del blocks, held_out  # They may hold half a gigabyte.
    real = RealValues(detectors, scored_share(split, len(bandwidths), settings.thorough, most_scored), generator)
    for block in _read(rows, split.scored, reader, device):
        real.add(collect(block, scored=True))

    # Tabulate the scored rows, and finish the checks.
    index = build_index(real.values(), real.groups(), bandwidths, weights)
    axes = detectors.finish()
    scorer = Scorer(settings, reader, profile, axes, index, real.explained_variance(), fingerprint.summary())
    scorer.retained = RetainedRows(retained.rows(), population, grid)
    return scorer, fingerprint.marks()


def _read(
    rows: Rows, numbers: Tensor, reader: Reader, device: torch.device, watch: Callable[[Block], None] | None = None
) -> Iterator[Block]:
    for block in rows.read(numbers, reader):
        check_block(block, rows, reader)
        if watch is not None:
            watch(block)
        yield block.bare().to(device)
