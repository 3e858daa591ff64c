"""The real side, prepared once."""

from __future__ import annotations

import dataclasses
import math
import os
import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ._axes import Axes
from ._batches import Encoder, Key, is_array
from ._calibration import floor_constant, null_draws, shift_mmd2
from ._checks import MIN_SAMPLES, check_bandwidth, check_count, check_integer, check_number
from ._estimate import Estimate
from ._fitting import Fitted, Settings, fit, same_data
from ._isolation import private_rng
from ._report import Report
from ._sources import batches_of, open_rows
from ._state import differences, opened, replacing, stamped
from ._table import Table
from ._tensors import all_finite, check_finite, float64_device

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reference:
    """Real samples, projected onto a few axes and tabulated, so that each comparison costs O(m log n).

    The axes are "pc1", "pc2", …, then "residual" (the distance from the components' subspace), then
    "slice1", …. Scalar samples have the one axis "value". Only the projections are kept.

    Args:
        real: A tensor, array, Dataset, DataLoader or iterable of batches. Samples are flattened.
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
    ) -> None:
        settings = Settings(
            components=check_integer("components", components, 1),
            residual=bool(residual),
            slices=check_integer("slices", slices, 0),
            bandwidth=check_bandwidth(bandwidth),
            fit_fraction=check_number("fit_fraction", fit_fraction, allow_zero=True),
            seed=check_integer("seed", seed),
        )
        if settings.fit_fraction >= 1:
            raise ValueError(f"fit_fraction must be below 1, but got {fit_fraction}. 0 fits on all rows.")
        max_stream = check_integer("max_stream", max_stream, MIN_SAMPLES)
        encoder = Encoder(features, key, device)
        with private_rng(settings.seed, "real"), open_rows(real, encoder, max_stream) as rows:
            fitted = fit(rows, settings, encoder.device and float64_device(encoder.device))
        self._set_up(settings, encoder, fitted)

    def _set_up(self, settings: Settings, encoder: Encoder, fitted: Fitted) -> None:
        self._settings, self._encoder, self._axes = settings, encoder, fitted.axes
        self._explained, self._fingerprint = fitted.explained_variance, fitted.fingerprint
        self._table = Table(fitted.values, fitted.bandwidths)
        self._null_draws: list[list[Estimate]] = []

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes."""
        return self._axes.names

    @property
    def n(self) -> int:
        """The number of real samples that are scored."""
        return self._table.values.shape[1]

    @property
    def explained_variance(self) -> float:
        """The share of the scored rows' variance that lies along the components."""
        return self._explained

    def compare(self, generated: Any) -> Report:
        """Compares generated samples, in any form that `real` may take, with the real ones."""
        return self._report(self._project_finite(generated), None)

    def noise_floor(self, num_samples: int = 4096, *, sigmas: float = 3, safe: bool = False) -> float:
        """The median bound, on its worst axis, that a perfect generator gets. Keep ε well above it.

        Args:
            num_samples: The generated samples in each evaluation.
            sigmas: The width of the bound.
            safe: Whether the bound is `safe_upper` and not `upper`.
        """
        m = check_integer("num_samples", num_samples, MIN_SAMPLES)
        self._null_draws = self._null_draws or null_draws(self._table)
        return floor_constant(self._null_draws, sigmas, safe) * (1 / self.n + 1 / m)

    def epsilon_for_shift(self, shift: float = 0.1) -> float:
        """The ε for "as close as a shift of this many standard deviations".

        It is the MMD² of that shift on the axis where it is smallest, so that a larger shift along
        any one axis exceeds it.
        """
        return shift_mmd2(self._table, check_number("shift", shift))

    def plot(self, generated: Any) -> Figure:
        """Draws both densities and the witness function on each axis. Needs matplotlib."""
        return self._plot(self._project_finite(generated), None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the axes and the projections to a file. `features` and `key` are not stored."""
        with replacing(Path(path)) as partial:
            torch.save(self._state(), partial)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        features: Callable[[Tensor], Any] | None = None,
        device: torch.device | str | None = None,
        key: Key = None,
    ) -> Reference:
        """Reads what `save` wrote, by default onto the CPU. Pass the same `features` again."""
        with open(path, "rb") as file:
            try:
                state = torch.load(file, map_location="cpu", weights_only=True)
            except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError) as error:
                raise ValueError(f"{path} is damaged, or Reference.save did not write it. Save it again.") from error
        return cls._from_state(state, Encoder(features, key, device), torch.device(device or "cpu"))

    def __repr__(self) -> str:
        return f"Reference(n={self.n}, axes={self.axes})"

    # The rest is for the monitor.

    def _project(self, batch: Any) -> Tensor:
        """From one generated batch to (axes, rows), without waiting for the device."""
        device = self._table.values.device
        return self._join([self._axes.project(block).to(device) for block in self._encoder(batch, "generated")])

    def _join(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, 1) if parts else self._table.values[:, :0]

    def _project_all(self, generated: Any) -> Tensor:
        if is_array(generated) and self._encoder.features is None:
            return self._project(generated)  # None of the user's code runs, so skip saving the generators.
        with private_rng(self._settings.seed, "generated"):
            return self._join([self._project(batch).clone() for batch in batches_of(generated, "generated")])

    def _project_finite(self, generated: Any) -> Tensor:
        values = self._project_all(generated)
        check_count("generated", values.shape[1])
        check_finite("generated", values)
        return values

    def _report(self, values: Tensor, step: int | None) -> Report:
        return Report(dict(zip(self.axes, self._table.compare(values), strict=True)), step)

    def _report_or_infinity(self, values: Tensor, step: int) -> Report:
        if all_finite(values):
            return self._report(values, step)
        estimates = (Estimate(math.inf, 0.0, 0.0, self.n, values.shape[1], s) for s in self._table.bandwidths)
        return Report(dict(zip(self.axes, estimates, strict=True)), step)

    def _plot(self, values: Tensor, step: int | None) -> Figure:
        from ._plots import plot_witness

        return plot_witness(self._table.values, values, self._report(values, step))

    def _state(self) -> dict[str, Any]:
        encoder, axes = self._encoder, self._axes
        return stamped(
            "Reference",
            settings=dataclasses.asdict(self._settings),
            has_features=encoder.features is not None,
            input_dtype=encoder.input_dtype and str(encoder.input_dtype).removeprefix("torch."),
            shape=list(encoder.shape or ()),
            mean=axes.mean.cpu(),
            basis=axes.basis.cpu(),
            residual=axes.residual,
            slices=axes.slices.cpu(),
            bandwidths=list(self._table.bandwidths),
            values=self._table.values.cpu(),
            explained_variance=self._explained,
            fingerprint=list(self._fingerprint),
        )

    @classmethod
    def _from_state(cls, state: Mapping[str, Any], encoder: Encoder, device: torch.device) -> Reference:
        with opened("Reference", state):
            if state["has_features"] != (encoder.features is not None):
                had, remedy = ("with", "Pass the same") if state["has_features"] else ("without", "Leave out")
                raise ValueError(f"the reference was built {had} features. {remedy} features=.")
            encoder.shape = tuple(state["shape"])
            encoder.input_dtype = state["input_dtype"] and getattr(torch, state["input_dtype"])
            mean, basis, slices, values = (
                state[name].to(float64_device(device)) for name in ("mean", "basis", "slices", "values")
            )
            axes = Axes(mean, basis, state["residual"], slices)
            fitted = Fitted(axes, state["bandwidths"], values, state["explained_variance"], state["fingerprint"])
            reference = cls.__new__(cls)
            reference._set_up(Settings(**state["settings"]), encoder, fitted)
        return reference

    def _adopting(self, state: Mapping[str, Any]) -> Reference:
        """The reference that `state` describes, with this one's features and device."""
        encoder = Encoder(self._encoder.features, self._encoder.key, self._encoder.device)
        return self._from_state(state, encoder, self._table.values.device)

    def _differences(self, saved: Reference) -> list[str]:
        found = differences(dataclasses.asdict(saved._settings), dataclasses.asdict(self._settings))
        if not same_data(saved._fingerprint, self._fingerprint):
            before, now = saved._fingerprint[0], self._fingerprint[0]
            detail = "their values differ" if before == now else f"{before:,} samples against {now:,}"
            found.append(f"it was made from different real data or features ({detail})")
        return found
