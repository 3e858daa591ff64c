"""Running the user's `features`, the same way on both sides."""

from __future__ import annotations

import dataclasses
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


def first_features(
    features: Callable[[Any], Any], samples: Tensor | Frame, schema: Schema, device: Any
) -> tuple[Schema, Tensor | Frame]:
    """Runs `features` on the first real samples. Returns the schema with the input that it takes, and its result.

    A table of numbers goes in as a tensor. If that fails, the table goes in as it is.
    """
    try:
        tensor = as_tensor("real", samples.native) if isinstance(samples, Frame) else samples
        dtype = _weight_dtype(features) or (tensor.dtype if tensor.is_floating_point() else torch.float32)
        of_tensors = dataclasses.replace(schema, input_dtype=str(dtype).removeprefix("torch."))
        return of_tensors, run_features(features, tensor, of_tensors, device, "real")
    except Exception:
        if not isinstance(samples, Frame):
            raise
        if isinstance(features, nn.Module) and not {"category", "coded"} & set(map(samples.kind, samples.names)):
            raise
        of_frames = dataclasses.replace(schema, takes_frame=True)
        # If this fails too, the traceback shows both tries.
        return of_frames, run_features(features, samples, of_frames, device, "real")


def run_features(
    features: Callable[[Any], Any], samples: Tensor | Frame, schema: Schema, device: Any, side: str
) -> Tensor | Frame:
    with untouched_modules(features, remember=True):
        if not isinstance(samples, Frame):
            result = _on_tensor(features, samples, schema, device)
        elif schema.takes_frame:
            result = features(_copy(samples.native))
        else:
            result = _on_tensor(features, as_tensor(side, samples.native), schema, device)
    if isinstance(result, tuple | Mapping):
        raise TypeError(f"features returned a {type(result).__name__}. Return the one tensor to compare.")
    frame = Frame.of(result)
    values = as_tensor("the result of features", result) if frame is None else frame
    if len(values) != len(samples):
        raise ValueError(
            f"features returned {len(values)} rows for {len(samples)} samples of {side}. Return one row for each sample."
        )
    return values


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


def _copy(frame: Any) -> Any:
    return frame.copy() if hasattr(frame, "copy") else frame


def _on_tensor(features: Callable[[Any], Any], samples: Tensor, schema: Schema, device: Any) -> Any:
    """`features` gets a copy, since it may work in place, and it gets the floats of both sides in one dtype."""
    device = _weight_device(features) or device
    if not samples.is_floating_point():
        try:
            return features(samples.to(device, copy=True))  # Embeddings and some Inception networks want integers.
        except RuntimeError:
            if samples.element_size() > 1 and _weight_dtype(features) is None:
                raise
    dtype = getattr(torch, schema.input_dtype) if schema.input_dtype else _weight_dtype(features) or torch.float32
    return features(samples.to(device, dtype, copy=True))


def _weight_device(function: Any) -> torch.device | None:
    tensors = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    return next((tensor.device for tensor in tensors), None)


def _weight_dtype(function: Any) -> torch.dtype | None:
    weight = next(function.parameters(), None) if isinstance(function, nn.Module) else None
    return weight.dtype if weight is not None and weight.is_floating_point() else None


def same_signature(first: Tensor, second: Tensor | None) -> bool:
    """Whether two signatures differ by rounding at most."""
    if second is None or second.shape != first.shape:
        return False
    return bool((second - first).norm() <= _SIGNATURE_TOLERANCE * first.norm())
