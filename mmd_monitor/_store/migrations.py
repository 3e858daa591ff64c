"""Converts the state of earlier releases. Each function takes plain data to the next released format."""

import _codecs
import json
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks.missing import CODES
from .._common.tensors import indices, private_generator
from .pickles import findings_in_texts

State = Mapping[str, Any]


def upgraded(kind: str, state: State) -> State:
    """The state of a "Reference", "MMDMonitor" or "MMDCallback" in the current format. The argument is not changed.

    State that is nested in it has a version of its own, and is converted when it is opened.
    """
    for version, convert in _CONVERSIONS.get(kind, {}).items():
        state = convert(state) if version >= state["format_version"] else state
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
        "settings": {**state["settings"], "thorough": False},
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
    profile, signature = {**state["profile"], "first_format": state["profile"]["edition"]}, state.get("signature")
    detectors = [[fields["kind"], fields] for fields in [*state["axes"]["families"], *state["axes"]["checks"]]]
    return {
        **state,
        **dict.fromkeys(["encoder", "images", "embedding", "windowing", "starts", "numbers"]),
        **{"extra_axes": [], "constraints": [], "command": {}, "row_count": 0},
        "axes": {"scaler": state["axes"]["space"] or {}, "detectors": detectors},
        "profile": profile,
        "retained": state.get("spare"),
        "signatures": {} if signature is None else {"features": signature},
        "examples": None if signature is None else {"samples": _probe(profile), "device": "cpu"},
    }


def _probe(profile: State) -> Tensor:
    """The fixed random batch on which formats 2 and 3 tried `features`."""
    noise = torch.rand((4, *profile["input_shape"]), generator=private_generator(0), dtype=torch.float64, device="cpu")
    return (profile["low"] + noise * (profile["high"] - profile["low"])).to(getattr(torch, profile["sample_dtype"]))


def _reference_from_8(state: State) -> State:
    """Sorts the detectors into families of axes and checks."""
    state = state if state["numbers"] is not None else _without_rows(state)
    families, checks, embedding = [], [], None
    for name, fields in state["axes"]["detectors"]:
        fields = {**fields, **_plain_names(name, fields, state)}
        if name == "embedding":
            embedding = fields
        elif name in ("copies", "redrawn", "constraints", "levels", "modes", "lengths", "user_constraints"):
            checks.append([name, fields])
        elif name == "replays":
            checks.append([name, {**fields, "numbers": fields["positions"]}])
        else:
            families.append([name, fields])
        if name == "intervals":
            checks.append(["has_times", fields])
        elif name == "extra_axes":
            count = len(fields["names"])
            checks.append(
                ["finite_extra_axes", {**fields, "real_shares": [0] * count, "real_rows": [fields["rows"]] * count}]
            )
    axes = {"scaler": state["axes"]["scaler"], "families": families, "checks": checks, "embedding": embedding}
    return {**state, "axes": axes, "notes": [], "extra_moments": {}}


def _without_rows(state: State) -> State:
    """Completes a reference that formats 1 to 3 have made. They did not record which row each real value came from."""
    profile, scaler, retained = dict(state["profile"]), state["axes"]["scaler"], state.get("retained")
    detectors = [[name, dict(fields)] for name, fields in state["axes"]["detectors"]]
    for name, fields in detectors:
        if name in ("copies", "redrawn"):
            fields["numbers"] = indices([-1] * len(fields["rows" if name == "copies" else "hashes"]))
        elif name == "modes":
            fields["cells"] = indices([])
        elif name == "cells":
            fields["levels"] = [[]] * len(fields["names"])
    profile["clocks"] = {  # Dates lie further from 1970 than most durations last.
        name: "date" if abs(centre) > 1e8 else "duration"
        for name, centre in zip(scaler.get("names", ()), scaler.get("centre", ()), strict=False)
        if profile["kinds"][name] == "time"
    }
    profile |= {"is_verbatim": profile["first_format"] == 2, "condition_columns": profile.get("condition_kinds") and []}
    if retained is not None:
        retained = {
            **retained,
            "is_scored": torch.ones(len(retained["rows"]["values"]), dtype=torch.bool, device="cpu"),
        }
    axes = {"scaler": scaler, "detectors": detectors}
    return {**state, "axes": axes, "profile": profile, "retained": retained, "numbers": indices([])}


def _plain_names(name: str, fields: State, state: State) -> State:
    """Up to format 8, a detector held its columns' names as messages write them. Now it holds the names themselves."""
    in_block, in_scaler = list(state["profile"].get("kinds") or ()), state["axes"]["scaler"].get("names", [])

    def at(places: Tensor) -> dict[int, str]:
        return {place: in_block[place] for place in places.view(-1).tolist() if in_block}

    if name == "dependence":
        return _plain_dependence(fields["names"], in_scaler)
    if name == "constraints":
        is_column, channels = fields["places"].shape[1] == 1, (state["windowing"] or {}).get("names", [])
        noun = "value" if fields["names"] in (["the value"], ["a value"]) else "column" if is_column else "channel"
        return {"noun": noun, "names": at(fields["places"]) if is_column else channels}
    if name == "levels":
        return {"names": at(fields["columns"]), **_plain_levels(fields)}
    if name in ("rounding", "relations", "calendar"):
        return {"names": at(fields["place" if name == "calendar" else "places"])}
    return {"names": in_scaler} if name == "curves" else {}


