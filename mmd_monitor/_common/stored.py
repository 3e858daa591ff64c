"""The base of all that is stored, and the errors for stored state. `_store/` does the rest."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar, get_args, get_type_hints

import torch
from torch import Tensor

from .checks import OptionError

_Stored = TypeVar("_Stored", bound="Stored")


class StateError(OptionError):
    """State is refused, and the message says why. Within `opened`, any other error is taken for damage."""


class Stored:
    """The base of a dataclass of tensors and plain values, which can therefore store itself and change device."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def among(cls: type[_Stored], state: Mapping[str, Any]) -> _Stored:
        """Builds an instance from `state`, ignoring entries that are not fields. It is the inverse of `state`."""
        types = get_type_hints(cls)

        def built(name: str) -> Any:
            kind = next((k for k in (types[name], *get_args(types[name])) if Stored in getattr(k, "__mro__", ())), None)
            return state[name] if kind is None or state[name] is None else kind.among(state[name])

        return cls(**{field.name: built(field.name) for field in dataclasses.fields(cls) if field.name in state})

    def to(self: _Stored, device: torch.device) -> _Stored:
        """Returns a copy on `device`. If nothing has to move, it returns itself, and so keeps what it has cached."""
        held = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        moved = {name: part.to(device) for name, part in held.items() if isinstance(part, Tensor | Stored)}
        return self if all(part is held[name] for name, part in moved.items()) else dataclasses.replace(self, **moved)

    def state(self) -> dict[str, Any]:
        def stored(value: Any) -> Any:
            return value.state() if isinstance(value, Stored) else value.cpu() if torch.is_tensor(value) else value

        return {field.name: stored(getattr(self, field.name)) for field in dataclasses.fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out what has been cached."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def check_intact(condition: bool, problem: str) -> None:
    """Within `opened`, refuses the state unless `condition` holds. Early formats have no checksums, and need this."""
    if not condition:
        raise ValueError(problem)


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [f"{name} was {saved[name]!r} and is {now!r}" for name, now in current.items() if saved[name] != now]
