"""Telling whether two references were made from the same real data, and with the same functions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks.order import Order
from .._common.stored import Stored, differences
from .._common.tensors import private_generator, standard_normal
from .._data.functions import NAMED_FUNCTIONS, OPTIONAL_FUNCTIONS, same_signature
from .._data.reader import Reader
from .fitted import Fitted

_ROUNDING = 1e-4  # Summing in another order changes float32 features by less than this share of their spread.
_REDUCED_PRECISION = 0.03  # TF32 and half precision move a network's features by less than this share of their spread.


@dataclass(frozen=True)
class Identity(Stored):
    """A few numbers and names from which a reference is recognised. None of them is a real value."""

    settings: dict[str, Any]  # Its options, and which of the user's functions and keys it has.
    fingerprint: list[float]  # The number of rows, then the features' means and deviations along fixed directions.
    computed: bool  # Whether `features` computed the rows from tensors.
    sums: tuple[float, float] | None  # If so, the sum and the sum of squares of some raw values.
    extra_axes: dict[str, list[float]]  # The mean and the deviation of the real rows on each of the user's axes.
    fit: list[float]  # The number of scored rows and of axes, and a checksum of the axes that tolerates rounding.

    @classmethod
    def of(cls, fitted: Fitted) -> Identity:
        reader, index, profile = fitted.reader, fitted.index, fitted.profile
        settings = {
            **dataclasses.asdict(fitted.settings),
            **{f"the use of {option}": getattr(reader.access, option) is not None for option in OPTIONAL_FUNCTIONS},
            "the use of groups": index.effective_groups is not None and not fitted.projector.checks_of(Order),
            **{option: sorted(getattr(reader.access, option)) for option in NAMED_FUNCTIONS},
        }
        sums = profile.sums if profile.rows and reader.computes_features else None
        # The means change if a component changes its sign, which the bandwidths do not.
        bandwidths = torch.tensor(index.bandwidths, dtype=torch.float64, device="cpu")
        terms = index.values.mean(1, dtype=torch.float64).cpu() / bandwidths + bandwidths.log()
        checksum = float(terms @ standard_normal(private_generator(0), len(terms))) / math.sqrt(len(terms))
        fit = [fitted.n, len(fitted.aspects), checksum]
        return cls(settings, fitted.fingerprint, reader.computes_features, sums, fitted.extra_moments, fit)

    def has_data_of(self, other: Identity) -> bool:
        """Whether both identify the same data.

        Another device may round computed features coarsely. In that case, the raw samples must agree closely.
        """
        (count, *these), (other_count, *those) = self.fingerprint, other.fingerprint
        if count != other_count or len(these) != len(those):
            return False
        gap, size = max(abs(a - b) for a, b in zip(these, those, strict=True)), max(map(abs, these))
        if gap <= _ROUNDING * these[-1] + 1e-12 * size:
            return True
        if not self.computed or gap > _REDUCED_PRECISION * (these[-1] + size / 10):
            return False
        if self.sums is None or other.sums is None:
            return True
        (total, squares), (other_total, other_squares) = self.sums, other.sums
        close = abs(total - other_total) <= _ROUNDING * math.sqrt(squares) + 1e-9 * abs(total)
        return close and math.isclose(squares, other_squares, rel_tol=_ROUNDING / 100)

    def has_axes_of(self, other: Identity) -> bool:
        """Whether a sample has the same projections on both. The same data in another order is split differently."""
        return self.fit[:2] == other.fit[:2] and abs(self.fit[2] - other.fit[2]) <= _ROUNDING

    def changes_to(self, current: Identity) -> list[str]:
        """Describes each difference in the data or the options. The list is empty if there is none."""
        found = differences(self.settings, current.settings)
        for name in sorted(self.extra_axes.keys() & current.extra_axes.keys()):
            (mean, spread), (other_mean, other_spread) = self.extra_axes[name], current.extra_axes[name]
            gap = max(abs(mean - other_mean), abs(spread - other_spread))
            if gap > 10 * _ROUNDING * (spread + abs(mean)):  # A function may round more than a sum does.
                found.append(f"extra_axes[{name!r}] gives other values on the real data")
        if not self.has_data_of(current):
            before, now = self.fingerprint[0], current.fingerprint[0]
            detail = "their values differ" if before == now else f"{before:,} samples against {now:,}"
            found.append(f"it was made from different real data or features ({detail})")
        return found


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
    """Refuses a function that has changed. Returns the samples on a device on which the functions take them."""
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
            raise ValueError(
                f"{name} {problem}. Pass the same function with the same weights, and its device as device=, or build "
                "the reference again."
            )
    return samples
