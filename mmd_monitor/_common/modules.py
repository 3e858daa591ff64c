"""Running the user's modules without leaving a trace in them."""

import sys
import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parametrize

from .checks import class_names, warn
from .isolation import Undo
from .tensors import is_shard

Place = tuple[str, str]  # The module attribute that holds a name, such as "_buffers", and the name.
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
    # A frozen module has no `_concrete_type`.
    attributes = module._concrete_type.get_attributes() if hasattr(module, "_concrete_type") else ()
    names = {*attributes, *(name for name, _ in module._buffers.items()), "training"}
    return {(_SCRIPTED, name): module._c.getattr(name) for name in names if module._c.hasattr(name)}


def changed(before: Bindings, after: Bindings) -> list[Place]:
    return [place for place in {**before, **after} if before.get(place, _ABSENT) is not after.get(place, _ABSENT)]


def bind(module: nn.Module, places: list[Place], bindings: Bindings) -> None:
    """Sets each of `places` from `bindings`, or removes it if it is not there. Bypasses any `__setattr__`."""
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
    """Whether `value` is a parameter, or a view of one."""
    return isinstance(value, Tensor) and any(isinstance(part, nn.Parameter) for part in (value, value._base))


_thread = threading.local()  # `_thread.guard` is the guard of the innermost active `untouched_modules`.
# For each module that has run with `remember`: the names that it reassigned, with their values before and after.
_memory: weakref.WeakKeyDictionary[nn.Module, tuple[list[Place], Bindings, Bindings]] = weakref.WeakKeyDictionary()
_HOOK_WARNING = r"Using `torch.compile\(module\)` when there are global hooks"


@contextmanager
def untouched_modules(*evaluated: object, remember: bool = False) -> Iterator[None]:
    """Turns gradients off, and undoes what a forward pass does to any module that this thread calls.

    The modules among `evaluated` also run in eval mode. The others run in the mode they are in.

    Args:
        remember: Whether a module gets back the attributes that it set last time, such as a projection drawn on first
            use. Training still never sees them.
    """
    with Undo() as undo:
        outer = getattr(_thread, "guard", None)
        # Within one evaluation, a sampler's state carries on from batch to batch.
        guard = _Guard(undo, remember) if outer is None or remember else outer
        for root in evaluated:
            if isinstance(root, nn.Module):
                guard.protect(root)
                for module in root.modules():
                    undo.add(_set_mode, module, _mode(module))
                    _set_mode(module, False)
            elif isinstance(owner := getattr(root, "__self__", None), nn.Module):
                guard.protect(owner)  # No hook sees a call of a method other than `forward`.

        undo.add(torch.set_grad_enabled, torch.is_grad_enabled())
        torch.set_grad_enabled(False)
        _bypass_weight_caches(undo)
        undo.add(setattr, _thread, "guard", outer)
        _thread.guard = guard
        if outer is None:
            _hook_every_module(undo)
        yield


