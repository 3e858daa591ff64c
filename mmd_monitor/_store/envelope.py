"""The envelope of all stored state: its kind, its format and its checksums, and how it is written and read.

State holds only tensors, dicts, lists, strings, numbers and None, so that `weights_only=True` loads it. Each of
its entries has a checksum, since `torch.load` verifies none.
"""

import io
import numbers
import os
import pickle
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from .._common.files import write_whole
from .._common.isolation import is_out_of_memory
from .._common.stored import StateError, check_intact
from .._common.tensors import is_shard
from .migrations import numpy_texts_allowed, upgraded

FORMAT = 9  # Raise this when a layout changes, and convert the older layout in `migrations.py`.


# A float64 tensor is stored as int64 bits under this key. MPS has no float64, and `map_location="mps"` would otherwise
# fail for the user's whole checkpoint.
_FLOAT64 = "mmd_monitor.float64"


def versioned(kind: str, **content: Any) -> dict[str, Any]:
    """Returns `content` in plain types, with its kind and format. All state passes through here, so it always loads."""
    entries = plain(content)
    checksums = {name: _checksum(entry) for name, entry in entries.items()}
    return {"kind": f"mmd_monitor.{kind}", "format_version": FORMAT, "checksums": checksums, **entries}


def _is_state(value: Any) -> bool:
    """Whether `value` is a result of `versioned`. Within other state, it is verified when it is opened itself."""
    return isinstance(value, Mapping) and str(value.get("kind")).startswith("mmd_monitor.")


def _checksum(value: Any, crc: int = 0) -> int:
    """Returns a CRC-32 of the content, which does not depend on the device or the memory layout of tensors."""
    if _is_state(value):
        return crc
    if isinstance(value, Mapping | list | tuple):
        crc = _checksum(len(value), crc)
        for item in value.items() if isinstance(value, Mapping) else value:
            crc = _checksum(item, crc)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        crc = zlib.crc32(value.tobytes(), crc)
    elif value is None or type(value) in (str, bytes, int, float, bool):
        crc = zlib.crc32(ascii(value).encode(), crc)
    elif isinstance(value, Tensor) and not (is_shard(value) or value.is_quantized or value.is_meta):
        crc = _tensor_checksum(value, crc)
    return crc  # Anything else is a shard or an object in a model's own state.


def _tensor_checksum(value: Tensor, crc: int) -> int:
    crc, local = _checksum([str(value.dtype), *value.shape], crc), value.detach().cpu()
    if local.layout != torch.strided:
        local = local._values() if local.is_sparse else local.values()
    if type(local) is not Tensor or not local.numel():
        return crc
    flat = local.contiguous().as_strided([local.numel()], [1])  # `view` may leave one value with any stride.
    return zlib.crc32(flat.view(torch.uint8).numpy().data, crc)


def _unpacked(value: Any) -> Any:
    """The inverse of `plain`. Tensors come back to the CPU, wherever `map_location` has put them."""
    if isinstance(value, OrderedDict) or _is_state(value):
        return value
    if isinstance(value, Mapping):
        if list(value) == [_FLOAT64]:
            return value[_FLOAT64].cpu().view(torch.float64)
        return {key: _unpacked(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_unpacked, value))
    return value.cpu() if isinstance(value, Tensor) else value


def plain(value: Any) -> Any:
    """Converts `value` to built-in types. Subclasses, such as NumPy strings and enum members, would not load."""
    if value is None or isinstance(value, OrderedDict) or _is_state(value):  # An ordered dict is a model's own state.
        return value
    if isinstance(value, Tensor):
        # The copy is needed because torch.save refuses two views of one storage with different types.
        return {_FLOAT64: value.clone().view(torch.int64)} if value.dtype == torch.float64 else value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    raise TypeError(f"stored state cannot hold a {type(value).__name__}, such as {value!r}.")


@contextmanager
def opened(kind: str, state: Any) -> Iterator[Mapping[str, Any]]:
    """Yields `state` in the current format, once it is verified. What else is wrong with it gets a clear error."""
    found = state.get("kind") if isinstance(state, Mapping) else None
    if found != f"mmd_monitor.{kind}":
        what = f"state of {found}" if found else f"a {type(state).__name__} of something else"
        raise StateError(f"expected state saved by {kind}, but got {what}. Pass what {kind} saved.")
    version = state.get("format_version")
    if isinstance(version, int) and version > FORMAT:
        raise StateError(
            f"the state has format {version}, which is newer than this release's format {FORMAT}. "
            "Upgrade mmd-monitor to load it."
        )
    if version not in (1, 2, 3, 8, FORMAT):
        raise StateError(f"the state has the unknown format {version!r}. Load an intact copy.")
    with damage_named(kind):
        if version > 3 or "checksums" in state:
            for name, checksum in state["checksums"].items():
                check_intact(_checksum(state[name]) == checksum, f"{name!r} does not match its checksum")
        yield upgraded(kind, {name: _unpacked(entry) for name, entry in state.items()})


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """Takes an error in a block that reads opened state for damage, and says so."""
    try:
        yield
    except StateError:
        raise
    except KeyError as error:
        raise StateError(f"the {kind} state lacks the entry {error}. Load an intact copy.") from error
    except (IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise StateError(f"the {kind} state is damaged: {error}. Load an intact copy.") from error


def write_state(state: Mapping[str, Any], path: Path) -> None:
    content = io.BytesIO()
    torch.save(state, content)  # If torch wrote the file itself, its error would not name the cause.
    write_whole(content.getbuffer(), path)


def read_state(path: str | os.PathLike[str]) -> Any:
    """What `Reference.save` wrote, on the CPU."""
    with open(path, "rb") as file:
        try:
            _verify_archive(file)
            return _load(file)
        except Exception as error:  # A damaged pickle can raise almost anything.
            if is_out_of_memory(error):
                raise
            raise ValueError(f"{path} is damaged, or Reference.save did not write it. Save it again.") from error


def _verify_archive(file: IO[bytes]) -> None:
    """Reads each entry of the zip archive, which makes Python verify its CRC-32. It protects formats 1 to 3 too."""
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            if entry.CRC:  # It is zero if the user has turned torch's checksums off.
                archive.read(entry)
    file.seek(0)


def _load(file: IO[bytes]) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        file.seek(0)
    with numpy_texts_allowed():
        return torch.load(file, map_location="cpu", weights_only=True)


def is_reference(path: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            pickles = [name for name in archive.namelist() if name.endswith("/data.pkl")]
            return bool(pickles) and b"mmd_monitor.Reference" in archive.open(pickles[0]).read(64)
    except zipfile.BadZipFile:
        return False
