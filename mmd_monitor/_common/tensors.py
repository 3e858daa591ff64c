"""Tensor helpers: input conversion and checks, private random draws, hashing, and the `Rowwise` base class."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor


def as_tensor(name: str, value: Any) -> Tensor:
    """Returns `value` as a real tensor with a sample dimension, outside any autograd graph."""
    if not isinstance(value, Tensor):
        value = _from_array(name, value)
    if value.is_complex():
        raise TypeError(f"{name} is complex. Pass torch.view_as_real(...) of it.")
    if value.layout != torch.strided and not value.is_nested:
        raise TypeError(f"{name} is a sparse tensor. Pass to_dense() of it.")
    if value.ndim == 0:
        raise ValueError(f"{name} is a single number. Pass samples of shape (n,) or (n, ...).")
    if 0 in value.shape[1:]:
        raise ValueError(f"{name} has shape {tuple(value.shape)}, so its samples hold no values.")
    return value.detach()


def is_scipy_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr") and hasattr(value, "toarray")


def _from_array(name: str, value: Any) -> Tensor:
    try:
        array = value.toarray() if is_scipy_sparse(value) else np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} cannot be read as one array of numbers: {error} If its samples differ in length, pad or crop "
            "them. For sequences of any length, pass window= to the reference or the monitor."
        ) from error
    if array.dtype.kind not in "biufc":
        found = f"{type(value).__name__}{f' of dtype {array.dtype}' * bool(array.ndim)}"
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, but got {found}. A Reference or a monitor also takes "
            "texts and dates, in a DataFrame: call to_frame() on a Series, and collect() on a LazyFrame."
        )
    if array.dtype == np.longdouble:
        array = array.astype(np.float64)
    if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # We never write.
        return torch.from_numpy(array)


_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def take_rows(values: Tensor, rows: Tensor) -> Tensor:
    """Returns `values[rows]`. Older torch cannot index wide unsigned integers, so they pass as signed ones."""
    rows = rows.to(values.device)
    if values.dtype in _SIGNED:
        return values.view(_SIGNED[values.dtype])[rows].view(values.dtype)
    is_list = rows.ndim == 1 and rows.dtype == torch.int64  # `index_select` is then faster.
    return values.index_select(0, rows) if is_list else values[rows]


def float64_device(device: torch.device) -> torch.device:
    """Returns `device`, or the CPU if the device lacks float64, as MPS and some XPUs do."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.ones(1, dtype=torch.float64, device=device).exp2_()
        except (RuntimeError, TypeError):
            return torch.device("cpu")
    return device


def fast_mode(like: Tensor) -> AbstractContextManager[Any]:
    """Inference mode, which saves a fifth of the time of a small call on the CPU. Do not run users' code in it."""
    return torch.inference_mode() if like.is_cpu and not torch.is_inference_mode_enabled() else nullcontext()


# The working memory for one block, in bytes. A CPU's last cache holds this much. On an accelerator each call costs
# more than a cache miss, so blocks are larger, yet small beside a training run.
MEMORY_BUDGETS = {"cpu": 2**24, "accelerator": 2**28}


