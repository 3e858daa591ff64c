"""What an axis is for, which decides its kernel and how a failure on it is put into words."""

from __future__ import annotations

from typing import Literal, NamedTuple

# A mean that moved by so many deviations, or a spread by this factor, gives an MMD² near 0.005.
_MOVED, _RESCALED = 0.15, 1.25


class Role(NamedTuple):
    """The readings take the axis's subject for {}."""

    group: Literal["coverage", "fidelity", "texture", "marginal", "labels"]  # The aspect.
    other: str  # The reading where none of the next four applies.
    higher: str = ""  # The generated mean is higher,
    lower: str = ""
    wider: str = ""  # or else their spread is.
    narrower: str = ""
    width: float = 1.0  # The bandwidth, in median distances.
    noise: float = 0.0  # Where real samples rarely differ, the kernel is scaled up until its √τ reaches this.
    discrete: bool = False  # Whether the values are whole numbers that are either equal or not.
    blunt: bool = False  # Whether any gross fault sets it off, so that other axes explain more.

    def reading(self, subject: str, shift: float, ratio: float) -> str:
        """For generated values that are `shift` real deviations off, with `ratio` times the real spread."""
        moved = 0 if self.discrete else _MOVED
        cases = (  # A collapse moves the mean a little too, but the spread is the news.
            (self.narrower, ratio < 0.5 / _RESCALED and abs(shift) < 1),
            (self.higher, shift > moved),
            (self.lower, shift < -moved),
            (self.wider, ratio > _RESCALED),
            (self.narrower, ratio < 1 / _RESCALED),
        )
        return next((text for text, applies in cases if text and applies), self.other).format(subject)


# The roles that several families share. Others are in their family's file.
COMPONENT = Role(
    "coverage",
    "parts of the data are missing or overweight",
    wider="too spread out: samples reach beyond the data",
    narrower="too little variety: parts of the data are missing",
)
VALUE = Role(
    "marginal",
    "{} has the wrong distribution",
    "{} is too high",
    "{} is too low",
    "{} varies too much",
    "{} varies too little",
    noise=0.2,
)