class _Guard:
    """Restores each module passed to `protect` when `undo` finishes."""

    def __init__(self, undo: Undo, remember: bool) -> None:
        self._undo, self._remember = undo, remember
        self._seen: set[int] = set()
        self._copies: dict[int, Tensor] = {}  # A tensor that has two names gets one copy.

    def protect(self, root: nn.Module) -> None:
        if id(root) in self._seen:
            return
        for module in root.modules():
            if id(module) not in self._seen:
                self._seen.add(id(module))
                self._protect(module)

    def _protect(self, module: nn.Module) -> None:
        _protect_shards(module, self._undo)
        if isinstance(module, DistributedDataParallel):
            # Its forward pass would broadcast buffers: a collective that the other ranks may not join.
            self._undo.add(setattr, module, "require_forward_param_sync", module.require_forward_param_sync)
            module.require_forward_param_sync = False

        before = bindings_of(module)
        was_lazy = _is_lazy(module)
        self._undo.add(self._restore, module, before, was_lazy)
        # The forward pass gets copies. Restoring in place would invalidate a graph that awaits backward().
        given = {place: self._copy(value) if is_scratch(place, value) else value for place, value in before.items()}
        bind(module, changed(before, given), given)
        if self._remember:
            if module in _memory:
                places, then, left = _memory[module]
                if not set(places) & set(changed(then, before)):
                    bind(module, places, left)
            self._undo.add(_memorise, module, before, given, was_lazy)

    def _copy(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._copies:
            self._copies[id(tensor)] = tensor.clone()
        return self._copies[id(tensor)]

    def _restore(self, module: nn.Module, before: Bindings, was_lazy: bool) -> None:
        bind(module, _undoable(module, before, bindings_of(module), was_lazy), before)
        if was_lazy and not _is_lazy(module) and not self._remember:
            warn(
                "a lazy module first ran in the sampler, so it drew its weights from the monitor's random numbers, "
                "not from the training's. Call the model once before the monitor does."
            )


def _protect_shards(module: Any, undo: Undo) -> None:
    """Makes FSDP end its forward pass even after an error. Otherwise the next training step would silently go wrong."""
    if hasattr(module, "reshard") and any(map(is_shard, module.parameters())):
        # With no backward pass to follow, FSDP2 would leave copies in place of the parameters that are trained.
        undo.add(module.reshard)
        for hook_id, hook in module._forward_hooks.items():
            if getattr(hook, "__module__", "").startswith("torch.distributed"):
                undo.add(module._forward_hooks_always_called.pop, hook_id, None)
                module._forward_hooks_always_called[hook_id] = True
    elif "FullyShardedDataParallel" in class_names(module):
        undo.add(_end_forward, module, module.training_state)


def _end_forward(wrapper: Any, state_before: Any) -> None:
    """FSDP1 has no hook and no public call for this."""
    from torch.distributed.fsdp._runtime_utils import _post_forward, _post_forward_reshard

    if wrapper.training_state not in (state_before, type(state_before).IDLE):
        with torch.no_grad():
            _post_forward(wrapper, wrapper._handle, _post_forward_reshard, wrapper, None, None)


def _memorise(module: nn.Module, before: Bindings, given: Bindings, was_lazy: bool) -> None:
    after = bindings_of(module)
    places = set(_undoable(module, before, after, was_lazy)) & set(changed(given, after))
    rebound = [place for place in places if place[1] != "training"]
    _memory.pop(module, None)
    if rebound:
        _memory[module] = rebound, _only(rebound, before), _only(rebound, after)


def _undoable(module: nn.Module, before: Bindings, after: Bindings, was_lazy: bool) -> list[Place]:
    places, initialised = changed(before, after), was_lazy and not _is_lazy(module)
    if initialised or _is_distributed_wrapper(module):
        # Its other attributes must match state that is kept elsewhere and cannot be restored.
        return [place for place in places if place[1] == "training" or place[0] == "_buffers"]
    if getattr(module, "_is_fsdp_managed_module", False):  # FSDP binds and unbinds the weights itself.
        return [place for place in places if not (is_weight(before.get(place)) or is_weight(after.get(place)))]
    return places


def _only(places: list[Place], bindings: Bindings) -> Bindings:
    return {place: bindings[place] for place in places if place in bindings}


def _is_lazy(module: nn.Module) -> bool:
    return isinstance(module, LazyModuleMixin) and module.has_uninitialized_params()  # type: ignore[misc]


def _is_distributed_wrapper(module: nn.Module) -> bool:
    return bool(class_names(module) & {"DistributedDataParallel", "FullyShardedDataParallel", "DeepSpeedEngine"})


def _mode(module: nn.Module) -> bool:
    return vars(module).get("training", getattr(module, "training", False))


def _set_mode(module: nn.Module, training: bool) -> None:
    """Sets the mode directly, since an overridden `train()` may merge weights, and a wrapper's setter may recurse."""
    if "training" in vars(module):
        vars(module)["training"] = training
    elif isinstance(module, torch.jit.ScriptModule) and hasattr(module, "training"):  # A frozen one has no mode.
        module.training = training


def _bypass_weight_caches(undo: Undo) -> None:
    """Bypasses the caches of autocast and `parametrize.cached()`, or training would reuse weights without gradients."""
    undo.add(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
    torch.set_autocast_cache_enabled(False)
    undo.add(setattr, parametrize, "_cache", parametrize._cache)
    parametrize._cache = {}


def _hook_every_module(undo: Undo) -> None:
    if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
        # Compiling for another mode and batch size could change the graphs that training uses. Only setting a stance
        # tells the one before it, so the usual one is set first: an interrupt there then changes nothing.
        undo.add(torch.compiler.set_stance("default").__exit__, None, None, None)
        torch.compiler.set_stance("force_eager")
        # Each change of the filters makes Python forget which of the user's warnings it has shown.
        if not any(getattr(message, "pattern", None) == _HOOK_WARNING for _, message, *_ in warnings.filters):
            warnings.filterwarnings("ignore", _HOOK_WARNING)
    # torch before 2.6 cannot pause compiling, and compiles anew unless a hook and its id stay the same.
    hooks, hook_id = torch.nn.modules.module._global_forward_pre_hooks, -threading.get_ident()
    undo.add(hooks.pop, hook_id, None)
    hooks[hook_id] = _before_forward


def _before_forward(module: nn.Module, _inputs: object) -> None:
    if not torch.compiler.is_compiling() and (guard := getattr(_thread, "guard", None)) is not None:
        guard.protect(module)
