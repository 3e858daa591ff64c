"""What a family of axes is."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

from torch import Tensor

from .._common.storage import Stored
from .._scaling.scaler import Points
from .held_out import HeldOut
from .roles import Role


class Axis(NamedTuple):
    name: str
    role: Role
    subject: str = ""  # The column, channel or class that it is about.
    given: bool = False  # Whether the name is the user's, which no other axis may then have.


class Spectra(NamedTuple):
    """The mean periodograms where they differ most."""

    frequencies: Tensor
    real: Tensor
    generated: Tensor
    unit: str
    channel: str


class Family(Stored):
    """Axes of one kind. Any function of a sample will do, once it is fitted on held-out rows and frozen.

    A subclass is a dataclass of tensors and plain values, from which it is stored and rebuilt.
    """

    kind: ClassVar[str]  # Its name in stored state.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        """Mostly one, and `[]` if the rows give it nothing to watch."""
        raise NotImplementedError

    @property
    def axes(self) -> list[Axis]:
        raise NotImplementedError

    def project(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        raise NotImplementedError

    def bandwidths(self, held_out: HeldOut) -> list[float] | None:
        """Its own, or None for those that its axes' roles call for."""
        return None

    def explain(self, values: Tensor, points: Points | None) -> dict[str, str]:
        """Readings that take more than an axis's role knows, by the axis's name.

        Args:
            values: The generated samples' on this family's axes.
            points: Some of those samples, if any are at hand.
        """
        return {}

    def spectra(self, points: Points) -> Spectra | None:
        """For a figure, if it has any."""
        return None
