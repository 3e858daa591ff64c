"""Telling whether two references were made from the same real data, and with the same functions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._axes.custom import ExtraAxes
from .._common.checks import warn
from .._common.storage import differences
from .._estimate.index import KernelIndex
from .._reading.functions import NAMED_FUNCTIONS, same_signature
from .._reading.reader import Reader
from ..warnings import ChangedFeaturesWarning

if TYPE_CHECKING:
    from .reference import Reference

_ROUNDING = 1e-4  # Summing in another order changes float32 features by less than this share of their spread.
_REDUCED_PRECISION = 0.03  # TF32 and half precision move a network's features by less than this share of their spread.
_CHANGED_AXIS = 1e-4  # An MMD² far above what rounding causes, and a fiftieth of the smallest automatic ε.


class Identity(NamedTuple):
    fingerprint: list[float]  # The number of rows, then the features' means and deviations along fixed directions.
    computed: bool  # Whether `features` computed the rows from tensors.
    sums: tuple[float, float] | None  # The sum and sum of squares of some raw sample values. Format 1 lacks them.


def same_data(first: Identity, second: Identity) -> bool:
    """Whether both identify the same data.

    Another device may round computed features coarsely. In that case, the raw samples must agree closely.
    """
    (count, *these), (other, *those) = first.fingerprint, second.fingerprint
    if count != other or len(these) != len(those):
        return False
    gap, size = max(abs(a - b) for a, b in zip(these, those, strict=True)), max(map(abs, these))
    if gap <= _ROUNDING * these[-1] + 1e-12 * size:
        return True
    if not first.computed or gap > _REDUCED_PRECISION * (these[-1] + size / 10):
        return False
    if first.sums is None or second.sums is None:
        return True
    (total, squares), (other_total, other_squares) = first.sums, second.sums
    close = abs(total - other_total) <= _ROUNDING * math.sqrt(squares) + 1e-9 * abs(total)
    return close and math.isclose(squares, other_squares, rel_tol=_ROUNDING / 100)


def changes(saved: Reference, current: Reference) -> list[str]:
    """Describes each difference between the two references. The list is empty if they match."""
    settings = dataclasses.asdict(current._settings)
    if current._reader.schema.columns is not None and saved._reader.schema.columns is None:
        del settings["thorough"]  # Format 1 read a DataFrame as an array, and such a run goes on as it began.
    found = differences(dataclasses.asdict(saved._settings), settings)
    if (saved._index.effective_groups is None) != (current._index.effective_groups is None):
        found.append(f"it was made {'without' if saved._index.effective_groups is None else 'with'} groups")
    found += differences(_function_names(saved), _function_names(current))
    found += [f"extra_axes[{name!r}] gives other values on the real data" for name in _changed_axes(saved, current)]
    if not (same_data(saved._identity, current._identity) or _read_otherwise(saved, current)):
        before, now = saved._fingerprint[0], current._fingerprint[0]
        detail = "their values differ" if before == now else f"{before:,} samples against {now:,}"
        found.append(f"it was made from different real data or features ({detail})")
    return found


def _function_names(reference: Reference) -> dict[str, list[str]]:
    return {option: sorted(getattr(reference._reader.access, option)) for option in NAMED_FUNCTIONS}


def _changed_axes(saved: Reference, current: Reference) -> list[str]:
    """The extra axes on which the real values are clearly not those that the saved reference has indexed."""
    then, now, changed = _extra_values(saved), _extra_values(current), []
    for name in sorted(then.keys() & now.keys()):
        bandwidth = saved._index.bandwidths[saved.axes.index(name)]
        (estimate,) = KernelIndex(then[name], [bandwidth]).compare(now[name])
        if estimate.lower() > _CHANGED_AXIS:
            changed.append(name)
    return changed


def _extra_values(reference: Reference) -> dict[str, Tensor]:
    """The real values on each extra axis, shaped (1, rows), in the user's units."""
    values = reference._index.values
    return {
        name: values[None, reference.axes.index(name)].cpu().double() + offset
        for detector in reference._detectors.detectors
        if isinstance(detector, ExtraAxes)
        for name, offset in zip(detector.names, detector.offsets.cpu(), strict=True)
    }


def reads_alike(first: Reference, second: Reference) -> bool:
    """Whether the real rows of one reference can be used in place of the other's."""
    layouts = [(schema.kinds, schema.unused, schema.shape) for schema in (first._reader.schema, second._reader.schema)]
    return (
        _function_names(first) == _function_names(second)
        and first._settings == second._settings
        and layouts[0] == layouts[1]
        and same_data(first._identity, second._identity)
    )


def _read_otherwise(saved: Reference, current: Reference) -> bool:
    """Whether the data seems to be the same, but an earlier format converted it to different numbers."""
    then, now = saved._reader.schema, current._reader.schema
    same_size = (then.shape, saved._fingerprint[0]) == (now.shape, current._fingerprint[0])
    if then.first_format > 4 or not (now.is_table and same_size):
        return False
    if then.first_format > 2:  # Formats 3 and 4 took dates for categories if a few texts were among them.
        kinds = then.kinds or {}
        return any(kind == "time" and kinds.get(name) == "category" for name, kind in (now.kinds or {}).items())
    if not then.is_table:  # Format 1 read all columns as one array.
        return bool(now.unused)
    met_bytes = any(texts.met_bytes for texts in current._reader.texts.values())
    return then.columns == now.columns and (met_bytes or (then.kinds, then.unused) != (now.kinds, now.unused))


def signatures_of(reader: Reader) -> dict[str, Any]:
    """Returns the entries of a saved reference from which `check_signatures` recognises the user's functions.

    The functions get only real samples. Made-up values could be indices out of range, which is fatal on CUDA.
    """
    samples, signatures = reader.examples, {}
    for name in reader.access.measuring:
        with suppress(Exception):  # A function that cannot run now must not cost the user the reference.
            if samples is not None and (found := reader.signature(name, samples)) is not None:
                signatures[name] = found
    if samples is None or not signatures:
        return {"signatures": {}, "examples": None}
    return {"signatures": signatures, "examples": {"samples": samples.cpu(), "device": str(samples.device)}}


def check_signatures(reader: Reader, signatures: Mapping[str, Tensor], samples: Tensor, device: str) -> Tensor:
    """Warns of each function that has changed. Returns the samples on a device on which the functions take them."""
    for name, then in signatures.items():
        problem = None
        # A plain function may hold tensors on the device that it had then, or on the one that is asked for now.
        for place in dict.fromkeys([samples.device, reader.access.device or samples.device, torch.device(device)]):
            try:
                now = reader.signature(name, moved := samples.to(place))
            except Exception as error:
                problem = problem or f"fails on the real samples that it took when this reference was saved ({error})"
                continue
            changed = "no longer computes what it did when this reference was saved, so its bounds would be wrong"
            samples, problem = moved, None if same_signature(then, now) else changed
            break
        if problem:
            remedy = (
                "Pass the same function with the same weights, and its device as device=, or build the reference again."
            )
            warn(f"{name} {problem}. {remedy}", ChangedFeaturesWarning)
    return samples
