"""What travels for each sample, as named tensors that are cut, joined and moved together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

_Self = TypeVar("_Self", bound="Rowwise")


class Rowwise:
    """The base of a dataclass whose fields are tensors with an entry for each row, other `Rowwise`, or None.

    The first field is never None. A further value for each row is one more field, and needs no other change.
    """

    row_dim: ClassVar[int] = 0

    def __len__(self) -> int:
        first = next(iter(vars(self).values()))
        return len(first) if isinstance(first, Rowwise) else first.shape[self.row_dim]

    def __getitem__(self: _Self, rows: slice | Tensor) -> _Self:
        def take(part: Tensor) -> Tensor:
            index = rows.to(part.device) if isinstance(rows, Tensor) else rows
            return part[index] if self.row_dim == 0 else part[..., index]

        return self.map(take)

    def map(self: _Self, change: Callable[[Tensor], Tensor]) -> _Self:
        def changed(part: Any) -> Any:
            return part.map(change) if isinstance(part, Rowwise) else change(part)

        return type(self)(*[None if part is None else changed(part) for part in vars(self).values()])

    def to(self: _Self, device: torch.device | str, copy: bool = False) -> _Self:
        return self.map(lambda part: part.to(device, copy=copy))

    def clone(self: _Self) -> _Self:
        return self.map(Tensor.clone)

    def put(self: _Self, places: Tensor, rows: _Self) -> None:
        """Overwrites the rows at `places`."""
        for name, part in self.tensors().items():
            part.movedim(self.row_dim, 0)[places.to(part.device)] = (
                getattr(rows, name).movedim(self.row_dim, 0).to(part)
            )

    def split(self: _Self, size: int) -> list[_Self]:
        return [self[start : start + size] for start in range(0, len(self), size)]

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are tensors, by name."""
        return {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}

    @classmethod
    def join(cls: type[_Self], parts: Sequence[_Self]) -> _Self:
        """One after another, on the device of the last."""
        if len(parts) == 1:
            return parts[0]

        def joined(fields: tuple[Any, ...]) -> Any:
            if not isinstance(last := fields[-1], Tensor):
                return last if last is None else type(last).join(fields)
            return torch.cat([field.to(last.device) for field in fields], cls.row_dim)

        return cls(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))
