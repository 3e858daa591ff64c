"""Everything about the stored formats of earlier releases. Each function converts plain data to the next format."""

from __future__ import annotations

import _codecs
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch

State = Mapping[str, Any]


def upgraded(kind: str, state: State) -> State:
    """The state of a "Reference", "MMDMonitor" or "MMDCallback" in the current format. The argument is not changed.

    State that is nested in it has a version of its own, and is converted when it is opened.
    """
    for convert in _CONVERSIONS.get(kind, ())[state["format_version"] - 1 :]:
        state = convert(state)
    return state


def _reference_from_1(state: State) -> State:
    count = state["basis"].shape[1]
    principal = {name: state[name] for name in ("mean", "basis", "slices")}
    principal.update(kind="principal", components=count, ranks=[count] * state["residual"], scaled=False)
    return {
        **state,
        "axes": {"families": [principal], "space": None, "copies": None},
        "weights": [1.0] * len(state["bandwidths"]),
        "profile": {name: state[name] for name in ("shape", "input_dtype")},
        "has_labels": False,
    }


def _reference_from_2(state: State) -> State:
    copies = state["axes"]["copies"]
    return {
        **state,
        "axes": {**state["axes"], "checks": [] if copies is None else [{"kind": "copies", **copies}]},
        "profile": {**state["profile"], "edition": 2},
        "groups": None,
        "has_condition": False,
    }


def _reference_from_3(state: State) -> State:
    stored = map(dict, [*state["axes"]["families"], *state["axes"]["checks"]])
    detectors = [[fields.pop("kind"), fields] for fields in stored]
    return {**state, "axes": {"scaler": state["axes"]["space"] or {}, "detectors": detectors}}


def _monitor_from_1(state: State) -> State:
    return {**state, "settings": {**state["settings"], "precision": None}, "said": []}


_CONVERSIONS: dict[str, Sequence[Callable[[State], State]]] = {
    "Reference": (_reference_from_1, _reference_from_2, _reference_from_3),
    "MMDMonitor": (_monitor_from_1,),
}


@contextmanager
def numpy_texts_allowed() -> Iterator[None]:
    """Format 2 could hold NumPy texts. Stand-ins under NumPy's names read those as `str`, and can do nothing else."""

    class Dtype:
        def __init__(self, code: str, *_flags: object) -> None:
            if not code.startswith("U"):
                raise pickle.UnpicklingError(f"NumPy values of the type {code} are not stored.")

        def __setstate__(self, state: tuple[Any, ...]) -> None:
            self.encoding = "utf-32-be" if state[1] == ">" else "utf-32-le"

    def scalar_in(module: str) -> Any:
        return _named(lambda dtype, data=b"": data.decode(dtype.encoding, "surrogatepass"), module, "scalar")

    stand_ins = [_named(Dtype, "numpy", "dtype"), *map(scalar_in, ("numpy.core.multiarray", "numpy._core.multiarray"))]
    allowed = list(torch.serialization.get_safe_globals())
    torch.serialization.clear_safe_globals()
    torch.serialization.add_safe_globals([*stand_ins, _codecs.encode, bytes])
    try:
        yield
    finally:
        torch.serialization.clear_safe_globals()
        torch.serialization.add_safe_globals(allowed)


def _named(stand_in: Any, module: str, name: str) -> Any:
    stand_in.__module__, stand_in.__name__, stand_in.__qualname__ = module, name, name
    return stand_in
