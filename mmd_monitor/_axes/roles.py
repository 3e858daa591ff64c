"""What an axis is for, which decides its kernel and how a failure on it is put into words."""

from __future__ import annotations

from typing import Literal, NamedTuple

_MOVED, _RESCALED = 0.15, 1.25  # A mean that moved by this many deviations, or a spread by this factor, is named.


class Role(NamedTuple):
    """The readings take the axis's subject for {}."""

    group: Literal["coverage", "fidelity", "marginal", "labels"]
    other: str  # The reading where none of the next four applies.
    higher: str = ""
    lower: str = ""
    wider: str = ""
    narrower: str = ""
    width: float = 1.0  # The bandwidth, in median distances.
    noise: float = 0.0  # Where real samples rarely differ, the kernel is scaled up until its √τ reaches this.
    discrete: bool = False  # Whether the values are whole numbers that are either equal or not.
    blunt: bool = False  # Whether any gross fault sets it off, so that other axes explain more.

    def reading(self, subject: str, shift: float, ratio: float) -> str:
        """For generated values that are `shift` real deviations off, with `ratio` times the real spread."""
        moved = 0 if self.discrete else _MOVED
        cases = (
            (self.narrower, ratio < 0.5 / _RESCALED and abs(shift) < 1),
            (self.higher, shift > moved),
            (self.lower, shift < -moved),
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
    noise=0.2,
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
OUTLIERS = Role(
    "fidelity",
    "some samples lie far from all real ones",
    lower="the real data's outliers are missing",
    noise=0.2,
    discrete=True,
    blunt=True,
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
ROUGHNESS = Role("marginal", "{} has the wrong amount of detail", "{} is too noisy", "{} is too smooth")
DEPENDENCE = Role(
    "fidelity",
    "{} depends on the other columns in the wrong way",
)
CATEGORY = Role(
    "marginal", "{} has the wrong shares of its values", narrower="{} has lost values", noise=0.2, discrete=True
)
SHARE = Role("marginal", "{} has the wrong share", "{} is too common", "{} is too rare", noise=0.4, discrete=True)
BLANKS = Role(
    "marginal",
    "{} has the wrong share of blanks",
    "{} has too many blanks",
    "{} has too few blanks",
    noise=0.3,
    discrete=True,
)
UNSEEN = Role(
    "marginal",
    "{} has blanks or values that the real column lacks",
    lower="{} lacks the real column's rarest values",
    noise=0.2,
    discrete=True,
    blunt=True,
)
CLASSES = Role("labels", "the labels have other shares than the real ones: draw them as those occur", discrete=True)
FIT = Role(
    "labels",
    "samples do not match their labels, least of all in class {}",
    higher="samples are more typical of their class than real ones are",
)
CLASS = Role(
    "labels",
    "samples of class {} do not look like it",
    lower="class {} is too rare, or its samples too typical",
    noise=0.2,
    discrete=True,
)
