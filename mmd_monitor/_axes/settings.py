"""The options of a reference that decide its numbers."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    components: int
    residual: bool
    slices: int
    bandwidth: float | None  # None for the median.
    fit_fraction: float
    seed: int
    thorough: bool = False
