"""The form of the real data, to which both sides are held."""

from __future__ import annotations

from dataclasses import dataclass, field

from .._common.storage import Stored


@dataclass
class Form(Stored):
    """The reader fills it in from the first real rows."""

    shape: list[int] | None = None  # Of one sample's features.
    input_shape: list[int] | None = None  # Of one sample, before `features`.
    input_dtype: str | None = None  # The precision in which `features` gets floats.
    sample_dtype: str = "float32"
    columns: list[str] | None = None  # The names, if real is a data frame,
    takes_frame: bool = False  # and whether `features` gets it as such.
    kinds: dict[str, str] | None = None  # Each column's kind, if what is compared is a table,
    unused: list[str] = field(default_factory=list)  # and the columns that are left out.
    formats: dict[str, str] = field(default_factory=dict)  # For each column whose texts are numbers or dates.
    condition_width: int = 0
    condition_kinds: list[str] | None = None  # Of its columns, if a condition is not all numbers.
    pictures: bool = False  # Whether real consists of PIL images.
    edition: int = 2  # The format that it was first stored in. A stored reference reads and samples as it did then.

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return tuple(self.shape or ())

    @property
    def is_table(self) -> bool:
        """Whether what is compared is a table."""
        return self.kinds is not None
