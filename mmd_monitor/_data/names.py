"""The names of columns and channels: as data for programs, in messages, and in the names of axes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Names(NamedTuple):
    """The user's names by their place. If there are none, the places are numbered."""

    given: Sequence[str] | Mapping[int, str]
    noun: str = "channel"

    def subject(self, place: int) -> str:
        """The name in `Finding.subjects`, such as "price" or "column 3"."""
        return self.given[place] if self.given else f"{self.noun} {place}"

    def words(self, place: int) -> str:
        """The name in a message, such as "'price'" or "column 3"."""
        return repr(self.given[place]) if self.given else self.subject(place)

    def label(self, place: int) -> str:
        """What follows the word "channels" in a message."""
        return repr(self.given[place]) if self.given else str(place)

    def prefix(self, place: int) -> str:
        """What the names of its axes start with."""
        return self.given[place] if self.given else f"{self.noun}{place}"

    def pair_prefix(self, first: int, second: int) -> str:
        return f"{self.prefix(first)}-{self.given[second] if self.given else second}"


def column_names(given: Sequence[str] | Mapping[int, str]) -> Names:
    return Names(given, "column")
