"""The real side, prepared once."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._axes.plan import Projections
from .._common.checks import (
    MIN_SAMPLES,
    check_bandwidth,
    check_count,
    check_flag,
    check_integer,
    check_number,
    check_size,
    warn,
)
from .._common.global_state import full_precision
from .._common.storage import read_state, replacing
from .._common.tensors import check_finite, fast_mode
from .._compare.samples import PreviewSamples
from .._reading.batches import Key
from .._reading.functions import same_signature
from .._reading.reader import Access, Reader
from .._report import Report
from .._scaling.split import Settings
from ..warnings import ChangedFeaturesWarning
from .calibration import shift_mmd2
from .scorer import Scorer
from .stages import prepare
from .stored import retained_from, retained_state, scorer_from, state_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reference:
    """Real samples, projected onto a few axes and tabulated, so that each comparison costs O(m log n).

    The axes are "pc1", "pc2", …, then "residual" (the distance from the components' subspace), then
    "slice1", …. Scalar samples have the one axis "value". Only the projections are stored. Up to 128 MB of
    real features stay in memory, for a monitor's audit.

    Args:
        real: A tensor, array, DataFrame, Dataset, DataLoader or iterable of batches. Samples are flattened.
        components: The number of principal components.
        residual: Whether to watch the distance from their subspace, if any dimensions are left.
        slices: The number of random directions within the components. They can see dependence.
        features: A function from a batch to features, applied to both sides in batches.
        bandwidth: The Laplace kernel's σ on every axis, or "median" for each axis's median distance.
        fit_fraction: The share of rows, up to 10,000, that the axes and bandwidths are fitted on.
            They are left out of the comparison, because fitted rows look more spread out than fresh
            ones. With 0, all rows are fitted and all are scored.
        device: Where the tables are kept. The default is the device of the real features.
        seed: Seeds the split and the slices, and any randomness in reading `real`.
        key: Where the samples are in a batch that is a dict, tuple or list: a key, an index, or a
            function of the batch. The default is the first item of a tuple or list.
        max_stream: The most samples to read from an iterable that has no length.
        thorough: Whether to watch the thorough axes too, and look for copies. They see faults that the
            components miss, and the reference then stores up to 80 MB of real rows. None is True for a DataFrame.
        labels: Where a batch holds its class labels, on both sides: a key, an index or a function.
        groups: Where a real batch holds the patient, speaker or customer of each row, given as `labels` is.
        condition: Where a batch holds what each sample was asked to follow, on both sides, given as `labels` is.

    Example:
        >>> rng = torch.Generator().manual_seed(0)
        >>> reference = Reference(torch.randn(2000, 8, generator=rng))
        >>> reference.axes
        ('pc1', 'pc2', 'residual')
        >>> reference.compare(torch.randn(1000, 8, generator=rng)).upper < 0.02
        True
        >>> reference.compare(torch.randn(1000, 8, generator=rng) * 2).upper > 0.2
        True
    """

    @full_precision
    def __init__(
        self,
        real: Any,
        *,
        components: int = 2,
        residual: bool = True,
        slices: int = 0,
        features: Callable[[Tensor], Any] | None = None,
        bandwidth: float | Literal["median"] = "median",
        fit_fraction: float = 0.2,
        device: torch.device | str | None = None,
        seed: int = 0,
        key: Key = None,
        max_stream: int = 1_000_000,
        thorough: bool | None = None,
        labels: Key = None,
        groups: Key = None,
        condition: Key = None,
    ) -> None:
        if isinstance(real, Scorer):  # It has been prepared already.
            self._scorer = real
            return
        settings = Settings(
            components=check_size("components", components, 1),
            residual=bool(residual),
            slices=check_size("slices", slices, 0),
            bandwidth=check_bandwidth(bandwidth),
            fit_fraction=check_number("fit_fraction", fit_fraction, allow_zero=True),
            seed=check_integer("seed", seed),
        )
        if settings.fit_fraction >= 1:
            raise ValueError(f"fit_fraction must be below 1, but got {fit_fraction}. 0 fits on all rows.")
        max_stream = check_integer("max_stream", max_stream, MIN_SAMPLES)
        thorough = check_flag("thorough", thorough)
        if (thorough or any(part is not None for part in (labels, groups, condition))) and not settings.fit_fraction:
            raise ValueError(
                "thorough, labels, groups and condition need held-out rows, but fit_fraction is 0. Leave it out."
            )
        access = Access(features, key, labels, _device(device), groups, condition)
        self._scorer = prepare(real, settings, thorough, Reader(access), max_stream)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes."""
        return self._scorer.names

    @property
    def n(self) -> int:
        """The number of real samples that are scored."""
        return self._scorer.n

    @property
    def explained_variance(self) -> float:
        """The share of the scored rows' variance that lies along the components."""
        return self._scorer.explained_variance

    @full_precision
    def compare(self, generated: Any) -> Report:
        """Compares generated samples, in any form that `real` may take, with the real ones."""
        plain = type(generated) is Tensor and self._scorer.reader.runs_no_function and self._scorer.device.type == "cpu"
        with fast_mode(generated) if plain else nullcontext():
            return self._compare(generated)[1]

    @full_precision
    def noise_floor(self, num_samples: int = 4096, *, sigmas: float = 3, safe: bool = False) -> float:
        """The median bound, on its worst axis, that a perfect generator gets. Keep ε well above it.

        Args:
            num_samples: The generated samples in each evaluation.
            sigmas: The width of the bound.
            safe: Whether the bound is `safe_upper` and not `upper`.
        """
        m = check_integer("num_samples", num_samples, MIN_SAMPLES)
        return self._scorer.noise_floor(m, sigmas, safe)

    @full_precision
    def epsilon_for_shift(self, shift: float = 0.1) -> float:
        """The ε for "as close as a shift of this many standard deviations".

        It is the MMD² of that shift on the axis where it is smallest, so that a larger shift along
        any one axis exceeds it. On heavy-tailed or mostly-zero data it is at most about that of Gaussian data.
        """
        roles = (axis.role for axis in self._scorer.described)
        ordinary = [role.width == 1 and not role.discrete for role in roles]
        return shift_mmd2(self._scorer.index, check_number("shift", shift), ordinary)

    @full_precision
    def plot(self, generated: Any) -> Figure:
        """Draws the densities and witness functions of the worst axes, and telling samples. Needs matplotlib."""
        from .diagnostics import plot_diagnostics

        projections, report = self._compare(generated, preview := PreviewSamples())
        return plot_diagnostics(self._scorer, projections, preview, report)

    @full_precision
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the axes and the projections to a file. Functions and keys are not stored."""
        state = {
            **state_of(self._scorer),
            "signature": self._scorer.reader.signature(self._scorer.profile.low, self._scorer.profile.high),
            "spare": retained_state(self._scorer),
        }
        with replacing(Path(path)) as partial:
            torch.save(state, partial)

    @classmethod
    @full_precision
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        features: Callable[[Tensor], Any] | None = None,
        device: torch.device | str | None = None,
        key: Key = None,
        labels: Key = None,
        groups: Key = None,
        condition: Key = None,
    ) -> Reference:
        """Reads what `save` wrote, by default onto the CPU. Pass the same `features`, `labels` and `condition`."""
        state = read_state(path)
        access = Access(features, key, labels, _device(device), groups, condition)
        scorer = scorer_from(state, Reader(access), torch.device(device or "cpu"))
        scorer.retained = retained_from(state.get("spare"))
        then = state.get("signature")
        if then is not None and not same_signature(
            then, scorer.reader.signature(scorer.profile.low, scorer.profile.high)
        ):
            warn(
                "features no longer computes what it did when this reference was saved, so every bound would be "
                "wrong. Pass the same function with the same weights, or build the reference again.",
                ChangedFeaturesWarning,
            )
        return Reference(scorer)

    def __repr__(self) -> str:
        return f"Reference(n={self.n}, axes={self.axes})"

    def _compare(self, generated: Any, preview: PreviewSamples | None = None) -> tuple[Projections, Report]:
        scorer = self._scorer
        due = scorer.lookout.due()
        preview = preview or (PreviewSamples() if due or scorer.settings.thorough else None)
        projections = scorer.project_all(generated, preview)
        if due and preview is not None:
            scorer.look_at(preview)
        check_count("generated", len(projections))
        report = scorer.report(projections, None, preview)
        if math.isinf(report.axes[scorer.names[0]].mmd2):
            check_finite("generated", projections.values)
        return projections, report


class RealSide(NamedTuple):
    """A reference as the rest of the library takes it: what users see, and the part that does the work."""

    reference: Reference
    scorer: Scorer

    @classmethod
    def of(cls, real: Any, **options: Any) -> RealSide:
        """`real` is a `Reference`, a `Scorer`, or data to prepare with these options."""
        reference = real if isinstance(real, Reference) else Reference(real, **options)
        return cls(reference, reference._scorer)


def _device(device: torch.device | str | None) -> torch.device | None:
    return None if device is None else torch.device(device)
