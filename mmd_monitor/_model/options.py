"""The options of a `Reference`, declared once. `MMDMonitor` and `MMDCallback` take the same ones."""

import inspect
import os
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypedDict, TypeVar, get_type_hints

import torch
from torch import nn

from .._common.checks import (
    MIN_SAMPLES,
    OptionError,
    check_bandwidth,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_size,
)
from .._data.batches import Key
from .._data.encoder import Encoder
from .._data.functions import Access, Functions, check_functions
from .._data.schema import Windowing
from .._data.split import Settings

_Function = TypeVar("_Function", bound=Callable[..., Any])


class ReferenceOptions(TypedDict, total=False):
    """The options of `Reference`, whose docstring explains each one."""

    components: int
    residual: bool
    slices: int
    features: Encoder | nn.Module | Callable[[Any], Any] | str | os.PathLike[str] | None
    bandwidth: float | Literal["median"]
    fit_fraction: float
    device: torch.device | str | None
    key: Key
    max_stream: int
    thorough: bool | None
    labels: Key
    groups: Key
    condition: Key
    kind: Literal["vectors", "series", "images", "embedding"] | None
    extra_axes: Functions | None
    constraints: Functions | None
    window: int | None
    time: str | None
    sample_rate: float | None
    holdout: Any


DEFAULTS: ReferenceOptions = {
    "components": 2,
    "residual": True,
    "slices": 0,
    "features": None,
    "bandwidth": "median",
    "fit_fraction": 0.2,
    "device": None,
    "key": None,
    "max_stream": 1_000_000,
    "thorough": True,
    "labels": None,
    "groups": None,
    "condition": None,
    "kind": None,
    "extra_axes": None,
    "constraints": None,
    "window": None,
    "time": None,
    "sample_rate": None,
    "holdout": None,
}


def lists_reference_options(**other_defaults: Any) -> Callable[[_Function], _Function]:
    """Shows each option in the signature of a function that takes `**options`, for `help()` and for LightningCLI."""

    def decorate(function: _Function) -> _Function:
        signature, types = inspect.signature(function), get_type_hints(ReferenceOptions)
        own = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=types[name])
            for name, default in {**DEFAULTS, **other_defaults}.items()
        ]
        function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
        function.__annotations__ = {parameter.name: parameter.annotation for parameter in own[1:] + shared}
        return function

    return decorate


class CheckedOptions(NamedTuple):
    settings: Settings
    access: Access
    max_stream: int
    holdout: Any


def with_encoder(given: ReferenceOptions) -> ReferenceOptions:
    """Returns the options with an `Encoder` in place of a model's name, so that the name is looked up only once."""
    features = given.get("features")
    return {**given, "features": Encoder(features)} if isinstance(features, str | os.PathLike) else given


def _check_windowing(options: ReferenceOptions) -> Windowing | None:
    window, time = options["window"], options["time"]
    if time is not None and (isinstance(time, bool) or not isinstance(time, str | int)):
        raise TypeError(
            f"time must be the name of a column, but got {type(time).__name__}. Put the times in the table."
        )
    if window is None:
        if time is not None:
            raise OptionError("time orders the rows of recordings.", "Pass the steps in a window as {window} too.")
        return None
    if isinstance(options["features"], Encoder):
        raise OptionError(
            "windows are for recordings, but an encoder takes images.", "Leave out {window} or {features}."
        )
    if options["features"] is None and options["kind"] not in (None, "series"):
        raise ValueError(f"windows of recordings are series, but kind is {options['kind']!r}. Leave kind out.")
    return Windowing(check_integer("window", window, 2), None if time is None else str(time))


def _check_settings(options: ReferenceOptions, windowing: Windowing | None, seed: int, thorough: bool) -> Settings:
    settings = Settings(
        components=check_size("components", options["components"], 1),
        residual=bool(options["residual"]),
        slices=check_size("slices", options["slices"], 0),
        bandwidth=check_bandwidth(options["bandwidth"]),
        fit_fraction=check_number("fit_fraction", options["fit_fraction"], allow_zero=True),
        seed=check_integer("seed", seed),
        thorough=thorough,
        kind=options["kind"],
        window=None if windowing is None else windowing.window,
        time=None if windowing is None else windowing.time,
        sample_rate=None if options["sample_rate"] is None else check_number("sample_rate", options["sample_rate"]),
    )
    if settings.kind is not None:
        check_choice("kind", settings.kind, ("vectors", "series", "images", "embedding"))
    if options["holdout"] is not None and not thorough:
        raise ValueError("the paper's method has no test against a holdout set. Leave out thorough=False, or holdout.")
    if settings.fit_fraction >= 1:
        raise ValueError(f"fit_fraction must be below 1, but got {settings.fit_fraction:g}. 0 fits on all rows.")
    return settings


def check_options(given: ReferenceOptions, seed: int) -> CheckedOptions:
    """Fills in the defaults, and raises an error for a bad option."""
    if unknown := [name for name in given if name not in DEFAULTS]:
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}. Check its spelling against the signature.")
    options: ReferenceOptions = {**DEFAULTS, **with_encoder(given)}
    features = options["features"]
    assert not isinstance(features, str | os.PathLike)
    if isinstance(features, Encoder) and options["kind"] in (None, "images"):
        options["kind"] = "embedding"  # It describes the encoder's result.
    windowing = _check_windowing(options)
    thorough = check_flag("thorough", given.get("thorough"))
    if thorough is None:  # Only the paper's method fits on all rows, so fit_fraction=0 asks for it.
        thorough = options["fit_fraction"] != 0 or options["kind"] is not None
    settings = _check_settings(options, windowing, seed, thorough)
    access = Access(
        features=features,
        key=options["key"],
        labels=options["labels"],
        groups=options["groups"],
        condition=options["condition"],
        device=None if options["device"] is None else torch.device(options["device"]),
        extra_axes=check_functions("extra_axes", options["extra_axes"]),
        constraints=check_functions("constraints", options["constraints"]),
        windowing=windowing,
    )
    if (thorough or windowing or access.beside("real")) and not settings.fit_fraction:
        raise ValueError(
            "thorough=True, kind, window, labels, groups, condition and an encoder need held-out rows, but "
            "fit_fraction is 0. Leave it out, or pass thorough=False alone for the paper's method."
        )
    max_stream = check_integer("max_stream", options["max_stream"], MIN_SAMPLES)
    return CheckedOptions(settings, access, max_stream, options["holdout"])
