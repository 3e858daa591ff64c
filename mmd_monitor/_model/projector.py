"""The fitted scaler, axes and checks together, and the `Projections` that they make of samples."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from .._axes.distribution import WholeEmbedding
from .._axes.family import Axis, AxisFamily
from .._axes.recordings import Gaps
from .._checks.check import Check
from .._common.tensors import Rowwise
from .._data.scaler import Points, Scaler
from .._data.schema import Block, Origins

_Part = TypeVar("_Part")


@dataclass
class Projections(Rowwise):
    """The axis values and marks of generated samples. Each field has the samples along its last dimension."""

    row_dim = -1
    values: Tensor  # (axes, rows)
    marks: Tensor | None = None  # (marks, rows): the marks of the counted checks.
    vectors: Tensor | None = None  # (features, rows): whole embeddings, from `WholeEmbedding.vectors`.
    origins: Tensor | None = None  # (2, rows): for windows of recordings, the first two fields of `Origins`.

    def marks_at(self, rows: slice) -> Tensor:
        """The marks of one check, on the CPU."""
        assert self.marks is not None
        return self.marks[rows].cpu()

    def stacked(self) -> Tensor:
        """All fields as one tensor, which is how they are stored and sent to other ranks."""
        return torch.cat([part.to(self.values) for part in self.tensors().values()])


class Projector:
    """Turns blocks into projections. It works on each block's own device, so that only the projections need to move.

    Attributes:
        families: Each family of axes, with its rows in `Projections.values`.
        checks: Each counted check, with its rows in `Projections.marks`.
    """

    def __init__(
        self, scaler: Scaler, families: Sequence[AxisFamily], checks: Sequence[Check], embedding: WholeEmbedding | None
    ) -> None:
        self.scaler, self.embedding = scaler, embedding
        self.families = _with_rows(families, [len(family.axes) for family in families])
        self.checks = _with_rows(checks, [check.mark_count for check in checks])
        self._has_windows = any(isinstance(family, Gaps) for family in families)
        self._on_device: dict[torch.device, Projector] = {}

    @functools.cached_property
    def axes(self) -> list[Axis]:
        """The axes that are numbers. A duplicate name gets an underscore.

        Extra axes keep their names first, and then a table's columns.
        """
        axes, taken = [axis for family, _ in self.families for axis in family.axes], set()
        for i in sorted(range(len(axes)), key=lambda i: (axes[i].role.aspect != "custom", not axes[i].given)):
            while axes[i].name in taken:
                axes[i] = axes[i]._replace(name=f"{axes[i].name}_")
            taken.add(axes[i].name)
        return axes

    def family_of(self, axis: int) -> tuple[AxisFamily, slice]:
        return next((family, rows) for family, rows in self.families if axis < rows.stop)

    def checks_of(self, kind: type[_Part]) -> list[tuple[_Part, slice]]:
        return [(check, rows) for check, rows in self.checks if isinstance(check, kind)]

    def on(self, device: torch.device | str) -> Projector:
        """The same projector, with its tensors on this device."""
        if (device := torch.device(device)) not in self._on_device:
            families = [each.to(device) for each, _ in self.families]
            checks = [each.to(device) for each, _ in self.checks]
            embedding = self.embedding and self.embedding.to(device)
            self._on_device[device] = Projector(self.scaler.to(device), families, checks, embedding)
        return self._on_device[device]

    def __call__(self, block: Block) -> Projections:
        local = self.on(block.values.device)
        points = local.scaler(block)
        marks = [_filling(rows, check, check.mark(points, local.scaler)).float() for check, rows in local.checks]
        vectors = None if local.embedding is None else local.embedding.vectors(block.values).T
        origins = torch.stack(Origins.of(block)[:2]) if self._has_windows else None
        return Projections(local.values(points), torch.cat(marks) if marks else None, vectors, origins)

    def values(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        parts = [_filling(rows, family, family.project(points)) for family, rows in self.families]
        if len(parts) == 1:
            return parts[0]
        # Rounding to float32 loses nothing that scaled samples hold, and float32 sorts faster.
        return torch.cat([part.float() for part in parts] if self.scaler.is_scaled else parts)

    @functools.cached_property
    def stacked_rows(self) -> list[int]:
        """The rows that each field of the projections has in `Projections.stacked`."""
        width = 0 if self.embedding is None else len(self.embedding.centre)
        return [len(self.axes), sum(check.mark_count for check, _ in self.checks), width, 2 * self._has_windows]


def _with_rows(parts: Sequence[_Part], counts: list[int]) -> list[tuple[_Part, slice]]:
    ends = itertools.accumulate(counts)
    return [(part, slice(end - count, end)) for part, count, end in zip(parts, counts, ends, strict=True) if count]


def _filling(rows: slice, owner: AxisFamily | Check, result: Tensor) -> Tensor:
    """Returns the result of a family or a check. With another number of rows, it would shift all the later ones."""
    if len(result) != rows.stop - rows.start:
        raise RuntimeError(f"{type(owner).__name__} declares {rows.stop - rows.start} rows, but gave {len(result)}.")
    return result
