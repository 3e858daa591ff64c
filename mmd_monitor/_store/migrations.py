"""Everything about the stored formats of earlier releases. Each function converts plain data to the next format."""

from __future__ import annotations

import _codecs
import json
import pickle
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from .._common.checks import unquoted

State = Mapping[str, Any]

_ESTIMATE_KEYS = ("mmd2", "first_order", "second_order", "n", "m", "bandwidth", "tau_x", "tau_y", "weight", "generated")
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""  # A name as `repr` writes it.
_NAME = rf"{_QUOTED}|\b(?:column|channel) \d+"
# The kind of finding for an old text. The first pattern that it contains decides.
_KINDS = [
    ("constraint", "and in no real one"),
    ("texture", "volatility|lopsided|wrong way round|resonance|spectrum|power|^changes|lag between|move together"),
    ("missing", "is lost|has lost|too rare|missing or too|rarest|outliers are missing"),
    ("labels", "label|class|their condition|the conditions"),
    ("tone", "a tone"),
    ("dependence", "depends on|go together|does not go with"),
    ("noise", "too noisy|too rough"),
    ("smooth", "too smooth"),
    ("shift", "too high|too low"),
    ("spread", "varies too|too spread out|too little variety"),
    ("outliers", "unlike any|far from all|column lacks"),
    ("shape", "wrong distribution|wrong share|too common|blanks|overweight"),
]


def upgraded(kind: str, state: State) -> State:
    """The state of a "Reference", "MMDMonitor" or "MMDCallback" in the current format. The argument is not changed.

    State that is nested in it has a version of its own, and is converted when it is opened.
    """
    for convert in _CONVERSIONS.get(kind, ())[state["format_version"] - 1 :]:
        state = {**convert(state), "format_version": state["format_version"] + 1}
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
    for name, fields in detectors:
        if name == "curves":  # Format 3 stored each pair of columns as one phrase.
            fields["subjects"] = [re.findall(_NAME, phrase) for phrase in fields["subjects"]]
    return {
        **state,
        "axes": {"scaler": state["axes"]["space"] or {}, "detectors": detectors},
        "profile": {**state["profile"], "first_format": state["profile"]["edition"]},
        "extra_axes": [],
        "constraints": [],
        "signatures": {} if state.get("signature") is None else {"features": state["signature"]},
        "retained": state.get("spare"),
    }


def _reference_from_4(state: State) -> State:
    """Formats 2 to 4 tried the functions on a fixed random batch, and stored a signature only if that was accepted."""
    profile, examples = state["profile"], None
    if state.get("signatures"):
        generator, shape = torch.Generator("cpu").manual_seed(0), (4, *profile["input_shape"])
        noise = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        batch = (profile["low"] + noise * (profile["high"] - profile["low"])).to(
            getattr(torch, profile["sample_dtype"])
        )
        examples = {"samples": batch, "device": "cpu"}
    return {**state, "examples": examples, "command": {}}


def _reference_from_5(state: State) -> State:
    """Formats 1 to 5 do not record which row each real value came from. Their extra axes hold sums that are unused."""
    detectors = [
        [name, {key: value for key, value in fields.items() if (name, key) != ("extra_axes", "sums")}]
        for name, fields in state["axes"]["detectors"]
    ]
    return {**state, "axes": {**state["axes"], "detectors": detectors}, "numbers": None, "row_count": 0}


def _reference_from_6(state: State) -> State:
    """Formats 1 to 6 have no encoder and no axis for a whole embedding."""
    return {**state, "encoder": None, "images": None, "embedding": None}


def _reference_from_7(state: State) -> State:
    """Formats 1 to 7 have no recordings."""
    return {**state, "windowing": None, "starts": None}


def _reference_from_8(state: State) -> State:
    return {**state, "notes": []}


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
            for key in _ESTIMATE_KEYS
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
        for kind, subjects, message, share, axes, counted in _findings(readings, rare[i][0] if i in rare else ()):
            own.append([len(table), *(places[axis] for axis in axes)])
            table.append([kind, subjects, message, share, counted])
        findings.append(own)
    reports = {
        **packed,
        "finding_table": json.dumps(table),
        "findings": json.dumps(findings),
        "critics": json.dumps([[i, critic, note] for i, (_, critic, note) in rare.items()]),
    }
    return {**state, "reports": reports}


