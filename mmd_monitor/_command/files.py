"""Opens a path as data that a `Reference` accepts."""

import dataclasses
import functools
import pickle
import shutil
import struct
import tempfile
import zipfile
import zlib
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .._data.reader import Reader
from .._data.schema import Schema
from .._store.envelope import is_reference

SAMPLES = "the samples"  # The key of the samples in a batch that has other parts too.
_IN_MEMORY = 2**27  # Bytes. A larger entry of an archive is unpacked into a temporary file.
_TORCH = (".pt", ".pth")
_TEXT = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz")


class Opener:
    """Opens the paths of one command, and notes which of its options had an effect.

    Attributes:
        options: The command's options, with those filled in that a saved reference remembers.
        used: The names of the options that applied to some file.
        conventions: The "delimiter", "decimal" and "dates" of a real CSV.
    """

    def __init__(self, options: Namespace) -> None:
        self.options, self.used = options, set[str]()
        self.conventions: dict[str, Any] = {}

    def open(self, path: str, reader: Reader | None) -> Any:
        """Returns the data at `path`. `reader` is that of the real data, or None for the real data itself."""
        name, options = path.lower(), self.options
        real = None if reader is None else _schema_of_files(reader, is_table=name.endswith((*_TEXT, ".parquet")))
        beside = [*filter(None, [options.labels, None if real else options.groups]), *(options.condition or ())]
        wanted = [*beside, *(real.columns or () if real else filter(None, [options.time]))]
        if name.rstrip("/").endswith((".parquet", ".pq")):
            table = _parquet(path)
            return table.rename_columns(_matched(table.column_names, wanted))
        if Path(path).is_dir():
            from .pictures import ImageFolder

            self.used.add("size")
            return ImageFolder(
                Path(path), SAMPLES, beside, options.size, real, for_encoder=options.features is not None
            )
        if name.endswith(_TEXT):
            return self._delimited(Path(path), wanted, real)
        has_recordings = options.window is not None or (reader is not None and reader.access.windowing is not None)
        return self._arrays(path, beside, has_recordings)

    def _arrays(self, path: str, beside: list[str], has_recordings: bool) -> Any:
        name, key = path.lower(), self.options.key
        if is_reference(path):
            raise ValueError("this is a saved reference, which can only be REAL. Give it first.")
        if name.endswith(".npy"):
            return _chosen({"": lambda: _npy(path)}, None, beside)
        if not name.endswith((".npz", *_TORCH)):
            raise ValueError(
                "this kind of file is not read. Give .npy, .npz, .pt, .csv, .tsv or .parquet, or a folder of images."
            )
        entries = _npz(path) if name.endswith(".npz") else _saved_by_torch(path)
        if key in entries:
            self.used.add("key")
        if has_recordings and key is None and not beside and len(entries) > 1:
            return [entry() for entry in entries.values()]  # Recordings of different lengths make no one array.
        return _chosen(entries, key, beside)

    def _delimited(self, path: Path, wanted: list[str], real: Schema | None) -> Any:
        from .columns import RealTable, date_order
        from .delimited import read_table

        options, known = self.options, None
        if real is not None:
            dates = self.conventions.get("dates") or next(filter(None, map(date_order, real.formats.values())), None)
            known = RealTable(
                real.columns or [], real.kinds or {}, real.spellings, {**self.conventions, "dates": dates}
            )
        table = read_table(path, options.encoding, options.decimal, options.dates, options.header, known)
        self.used |= {name for name, value in table.attrs.items() if value == getattr(options, name, None)}
        if real is None:
            self.conventions = {name: table.attrs.get(name) for name in ("delimiter", "decimal", "dates")}
        table.columns = names = _matched(list(table.columns), wanted)
        if len(wanted) > 1 and not set(names) & set(wanted) and names[0] != "0":
            found = ", ".join(map(repr, names[:3]))
            raise ValueError(
                f"its first row, {found}, …, has none of the wanted columns' names. Give it their header, or pass "
                "--header no if no file has one."
            )
        return table


def _schema_of_files(reader: Reader, is_table: bool) -> Schema:
    """Returns the schema that a generated file must fit."""
    if (windowing := reader.access.windowing) is not None:  # The reader's own is that of the windows.
        table = windowing.table_schema
        return dataclasses.replace(table, columns=[*(table.kinds or ()), *windowing.groups], shape=None)
    if is_table and len(shape := reader.schema.feature_shape) > 1:
        raise ValueError(f"this is a table, but real samples are arrays of shape {shape}. Give an array.")
    return reader.schema


