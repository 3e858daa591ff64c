"""What is gathered in the one pass over the real rows. Each collector is given every block in turn."""

from __future__ import annotations

import torch
from torch import Tensor

from .._axes.held_out import HeldOut
from .._data.block import Block
from .._data.form import Form
from .._data.rows import Rows
from .._families.principal import Principal
from .._scoring.axes import Axes
from .._scoring.copies import MOST_ROWS, Copies, copy_basis, reduced
from .._scoring.scorer import Spare
from .._spaces.points import Points
from .._tensors import check_finite, private_generator, standard_normal
from .split import LEAST_CAP

_SPARE_BYTES = 2**27  # Little beside a training run, and 16,000 rows of 2,000 features.


class Fingerprint:
    """Two fixed directions tell one data set from another, in whatever order it was read."""

    def __init__(self, form: Form, device: torch.device) -> None:
        d = torch.Size(form.feature_shape).numel()
        directions, unused = standard_normal(private_generator(0), d, min(d, 2)), set(form.unused)
        directions[[i for i, name in enumerate(form.kinds or ()) if name in unused]] = 0
        self._directions, self._parts = directions.to(device), list[Tensor]()

    def add(self, block: Block) -> None:
        self._parts.append(block.values.double() @ self._directions)

    def summary(self) -> list[float]:
        marks = torch.cat(self._parts)
        return [len(marks), *marks.mean(0).tolist(), *marks.std(0).tolist()]

    def marks(self) -> Tensor:
        """One number for each row, which is equal for equal rows."""
        return torch.cat(self._parts)[:, 0].cpu()


class RealValues:
    """The values on each axis of a random `share` of the rows."""

    def __init__(self, axes: Axes, share: float, generator: torch.Generator) -> None:
        self._axes, self._share, self._generator = axes, share, generator
        self._principal = next(family for family in axes.families if isinstance(family, Principal))
        self._parts: list[Tensor] = []
        self._along, self._scatter = self._principal.mean.new_zeros(2)

    def add(self, block: Block) -> Points | None:
        """Returns the block's points, if it needed them all."""
        if self._share < 1:
            draws = torch.rand(len(block), generator=self._generator, dtype=torch.float32, device="cpu")
            block = block[draws < self._share]
        points = self._axes.space(block)
        if len(block):
            self._parts.append(self._axes.values(points))
            self._scatter += torch.linalg.vector_norm(points.compact - self._principal.mean) ** 2
        return points if self._share >= 1 else None

    def values(self) -> Tensor:
        self._parts = [torch.cat(self._parts, 1)]
        check_finite("the projection of real", self._parts[0])
        return self._parts[0]

    def explained_variance(self) -> float:
        count, scatter = self._principal.components, float(self._scatter)
        return min(float(self.values()[:count].square().sum()) / scatter, 1.0) if count and scatter > 0 else 1.0


class _Keeper:
    """Keeps up to `most` of the distinct rows `numbers` on the CPU, chosen at random, in their order."""

    def __init__(self, numbers: Tensor, most: int, seed: int) -> None:
        distinct = numbers.unique_consecutive()
        self.population = len(distinct)
        if len(distinct) > most:
            order = torch.randperm(len(distinct), generator=private_generator(seed + 1), device="cpu")
            distinct = distinct[order < most]
        self._numbers, self._filled = distinct, torch.zeros(len(distinct), dtype=torch.bool, device="cpu")
        self._rows: Block | None = None

    def wanted(self, block: Block) -> slice | Tensor:
        """Which of its rows to keep."""
        (wanted,) = (self._numbers[self._places(block)] == _numbers_of(block)).nonzero(as_tuple=True)
        return slice(None) if len(wanted) == len(block) else wanted

    def put(self, block: Block) -> None:
        """Takes rows that are wanted."""
        places, block = self._places(block), block.to("cpu")
        if self._rows is None:
            self._rows = block.map(lambda part: part.new_empty(len(self._numbers), *part.shape[1:]))
        self._rows.put(places, block)
        self._filled[places] = True

    def rows(self) -> Block:
        assert self._rows is not None
        return self._rows if self._filled.all() else self._rows[self._filled]

    def _places(self, block: Block) -> Tensor:
        return torch.searchsorted(self._numbers, _numbers_of(block)).clamp_(max=len(self._numbers) - 1)


def _numbers_of(block: Block) -> Tensor:
    assert block.numbers is not None
    return block.numbers.cpu()


class SpareRows:
    """Rows as they were read, for an audit."""

    def __init__(self, rows: Rows, seed: int) -> None:
        most = min(max(_SPARE_BYTES // rows.first.row_bytes, LEAST_CAP), MOST_ROWS)
        self._keeper = _Keeper(rows.numbers, most, seed)

    def add(self, block: Block, points: Points | None = None) -> None:
        self._keeper.put(block[self._keeper.wanted(block)])

    def spare(self) -> Spare | None:
        return Spare(self._keeper.rows(), self._keeper.population)

    def copies(self, population: int | None, generator: torch.Generator) -> Copies | None:
        return None


class CopyRows:
    """Rows on the components where copies are sought."""

    def __init__(self, rows: Rows, held_out: HeldOut) -> None:
        self._space, self._basis = held_out.space, copy_basis(held_out.all_points.compact, held_out.generator)
        self._keeper = _Keeper(rows.numbers, MOST_ROWS, held_out.settings.seed)

    def add(self, block: Block, points: Points | None = None) -> None:
        """`points` are the block's, if they are at hand."""
        wanted = self._keeper.wanted(block)
        compact = self._space(block[wanted]).compact if points is None else points.compact[wanted]
        self._keeper.put(Block(reduced(compact, self._basis), numbers=_numbers_of(block)[wanted]))

    def spare(self) -> Spare | None:
        return None

    def copies(self, population: int | None, generator: torch.Generator) -> Copies | None:
        rows = self._keeper.rows().values.to(self._basis.device)
        return Copies.fit(self._basis, rows, population or self._keeper.population, generator)
