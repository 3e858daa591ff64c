"""What a module's names are bound to: its plain attributes, buffers, parameters and submodules."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

Place = tuple[str, str]  # The table that holds a name, and the name.
Bindings = dict[Place, Any]

_ABSENT = object()
_PLAIN, _SCRIPTED, _TRANSIENT = "__dict__", "_c", "_non_persistent_buffers_set"
_REGISTRIES = ("_buffers", "_parameters", "_modules")
# A plain tensor up to this size may be a counter or a running mean. A larger one is more likely a data set, which
# would be costly to copy for each batch.
_LARGEST_PLAIN_TENSOR = 2**20


def bindings_of(module: nn.Module) -> Bindings:
    if isinstance(module, torch.jit.ScriptModule):
        return _scripted_bindings(module)
    found: Bindings = {(_TRANSIENT, name): True for name in getattr(module, _TRANSIENT)}
    for table in (_PLAIN, *_REGISTRIES):
        found.update({(table, name): value for name, value in getattr(module, table).items()})
    return found


def _scripted_bindings(module: Any) -> Bindings:
    """TorchScript keeps attributes and buffers in its compiled object, and cannot add any."""
    attributes = module._concrete_type.get_attributes() if hasattr(module, "_concrete_type") else ()  # Or it is frozen.
    names = {*attributes, *(name for name, _ in module._buffers.items()), "training"}
    return {(_SCRIPTED, name): module._c.getattr(name) for name in names if module._c.hasattr(name)}


def changed(before: Bindings, after: Bindings) -> list[Place]:
    return [place for place in {**before, **after} if before.get(place, _ABSENT) is not after.get(place, _ABSENT)]


def bind(module: nn.Module, places: list[Place], bindings: Bindings) -> None:
    """Sets the `places`, and removes those that `bindings` lacks. It goes round any `__setattr__`."""
    for place in places:
        table, name = getattr(module, place[0]), place[1]
        if place[0] == _SCRIPTED:
            table.setattr(name, bindings[place])
        elif place[0] == _TRANSIENT:
            table.add(name) if place in bindings else table.discard(name)
        elif place in bindings:
            table[name] = bindings[place]
        else:
            table.pop(name, None)


def is_scratch(place: Place, value: Any) -> bool:
    """Whether this is a tensor that a forward pass may change in place."""
    if not isinstance(value, Tensor) or nn.parameter.is_lazy(value) or place[0] == "_parameters":
        return False
    if place[0] == _PLAIN:
        return not is_weight(value) and not value.requires_grad and value.numel() <= _LARGEST_PLAIN_TENSOR
    return not is_weight(value)


def is_weight(value: Any) -> bool:
    """Whether it is a parameter, or a view of one."""
    return isinstance(value, Tensor) and any(isinstance(part, nn.Parameter) for part in (value, value._base))
