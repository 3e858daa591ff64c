"""Makes the parts of a `Reference`, either from the real rows or from stored state."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._axes.plan import DetectorSet
from .._common.storage import check_intact
from .._common.tensors import float64_device, private_generator
from .._compare.samples import ScoredRows
from .._estimate.index import KernelIndex, build_index
from .._estimate.matrix import EmbeddingIndex
from .._estimate.scan import keep_heap
from .._reading.reader import Reader
from .._reading.rows import Rows, check_block
from .._reading.schema import Block, Schema, ValueProfile
from .._reading.tables import TextCodes
from .._scaling.scaler import Points
from .._scaling.split import HeldOut, Settings, scored_share, split_rows
from .collectors import Fingerprint, RealValues, RetainedRows, RowRetainer


@dataclasses.dataclass(frozen=True)
class Parts:
    settings: Settings
    reader: Reader
    profile: ValueProfile
    detectors: DetectorSet
    index: KernelIndex
    embedding: EmbeddingIndex | None
    scored: ScoredRows | None  # Formats 1 to 5 lack it.
    explained_variance: float
    fingerprint: list[float]
    retained: RetainedRows | None = None


def fit(
    rows: Rows,
    reader: Reader,
    profile: ValueProfile,
    settings: Settings,
    watch: Callable[[Block], None] | None = None,
    population: int | None = None,
    most_scored: int | None = None,
) -> tuple[Parts, Tensor]:
    """Fits a reference, reading each row once. Returns its parts and `Fingerprint.sketches()`.

    Args:
        watch: Called with each held-out block.
        population: The number of real rows, if `rows` are only a random part of them.
        most_scored: The most rows to index.
    """
    device = float64_device(reader.access.device or rows.first.values.device)
    generator = private_generator(settings.seed)
    if settings.thorough:
        keep_heap()

    # Step 2: split the rows, and fit the scaling on the held-out ones.
    split = split_rows(rows.numbers, rows.first, settings, generator, rows.groups)
    blocks = list(_read(rows, split.held_out, reader, device, watch))
    fitted_on = blocks or [rows.first.bare().to(device)]
    held_out = HeldOut(fitted_on, split, reader, settings, generator, population, rows.recordings)
    reader, population, grid = held_out.reader, held_out.population, held_out.structure.grid

    # Step 3: fit the axes and the checks. The checks then observe every real row.
    detectors = DetectorSet.fit(held_out)
    bandwidths, weights = detectors.fit_kernels(held_out)
    fingerprint = Fingerprint(reader.schema, device)
    is_embedding = settings.kind == "embedding" or detectors.embedding is not None
    retainer = RowRetainer(split, rows.first, is_embedding, settings.seed)

    def observe(block: Block, scored: bool) -> Points:
        points = detectors.scaler(block)
        fingerprint.add(block)
        retainer.add(block)
        detectors.observe(points, scored)
        return points

    unused = () if split.unused is None else _read(rows, split.unused, reader, device)
    for block in itertools.chain(blocks if split.apart else (), unused):
        observe(block, scored=False)
    del blocks, fitted_on, held_out  # They may hold half a gigabyte.

    # Step 4: project the scored rows, and index their values.
    width = 0 if detectors.embedding is None else rows.first.values.shape[1]
    share = scored_share(split, len(bandwidths), settings.thorough, most_scored, width)
    real = RealValues(detectors, share, generator)
    for block in _read(rows, split.scored, reader, device):
        real.add(observe(block, scored=True))
    index = build_index(real.values(), real.groups(), bandwidths, weights)
    scored = ScoredRows(real.values(), real.numbers(), int(rows.numbers.max()) + 1)
    if rows.starts is not None and rows.recordings is not None:
        scored = scored._replace(total=len(rows.recordings.values), starts=rows.starts)
    summary = (real.explained_variance(), fingerprint.summary())
    embedding, retained = real.embedding_index(), retainer.retained(population, grid)
    if not settings.thorough:  # An audit will need them to look for copies.
        retained = retained._replace(recordings=rows.recordings)
    parts = Parts(settings, reader, profile, detectors.finish(), index, embedding, scored, *summary, retained)
    return parts, fingerprint.sketches()


def _read(
    rows: Rows, numbers: Tensor, reader: Reader, device: torch.device, watch: Callable[[Block], None] | None = None
) -> Iterator[Block]:
    for block in rows.read(numbers, reader):
        check_block(block, rows, reader)
        if watch is not None:
            watch(block)
        yield block.bare().to(device)


def stored_parts(state: Mapping[str, Any], like: Reader, device: torch.device) -> Parts:
    """Rebuilds the parts from opened state. They take the user's functions from the reader `like`."""
    access = like.access.for_state(state)
    schema, values = Schema.among(state["profile"]), state["values"].to(float64_device(device))
    detectors, label_texts = DetectorSet.from_state(state["axes"]), TextCodes(schema.first_format > 2)
    sizes = {len(values), len(detectors.axes), len(state["bandwidths"]), len(state["weights"])}
    check_intact(values.ndim == 2 and len(sizes) == 1, "its parts differ in their number of axes")
    return Parts(
        Settings(**state["settings"]),
        dataclasses.replace(like, access=access, schema=schema, texts={}, label_texts=label_texts),
        ValueProfile.among(state["profile"]),
        detectors,
        build_index(values, state["groups"], state["bandwidths"], state["weights"]),
        state["embedding"] and EmbeddingIndex(**state["embedding"]).to(values.device),
        None if state["numbers"] is None else ScoredRows(values, state["numbers"], state["row_count"], state["starts"]),
        state["explained_variance"],
        state["fingerprint"],
    )
