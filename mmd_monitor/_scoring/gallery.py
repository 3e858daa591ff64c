"""A few samples that are kept beside their projections, so that a figure can show them."""

from __future__ import annotations

import torch
from torch import Tensor

from .._data.streams import Block

_MOST_ROWS, _MOST_VALUES = 384, 2**22


class Gallery:
    """Keeps evenly spaced samples of however many it is shown, on their device. It is never stored."""

    def __init__(self) -> None:
        self._features: list[Tensor] = []
        self._samples: list[Tensor] = []
        self._seen, self._stride = 0, 1

    def add(self, block: Block) -> None:
        values, shape, samples = block
        samples = values[:, : torch.Size(shape).numel()].view(-1, *shape) if samples is None else samples
        most = max(min(_MOST_ROWS, _MOST_VALUES // max(values.shape[1], samples.shape[1:].numel())), 16)
        if self._samples and samples.shape[1:] != self._samples[0].shape[1:]:
            return  # `features` may take samples of many sizes.
        while (self._seen + len(values)) > most * self._stride:
            self._stride *= 2
            self._features, self._samples = (
                [_joined(kept)[::2]] if kept else [] for kept in (self._features, self._samples)
            )
        rows = slice(-self._seen % self._stride, None, self._stride)
        self._features.append(values[rows].clone())
        self._samples.append(samples[rows].clone())
        self._seen += len(values)

    def take(self, other: Gallery) -> None:
        self._features, self._samples = list(other._features), list(other._samples)

    def contents(self) -> tuple[Tensor, Tensor] | None:
        """The features and the samples."""
        return (_joined(self._features), _joined(self._samples)) if self._samples else None


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.to(parts[0].device) for part in parts])
