"""Lets the reports that formats 1 to 3 pickled open. Those held texts, where a report now has findings.

The package imports this module first, since a pickle names nothing but its classes. It must not import torch.
"""

import re
import sys
from collections import namedtuple
from collections.abc import Mapping, Sequence
from typing import Any

from .. import _report
from .._report import Finding, Report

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


def findings_in_texts(readings: Mapping[str, str], faults: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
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
    return [name[1:-1] if name[0] in "'\"" else name for name in re.findall(_NAME, text)]


def _set_state(report: Report, state: dict[str, Any]) -> None:
    if "findings" not in state:
        state = {
            **{name: state.get(name) for name in ("axes", "step", "copied", "critic")},
            "findings": [
                Finding(*each) for each in findings_in_texts(state.get("_readings") or {}, state.get("_faults", ()))
            ],
            "critic_note": state.get("_critique"),
            "planned_samples": state.get("_planned"),
            "_aspect_names": state.get("_groups"),
        }
    vars(report).update(state)
    report.__post_init__()


Report.__setstate__ = _set_state  # type: ignore[attr-defined]
vars(_report)["Fault"] = namedtuple("Fault", ["text", "share"])  # Format 3 names this class, and the next module.
sys.modules["mmd_monitor._aspects"] = _report
