"""The latest generated samples, as projections."""

from __future__ import annotations

from collections import deque

from torch import Tensor


class Window:
    """Keeps the last `size` columns of the (axes, rows) tensors that it is given."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._parts: deque[Tensor] = deque()
        self._count = 0

    def add(self, values: Tensor) -> None:
        # A copy, since scalar samples are their own projection and the loop may reuse their memory.
        part = values[:, max(values.shape[1] - self._size, 0) :].clone()
        self._parts.append(part)
        self._count += part.shape[1]
        while self._parts and self._count - self._parts[0].shape[1] >= self._size:
            self._count -= self._parts.popleft().shape[1]

    def parts(self) -> list[Tensor]:
        parts = list(self._parts)
        return [parts[0][:, max(self._count - self._size, 0) :], *parts[1:]] if parts else []
