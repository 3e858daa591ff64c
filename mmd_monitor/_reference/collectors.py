"""What is gathered in the one pass over the real rows. Each collector is given every block in turn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._axes.copies import MOST_ROWS
from .._axes.distribution import Principal
from .._axes.plan import DetectorSet
from .._common.tensors import check_finite, private_generator, random_subset, standard_normal
from .._compare.samples import CRITIC_ROWS
from .._estimate.matrix import EmbeddingIndex
from .._reading.recordings import Recordings
from .._reading.schema import Block, RandomSubset, Schema
from .._scaling.scaler import Points
from .._scaling.split import LEAST_CAP, Split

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
    """The real rows or a random part of them, in their order. They serve the critic, the metrics and an audit."""

    rows: Block
    population: int  # The number of all real rows.
    grid: Tensor | None  # See `Structure`.
    is_scored: Tensor | None  # False for a held-out row. Formats 3 to 6 lack it, and hold only scored rows.
    recordings: Recordings | None = None  # What the rows were cut from, if they are windows. It is never stored.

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
        is_scored = None if self.is_scored is None else self.is_scored[kept]
        return {
            "rows": self.rows[kept].tensors(),
            "population": self.population,
            "grid": self.grid,
            "is_scored": is_scored,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> RetainedRows:
        return cls(Block(**state["rows"]), state["population"], state["grid"], state.get("is_scored"))


class Fingerprint:
    """Identifies a data set by its projections on two fixed directions, in whatever order it was read."""

    def __init__(self, schema: Schema, device: torch.device) -> None:
        d = torch.Size(schema.feature_shape).numel()
        directions, unused = standard_normal(private_generator(0), d, min(d, 2)), set(schema.unused)
        directions[[i for i, name in enumerate(schema.kinds or ()) if name in unused]] = 0
        self._directions, self._parts = directions.to(device), list[Tensor]()
        self._numbers: list[Tensor] = []

    def add(self, block: Block) -> None:
        _append_joined(self._parts, block.values.double() @ self._directions)
        if block.numbers is not None:
            _append_joined(self._numbers, block.numbers.cpu())

    def summary(self) -> list[float]:
        sketches = torch.cat(self._parts)
        return [len(sketches), *sketches.mean(0).tolist(), *sketches.std(0).tolist()]

    def sketches(self) -> Tensor:
        """One or two numbers for each row, which are equal for equal rows, in the order of the data."""
        return torch.cat(self._parts).cpu()[torch.cat(self._numbers).argsort(stable=True)]
