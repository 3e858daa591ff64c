"""A scorer as stored state, and whether two of them are the same."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch

from .._axes.plan import DetectorSet
from .._common.storage import differences, opened, versioned
from .._common.tensors import float64_device, private_generator
from .._estimate.index import GroupedKernelIndex, KernelIndex, build_index
from .._reading.reader import Reader
from .._reading.schema import Block, Schema, ValueProfile
from .._reading.tables import TextCodes
from .._scaling.split import Settings
from .identity import same_data
from .scorer import RetainedRows, Scorer

_FUNCTIONS = ("features", "labels", "condition")  # State records only whether they were given.
_RETAINED_BYTES, _LEAST_RETAINED = 2**25, 256  # As much again as the search for copies stores.


def state_of(scorer: Scorer) -> dict[str, Any]:
    return versioned(
        "Reference",
        settings=dataclasses.asdict(scorer.settings),
        **{f"has_{name}": getattr(scorer.reader.access, name) is not None for name in _FUNCTIONS},
        profile={**scorer.reader.schema.state(), **scorer.profile.state()},
        axes=scorer.axes.state(),
        bandwidths=scorer.index.bandwidths,
        weights=scorer.index.weights,
        **_real_values(scorer.index),
        explained_variance=scorer.explained_variance,
        fingerprint=scorer.fingerprint,
    )


def _real_values(index: KernelIndex) -> dict[str, Any]:
    if isinstance(index, GroupedKernelIndex):
        return {"values": index.rows.cpu(), "groups": index.groups.cpu()}
    return {"values": index.values.cpu(), "groups": None}


def scorer_from(stored: Mapping[str, Any], like: Reader, device: torch.device) -> Scorer:
    """The scorer that `stored` describes, with the functions of `like`, which state cannot hold."""
    with opened("Reference", stored) as state:
        for name in _FUNCTIONS:
            if state[f"has_{name}"] != (getattr(like.access, name) is not None):
                had, remedy = ("with", "Pass the same") if state[f"has_{name}"] else ("without", "Leave out")
                raise ValueError(f"the reference was built {had} {name}. {remedy} {name}=.")
        schema = Schema.among(state["profile"])
        return Scorer(
            Settings(**state["settings"]),
            dataclasses.replace(like, schema=schema, texts={}, label_texts=TextCodes(schema.edition > 2)),
            ValueProfile.among(state["profile"]),
            DetectorSet.from_state(state["axes"]),
            build_index(
                state["values"].to(float64_device(device)), state["groups"], state["bandwidths"], state["weights"]
            ),
            state["explained_variance"],
            state["fingerprint"],
        )


def retained_state(scorer: Scorer) -> dict[str, Any] | None:
    """The critic's real rows, for a saved reference. A default one stores no rows, and a checkpoint need not."""
    if not scorer.settings.thorough or scorer.retained is None:
        return None
    rows, population, grid = scorer.retained
    order = torch.randperm(len(rows), generator=private_generator(0), device="cpu")
    rows = rows[order < max(_RETAINED_BYTES // rows.row_bytes, _LEAST_RETAINED)]
    return {"rows": rows.tensors(), "population": population, "grid": grid}


def retained_from(state: Mapping[str, Any] | None) -> RetainedRows | None:
    return None if state is None else RetainedRows(Block(**state["rows"]), state["population"], state["grid"])


def changes(saved: Scorer, current: Scorer) -> list[str]:
    """In words, what keeps them from being the same reference."""
    settings = dataclasses.asdict(current.settings)
    if current.reader.schema.columns is not None and saved.reader.schema.columns is None:
        del settings["thorough"]  # Format 1 read a DataFrame as an array, and such a run goes on as it began.
    found = differences(dataclasses.asdict(saved.settings), settings)
    if (saved.effective_groups is None) != (current.effective_groups is None):
        found.append(f"it was made {'without' if saved.effective_groups is None else 'with'} groups")
    if not (same_data(saved.identity, current.identity) or _read_otherwise(saved, current)):
        before, now = saved.fingerprint[0], current.fingerprint[0]
        detail = "their values differ" if before == now else f"{before:,} samples against {now:,}"
        found.append(f"it was made from different real data or features ({detail})")
    return found


def reads_alike(first: Scorer, second: Scorer) -> bool:
    """Whether one's real rows can stand for the other's."""
    forms = [(schema.kinds, schema.unused, schema.shape) for schema in (first.reader.schema, second.reader.schema)]
    return first.settings == second.settings and forms[0] == forms[1] and same_data(first.identity, second.identity)


def _read_otherwise(saved: Scorer, current: Scorer) -> bool:
    """Whether an earlier format made other numbers of what is, as far as can be told, the same data."""
    then, now = saved.reader.schema, current.reader.schema
    same_size = (then.shape, saved.fingerprint[0]) == (now.shape, current.fingerprint[0])
    if then.edition > 2 or not (now.is_table and same_size):
        return False
    if not then.is_table:  # Format 1 read all columns as one array.
        return bool(now.unused)
    met_bytes = any(texts.met_bytes for texts in current.reader.texts.values())
    return then.columns == now.columns and (met_bytes or (then.kinds, then.unused) != (now.kinds, now.unused))
