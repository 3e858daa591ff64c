"""Makes the parts of a `Reference`, either in one pass over the real rows or from stored state."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._axes.distribution import Principal
from .._checks.copies import MOST_ROWS
from .._checks.order import Order
from .._common.stored import check_intact
from .._common.tensors import (
    check_finite,
    float64_device,
    hash_integers,
    indices,
    private_generator,
    random_subset,
    standard_normal,
)
from .._compare.samples import CRITIC_ROWS, ScoredRows
from .._data.reader import Reader
from .._data.rows import Rows, check_block
from .._data.scaler import Points
from .._data.schema import Block, RandomSubset, Schema, ValueProfile
from .._data.split import LEAST_CAP, HeldOut, Settings, Split, scored_share, split_rows
from .._data.tables import TextCodes
from .._estimate.index import KernelIndex, build_index
from .._estimate.matrix import EmbeddingIndex
from .._estimate.scan import keep_heap
from .plan import DetectorSet
from .real_checks import RealDataChecks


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
    notes: list[str] = dataclasses.field(default_factory=list)  # What the set-up has found out about the real rows.


def fit(
    rows: Rows,
    reader: Reader,
    profile: ValueProfile,
    settings: Settings,
    order: Order | None = None,
    checks: RealDataChecks | None = None,
) -> tuple[Parts, Tensor]:
    """Fits a reference, reading each row once. Returns its parts and `Fingerprint.keys()`.

    Args:
        order: It is given if the library has found the groups of `rows` itself.
    """
    device = float64_device(reader.access.device or rows.first.values.device)
    generator = private_generator(settings.seed)
    if settings.thorough:
        keep_heap()

    # Step 2: split the rows, and fit the scaling on the held-out ones.
    split = split_rows(rows.numbers, rows.first, settings, generator, rows.groups)
    blocks = list(_read(rows, split.held_out, reader, device, None if checks is None else checks.add))
    if checks is not None:
        checks.check_head()
    fitted_on = blocks or [rows.first.bare().to(device)]
    held_out = HeldOut(fitted_on, split, reader, settings, generator, rows.recordings)
    reader, population, grid = held_out.reader, held_out.population, held_out.structure.grid

    # Step 3: fit the axes and the checks. The checks then observe every real row.
    detectors = DetectorSet.fit(held_out, order)
    profile = ValueProfile() if reader.compares_cells else profile
    bandwidths, weights = detectors.fit_kernels(held_out)
    fingerprint = Fingerprint(reader.schema, device)
    is_embedding = settings.kind == "embedding" or detectors.embedding is not None
    retainer = RowRetainer(split, rows.first, is_embedding, settings.seed)

    def observe(block: Block, scored: bool) -> Points:
        if reader.schema.unused:  # Some rows were read before it was known which columns are left out.
            block = _without_unused(block, reader.schema)
        if reader.compares_cells:
            profile.observe(dataclasses.replace(block, samples=block.values))
        if checks is not None:
            checks.add_labels(block)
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
    share = scored_share(split, len(bandwidths), settings.thorough, width)
    real = RealValues(detectors, share, generator)
    for block in _read(rows, split.scored, reader, device):
        real.add(observe(block, scored=True))
    index = build_index(real.values(), real.groups(), bandwidths, weights)
    scored = ScoredRows(real.values(), real.numbers(), int(rows.numbers.max()) + 1)
    if rows.starts is not None and rows.recordings is not None:
        scored = scored._replace(total=len(rows.recordings.values), starts=rows.starts)
    summary = (real.explained_variance(), fingerprint.summary())
    embedding, retained = real.embedding_index(), retainer.retained(population, grid)
    parts = Parts(settings, reader, profile, detectors.finish(), index, embedding, scored, *summary, retained)
    return parts, fingerprint.keys()


def _read(
    rows: Rows, numbers: Tensor, reader: Reader, device: torch.device, watch: Callable[[Block], None] | None = None
) -> Iterator[Block]:
    for block in rows.read(numbers, reader):
        check_block(block, rows, reader)
        if watch is not None:
            watch(block)
        yield block.bare().to(device)


def _without_unused(block: Block, schema: Schema) -> Block:
    """Puts zeros into the columns that are left out, so that nothing that is kept or saved holds their cells."""
    assert block.blanks is not None
    unused = set(schema.unused)
    places = indices([i for i, name in enumerate(schema.kinds or ()) if name in unused]).to(block.values.device)
    values, blanks = (part.index_fill(1, places, 0) for part in (block.values, block.blanks))
    return dataclasses.replace(block, values=values, blanks=blanks)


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
        notes=state["notes"],
    )


_RETAINED_BYTES = 2**27  # Memory for retained rows: small next to a training run, yet 16,000 rows of 2,000 features.
_EMBEDDING_BYTES = 2**30  # The metrics need every row of an embedding. This holds 130,000 rows of 2,048 features.
_SAVED_BYTES = 2**25  # The size of the retained rows in a saved reference. The rows for finding copies get as much.
_SMALL_BYTES = 2**20  # Smaller parts are joined. Copying this much per block is cheap next to reading the block.


def _append_joined(parts: list[Tensor], part: Tensor, dim: int = 0) -> None:
    """Appends `part`, joining small parts. Otherwise each would fragment freed memory that the next block needs."""
    if parts and parts[-1].nbytes < _SMALL_BYTES:
        part = torch.cat([parts.pop(), part], dim)
    parts.append(part)


class RealValues:
    """Collects the values on each axis for a random `share` of the rows."""

    def __init__(self, axes: DetectorSet, share: float, generator: torch.Generator) -> None:
        self._axes, self._share, self._generator = axes, share, generator
        self._principal = next(detector for detector in axes.detectors if isinstance(detector, Principal))
        self._parts, self._groups, self._numbers = list[Tensor](), list[Tensor](), list[Tensor]()
        self._vectors: list[Tensor] = []
        self._scatter = self._principal.mean.new_zeros(())

    def add(self, points: Points) -> None:
        if self._share < 1:
            draws = torch.rand(len(points), generator=self._generator, dtype=torch.float32, device="cpu")
            points = points[draws < self._share]
        if len(points):
            _append_joined(self._parts, self._axes.values(points), dim=1)
            assert points.block.numbers is not None
            _append_joined(self._numbers, points.block.numbers.cpu().int())
            if points.block.groups is not None:
                _append_joined(self._groups, points.block.groups)
            if self._axes.embedding is not None:
                _append_joined(self._vectors, self._axes.embedding.vectors(points.block.values))
            self._scatter += torch.linalg.vector_norm(points.compact - self._principal.mean) ** 2

    def values(self) -> Tensor:
        self._parts = [torch.cat(self._parts, 1)]
        check_finite("the projection of real", self._parts[0])
        return self._parts[0]

    def groups(self) -> Tensor | None:
        return torch.cat(self._groups) if self._groups else None

    def numbers(self) -> Tensor:
        return torch.cat(self._numbers)

    def embedding_index(self) -> EmbeddingIndex | None:
        if self._axes.embedding is None:
            return None
        groups, numbers = self.groups(), self.numbers()
        # A weighted sampler draws some rows twice. In many dimensions such pairs would count as a clear difference.
        if groups is None and len(numbers.unique()) < len(numbers):
            groups = numbers
        vectors, self._vectors = torch.cat(self._vectors), []
        return self._axes.embedding.index(vectors, groups)

    def explained_variance(self) -> float:
        count, scatter = self._principal.components, float(self._scatter)
        return min(float(self.values()[:count].square().sum()) / scatter, 1.0) if count and scatter > 0 else 1.0


class RowRetainer:
    """Keeps the real rows as they were read, or a random subset if they are too many."""

    def __init__(self, split: Split, first: Block, is_embedding: bool, seed: int) -> None:
        most = max(_RETAINED_BYTES // first.row_bytes, LEAST_CAP)
        most = max(_EMBEDDING_BYTES // first.row_bytes, most) if is_embedding else min(most, MOST_ROWS)
        self._subset, self._scored = RandomSubset(split.numbers, most, seed), split.scored

    def add(self, block: Block) -> None:
        self._subset.put(block.without_pixels()[self._subset.wanted(block)])

    def retained(self, population: int, grid: Tensor | None) -> RetainedRows:
        rows = self._subset.rows()
        assert rows.numbers is not None
        return RetainedRows(rows, population, grid, torch.isin(rows.numbers, self._scored))


class RetainedRows(NamedTuple):
    """The real rows or a random part of them, in their order. They serve the critic, the metrics and the page."""

    rows: Block
    population: int  # The number of all real rows.
    grid: Tensor | None  # See `Structure`.
    is_scored: Tensor | None  # False for a held-out row. Formats 3 to 6 lack it, and hold only scored rows.

    def for_critic(self) -> Block:
        """The critic must not learn from rows that the scaler was fitted on."""
        if self.is_scored is None:
            return self.rows
        scored = self.is_scored.nonzero()[:, 0]
        return self.rows[scored[random_subset(len(scored), CRITIC_ROWS)]]

    def state(self, is_embedding: bool) -> dict[str, Any]:
        """Embeddings are slow to compute again, so all of them are stored."""
        kept: slice | Tensor = slice(None)
        if not is_embedding:
            order = torch.randperm(len(self.rows), generator=private_generator(0), device="cpu")
            kept = order < max(_SAVED_BYTES // self.rows.row_bytes, LEAST_CAP)
        rows, is_scored = self.rows[kept], None if self.is_scored is None else self.is_scored[kept]
        if rows.groups is not None:  # They are checksums of the user's ids, from which short ids could be recovered.
            rows = dataclasses.replace(rows, groups=rows.groups.unique(return_inverse=True)[1])
        return {
            "rows": rows.tensors(),
            "population": self.population,
            "grid": self.grid,
            "is_scored": is_scored,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> RetainedRows:
        return cls(Block(**state["rows"]), state["population"], state["grid"], state.get("is_scored"))


_HASHED_VALUES = 16  # Hashing this many values of each row costs about as much as its sketch.
_ROUNDED_BITS = 18  # Without these last bits, a sketch has ten digits, which the order of summing does not change.


class Fingerprint:
    """Identifies a data set by its projections on two fixed directions, in whatever order it was read."""

    def __init__(self, schema: Schema, device: torch.device) -> None:
        d = torch.Size(schema.feature_shape).numel()
        directions, unused = standard_normal(private_generator(0), d, min(d, 2)), set(schema.unused)
        directions[[i for i, name in enumerate(schema.kinds or ()) if name in unused]] = 0
        self._directions, self._parts = directions.to(device), list[Tensor]()
        self._keys, self._numbers = list[Tensor](), list[Tensor]()

    def add(self, block: Block) -> None:
        sketches = block.values.double() @ self._directions
        _append_joined(self._parts, sketches)
        # A sketch covers all values, but is rounded, and one huge value hides the others. So some values count exactly.
        some = block.values[:, :: math.ceil(block.values.shape[1] / _HASHED_VALUES)].double() + 0.0
        bits = torch.cat([some.view(torch.int64), sketches[:, :1].contiguous().view(torch.int64) >> _ROUNDED_BITS], 1)
        weights = hash_integers(torch.arange(1, bits.shape[1] + 1, device=bits.device)) | 1
        _append_joined(self._keys, ((bits ^ (bits >> 32)) * weights).sum(1).cpu())
        if block.numbers is not None:
            _append_joined(self._numbers, block.numbers.cpu())

    def summary(self) -> list[float]:
        sketches = torch.cat(self._parts)
        return [len(sketches), *sketches.mean(0).tolist(), *sketches.std(0).tolist()]

    def keys(self) -> Tensor:
        """A whole number for each row, which is equal for equal rows, in the order of the data."""
        return torch.cat(self._keys)[torch.cat(self._numbers).argsort(stable=True)]