def per_block(item_bytes: int, device: torch.device | None = None) -> int:
    """How many items to work on at a time, if each takes this many bytes with its temporaries."""
    return max(MEMORY_BUDGETS["cpu" if device is None or device.type == "cpu" else "accelerator"] // item_bytes, 1)


def is_shard(value: Any) -> bool:
    """Whether `value` is a `DTensor`, of which each rank holds a part."""
    return isinstance(value, Tensor) and hasattr(value, "full_tensor")


def as_float(values: Tensor) -> Tensor:
    """Returns float32 where that holds every value exactly (it sorts faster), and else float64."""
    if values.dtype in (torch.float32, torch.float64) and (values.is_cpu or values.is_cuda):
        return values
    narrow = values.element_size() <= 2 or values.dtype == torch.float32
    return values.to(float64_device(values.device)).to(torch.float32 if narrow else torch.float64)


def all_finite(values: Tensor) -> bool:
    # A finite sum settles it in one pass, without a temporary. Any other sum may just have overflowed.
    return math.isfinite(values.sum()) or bool(values.isfinite().all())


def check_finite(name: str, values: Tensor) -> None:
    if not all_finite(values):
        raise ValueError(f"{name} contains NaN or infinity. Drop or repair those samples.")


def same_shape(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    """Whether two sample shapes flatten alike. Only dimensions of size one may differ."""
    return a == b or [size for size in a if size != 1] == [size for size in b if size != 1]


def sort_rows(values: Tensor) -> Tensor:
    """Sorts each row of finite `values`, shaped (A, N). NumPy's vectorised sort is several times as fast as torch's."""
    values = values.contiguous()
    return torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values


def order_of_rows(values: Tensor) -> Tensor:
    """Returns the indices that sort each row. Equal values come in any order."""
    return torch.from_numpy(values.numpy().argsort()) if values.is_cpu else values.argsort()


def rank_shares(rows: Tensor) -> Tensor:
    """For each value of (rows, columns), the share of its column that lies below. Equal values count half."""
    columns = rows.T.contiguous()
    ordered = sort_rows(columns)
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return ranks.T.double() / (2 * len(rows))


def effective_count(groups: Tensor) -> float:
    """Returns the effective number of groups: how many groups of equal size these rows are equivalent to."""
    sizes = groups.unique(return_counts=True)[1].double()
    return float(sizes.sum() ** 2 / sizes.square().sum())


def private_generator(seed: int) -> torch.Generator:
    """A CPU generator, so that draws leave the global state alone and agree on every device."""
    return torch.Generator("cpu").manual_seed(seed % 2**63)


def standard_normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")


def random_indices(generator: torch.Generator, size: int, *shape: int) -> Tensor:
    return torch.randint(size, shape, generator=generator, device="cpu")


def random_subset(size: int, most: int) -> Tensor:
    """Returns up to `most` of the indices under `size`. They are the same in every call."""
    if size <= most:
        return torch.arange(size, device="cpu")
    # One index from each equal stretch. That costs less than a permutation, and a period in the data does no harm.
    starts = torch.arange(most, device="cpu") * size // most
    return starts + random_indices(private_generator(0), size // most, most)


def indices(places: list[int]) -> Tensor:
    return torch.tensor(places, dtype=torch.int64, device="cpu")


def hash_integers(keys: Tensor) -> Tensor:
    """Hashes each int64, so that every output bit depends on all input bits. Products wrap around."""
    for odd in (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D):
        keys = (keys ^ ((keys >> 32) & 0xFFFFFFFF)) * odd
    return keys ^ ((keys >> 32) & 0xFFFFFFFF)


_Self = TypeVar("_Self", bound="Rowwise")


class Rowwise:
    """The base of a dataclass whose fields are tensors with an entry for each row, other `Rowwise`, or None.

    The first field is never None. To store another value for each row, add a field: nothing else needs to change.
    """

    row_dim: ClassVar[int] = 0

    def __len__(self) -> int:
        first = next(iter(vars(self).values()))
        return len(first) if isinstance(first, Rowwise) else first.shape[self.row_dim]

    def __getitem__(self: _Self, rows: slice | Tensor) -> _Self:
        def take(part: Tensor) -> Tensor:
            if isinstance(rows, slice):
                return part[rows] if self.row_dim == 0 else part[..., rows]
            return take_rows(part, rows) if self.row_dim == 0 else part[..., rows.to(part.device)]

        return self.map(take)

    def map(self: _Self, change: Callable[[Tensor], Tensor]) -> _Self:
        def changed(part: Any) -> Any:
            return part.map(change) if isinstance(part, Rowwise) else change(part)

        return type(self)(*[None if part is None else changed(part) for part in vars(self).values()])

    def to(self: _Self, device: torch.device | str, copy: bool = False) -> _Self:
        return self.map(lambda part: part.to(device, copy=copy))

    def clone(self: _Self) -> _Self:
        return self.map(Tensor.clone)

    def put(self: _Self, places: Tensor, rows: _Self) -> None:
        """Overwrites the rows at `places`."""
        for name, part in self.tensors().items():
            own, signed = getattr(rows, name).to(part), _SIGNED.get(part.dtype, part.dtype)
            part.view(signed).index_copy_(self.row_dim, places.to(part.device), own.view(signed))

    def split(self: _Self, size: int) -> list[_Self]:
        return [self[start : start + size] for start in range(0, len(self), size)]

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are tensors, by name."""
        return {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}

    @classmethod
    def join(cls: type[_Self], parts: Sequence[_Self]) -> _Self:
        """Concatenates the rows of `parts`, on the device of the last part."""
        if len(parts) == 1:
            return parts[0]

        def joined(fields: tuple[Any, ...]) -> Any:
            if not isinstance(last := fields[-1], Tensor):
                return last if last is None else type(last).join(fields)
            return torch.cat([field.to(last.device) for field in fields], cls.row_dim)

        return cls(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))


_SMALL_BYTES = 2**20  # Smaller parts are joined. Copying this much per block is cheap next to reading the block.


def append_joined(parts: list[Tensor], part: Tensor, dim: int = 0) -> None:
    """Appends `part`, joining small parts. Otherwise each would fragment freed memory that the next block needs."""
    if parts and parts[-1].nbytes < _SMALL_BYTES:
        part = torch.cat([parts.pop(), part], dim)
    parts.append(part)


def one_of_each(groups: Tensor) -> Tensor:
    """The index of a random member of each group. A fixed place in each could fall in step with a cycle."""
    sizes = groups.bincount()
    places = random_indices(private_generator(0), 2**31, len(sizes)) % sizes
    return groups.argsort(stable=True)[sizes.cumsum(0) - sizes + places]
