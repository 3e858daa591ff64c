"""Makes a `Fitted` in one pass over the real rows."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._axes.distribution import Principal
from .._axes.kernels import WEIGHING_ROWS, kernels_by_role
from .._checks.copies import MOST_ROWS
from .._checks.holdout import TrainingRows
from .._checks.order import Order
from .._common.tensors import (
    append_joined,
    check_finite,
    float64_device,
    hash_integers,
    indices,
    private_generator,
    standard_normal,
)
from .._data.reader import Reader
from .._data.reservoir import Reservoir
from .._data.rows import Rows, check_block
from .._data.scaler import Points
from .._data.schema import Block, Schema, ValueProfile
from .._data.split import LEAST_CAP, HeldOut, Settings, scored_share, split_rows
from .._data.tables import LARGEST
from .._estimate.index import build_index
from .._estimate.matrix import EmbeddingIndex
from .._estimate.scan import keep_heap
from .fitted import Fitted, RetainedRows, ScoredRows
from .plan import fit_plan
from .projector import Projector
from .real_checks import RealDataChecks


def fit(
    rows: Rows,
    reader: Reader,
    profile: ValueProfile,
    settings: Settings,
    order: Order | None = None,
    real_checks: RealDataChecks | None = None,
    training: TrainingRows | None = None,
) -> tuple[Fitted, Tensor]:
    """Fits everything, reading each row once. Returns the result and `Fingerprint.keys()`.

    Args:
        order: It is given if the library has found the groups of `rows` itself.
        training: Gathers the rows, if they are to be pooled with a holdout set.
    """
    device = float64_device(reader.access.device or rows.first.values.device)
    generator = private_generator(settings.seed)
    keep_heap()

    # Split the rows, and fit the scaling on the held-out ones.
    split = split_rows(rows.numbers, rows.first, settings, generator, rows.groups)
    blocks = _read_held_out(rows, split.held_out, reader, device, real_checks)
    fitted_on = blocks or [rows.first.bare().to(device)]
    held_out = HeldOut(fitted_on, split, reader, settings, generator, rows.recordings)
    reader, population, grid = held_out.reader, held_out.population, held_out.structure.grid

    # Fit the axes. The checks then see every real row.
    families, accumulators, embedding = fit_plan(held_out)
    accumulators += [] if training is None else [training.accumulator(held_out)]
    projector = Projector(held_out.scaler, families, [], embedding).on(device)
    profile = ValueProfile() if reader.compares_cells else profile
    bandwidths, weights = _kernels(projector, held_out)
    fingerprint = Fingerprint(reader, device)
    retained = _reservoir(population, rows.first, settings.kind == "embedding" or embedding is not None)

    def observe(block: Block, scored: bool) -> Points:
        points = projector.scaler(block)
        if reader.schema.unused:
            block = _without_unused(block, reader.schema)
        if reader.compares_cells:
            profile.observe(dataclasses.replace(block, samples=block.values))
        if real_checks is not None:
            real_checks.add_labels(block)
        fingerprint.add(block)
        retained.add(block.without_pixels())
        for accumulator in accumulators:
            accumulator.add(points, scored)
        return points

    del fitted_on, held_out
    while blocks:  # They may hold half a gigabyte, so each is freed as the reservoir fills.
        block = blocks.pop(0)
        if split.apart:
            observe(block, scored=False)
    for block in () if split.unused is None else _read(rows, split.unused, reader, device):
        observe(block, scored=False)

    # Project the scored rows, and index their values.
    width = 0 if embedding is None else rows.first.values.shape[1]
    real = RealValues(projector, scored_share(split, len(bandwidths), settings.thorough, width), generator)
    for block in _read(rows, split.scored, reader, device):
        real.add(observe(block, scored=True))
    index = build_index(real.values(), real.groups(), bandwidths, weights)
    total = int(rows.numbers.max()) + 1 if rows.recordings is None else len(rows.recordings.values)
    families = [family.completed(index.values[own]) for family, own in projector.families]
    finished = list(filter(None, [*(accumulator.finish() for accumulator in accumulators), order]))
    kept = retained.rows()
    return Fitted(
        settings,
        reader,
        profile,
        Projector(projector.scaler, families, finished, embedding),
        index,
        real.embedding_index(),
        ScoredRows(real.values(), real.numbers(), total, rows.starts),
        real.explained_variance(),
        *fingerprint.summary(),
        RetainedRows(kept, population, grid, torch.isin(kept.positions, split.scored)),
    ), fingerprint.keys()


_KERNEL_POINTS = 2**21  # The most projections for choosing the kernels. It binds only with hundreds of axes.


def _kernels(projector: Projector, held_out: HeldOut) -> tuple[list[float], list[float]]:
    """The bandwidth and the weight of each axis's kernel."""
    own = [(family, family.bandwidths(held_out)) for family, _ in projector.families]
    others, by_role = Projector(projector.scaler, [family for family, given in own if given is None], [], None), []
    if others.families:
        points = held_out.all_points[: max(_KERNEL_POINTS // len(others.axes), WEIGHING_ROWS)]
        parts = points.split(held_out.reader.block_rows(points.block.width))
        by_role = kernels_by_role(torch.cat([others.values(part) for part in parts], 1), others.axes, held_out)
    kernels, chosen = [], iter(by_role)
    for family, given in own:
        kernels += [next(chosen) for _ in family.axes] if given is None else [(each, 1.0) for each in given]
    return [bandwidth for bandwidth, _ in kernels], [weight for _, weight in kernels]


def _read(
    rows: Rows, numbers: Tensor, reader: Reader, device: torch.device, watch: Callable[[Block], None] | None = None
) -> Iterator[Block]:
    for block in rows.read(numbers, reader):
        check_block(block, rows, reader)
        if watch is not None:
            watch(block)
        yield block.bare().to(device)


def _read_held_out(
    rows: Rows, numbers: Tensor, reader: Reader, device: torch.device, real_checks: RealDataChecks | None
) -> list[Block]:
    """Reads the held-out rows, and refuses unfit data before anything is fitted on them."""
    if real_checks is None:
        return list(_read(rows, numbers, reader, device))
    blocks = list(_read(rows, numbers, reader, device, real_checks.add))
    real_checks.check_head()
    return blocks


def _without_unused(block: Block, schema: Schema) -> Block:
    """Puts zeros into the columns that are left out, so that nothing that is kept or saved holds their cells."""
    assert block.blanks is not None
    unused = set(schema.unused)
    places = indices([i for i, name in enumerate(schema.kinds or ()) if name in unused]).to(block.values.device)
    values, blanks = (part.index_fill(1, places, 0) for part in (block.values, block.blanks))
    return dataclasses.replace(block, values=values, blanks=blanks)


_RETAINED_BYTES = 2**27  # Memory for retained rows: small next to a training run, yet 16,000 rows of 2,000 features.
_EMBEDDING_BYTES = 2**30  # The metrics need every row of an embedding. This holds 130,000 rows of 2,048 features.


def _reservoir(population: int, first: Block, is_embedding: bool) -> Reservoir:
    most = max(_RETAINED_BYTES // first.row_bytes, LEAST_CAP)
    most = max(_EMBEDDING_BYTES // first.row_bytes, most) if is_embedding else min(most, MOST_ROWS)
    return Reservoir(min(most, population), change=lambda rows: rows.to("cpu"))


class RealValues:
    """Collects the values on each axis for a random `share` of the rows."""

    def __init__(self, projector: Projector, share: float, generator: torch.Generator) -> None:
        self._projector, self._share, self._generator = projector, share, generator
        self._principal = next(family for family, _ in projector.families if isinstance(family, Principal))
        self._parts, self._groups, self._numbers = list[Tensor](), list[Tensor](), list[Tensor]()
        self._vectors: list[Tensor] = []
        self._scatter = self._principal.mean.new_zeros(())

    def add(self, points: Points) -> None:
        if self._share < 1:
            draws = torch.rand(len(points), generator=self._generator, dtype=torch.float32, device="cpu")
            points = points[draws < self._share]
        if len(points):
            append_joined(self._parts, self._projector.values(points), dim=1)
            append_joined(self._numbers, points.block.positions.int())
            if points.block.groups is not None:
                append_joined(self._groups, points.block.groups)
            if self._projector.embedding is not None:
                append_joined(self._vectors, self._projector.embedding.vectors(points.block.values))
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
        if self._projector.embedding is None:
            return None
        groups, numbers = self.groups(), self.numbers()
        # A weighted sampler draws some rows twice. In many dimensions such pairs would count as a clear difference.
        if groups is None and len(numbers.unique()) < len(numbers):
            groups = numbers
        vectors, self._vectors = torch.cat(self._vectors), []
        return self._projector.embedding.index(vectors, groups)

    def explained_variance(self) -> float:
        count, scatter = self._principal.components, float(self._scatter)
        return min(float(self.values()[:count].square().sum()) / scatter, 1.0) if count and scatter > 0 else 1.0


_HASHED_VALUES = 16  # Hashing this many values of each row costs about as much as its sketch.
_ROUNDED_BITS = 18  # Without these last bits, a sketch has ten digits, which the order of summing does not change.


class Fingerprint:
    """Identifies a data set by its projections on two fixed directions, in whatever order it was read."""

    def __init__(self, reader: Reader, device: torch.device) -> None:
        schema, self._extra_names, self._extra = reader.schema, sorted(reader.access.extra_axes), list[Tensor]()
        d = torch.Size(schema.feature_shape).numel()
        directions, unused = standard_normal(private_generator(0), d, min(d, 2)), set(schema.unused)
        directions[[i for i, name in enumerate(schema.kinds or ()) if name in unused]] = 0
        self._directions, self._parts = directions.to(device), list[Tensor]()
        self._keys, self._numbers = list[Tensor](), list[Tensor]()

    def add(self, block: Block) -> None:
        sketches = block.values.double() @ self._directions
        append_joined(self._parts, sketches)
        # A sketch covers all values, but is rounded, and one huge value hides the others. So some values count exactly.
        some = block.values[:, :: math.ceil(block.values.shape[1] / _HASHED_VALUES)].double() + 0.0
        bits = torch.cat([some.view(torch.int64), sketches[:, :1].contiguous().view(torch.int64) >> _ROUNDED_BITS], 1)
        weights = hash_integers(torch.arange(1, bits.shape[1] + 1, device=bits.device)) | 1
        append_joined(self._keys, ((bits ^ (bits >> 32)) * weights).sum(1).cpu())
        append_joined(self._numbers, block.positions)
        if block.extra is not None:
            append_joined(self._extra, block.extra.clamp(-LARGEST, LARGEST))

    def summary(self) -> tuple[list[float], dict[str, list[float]]]:
        """Returns the fields `fingerprint` and `extra_axes` of `Identity`."""
        sketches, extra = torch.cat(self._parts), torch.cat(self._extra).T if self._extra else ()
        moments = {
            name: [float(own.mean()), float(own.std())] for name, own in zip(self._extra_names, extra, strict=True)
        }
        return [len(sketches), *sketches.mean(0).tolist(), *sketches.std(0).tolist()], moments

    def keys(self) -> Tensor:
        """A whole number for each row, which is equal for equal rows, in the order of the data."""
        return torch.cat(self._keys)[torch.cat(self._numbers).argsort(stable=True)]
