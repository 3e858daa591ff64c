"""Running the user's `features`, the same way on both sides."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .._common.global_state import private_rng
from .._common.modules import untouched_modules
from .._common.tensors import as_tensor, private_generator
from .schema import Schema
from .tables import Frame

_SIGNATURE_TOLERANCE = 0.03  # Half precision and TF32 change features by less than this share of their size.


def run_features(
    features: Callable[[Any], Any], part: Tensor | Frame, schema: Schema, device: Any, name: str
) -> Tensor | Frame:
    with untouched_modules(features, remember=True):
        result = (
            _on_frame(features, part, schema, device, name)
            if isinstance(part, Frame)
            else _on_tensor(features, part, schema, device)
        )
    if isinstance(result, tuple | Mapping):
        raise TypeError(f"features returned a {type(result).__name__}. Return the one tensor to compare.")
    checked = _checked(result)
    if len(checked) != len(part):
        raise ValueError(
            f"features returned {len(checked)} rows for {len(part)} samples of {name}. Return one row for each sample."
        )
    return checked


def signature(
    features: Callable[[Any], Any] | None, schema: Schema, low: float, high: float, device: Any
) -> Tensor | None:
    """What `features` makes of a fixed, made-up batch between `low` and `high`, or None if it cannot be run on one."""
    if features is None or schema.input_shape is None or schema.takes_frame or not low <= high:
        return None
    noise = torch.rand(4, *schema.input_shape, generator=private_generator(0), dtype=torch.float64, device="cpu")
    batch = (low + noise * (high - low)).to(getattr(torch, schema.sample_dtype))
    try:
        with private_rng("signature"):
            result = run_features(features, batch, schema, device, "a made-up batch")
    except Exception:
        return None
    values = result.cpu().double().reshape(4, -1) if isinstance(result, Tensor) else None
    return None if values is None else values[:, :: values.shape[1] // 1024 + 1].nan_to_num(0, 0, 0).clone()


def _checked(result: Any) -> Tensor | Frame:
    frame = result if isinstance(result, Frame) else Frame.of(result)
    return as_tensor("the result of features", result) if frame is None else frame


def _on_frame(features: Callable[[Any], Any], part: Frame, schema: Schema, device: Any, name: str) -> Any:
    """A table of numbers goes in as a tensor. If that fails on the first real rows, it goes in as it is."""
    if not schema.takes_frame:
        try:
            return _checked(_on_tensor(features, as_tensor(name, part.native), schema, device))
        except Exception:
            if schema.shape is not None or (
                isinstance(features, nn.Module) and not {"category", "coded"} & set(map(part.kind, part.names))
            ):
                raise
            schema.takes_frame = True
            return features(_copy(part.native))  # If this fails too, the traceback shows both tries.
    return features(_copy(part.native))


def _copy(frame: Any) -> Any:
    return frame.copy() if hasattr(frame, "copy") else frame


def _on_tensor(features: Callable[[Any], Any], block: Tensor, schema: Schema, device: Any) -> Any:
    held = [*chain(features.parameters(), features.buffers())][:1] if isinstance(features, nn.Module) else []
    device = held[0].device if held else device
    weight = next(features.parameters(), None) if isinstance(features, nn.Module) else None
    own = weight.dtype if weight is not None and weight.is_floating_point() else None

    def as_floats(default: torch.dtype) -> Any:
        schema.input_dtype = schema.input_dtype or str(own or default).removeprefix("torch.")
        # Both sides get one precision, and a copy, since a function may work in place.
        return features(block.to(device, getattr(torch, schema.input_dtype), copy=True))

    if block.is_floating_point():
        return as_floats(block.dtype)
    try:
        return features(block.to(device, copy=True))  # Embeddings and some Inception networks want integers.
    except RuntimeError:
        if block.element_size() > 1 and own is None:
            raise
        return as_floats(torch.float32)


def same_signature(first: Tensor, second: Tensor | None) -> bool:
    """Whether two signatures differ by rounding at most."""
    if second is None or second.shape != first.shape:
        return False
    return bool((second - first).norm() <= _SIGNATURE_TOLERANCE * first.norm())
