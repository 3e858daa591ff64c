"""Holds the user's `features`, `extra_axes` and `constraints`, and runs them alike on real and generated samples."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._common.checks import check_callable, takes, warn
from .._common.isolation import is_out_of_memory, private_rng, with_exact_convolutions
from .._common.modules import untouched_modules
from .._common.stored import StateError
from .._common.tensors import as_tensor, float64_device
from .batches import Key, check_key
from .cells import as_numbers
from .encoder import Encoder, stored_encoder
from .images import ImageForm
from .schema import Schema, Windowing
from .tables import Frame

_SIGNATURE_TOLERANCE = 0.03  # Half precision and TF32 change features by less than this share of their size.

Functions = Mapping[str, Callable[[Any], Any]]
Side = Literal["real", "generated"]
OPTIONAL_FUNCTIONS = ("features", "labels", "condition")  # Both sides need these, or neither.
NAMED_FUNCTIONS = ("extra_axes", "constraints")  # The options that hold functions by name.


@dataclass(frozen=True)
class Access:
    """The user's functions, and the keys that find the parts of a batch. Of these, only an `Encoder` is stored."""

    features: Callable[[Any], Any] | None = None
    key: Key = None
    labels: Key = None
    device: torch.device | None = None
    groups: Key = None
    condition: Key = None
    extra_axes: Functions = field(default_factory=dict)
    constraints: Functions = field(default_factory=dict)
    images: ImageForm | None = None  # How an encoder reads images. It is None until some real ones have been seen.
    windowing: Windowing | None = None  # How recordings are cut, if the data is recordings.

    def __post_init__(self) -> None:
        check_callable("features", self.features, "features(batch)")
        for name in ("key", "labels", "groups", "condition"):
            check_key(name, getattr(self, name))

    @property
    def has_functions(self) -> bool:
        """Whether any of the user's functions is run on the samples."""
        return self.features is not None or bool(self.extra_axes or self.constraints)

    @property
    def encoder(self) -> Encoder | None:
        return self.features if isinstance(self.features, Encoder) else None

    @property
    def channel_names(self) -> list[str]:
        """The names of the channels that are compared, if those are a table's columns."""
        return [] if self.windowing is None or self.features is not None else self.windowing.names

    @functools.cached_property
    def placed_features(self) -> Callable[[Any], Any] | None:
        """`features` as it is run, which is on `device` if one is given."""
        if self.encoder is not None and self.images is not None:
            return functools.partial(self.encoder._features, self.images)  # It follows its input to any device.
        return None if self.features is None else on_device(self.features, self.device)

    @property
    def measuring(self) -> dict[str, Callable[[Any], Any]]:
        """`features` and each extra axis, by their names in messages. The stored real values came from these."""
        functions = {"features": self.placed_features, **{f"extra_axes[{k!r}]": v for k, v in self.extra_axes.items()}}
        return {name: function for name, function in functions.items() if function is not None}

    def for_state(self, state: Mapping[str, Any]) -> Access:
        """Returns the functions that a stored reference needs. Raises if one is missing, and drops extra named ones."""
        windowing = state["windowing"] and Windowing.among(state["windowing"])
        if windowing != self.windowing:
            return dataclasses.replace(self, windowing=windowing).for_state(state)
        if state["encoder"] is None:
            if self.encoder is not None and state["has_features"]:
                raise StateError("the reference was built with a function and not an encoder. Pass the same features=.")
            return self._with_functions_of(state)
        images = ImageForm(**state["images"])
        encoder = stored_encoder(state["encoder"], images, self.features)
        return dataclasses.replace(self, features=encoder, images=images)._with_functions_of(state)

    def _with_functions_of(self, state: Mapping[str, Any]) -> Access:
        for option in OPTIONAL_FUNCTIONS:
            if state[f"has_{option}"] != (getattr(self, option) is not None):
                had, remedy = ("with", "Pass the same") if state[f"has_{option}"] else ("without", "Leave out")
                raise StateError(f"the reference was built {had} {option}.", f"{remedy} {{{option}}}.")
        needed: dict[str, Any] = {}
        for option in NAMED_FUNCTIONS:
            given = getattr(self, option)
            needed[option] = {name: given[name] for name in state[option] if name in given}
        missing = [f"{option}[{name!r}]" for option in needed for name in state[option] if name not in needed[option]]
        if missing:
            raise StateError(
                f"the reference was built with {', '.join(missing)}. Functions are not stored, so pass each one again."
            )
        is_same = all(list(needed[option]) == list(getattr(self, option)) for option in needed)
        return self if is_same else dataclasses.replace(self, **needed)  # A new one would copy `features` again.

    def state(self) -> dict[str, Any]:
        """Returns a record of which functions are set, to be stored with a reference."""
        flags = {f"has_{option}": getattr(self, option) is not None for option in OPTIONAL_FUNCTIONS}
        names = {option: list(getattr(self, option)) for option in NAMED_FUNCTIONS}
        encoder = {"encoder": self.encoder and self.encoder._state(), "images": self.images and self.images.state()}
        return {**flags, **names, **encoder, "windowing": self.windowing and self.windowing.state()}

    def beside(self, side: Side) -> list[Key]:
        """Returns the keys of a batch's other parts: the labels, the condition and, for real data, the groups."""
        return [
            key for key in (self.labels, self.condition, self.groups if side == "real" else None) if key is not None
        ]


