"""The part of the conversion of a monitor's state from formats 1 to 8 that needs the monitor's own reference."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import torch

from .._common.stored import check_intact
from .._reference import Reference

State = Mapping[str, Any]


def without_reference(state: State, current: Reference) -> State:
    """Replaces the reference in opened state by its identity. State that holds no reference is returned as it is."""
    if "reference" not in state:
        return state
    saved, reports = Reference._from_state(state["reference"], current._reader, torch.device("cpu")), state["reports"]
    identity = saved._identity
    if _read_otherwise(saved, current):
        identity = dataclasses.replace(identity, fingerprint=current._fingerprint)
    check_intact(len(reports["axes"]) in (0, len(saved.axes)), "its history has other axes than its reference")
    axes, count = json.dumps(dict(zip(reports["axes"], saved._aspects, strict=False))), len(state["history"])
    stretches = [{"axes": axes, "count": count, "estimates": reports["estimates"]}] if count else []
    return {
        **state,
        "identity": identity.state(),
        "keeps_principal_axes": not saved._settings.thorough,
        "reports": {**reports, "stretches": stretches},
    }


def with_rules_completed(saved: State, current: State) -> State:
    """Returns the saved settings, in which each option of a rule that was not stored has its current value."""
    if [rule["rule"] for rule in saved["stop"]] != [rule["rule"] for rule in current["stop"]]:
        return saved
    return {**saved, "stop": [now | then for then, now in zip(saved["stop"], current["stop"], strict=True)]}


def _read_otherwise(saved: Reference, current: Reference) -> bool:
    """Whether the data seems to be the same, but an earlier format converted it to different numbers."""
    then, now = saved._reader.schema, current._reader.schema
    same_size = (then.shape, saved._fingerprint[0]) == (now.shape, current._fingerprint[0])
    if not (then.is_table and now.is_table and same_size and then.columns == now.columns):
        return False
    # Format 2 read bytes by their `repr`, and formats 2 to 4 took some texts of numbers and dates for categories.
    met_bytes = then.first_format == 2 and any(texts.met_bytes for texts in current._reader.texts.values())
    has_other_kinds = then.first_format <= 4 and then.kinds != now.kinds
    return met_bytes or has_other_kinds or then.unused != now.unused  # Formats 3 to 8 left out columns by their name.