def _monitor_from_4(state: State) -> State:
    return {**state, "batch_limit": None, "best_by": {}}


def _monitor_from_5(state: State) -> State:
    absent = torch.full((len(state["history"]),), torch.nan, dtype=torch.float64, device="cpu")
    figures = dict.fromkeys(("p_value", "score_std", "independent"), absent)
    return {**state, "reports": {**state["reports"], **figures}}


def _monitor_from_6(state: State) -> State:
    return state


def _monitor_from_7(state: State) -> State:
    absent = torch.full((len(state["history"]),), torch.nan, dtype=torch.float64, device="cpu")
    notes = json.dumps([[] for _ in state["history"]])
    return {**state, "reports": {**state["reports"], "independent_samples": absent, "notes": notes}}


def _monitor_from_8(state: State) -> State:
    """Formats 1 to 8 hold a whole reference, which `_monitor/legacy.py` replaces.

    `safe` was False unless the user asked for it. So False says nothing about the program, and is left out.
    """
    rules = [{k: v for k, v in rule.items() if (k, v) != ("safe", False)} for rule in state["settings"]["stop"]]
    return {**state, "settings": {**state["settings"], "stop": rules}, "start": 0}


def report_fields(pickled: State) -> dict[str, Any]:
    """The fields of a `Report` that format 1, 2 or 3 pickled. Each finding is a tuple of its fields."""
    return {
        **{name: pickled.get(name) for name in ("axes", "step", "copied", "critic")},
        "findings": _findings(pickled.get("_readings") or {}, pickled.get("_faults", ())),
        "critic_note": pickled.get("_critique"),
        "planned_samples": pickled.get("_planned"),
        "_aspect_names": pickled.get("_groups"),
    }


def _findings(readings: Mapping[str, str], faults: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """Converts an old report's texts to findings: one text for each of up to six axes, and one per counted fault."""

    def finding(text: str, share: float | None, axes: tuple[str, ...], counted: bool) -> tuple[Any, ...]:
        words = re.sub(_QUOTED, "_", text)  # A column's name must not decide the kind.
        kind = next((kind for kind, pattern in _KINDS if re.search(pattern, words)), "other")
        names = _names_in(text)
        is_category = len(names) == 2 and words.startswith("_ in _")  # Its subject is the column alone.
        return kind, tuple(names[1:] if is_category else names), f"{text}.", share, axes, counted

    axes_by_text: dict[str, list[str]] = {}
    for axis, text in readings.items():
        axes_by_text.setdefault(text, []).append(axis)
    return [
        *(finding(text, share, (), True) for text, share in faults),
        *(finding(text, None, tuple(axes), False) for text, axes in axes_by_text.items()),
    ]


def _names_in(text: str) -> list[str]:
    """The columns, channels and classes that an old text names."""
    if pair := re.search(r"^the lag between channels (?:such as )?(\d+) and (\d+)", text):
        return [f"channel {number}" for number in pair.groups()]
    if label := re.search(
        r"^(?:samples of |samples do not .* in )?class (.+?)(?: is lost:| is too rare| do not|$)", text
    ):
        return [label[1]]
    return [unquoted(name) for name in re.findall(_NAME, text)]


_CONVERSIONS: dict[str, Sequence[Callable[[State], State]]] = {
    "Reference": (
        _reference_from_1,
        _reference_from_2,
        _reference_from_3,
        _reference_from_4,
        _reference_from_5,
        _reference_from_6,
        _reference_from_7,
        _reference_from_8,
    ),
    "MMDMonitor": (
        _monitor_from_1,
        _monitor_from_2,
        _monitor_from_3,
        _monitor_from_4,
        _monitor_from_5,
        _monitor_from_6,
        _monitor_from_7,
        _monitor_from_8,
    ),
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
