"""Where generated samples come from."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor, nn

from .._axes.gallery import Gallery
from .._axes.scorer import Scorer
from .._isolation import untouched_modules


class Supply(Protocol):
    """One rank's generated samples, as projections of shape (axes, rows)."""

    def collect(self, scorer: Scorer, count: int, gallery: Gallery | None = None) -> Tensor:
        """At most `count` of them. Some of the samples go to `gallery`."""


class Drawn(Supply):
    """Asks a sampler for fresh samples."""

    def __init__(self, sampler: Callable[[int], Any], model: nn.Module | None, batch_size: int) -> None:
        self._sampler, self._model, self._batch_size = sampler, model, batch_size

    def collect(self, scorer: Scorer, count: int, gallery: Gallery | None = None) -> Tensor:
        parts = []
        with untouched_modules(self._model):
            for start in range(0, count, self._batch_size):
                n = min(self._batch_size, count - start)
                parts.append(scorer.project(self._sample(n), gallery, asked=n).clone())
                if parts[-1].shape[1] != n:
                    raise ValueError(
                        f"the sampler was asked for {n} samples and returned {parts[-1].shape[1]}. "
                        "Return n of them, along the first dimension."
                    )
        return scorer.join(parts)

    def _sample(self, n: int) -> Any:
        try:
            samples = self._sampler(n)
        except (TypeError, AttributeError) as error:
            if not isinstance(self._sampler, nn.Module):
                raise
            raise TypeError(
                f"the sampler is a module, and calling it with the count {n} failed. "
                "Pass a function that draws the noise, such as lambda n: G(torch.randn(n, 64))."
            ) from error
        if samples is None:
            raise TypeError("the sampler returned None. Return the generated samples.")
        return samples


class Fed(Supply):
    """Keeps the latest `size` samples that the training loop has handed over."""

    def __init__(self, size: int) -> None:
        self.used = False
        self._size = size
        self.clear()

    def clear(self) -> None:
        self._parts: deque[Tensor] = deque()
        self._count = 0
        self.gallery = Gallery()  # Of the latest batch.

    def add(self, values: Tensor) -> None:
        # A copy, since scalar samples are their own projection and the loop may reuse their memory.
        part = values[:, max(values.shape[1] - self._size, 0) :].clone()
        self._parts.append(part)
        self._count += part.shape[1]
        self.used = True
        while self._parts and self._count - self._parts[0].shape[1] >= self._size:
            self._count -= self._parts.popleft().shape[1]

    def collect(self, scorer: Scorer, count: int, gallery: Gallery | None = None) -> Tensor:
        if gallery is not None:
            gallery.take(self.gallery)
        return scorer.join(list(self._parts))[:, max(self._count - count, 0) :]
