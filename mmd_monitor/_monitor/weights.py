"""Running a model, and keeping its weights, also where they are sharded over the ranks."""

from __future__ import annotations

import copy
import functools
import gc
import sys
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._common.checks import class_names
from .._common.tensors import is_shard
from .peers import Peers, world_size


class Weights:
    """Calls a model, and copies and loads its weights.

    Under FSDP, every rank must call each method, and rank 0 keeps the full weights.
    """

    def __init__(self, model: nn.Module, peers: Peers) -> None:
        self.model, self._peers = model, peers
        if any(hasattr(weight, "ds_id") for weight in model.parameters()):
            raise ValueError(
                "under DeepSpeed's ZeRO-3 the model holds only placeholders, so its best weights cannot be kept. "
                "Use stage 2 or FSDP. In a loop of your own you can also leave out model=, and save through DeepSpeed."
            )

    @functools.cached_property
    def _wrapper(self) -> Any:
        """The outermost FSDP1 module that is or holds the model, or None."""
        fsdp = sys.modules.get("torch.distributed.fsdp")
        if fsdp is None or not torch.distributed.is_initialized():
            return None
        if not getattr(self.model, "_is_fsdp_managed_module", False):
            return self.model if isinstance(self.model, fsdp.FullyShardedDataParallel) else None
        # The model is inside a wrapper, and torch keeps no reference from there to the wrapper. Only the garbage
        # collector knows of it. This runs once.
        wrappers = (found for found in gc.get_objects() if issubclass(type(found), fsdp.FullyShardedDataParallel))
        around = [wrapper for wrapper in wrappers if self.model in set(wrapper.modules())]
        return max(around, key=lambda wrapper: len(list(wrapper.modules())), default=None)

    @property
    def sharded(self) -> bool:
        if not torch.distributed.is_available() or not torch.distributed.is_initialized():
            return False
        parts = map(_is_fsdp, self.model.modules())
        return self._wrapper is not None or any(parts) or any(map(is_shard, self.model.parameters()))

    def call(self, work: Callable[[], Any]) -> Any:
        """Runs `work` with the root module's weights gathered, which FSDP itself does only for `forward`."""
        if self._wrapper is not None:
            return _as_forward(self._wrapper, work)
        model: Any = self.model
        if hasattr(model, "unshard") and _is_fsdp(model):
            model.unshard()
        return work()

    def copy(self) -> Mapping[str, Any]:
        if not self._gathers:
            return on_cpu(self.model.state_dict())
        from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict

        root = self.model if self._wrapper is None else self._wrapper
        # FSDP1 crashes if it is told to offload what is on the CPU already.
        options = StateDictOptions(full_state_dict=True, cpu_offload=not all(w.is_cpu for w in root.parameters()))
        name = next(name for name, part in root.named_modules() if part is self.model)
        prefix = "".join(f"{part}." for part in name.split(".") if part not in _WRAPPED)
        whole = get_model_state_dict(root, options=options)
        whole = whole if self._peers.rank == 0 else {}
        return on_cpu({name: value for name, value in whole.items() if name.startswith(prefix)})

    def load(self, weights: Mapping[str, Any], own: bool) -> None:
        """Loads `weights` into the model. `own` says whether this rank saved them."""
        parts = any(map(is_shard, weights.values()))
        if parts and not all(self._peers.all_gather(lambda: own)):
            raise RuntimeError(
                "the stored best weights are one rank's shards, and the others' were not saved. Load a checkpoint of "
                "the best step, or train on to a new best."
            )
        if parts or not self._gathers:
            self.model.load_state_dict(weights)
            return
        from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict

        if not self._peers.run_on_rank_zero(lambda: bool(weights)):
            raise RuntimeError("rank 0 has no best weights. Under FSDP, resume from the state that rank 0 saved.")
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True, strict=False)
        given = dict(weights) if self._peers.rank == 0 else {}
        set_model_state_dict(self.model if self._wrapper is None else self._wrapper, given, options=options)

    @property
    def _gathers(self) -> bool:
        # Ranks that decide on their own may not agree on what is best, so each keeps its own shards.
        return self._peers.size == world_size() and self.sharded


_WRAPPED = ("", "_fsdp_wrapped_module", "_checkpoint_wrapped_module", "_orig_mod")


def on_cpu(weights: Mapping[str, Any]) -> Mapping[str, Any]:
    """Returns a copy on the CPU, in which tied weights still share their memory."""
    result: Any = OrderedDict(weights)
    vars(result).update(getattr(weights, "__dict__", {}))  # The module versions that a state dict carries.
    copies: dict[object, Tensor] = {}
    for name, value in weights.items():
        if not isinstance(value, Tensor):
            result[name] = copy.deepcopy(value)
        elif type(value) not in (Tensor, nn.Parameter) or value.layout != torch.strided or value.is_quantized:
            result[name] = value.detach().to("cpu", copy=True)
        else:
            # With dimensions sorted by stride, a weight and its transpose are the same tensor.
            order = sorted(range(value.ndim), key=value.stride().__getitem__, reverse=True)
            stored = value.detach().permute(order)
            place = (stored.device, stored.dtype, stored.data_ptr(), stored.shape, stored.stride())
            if place not in copies:
                copies[place] = stored.to("cpu", copy=True)
            result[name] = copies[place].permute([order.index(dim) for dim in range(value.ndim)])
    return result


def _is_fsdp(module: nn.Module) -> bool:
    return bool(class_names(module) & {"FSDPModule", "FullyShardedDataParallel"})


def _as_forward(wrapper: Any, work: Callable[[], Any]) -> Any:
    """Runs `work` in place of the wrapped module's `forward`. Meanwhile, the wrapper only passes calls through."""
    inner, dtype = wrapper.module, wrapper.mixed_precision.param_dtype

    def replace(module: nn.Module, forward: Callable[..., Any], stack: ExitStack) -> None:
        held = vars(module)
        stack.callback(
            *((held.__setitem__, "forward", held["forward"]) if "forward" in held else (held.pop, "forward"))
        )
        held["forward"] = forward

    def passed_on(*args: Any, **kwargs: Any) -> Any:
        def moved(value: Tensor) -> Tensor:
            return value.to(wrapper.compute_device, dtype if value.is_floating_point() else None)

        return inner(*tree_map_only(Tensor, moved, args), **tree_map_only(Tensor, moved, kwargs))

    results = []
    with ExitStack() as outer:

        def forward(*_: Any) -> None:
            outer.close()
            with ExitStack() as stack:
                replace(wrapper, passed_on, stack)
                results.append(work())

        replace(inner, forward, outer)
        wrapper()
    return results[0]
