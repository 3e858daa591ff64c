"""The ways in which a critic looks at samples: whole, or a few neighbouring values at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._scaling.scaler import Points, Space, condition_scales, scaled_condition

_STEPS, _SIDE = 5, 3  # A patch of a series and of an image. In a larger one, a rule is harder to find.
_LEAST_STEPS = 12  # A shorter sample is seen well enough whole.
_MOST_CHANNELS, _MOST_PATCHES = 32, 64  # They bound the cost on any sample. Both are taken evenly.
_CLASSES = 32  # More share their inputs.
_CONDITION_VALUES = 1024  # As many as a sample gives at most.
_MOST_NAMED = 256  # Each part that could be named costs one pass of the network.


class View(NamedTuple):
    inputs: Callable[[Points], Tensor]  # Shaped (rows, patches, values).
    parts: dict[str, Tensor]  # The values that each column or channel gives.
    words: str  # What it looks at.


def views_of(space: Space, real: Points, grid: Tensor | None) -> list[View]:
    d = real.scaled.shape[1]
    # An order can hide from the test for one, and looking for it in vain costs only time.
    grid = torch.arange(d, device="cpu")[None] if grid is None and real.cells is None else grid
    return [_whole(space, real), *([] if grid is None else _patches(grid))]


def _whole(space: Space, real: Points) -> View:
    layout, d = space.layout(), real.compact.shape[1]
    named = d == real.scaled.shape[1] and len(layout.names) <= _MOST_NAMED
    parts = {name: layout.members[layout.owners == i] for i, name in enumerate(layout.subjects if named else ())}
    beside: dict[str, Callable[[Points], Tensor]] = {}
    if real.block.labels is not None:
        beside["the labels"] = _classes
    if real.block.condition is not None:
        beside["the condition"] = functools.partial(_condition, *condition_scales(real.block.condition))
    for name, part in beside.items():
        parts[name] = torch.arange(d, d := d + part(real[:1]).shape[1], device="cpu")

    def inputs(points: Points) -> Tensor:
        return torch.cat([points.compact, *(part(points) for part in beside.values())], 1)[:, None]

    return View(inputs, parts, "the sample as a whole")


def _classes(points: Points) -> Tensor:
    assert points.block.labels is not None
    return one_hot(points.block.labels.long() % _CLASSES, _CLASSES).float()


def _condition(centre: Tensor, spread: Tensor, points: Points) -> Tensor:
    assert points.block.condition is not None
    values = scaled_condition(points.block.condition, centre, spread)
    return values[:, _evenly(values.shape[1], _CONDITION_VALUES)]


def _patches(grid: Tensor) -> list[View]:
    size, least = (_STEPS, _LEAST_STEPS) if grid.ndim == 2 else (_SIDE, 2 * _SIDE)
    dims = [dim for dim in range(1, grid.ndim) if grid.shape[dim] >= least]
    if not dims:
        return []
    channels = _evenly(len(grid), _MOST_CHANNELS)
    patches = grid[channels]
    for dim in dims:
        patches = patches.unfold(dim, size, 1)
    patches = patches.reshape(len(channels), -1, size ** len(dims)).transpose(0, 1).flatten(1)
    patches = patches[_evenly(len(patches), _MOST_PATCHES)]
    places = torch.arange(patches.shape[1], device="cpu").view(len(channels), -1)
    parts = {f"channel {i}": own for i, own in zip(channels.tolist(), places, strict=True) if len(channels) > 1}
    words = f"{size} successive steps" if grid.ndim == 2 else f"{size}×{size} neighbouring pixels"
    return [View(lambda points: points.scaled[:, patches], parts, f"patterns within {words}")]


def _evenly(count: int, most: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, most), dtype=torch.float64, device="cpu").round().long()
