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
from .._data.sources import batches_of
from .._estimate import Estimate
from .._isolation import private_rng
from .._kernel.table import Table
from .._report import Report
from .._state import differences, opened, stamped
from .._tensors import all_finite, float64_device
from .axes import Axes
from .calibration import null_draws
from .family import Settings
from .fitting import Fitted, same_data


class Scorer:
    def __init__(self, settings: Settings, encoder: Encoder, fitted: Fitted) -> None:
        self.settings, self.encoder, self.axes = settings, encoder, fitted.axes
        self.explained_variance, self.fingerprint = fitted.explained_variance, fitted.fingerprint
        self.table = Table(fitted.values, fitted.bandwidths)
        self.device, self.n = fitted.values.device, fitted.values.shape[1]

    @functools.cached_property
    def null_draws(self) -> list[list[Estimate]]:
        return null_draws(self.table)

    def project(self, batch: Any) -> Tensor:
        """From one generated batch to (axes, rows), without waiting for the device."""
        return self.join([self.axes.project(block).to(self.device) for block in self.encoder(batch, "generated")])

    def project_all(self, generated: Any) -> Tensor:
        if is_array(generated) and self.encoder.features is None:
            return self.project(generated)  # None of the user's code runs, so skip saving the generators.
        with private_rng(self.settings.seed, "generated"):
            return self.join([self.project(b).clone() for b in batches_of(generated, self.encoder, "generated")])

    def join(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, 1) if parts else self.table.values[:, :0]

    def report(self, values: Tensor, step: int | None) -> Report:
        """Values that are not all finite get an infinite bound."""
        if all_finite(values):
            estimates = self.table.compare(values)
        else:
            estimates = [Estimate(math.inf, 0.0, 0.0, self.n, values.shape[1], s) for s in self.table.bandwidths]
        return Report(dict(zip(self.axes.names, estimates, strict=True)), step)

    def state(self) -> dict[str, Any]:
        encoder = self.encoder
        return stamped(
            "Reference",
            settings=dataclasses.asdict(self.settings),
            has_features=encoder.features is not None,
            input_dtype=encoder.input_dtype and str(encoder.input_dtype).removeprefix("torch."),
            shape=list(encoder.shape or ()),
            families=self.axes.state(),
            bandwidths=list(self.table.bandwidths),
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
            axes, values = Axes.from_state(state["families"]), state["values"].to(float64_device(device))
            fitted = Fitted(axes, state["bandwidths"], values, state["explained_variance"], state["fingerprint"])
            return cls(Settings(**state["settings"]), encoder, fitted)

    def differences(self, saved: Scorer) -> list[str]:
        found = differences(dataclasses.asdict(saved.settings), dataclasses.asdict(self.settings))
        if not same_data(saved.fingerprint, self.fingerprint):
            before, now = saved.fingerprint[0], self.fingerprint[0]
            detail = "their values differ" if before == now else f"{before:,} samples against {now:,}"
            found.append(f"it was made from different real data or features ({detail})")
        return found
