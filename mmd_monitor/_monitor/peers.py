"""The processes of a `torch.distributed` job, and a model whose weights may be sharded over them."""

import copy
import functools
import gc
import logging
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._common.checks import class_names
from .._common.isolation import is_out_of_memory
from .._common.tensors import is_shard

T = TypeVar("T")
_PATIENCE = 20.0  # Seconds before a waiting rank logs a hint. Ranks that start together meet much sooner.
_SETTLING = 0.02  # Seconds that `settle` sleeps: long enough for a few of Python's thread switches.


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


class _Failure(NamedTuple):
    rank: int
    message: str
    out_of_memory: bool


class Peers:
    """Collectives that every rank joins even if its own work failed, so that no rank hangs.

    They exchange pickled CPU values, which torch stages on the current CUDA device under NCCL.

    Args:
        shared: Whether all ranks draw samples, and not rank 0 alone.
    """

    def __init__(self, sync: bool, model: torch.nn.Module | None = None, shared: bool = True) -> None:
        self.size = world_size() if sync else 1
        self.rank = dist.get_rank() if self.size > 1 else 0
        self._sync, self._model, self._shared = sync, model, shared
        self.drawing = self.size if shared else 1  # How many ranks draw samples.
        xla = sys.modules.get("torch_xla.runtime") if sync else None
        if xla is not None and xla.world_size() > 1 and (self.size == 1 or dist.get_backend() == "xla"):
            raise RuntimeError(
                "XLA's ranks cannot exchange the monitor's values, so each would stop at another step. Make the "
                "monitor on one rank with sync=False, and broadcast what step() returns."
            )

    def check_unchanged(self) -> None:
        if self._sync and world_size() != self.size:
            raise RuntimeError("torch.distributed started after the monitor. Create it later, or pass sync=False.")

    def meet(self) -> None:
        """Runs the first collective. If only some ranks make a monitor, they log a hint and wait until the timeout."""
        advice = (
            "Every rank must make the monitor and call it alike. To use it on one rank alone, as under "
            "`if rank == 0`, pass sync=False."
        )
        line = f"mmd-monitor: rank {self.rank} is waiting for the other ranks to make their monitors. {advice}"
        reminder = threading.Timer(_PATIENCE, logging.getLogger("mmd_monitor").warning, [line])
        reminder.start()
        try:
            self.all_gather(lambda: None)
        except Exception as error:
            raise RuntimeError(f"the other ranks did not join the monitor ({error}). {advice}") from error
        finally:
            reminder.cancel()

    def settle(self) -> None:
        """Lets gloo's thread free the last collective's tensors, or older torch hangs when the group is destroyed."""
        if self.size > 1:
            time.sleep(_SETTLING)

    def share(self, total: int) -> int:
        """This rank's part of `total` samples."""
        return len(range(self.rank, total, self.size)) if self._shared else total * (self.rank == 0)

    def largest_share(self, total: int) -> int:
        """The largest part of `total` samples among the ranks that draw together with this one."""
        return -(-total // self.size) if self._shared else self.share(total)

    def all_gather(self, work: Callable[[], T]) -> list[T]:
        """Runs `work` on every rank, and returns all the results.

        If one rank fails, all raise. They also agree on `is_out_of_memory`, so that they all retry or all give up.
        """
        if self.size == 1:
            return [work()]
        try:
            result = work()
        except Exception as error:
            own = _Failure(self.rank, f"{type(error).__name__}: {error}", is_out_of_memory(error))
            _, failure = self._exchange(None, own)
            if failure is None or failure.out_of_memory == own.out_of_memory:
                raise
        else:
            results, failure = self._exchange(result, None)
            if failure is None:
                return results
        kind = MemoryError if failure.out_of_memory else RuntimeError
        raise kind(f"the MMD monitor failed on rank {failure.rank} with {failure.message}")

    def _exchange(self, result: Any, failure: _Failure | None) -> tuple[list[Any], _Failure | None]:
        """Returns all ranks' results and the worst failure. A lack of memory is the mildest one."""
        outcomes: list[Any] = [None] * self.size
        with self._device():
            dist.all_gather_object(outcomes, (result, failure))
        failures = [failure for _, failure in outcomes if failure is not None]
        return [result for result, _ in outcomes], min(failures, key=lambda each: each.out_of_memory, default=None)

    def run_on_rank_zero(self, work: Callable[[], T]) -> T:
        """Runs `work` on rank 0, and returns its result on every rank."""
        box: list[Any] = [None]
        self.all_gather(lambda: box.__setitem__(0, work()) if self.rank == 0 else None)
        if self.size > 1:
            with self._device():
                dist.broadcast_object_list(box, src=0)
        return box[0]

    def _device(self) -> AbstractContextManager[Any]:
        # NCCL needs each rank on a GPU of its own, also in a script that never calls set_device.
        weight = None if self._model is None else next(self._model.parameters(), None)
        return torch.cuda.device(weight.device) if weight is not None and weight.is_cuda else nullcontext()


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