def first_features(
    features: Callable[[Any], Any], samples: Tensor | Frame, schema: Schema, device: Any
) -> tuple[Schema, Tensor | Frame]:
    """Runs `features` on the first real samples. Returns the schema, updated with the input type, and the result.

    A table of numbers is passed as a tensor first. If that fails, it is passed as a data frame.
    """
    try:
        tensor = as_tensor("real", samples.native) if isinstance(samples, Frame) else samples
        dtype = _weight_dtype(features) or (tensor.dtype if tensor.is_floating_point() else torch.float32)
        of_tensors = dataclasses.replace(schema, input_dtype=str(dtype).removeprefix("torch."))
        return of_tensors, run_features(features, tensor, of_tensors, device, "real")
    except Exception as error:
        if not isinstance(samples, Frame) or is_out_of_memory(error):
            raise
        if isinstance(features, nn.Module) and not {"category", "coded"} & set(map(samples.kind, samples.names)):
            raise
        of_frames = dataclasses.replace(schema, takes_frame=True)
        # If this fails too, the traceback shows both tries.
        return of_frames, run_features(features, samples, of_frames, device, "real")


def run_features(
    features: Callable[[Any], Any], samples: Tensor | Frame, schema: Schema, device: Any, side: str
) -> Tensor | Frame:
    def run() -> Any:
        if not isinstance(samples, Frame):
            return _on_tensor(features, samples, schema, device)
        if schema.takes_frame:
            return features(_copy(samples.native))
        return _on_tensor(features, samples.as_numbers(side), schema, device)

    with untouched_modules(features, remember=True):
        result = with_exact_convolutions(run)
    if isinstance(result, tuple | Mapping):
        raise TypeError(f"features returned a {type(result).__name__}. Return the one tensor to compare.")
    frame = Frame.of(result)
    values = as_tensor("the result of features", result) if frame is None else frame
    if len(values) != len(samples):
        raise ValueError(
            f"features returned {len(values)} rows for {len(samples)} samples of {side}. Return one row for each."
        )
    return values


def check_functions(option: str, functions: Any) -> Functions:
    """Checks the value of `extra_axes` or `constraints`, and returns it as a dict."""
    if functions is None:
        return {}
    if not isinstance(functions, Mapping):
        raise TypeError(
            f"{option} must be a dict from names to functions, but got {type(functions).__name__}. "
            f"Pass {option}={{'name': function}}."
        )
    for name, function in functions.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"the names in {option} must be texts that are not empty, but got {name!r}.")
        if not takes(function, 1):
            raise TypeError(f"{option}[{name!r}] must be a function of one batch of samples, but got {function!r}.")
    return {str.__str__(name): function for name, function in functions.items()}


def run_extra_axes(functions: Functions, samples: Callable[[], Any], count: int, side: str) -> Tensor:
    """Returns each function's value for each of `count` samples, shaped (rows, functions). See `Block.extra`.

    Args:
        samples: Makes a copy of the samples, since a function may work in place.
    """
    columns = []
    for name in sorted(functions):
        values = _one_number_each(f"extra_axes[{name!r}]", functions[name], samples(), count, side)
        if side == "real" and (undefined := int((~values.isfinite()).sum())):
            raise ValueError(
                f"extra_axes[{name!r}] returned NaN or infinity for {undefined:,} of {count:,} real samples. "
                "Return a finite number for each, such as 0 where the value is not defined."
            )
        columns.append(values)
    return torch.stack([column.to(columns[0].device) for column in columns], 1)


def run_constraints(functions: Functions, samples: Callable[[], Any], count: int, side: str) -> Tensor:
    """Like `run_extra_axes`, but returns True where a sample breaks a constraint.

    On a generated sample, every result other than True counts as broken, and so does NaN.
    """
    columns = []
    for name in sorted(functions):
        values = _one_number_each(f"constraints[{name!r}]", functions[name], samples(), count, side)
        if side == "real" and len(others := values[(values != 0) & (values != 1)]):
            found = "NaN or a blank" if others[0].isnan() else f"the number {float(others[0]):g}"
            raise ValueError(
                f"constraints[{name!r}] returned {found} for a real sample. Return True where a sample is valid, and "
                "False where it is not. A function that measures something belongs in extra_axes."
            )
        columns.append(values != 1)
    return torch.stack([column.to(columns[0].device) for column in columns], 1)


