"""Running the user's sampler, features and loaders without leaving a trace in their training run."""

from __future__ import annotations

import gc
import hashlib
import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from ._tensors import is_shard

_thread = threading.local()  # Its `protectors` are those of the open `untouched_modules`, outermost first.


@contextmanager
def private_rng(*key: int | str) -> Iterator[None]:
    """Seeds the global torch, NumPy and Python generators from `key`, and puts them back on exit."""
    seed = int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:8], "big") >> 1
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(seed)
        np.random.seed(seed % 2**32)
        # torch.manual_seed would also queue a seed for accelerators that have not started yet.
        torch.default_generator.manual_seed(seed)
        for generator in torch.cuda.default_generators if torch.cuda.is_initialized() else ():
            # Seeding or restoring it would make cuDNN draw an RNN's dropout state anew. Swapping its state does not.
            stack.callback(generator.graphsafe_set_state, generator.graphsafe_get_state())
            generator.graphsafe_set_state(generator.clone_state().manual_seed(seed))
        if torch.xpu.is_initialized():
            stack.callback(torch.xpu.set_rng_state_all, torch.xpu.get_rng_state_all())
            torch.xpu.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        yield


@contextmanager
def untouched_modules(*evaluated: object) -> Iterator[None]:
    """Turns gradients off, and undoes what a forward pass does to any module that this thread calls.

    The modules among `evaluated` also run in eval mode. The others run in the mode they are in.
    """
    seen: set[int] = set()
    with ExitStack() as stack:

        def protect(root: nn.Module) -> None:
            if id(root) in seen:
                return
            for module in root.modules():
                if id(module) not in seen:
                    seen.add(id(module))
                    _protect(module, stack)

        for root in evaluated:
            if isinstance(root, nn.Module):
                protect(root)
                for module in root.modules():
                    _set_mode(module, False)  # An overridden train() may do more, such as merge weights.

        stack.enter_context(torch.no_grad())
        # Autocast would cache weights cast without gradients, and train on them later in its region.
        stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        outer = getattr(_thread, "protectors", ())
        stack.callback(setattr, _thread, "protectors", outer)
        _thread.protectors = (*outer, protect)
        if not outer:
            _hook_every_module(stack)
        yield


def _hook_every_module(stack: ExitStack) -> None:
    if not hasattr(torch.compiler, "set_stance"):
        # torch before 2.6 cannot pause compiling, and compiles anew unless a hook and its id stay the same.
        hooks, hook_id = torch.nn.modules.module._global_forward_pre_hooks, -threading.get_ident()
        hooks[hook_id] = _before_forward
        stack.callback(hooks.pop, hook_id)
        return
    if "torch._dynamo" in sys.modules:
        # Compiling for another mode and batch size could change the graphs that training uses.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are global hooks")
    stack.enter_context(register_module_forward_pre_hook(_before_forward))


def _before_forward(module: nn.Module, _inputs: object) -> None:
    if not torch.compiler.is_compiling():
        for protect in getattr(_thread, "protectors", ()):
            protect(module)


def _set_mode(module: nn.Module, training: bool) -> None:
    if "training" in vars(module):
        vars(module)["training"] = training  # A wrapper's setter may pass it on to the module inside.
    elif hasattr(module, "training"):  # Frozen TorchScript has no mode.
        module.training = training


def _protect(module: nn.Module, stack: ExitStack) -> None:
    if hasattr(module, "training"):
        stack.callback(_set_mode, module, module.training)
    if hasattr(module, "reshard") and any(map(is_shard, module.parameters())):
        # With no backward pass to follow, FSDP2 would leave copies in place of the parameters that are trained.
        stack.callback(module.reshard)  # type: ignore[arg-type]
    # The forward pass gets copies. Restoring in place would invalidate a graph that awaits backward().
    for name, buffer in list(module._buffers.items()):
        if buffer is not None and not is_lazy(buffer):
            stack.callback(module._buffers.__setitem__, name, buffer)
            module._buffers[name] = buffer.clone()
    if isinstance(module, DistributedDataParallel):
        # Its forward pass would broadcast buffers: a collective that the other ranks may not join.
        stack.callback(setattr, module, "require_forward_param_sync", module.require_forward_param_sync)
        module.require_forward_param_sync = False


@contextmanager
def without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def alive(class_name: str) -> list[Any]:
    """Every object of a class of this name, for what the user's run holds but does not hand over. It is slow."""
    objects = gc.get_objects()
    kinds = {kind for kind in set(map(type, objects)) if any(base.__name__ == class_name for base in kind.__mro__)}
    return [found for found in objects if type(found) in kinds]