def _matched(names: list[str], wanted: list[str]) -> list[str]:
    """Replaces each name that differs from a wanted one only in letter case, or by the "# " of numpy.savetxt."""

    def loose(name: str) -> str:
        return name.removeprefix("# ").casefold()

    exact, present = set(wanted), set(names)
    missing = {loose(name): name for name in wanted if name not in present}
    return [name if name in exact else missing.pop(loose(name), name) for name in names]


def _chosen(entries: Mapping[str, Callable[[], Any]], key: str | None, beside: list[str]) -> Any:
    samples = entries[_name_of_samples(list(entries), key, beside)]()
    if getattr(getattr(samples, "dtype", None), "names", None):
        import pandas

        return pandas.DataFrame(samples)
    if missing := [name for name in beside if name not in entries]:
        raise ValueError(f"it has no entry {missing[0]!r}. Save that beside the samples, in a .npz or in a dict.")
    return {SAMPLES: samples, **{name: entries[name]() for name in beside}} if beside else samples


def _name_of_samples(names: list[str], key: str | None, beside: list[str]) -> str:
    others = [name for name in names if name not in beside]
    if key is not None and key in names:
        return key
    if len(others) != 1 or (key is not None and others != [""]):
        listed = ", ".join(map(repr, names[:12]))
        raise ValueError(f"it has the entries {listed or 'none'}. Name the one with the samples with --key.")
    return others[0]


def _npy(file: Any) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(file, "r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"it is no whole array of numbers ({error}). Save one again with numpy.save.") from error


def _mapped_copy(packed: IO[bytes]) -> np.ndarray:
    """Unpacks an array into a temporary file, and maps it through the open file: Windows would not open it again."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(packed) == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(packed)
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    with tempfile.TemporaryFile() as unpacked:  # The map stays valid after the file is closed and deleted.
        shutil.copyfileobj(packed, unpacked)
        unpacked.flush()
        return np.memmap(unpacked, dtype, "r", 0, shape, "F" if fortran_order else "C")


def _npz(path: str) -> dict[str, Callable[[], Any]]:
    def entry(member: zipfile.ZipInfo) -> np.ndarray:
        try:
            with zipfile.ZipFile(path) as archive, archive.open(member) as packed:
                if member.file_size <= _IN_MEMORY:
                    return np.lib.format.read_array(packed, allow_pickle=False)
                return _mapped_copy(packed)
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
            raise ValueError(f"{member.filename} in it cannot be read ({error}). Save arrays of numbers.") from error

    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise ValueError("it is damaged, or numpy.savez did not write it. Save it again.") from error
    entries: dict[str, Callable[[], Any]] = {
        member.filename.removesuffix(".npy"): functools.partial(entry, member) for member in members
    }
    is_sparse = {"format", "shape", "data"} < set(entries) and {"indptr", "row", "coords", "offsets"} & set(entries)
    return {"": functools.partial(_sparse, path)} if is_sparse else entries


def _sparse(path: str) -> Any:
    import scipy.sparse

    return scipy.sparse.load_npz(path)


def _saved_by_torch(path: str) -> dict[str, Callable[[], Any]]:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except (pickle.UnpicklingError, struct.error, RuntimeError, EOFError, LookupError, ValueError) as error:
        raise ValueError(
            "it is damaged, or holds more than tensors, which is not loaded since that could run code. Save a tensor, "
            "or a dict of them."
        ) from error
    items = content if isinstance(content, list | tuple) else ()
    if len({(np.shape(item)[1:], getattr(item, "dtype", None)) for item in items}) > 1:
        # Items that differ in shape or dtype are parts, such as samples and labels. Otherwise they are batches.
        content = dict(enumerate(content))
    parts = content if isinstance(content, Mapping) else {"": content}
    return {str(name): functools.partial(parts.__getitem__, name) for name in parts}


def _parquet(path: str) -> Any:
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.read_table(path)
    except pyarrow.ArrowException as error:
        raise ValueError(f"it cannot be read as Parquet ({error}). Write it again.") from error
    return table.select([name for name in table.column_names if not name.startswith("__index_level_")])
