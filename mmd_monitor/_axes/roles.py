"""What an axis is for, which decides its kernel and how a failure on it is put into words."""

from __future__ import annotations

from typing import Literal, NamedTuple

_MOVED, _RESCALED = 0.15, 1.25  # A mean that moved by this many deviations, or a spread by this factor, is named.


class Role(NamedTuple):
    """The readings take the axis's subject for {}."""

    group: Literal["coverage", "fidelity", "marginal"]
    other: str  # The reading where none of the next four applies.
    higher: str = ""
    lower: str = ""
    wider: str = ""
    narrower: str = ""
    width: float = 1.0  # The bandwidth, in median distances.
    weighted: bool = False  # Whether the kernel is scaled up where real samples rarely differ.

    def reading(self, subject: str, shift: float, ratio: float) -> str:
        """For generated values that are `shift` real deviations off, with `ratio` times the real spread."""
        cases = (
            (self.narrower, ratio < 0.5 / _RESCALED and abs(shift) < 1),
            (self.higher, shift > _MOVED),
            (self.lower, shift < -_MOVED),
            (self.wider, ratio > _RESCALED),
            (self.narrower, ratio < 1 / _RESCALED),
        )
        return next((text for text, applies in cases if text and applies), self.other).format(subject)


COMPONENT = Role(
    "coverage",
    "parts of the data are missing or overweight",
    wider="too spread out: samples reach beyond the data",
    narrower="too little variety: parts of the data are missing",
)
REGION = Role(
    "coverage",
    "one part of the data is missing or overweight",
    higher="one part of the data is overweight",
    lower="one part of the data is missing or too rare",
    weighted=True,
)
DETAIL = Role(
    "fidelity",
    "the amount of detail is wrong in some samples",
    higher="too noisy: more detail than real samples have",
    lower="too smooth: less detail than real samples have",
)
DISTANCE = Role(
    "fidelity",
    "some samples are unlike any real one",
    higher="samples are unlike any real one",
    lower="too smooth or too typical: nearer to real samples than those are to each other",
    width=2,
)
ISOLATION = Role(
    "fidelity",
    "some samples are unlike any real one",
    higher="samples are unlike any real one: they fall between the real ones",
    lower="samples cling to single real ones",
    width=16,  # At its median, this axis outweighs the loss of half the classes until samples are nearly perfect.
)
VALUE = Role(
    "marginal",
    "{} has the wrong distribution",
    "{} is too high",
    "{} is too low",
    "{} varies too much",
    "{} varies too little",
    weighted=True,
)
ROUGHNESS = Role("marginal", "{} has the wrong amount of detail", "{} is too noisy", "{} is too smooth")
DEPENDENCE = Role(
    "fidelity",
    "{} depends on the other columns in the wrong way",
    narrower="{} follows the other columns too closely",
)
