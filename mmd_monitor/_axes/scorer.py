"""The working part of a `Reference`: from generated batches to projections, and from those to a report."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._data.batches import Encoder, is_array
from .._data.sources import batches_of, open_rows
from .._estimate import Estimate
from .._isolation import private_rng, without_autocast
from .._kernel.table import Table
from .._report import Report, explained
from .._state import differences, opened, stamped
from .._tensors import all_finite, float64_device
from .axes import Axes
from .calibration import null_draws
from .family import Settings
from .fitting import Fitted, Spare, fit, same_data
from .gallery import Gallery


class Scorer:
    """Its `values` are projections of shape (axes, rows), with one more row if it looks for copies."""

    def __init__(self, settings: Settings, encoder: Encoder, fitted: Fitted) -> None:
        self.settings, self.encoder, self.axes = settings, encoder, fitted.axes
        self.described = [axis for family in self.axes.families for axis in family.axes]
        self.names = tuple(axis.name for axis in self.described)
        self.explained_variance, self.fingerprint = fitted.explained_variance, fitted.fingerprint
        self.table = Table(fitted.values, fitted.bandwidths, fitted.weights)
        self.device, self.n = fitted.values.device, fitted.values.shape[1]
        self._moments = _moments(self.table.values)
        # Real rows, which stay in memory and are never stored.
        self.gallery = Gallery()
        self.spare: Spare | None = None

    @classmethod
    def build(cls, real: Any, settings: Settings, encoder: Encoder, max_stream: int, population: int = 0) -> Scorer:
        gallery = Gallery()
        with private_rng(settings.seed, "real"), open_rows(real, encoder, max_stream) as rows:
            fitted, spare = fit(
                rows, settings, encoder.device and float64_device(encoder.device), gallery.add, population
            )
        scorer = cls(settings, encoder, fitted)
        scorer.gallery, scorer.spare = gallery, spare
        return scorer

    def thorough(self) -> Scorer:
        """A scorer with the thorough axes: this one, or one that is fitted on its spare rows."""
        if self.settings.thorough:
            return self
        if self.spare is None:
            raise RuntimeError(
                "this reference was read from stored state, which holds no real rows for the thorough axes. "
                "Build it from the real data, or save one that was made with thorough=True."
            )
        settings = dataclasses.replace(self.settings, thorough=True, residual=True, bandwidth=None, fit_fraction=0.2)
        rows = self.spare.rows.view(-1, *self.encoder.shape or ())
        scorer = Scorer.build(rows, settings, Encoder(None, None, self.device), len(rows), self.spare.population)
        scorer.encoder = self.encoder
        return scorer

    @functools.cached_property
    def null_draws(self) -> list[list[Estimate]]:
        return null_draws(self.table)

    def project(self, batch: Any, gallery: Gallery | None = None) -> Tensor:
        """From one generated batch to values. On the default axes it does not wait for the device."""
        parts = []
        for block in self.encoder(batch, "generated"):
            if gallery is not None:
                gallery.add(block)
            with without_autocast():
                parts.append(self.axes.project(block.values).to(self.device))
        return self.join(parts)

    def project_all(self, generated: Any, gallery: Gallery | None = None) -> Tensor:
        if is_array(generated) and self.encoder.features is None:
            return self.project(generated, gallery)  # None of the user's code runs, so skip saving the generators.
        with private_rng(self.settings.seed, "generated"):
            batches = batches_of(generated, self.encoder, "generated")
            return self.join([self.project(batch, gallery).clone() for batch in batches])

    def join(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        rows = len(self.names) + (self.axes.copies is not None)
        return torch.cat(parts, 1) if parts else self.table.values.new_zeros(rows, 0)

    def report(self, values: Tensor, step: int | None) -> Report:
        """Values that are not all finite get an infinite bound."""
        moments, copies, m = _moments(values), self.axes.copies, values.shape[1]
        if not (all(math.isfinite(mean) for mean, _ in moments) or all_finite(values)):
            axes = {
                n: Estimate(math.inf, 0.0, 0.0, self.n, m, s)
                for n, s in zip(self.names, self.table.bandwidths, strict=True)
            }
            return explained(
                axes, step, None if copies is None else 0.0, {self.names[0]: "the samples hold NaN or infinity"}
            )
        estimates = self.table.compare(values[: len(self.names)])
        readings = {}
        for i in self.telling(estimates):
            (mean, spread), (real_mean, real_spread) = moments[i], self._moments[i]
            unit = real_spread or self.table.bandwidths[i] / 10
            name, role, subject = self.described[i]
            readings[name] = role.reading(
                subject, (mean - real_mean) / unit, spread / unit if real_spread else 1 + spread / unit
            )
        copied = None if copies is None else copies.share(moments[-1][0], m)
        return explained(dict(zip(self.names, estimates, strict=True)), step, copied, readings)

    def telling(self, estimates: list[Estimate]) -> list[int]:
        """The axes that plainly differ. The worst of each group lead, and first a column, as the likely cause."""
        order = sorted((i for i, e in enumerate(estimates) if e.lower() > 0), key=lambda i: -estimates[i].upper())
        leaders = {self.described[i].role.group: i for i in reversed(order)}
        first = sorted(leaders.values(), key=lambda i: (self.described[i].role.group != "marginal", order.index(i)))
        return list(dict.fromkeys(first + order))

    def state(self) -> dict[str, Any]:
        encoder = self.encoder
        return stamped(
            "Reference",
            settings=dataclasses.asdict(self.settings),
            has_features=encoder.features is not None,
            input_dtype=encoder.input_dtype and str(encoder.input_dtype).removeprefix("torch."),
            shape=list(encoder.shape or ()),
            axes=self.axes.state(),
            bandwidths=list(self.table.bandwidths),
            weights=list(self.table.weights),
            values=self.table.values.cpu(),
            explained_variance=self.explained_variance,
            fingerprint=list(self.fingerprint),
        )

    @classmethod
    def from_state(cls, stored: Mapping[str, Any], like: Encoder, device: torch.device) -> Scorer:
        """The scorer that `stored` describes, with the functions of `like`, which state cannot hold."""
        encoder = Encoder(like.features, like.key, like.device)
        with opened("Reference", stored) as state:
            if state["has_features"] != (encoder.features is not None):
                had, remedy = ("with", "Pass the same") if state["has_features"] else ("without", "Leave out")
                raise ValueError(f"the reference was built {had} features. {remedy} features=.")
            encoder.shape = tuple(state["shape"])
            encoder.input_dtype = state["input_dtype"] and getattr(torch, state["input_dtype"])
            axes, values = Axes.from_state(state["axes"]), state["values"].to(float64_device(device))
            fitted = Fitted(
                axes, state["bandwidths"], state["weights"], values, state["explained_variance"], state["fingerprint"]
            )
            return cls(Settings(**state["settings"]), encoder, fitted)

    def differences(self, saved: Scorer) -> list[str]:
        found = differences(dataclasses.asdict(saved.settings), dataclasses.asdict(self.settings))
        if not same_data(saved.fingerprint, self.fingerprint):
            before, now = saved.fingerprint[0], self.fingerprint[0]
            detail = "their values differ" if before == now else f"{before:,} samples against {now:,}"
            found.append(f"it was made from different real data or features ({detail})")
        return found


def _moments(values: Tensor) -> list[list[float]]:
    """The mean and the standard deviation on each axis."""
    mean = values.mean(1, keepdim=True)
    return torch.cat(
        [mean, torch.linalg.vector_norm(values - mean, dim=1, keepdim=True) / values.shape[1] ** 0.5], 1
    ).tolist()