def _plain_dependence(prefixes: list[str], names: list[str]) -> State:
    places = [names.index(own) if names else int(own.removeprefix("column")) for own in prefixes]
    return {"places": places, "names": {place: names[place] for place in places if names}}


def _plain_levels(fields: State) -> State:
    words = fields["names"]
    texts = {
        key: text.removeprefix("class ").removesuffix(f" in {words[key // CODES]}")
        for key, text in fields["texts"].items()
    }
    return {"has_labels": len(words) > len(fields["columns"]), "texts": texts}


def _monitor_from_1(state: State) -> State:
    return {**state, "settings": {**state["settings"], "precision": None}, "said": []}


def _monitor_from_2(state: State) -> State:
    """Packs the reports into the arrays of format 3. Formats 1 and 2 have a dict for each report and estimate."""
    reports = state["history"]
    estimates = [[{"weight": 1.0, "generated": None, **e} for e in report["axes"].values()] for report in reports]
    names = list(reports[0]["axes"]) if reports else []

    def array(values: list[Any]) -> torch.Tensor:
        return torch.from_numpy(np.array(values, np.float64))  # None becomes NaN.

    phrases: list[tuple[str, str]] = []
    readings = []
    for report in reports:
        own = list((report.get("readings") or {}).items())
        readings.append(list(range(len(phrases), len(phrases) + len(own))))
        phrases += own
    packed = {
        "axes": names,
        "estimates": {
            key: array([[e[key] for e in row] for row in estimates]).view(len(reports), len(names))
            for key in (
                "mmd2",
                "first_order",
                "second_order",
                "n",
                "m",
                "bandwidth",
                "tau_x",
                "tau_y",
                "weight",
                "generated",
            )
        },
        "copied": array([report.get("copied") for report in reports]),
        "planned": array([report.get("planned") for report in reports]),
        "phrases": phrases,
        "readings": readings,
        "rare": "[]",
    }
    return {**state, "history": [report["step"] for report in reports], "reports": packed, "critic": [], "ranked": None}


def _monitor_from_3(state: State) -> State:
    """Converts texts to findings."""
    packed = state["reports"]
    rare = {i: rest for i, *rest in json.loads(packed["rare"])}  # A report's faults, its critic and the critic's note.
    places = {name: i for i, name in enumerate(packed["axes"])}
    table: list[list[Any]] = []
    findings = []
    rows = packed["readings"].tolist() if torch.is_tensor(packed["readings"]) else packed["readings"]
    for i, row in enumerate(rows):
        readings = dict(packed["phrases"][number] for number in row if number >= 0)
        own = []
        for kind, subjects, message, share, axes, counted in findings_in_texts(
            readings, rare[i][0] if i in rare else ()
        ):
            own.append([len(table), *(places[axis] for axis in axes)])
            table.append([kind, subjects, message, share, counted])
        findings.append(own)
    absent = torch.full((len(findings),), torch.nan, dtype=torch.float64, device="cpu")
    reports = {
        **packed,
        **dict.fromkeys(("p_value", "score_std", "independent", "independent_samples"), absent),
        "notes": json.dumps([[]] * len(findings)),
        "finding_table": json.dumps(table),
        "findings": json.dumps(findings),
        "critics": json.dumps([[i, critic, note] for i, (_, critic, note) in rare.items()]),
    }
    return {**state, "reports": reports, "batch_limit": None}


def _monitor_from_8(state: State) -> State:
    """Formats 1 to 8 hold a whole reference, which `monitors.py` replaces.

    `safe` was False unless the user asked for it. So False says nothing about the program, and is left out.
    """
    rules = [{k: v for k, v in rule.items() if (k, v) != ("safe", False)} for rule in state["settings"]["stop"]]
    absent = torch.full((len(state["history"]),), torch.nan, dtype=torch.float64, device="cpu")
    reports = state["reports"] | dict.fromkeys(["diversity", "overfit", "exact_copies", "class_distance"], absent)
    reports["classes"] = [{"names": "[]", "figures": absent.new_empty(len(absent), 0)}]
    return {**state, "settings": {**state["settings"], "stop": rules}, "start": 0, "reports": reports}


_CONVERSIONS: dict[str, dict[int, Callable[[State], State]]] = {
    "Reference": {1: _reference_from_1, 2: _reference_from_2, 3: _reference_from_3, 8: _reference_from_8},
    "MMDMonitor": {1: _monitor_from_1, 2: _monitor_from_2, 3: _monitor_from_3, 8: _monitor_from_8},
}


@contextmanager
def numpy_texts_allowed() -> Iterator[None]:
    """Lets `torch.load` read the NumPy strings in format 2, through stand-ins that can only produce a `str`."""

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