def _one_number_each(name: str, function: Callable[[Any], Any], samples: Any, count: int, side: str) -> Tensor:
    if isinstance(samples, Tensor):
        dtype = _weight_dtype(function) if samples.is_floating_point() else None
        samples = _moved(samples, weight_device(function), dtype)
    try:
        with untouched_modules(function, remember=True):
            result = with_exact_convolutions(lambda: function(samples))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        given = f"tensor of shape {tuple(samples.shape)}" if isinstance(samples, Tensor) else type(samples).__name__
        remedy = "must take such a batch" if side == "real" else "should return NaN for a sample that it cannot judge"
        raise ValueError(
            f"{name} failed on {side} samples with {type(error).__name__}: {error}. It was given a {given}, "
            f"and {remedy}."
        ) from error
    try:
        values = result.detach() if isinstance(result, Tensor) else _as_number_array(result)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} returned something other than numbers or booleans ({error}).") from error
    if values.is_complex():
        raise ValueError(f"{name} returned complex numbers. Return their magnitude, or their real part.")
    if values.numel() != count or not (count == 1 or len(values) == count):
        raise ValueError(
            f"{name} returned the shape {tuple(values.shape)} for {count} {side} samples. Return one value for each "
            f"sample, which is the shape ({count},)."
        )
    return values.reshape(count).to(float64_device(values.device)).double()


def _as_number_array(result: Any) -> Tensor:
    if result is None:
        raise TypeError("it returned None")
    if isinstance(result, list | tuple):
        result = [item.tolist() if isinstance(item, Tensor) else item for item in result]
    cells = np.asarray(result)
    if cells.dtype.kind == "c":
        return torch.tensor(cells, device="cpu")
    return torch.from_numpy(as_numbers(cells.reshape(-1)).reshape(cells.shape))


def signature(function: Callable[[Tensor], Tensor | Frame], samples: Tensor) -> Tensor | None:
    """Returns some of the function's outputs on `samples`, to recognise it by. A table of outputs gives None."""
    with private_rng("signature"):
        result = function(samples)
    if not isinstance(result, Tensor):
        return None
    values = result.cpu().double().reshape(len(samples), -1)
    return values[:, :: values.shape[1] // 1024 + 1].nan_to_num(0, 0, 0).clone()


def _copy(frame: Any) -> Any:
    return frame.copy() if hasattr(frame, "copy") else frame


def _on_tensor(features: Callable[[Any], Any], samples: Tensor, schema: Schema, device: Any) -> Any:
    """Runs `features` on a copy, since it may work in place. Real and generated floats are cast to the same dtype."""
    device = weight_device(features) or device
    if not samples.is_floating_point():
        try:
            return features(samples.to(device, copy=True))  # Embeddings and some Inception networks want integers.
        except RuntimeError as error:
            if is_out_of_memory(error) or (samples.element_size() > 1 and _weight_dtype(features) is None):
                raise
    dtype = getattr(torch, schema.input_dtype) if schema.input_dtype else _weight_dtype(features) or torch.float32
    return features(_moved(samples, device, dtype, copy=True))


def _moved(samples: Tensor, device: torch.device | None, dtype: torch.dtype | None, copy: bool = False) -> Tensor:
    """Like `Tensor.to`, but gives float32 in place of float64 on a device that has none."""
    device, dtype = device or samples.device, dtype or samples.dtype
    if dtype == torch.float64 and float64_device(device) != device:
        dtype = torch.float32
    if samples.dtype == torch.float64:
        samples = samples.to(dtype)  # Before the move, since the device may not take it.
    return samples.to(device, dtype, copy=copy)


def _module_of(function: Any) -> nn.Module | None:
    """The module that `function` is, or whose method it is."""
    while isinstance(function, functools.partial):
        function = function.func
    owner = function if isinstance(function, nn.Module) else getattr(function, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


def weight_device(function: Any) -> torch.device | None:
    module = _module_of(function)
    tensors = () if module is None else chain(module.parameters(), module.buffers())
    return next((tensor.device for tensor in tensors), None)


def on_device(features: Callable[[Any], Any], device: torch.device | None) -> Callable[[Any], Any]:
    """Returns `features`, or a copy on `device` if its module was left on the CPU. The user's module is not moved."""
    if device is None or device.type == "cpu" or weight_device(features) != torch.device("cpu"):
        return features
    try:
        moved = deepcopy(features)
        cast(nn.Module, _module_of(moved)).to(device)
    except Exception as error:
        warn(
            f"features stays on the CPU, which is slow: it could not be copied to {device} ({error}). Move it yourself."
        )
        return features
    return moved


def _weight_dtype(function: Any) -> torch.dtype | None:
    weight = next(function.parameters(), None) if isinstance(function, nn.Module) else None
    return weight.dtype if weight is not None and weight.is_floating_point() else None


def same_signature(first: Tensor, second: Tensor | None) -> bool:
    """Whether two signatures differ by rounding at most."""
    if second is None or second.shape != first.shape:
        return False
    return bool((second - first).norm() <= _SIGNATURE_TOLERANCE * first.norm())
