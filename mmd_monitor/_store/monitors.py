"""Opens a monitor's state. The last step of its conversion from formats 1 to 8 needs the monitor itself."""

import dataclasses
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from .._common.stored import check_intact
from .._model.fitted import Fitted
from .._model.identity import Identity
from .envelope import opened
from .migrations import State
from .references import from_state


@contextmanager
def opened_monitor(stored: Any, current: Fitted, settings: State) -> Iterator[State]:
    """Like `opened`, for the monitor with this reference and these settings."""
    with opened("MMDMonitor", stored) as state:
        yield _completed(_without_reference(state, current), settings) if "reference" in state else state


def _without_reference(state: State, current: Fitted) -> State:
    saved, reports = from_state(state["reference"], current.reader, torch.device("cpu")), state["reports"]
    identity = Identity.of(saved)
    if _was_read_otherwise(saved, current):
        identity = dataclasses.replace(identity, fingerprint=current.fingerprint)
    check_intact(len(reports["axes"]) in (0, len(saved.aspects)), "its history has other axes than its reference")
    axes, count = json.dumps(dict(zip(reports["axes"], saved.aspects.values(), strict=False))), len(state["history"])
    stretches = [{"axes": axes, "count": count, "estimates": reports["estimates"]}] if count else []
    return {
        **state,
        "identity": identity.state(),
        "keeps_principal_axes": not saved.settings.thorough,
        "reports": {**reports, "stretches": stretches},
        # The thorough checks are fitted otherwise now, so the marks of fed samples are of no use.
        "windows": dict.fromkeys(state["windows"].keys()) if saved.settings.thorough else state["windows"],
    }


def _was_read_otherwise(saved: Fitted, current: Fitted) -> bool:
    """Whether the data seems to be the same, but an earlier release converted it to different numbers."""
    then, now = saved.reader.schema, current.reader.schema
    same_size = (then.shape, saved.fingerprint[0]) == (now.shape, current.fingerprint[0])
    if not (then.is_table and now.is_table and same_size and then.columns == now.columns):
        return False
    # Formats 2 and 3 took some texts of numbers and dates for categories. Formats 3 and 8 left out columns by name.
    met_bytes = then.is_verbatim and any(texts.met_bytes for texts in current.reader.texts.values())
    return met_bytes or (not saved.scored.are_known and then.kinds != now.kinds) or then.unused != now.unused


def _completed(state: State, settings: State) -> State:
    """Gives each option of a rule that was not stored its current value."""
    saved = state["settings"]
    if [rule["rule"] for rule in saved["stop"]] != [rule["rule"] for rule in settings["stop"]]:
        return state
    rules = [now | then for then, now in zip(saved["stop"], settings["stop"], strict=True)]
    return {**state, "settings": {**saved, "stop": rules}}
