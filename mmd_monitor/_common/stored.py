"""The base of all that is stored, and the errors for stored state. `_store/` does the rest."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import torch

_Stored = TypeVar("_Stored", bound="Stored")


class StateError(ValueError):
    """State is refused, and the message says why. Within `opened`, any other error is taken for damage."""


class Stored:
    """The base of a dataclass of tensors and plain values, which can therefore store itself and change device."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def among(cls: type[_Stored], state: Mapping[str, Any]) -> _Stored:
        """Builds an instance from `state`, ignoring entries that are not fields."""
        return cls(**{field.name: state[field.name] for field in dataclasses.fields(cls) if field.name in state})

    def to(self: _Stored, device: torch.device) -> _Stored:
        """Returns a copy on `device`. If nothing has to move, it returns itself, and so keeps what it has cached."""
        state = self.state(device)
        return self if all(value is getattr(self, name) for name, value in state.items()) else type(self)(**state)

    def state(self, device: torch.device | str = "cpu") -> dict[str, Any]:
        def moved(value: Any) -> Any:
            if isinstance(value, Stored):
                return value.state(device)
            return value.to(device) if torch.is_tensor(value) else value

        return {field.name: moved(getattr(self, field.name)) for field in dataclasses.fields(self)}


def check_intact(condition: bool, problem: str) -> None:
    """Within `opened`, refuses the state unless `condition` holds. Formats 1 to 4 have no checksums, and need this."""
    if not condition:
        raise ValueError(problem)


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [f"{name} was {saved[name]!r} and is {now!r}" for name, now in current.items() if saved[name] != now]
