"""Turns a `Fitted` into stored state and back, and saves it as a file."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .._axes.distribution import WholeEmbedding
from .._checks.holdout import Holdout
from .._checks.order import Order
from .._common.isolation import full_precision
from .._common.stored import check_intact
from .._common.tensors import float64_device, random_subset
from .._data.arrays import ArrayScaler
from .._data.functions import NAMED_FUNCTIONS, Access
from .._data.reader import Reader
from .._data.scaler import IdentityScaler, TableScaler
from .._data.schema import Block, Schema, ValueProfile
from .._data.split import LEAST_CAP, Settings
from .._data.tables import TextCodes
from .._estimate.index import build_index
from .._estimate.matrix import EmbeddingIndex
from .._model import plan
from .._model.fitted import Fitted, RetainedRows, ScoredRows
from .._model.identity import check_signatures, signatures_of
from .._model.projector import Projector
from .envelope import opened, versioned, write_state

_SAVED_BYTES = 2**25  # The size of the retained rows in a saved reference. The rows for finding copies get as much.


def state_of(fitted: Fitted, **more: Any) -> dict[str, Any]:
    projector, index, scored = fitted.projector, fitted.index, fitted.scored
    return versioned(
        "Reference",
        settings=dataclasses.asdict(fitted.settings),
        **fitted.reader.access.state(),
        profile={**fitted.reader.schema.state(), **fitted.profile.state()},
        axes={
            "scaler": projector.scaler.state(),
            "families": [[family.stored_name, family.state()] for family, _ in projector.families],
            "checks": [[check.stored_name, check.state()] for check, _ in projector.checks],
            "embedding": projector.embedding and projector.embedding.state(),
        },
        values=(scored.values if scored.are_known else getattr(index, "rows", index.values)).cpu(),
        groups=None if index.groups is None else index.groups.cpu(),
        bandwidths=index.bandwidths,
        weights=index.weights,
        numbers=scored.numbers,
        row_count=scored.total,
        starts=scored.starts,
        embedding=fitted.embedding and fitted.embedding.state(),
        explained_variance=fitted.explained_variance,
        fingerprint=fitted.fingerprint,
        extra_moments=fitted.extra_moments,
        notes=list(fitted.notes),
        **more,
    )


def from_state(stored: Any, like: Reader, device: torch.device) -> Fitted:
    """The inverse of `state_of`. The result takes the user's functions from the reader `like`."""
    with opened("Reference", stored) as state:
        return _fitted(state, like, device)


def _fitted(state: Mapping[str, Any], like: Reader, device: torch.device) -> Fitted:
    schema, values = Schema.among(state["profile"]), state["values"].to(float64_device(device))
    access, projector, numbers = like.access.for_state(state), _projector(state["axes"]), state["numbers"]
    sizes = {len(values), len(projector.axes), len(state["bandwidths"]), len(state["weights"])}
    check_intact(values.ndim == 2 and len(sizes) == 1, "its parts differ in their number of axes")
    return Fitted(
        Settings(**state["settings"]),
        dataclasses.replace(
            like, access=access, schema=schema, texts={}, label_texts=TextCodes(not schema.is_verbatim)
        ),
        ValueProfile.among(state["profile"]),
        projector,
        build_index(values, state["groups"], state["bandwidths"], state["weights"]),
        state["embedding"] and EmbeddingIndex.among(state["embedding"]).to(values.device),
        ScoredRows(values[:, : len(numbers)], numbers, state["row_count"], state["starts"]),
        state["explained_variance"],
        state["fingerprint"],
        state["extra_moments"],
        notes=state["notes"],
    )


def _projector(state: Mapping[str, Any]) -> Projector:
    # A subclass that differs only in how it is fitted inherits the stored name, and either class rebuilds the state.
    families = {family.stored_name: family for family, _ in plan.FAMILIES}
    checks = {check.stored_name: check for check, _ in plan.CHECKS}
    checks |= {Order.stored_name: Order, Holdout.stored_name: Holdout}
    scaler = IdentityScaler if not state["scaler"] else TableScaler if "names" in state["scaler"] else ArrayScaler
    return Projector(
        scaler.among(state["scaler"]),
        [families[name].among(fields) for name, fields in state["families"]],
        [checks[name].among(fields) for name, fields in state["checks"]],
        state["embedding"] and WholeEmbedding.among(state["embedding"]),
    )


def save(fitted: Fitted, path: Path) -> None:
    retained, is_embedding = None, fitted.holds_embeddings
    if fitted.retained is not None and (fitted.settings.thorough or is_embedding):  # For the critic and the metrics.
        rows, population, grid, is_scored = fitted.retained
        if not is_embedding:  # Embeddings are slow to compute again, so all of them are stored.
            kept = random_subset(len(rows), max(_SAVED_BYTES // rows.row_bytes, LEAST_CAP))
            rows, is_scored = rows[kept], is_scored[kept]
        if rows.groups is not None:  # They are checksums of the user's ids, from which short ids could be recovered.
            rows = dataclasses.replace(rows, groups=rows.groups.unique(return_inverse=True)[1])
        retained = {"rows": rows.tensors(), "population": population, "grid": grid, "is_scored": is_scored}
    write_state(state_of(fitted, retained=retained, command=fitted.file_options, **signatures_of(fitted.reader)), path)


@full_precision
def from_saved(saved: Any, access: Access) -> Fitted:
    """Rebuilds what `save` wrote, from the content of its file."""
    place = torch.empty(0, device=access.device or "cpu").device  # A missing device must not look like damage.
    with opened("Reference", saved) as state:
        retained = state["retained"] and RetainedRows(
            **{**state["retained"], "rows": Block(**state["retained"]["rows"])}
        )
        fitted = dataclasses.replace(
            _fitted(state, Reader(access), place), retained=retained, file_options=state["command"]
        )
        signatures, examples = state["signatures"], state["examples"]
    for option in NAMED_FUNCTIONS:
        if new := [name for name in getattr(access, option) if name not in state[option]]:
            raise ValueError(
                f"the reference was built without {option}[{new[0]!r}], which needs the real data. Leave it out, "
                "or build the reference again."
            )
    if examples is not None:
        fitted.reader.examples = check_signatures(fitted.reader, signatures, **examples)
    return fitted
