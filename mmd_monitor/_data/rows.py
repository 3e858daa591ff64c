"""Opens the real data: infers its schema, and reads it by row number, so that it need not all be in memory."""

import dataclasses
import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.checks import LIMITS, MIN_SAMPLES, OptionError, check_count, listed
from .._common.progress import progress_line
from .._common.tensors import all_finite, random_subset
from .batches import Unloaded, columns_named, has_length
from .cells import spellings_of
from .functions import Access, first_features
from .images import SURVEYED_ROWS, ImageForm, channels_first
from .labels import with_condition
from .loaders import Source, Spool, capped
from .reader import Batch, Reader
from .recordings import Recordings
from .schema import Block, Schema
from .sources import open_source
from .tables import Frame, with_column_kinds
from .windows import real_windows

# Bytes. A larger stream is buffered in a file, since it would take a noticeable part of the memory.
_SPOOL_IN_MEMORY = 2**27
# Limits on how much of a chunked table is held at once to infer its columns' kinds: up to about 200,000 rows.
_INFERRED_CELLS, _LEAST_COLUMNS, _INFERRED_CHUNKS = 2**22, 20, 256


class Rows(NamedTuple):
    numbers: Tensor  # Sorted. A weighted sampler may repeat one.
    first: Block  # A few rows, which show the width, the precision and the device.
    fetch: Callable[[Tensor, Reader], Iterator[Block]]  # The reader is for rows that have not been read yet.
    groups: Tensor | None = None  # The code of each row's group, on the CPU.
    recordings: Recordings | None = None  # What the rows were cut from, if they are windows.
    starts: Tensor | None = None  # Then, the position of each window's first step in the real data.

    def read(self, numbers: Tensor, reader: Reader) -> Iterator[Block]:
        """Yields the rows with these sorted numbers, as blocks whose `numbers` field is set."""
        for block in _numbered(self.fetch(numbers, reader) if len(numbers) else (), numbers):
            if block.groups is None and self.groups is not None:  # The library has found them itself.
                block.groups = self.groups[torch.searchsorted(self.numbers, block.positions)].to(block.values.device)
            yield block


def _numbered(blocks: Iterable[Block], numbers: Tensor | None) -> Iterator[Block]:
    """Gives the rows these numbers, or else 0, 1, 2, and so on."""
    done = 0
    for block in blocks:
        places = torch.arange(done, done + len(block), device="cpu")
        # A collate function may drop or add rows. The numbers are then only approximate, which does no harm.
        own = places if numbers is None else numbers[places.clamp_(max=len(numbers) - 1)]
        yield dataclasses.replace(block, numbers=own)
        done += len(block)


def rows_in_memory(block: Block, device: torch.device) -> Rows:
    def fetch(numbers: Tensor, reader: Reader) -> Iterator[Block]:
        return (block[part].to(device) for part in numbers.split(reader.block_rows(block.width)))

    return Rows(torch.arange(len(block), device="cpu"), block[:MIN_SAMPLES].to(device), fetch, block.groups)


@contextmanager
def open_rows(
    real: Any, reader: Reader, kind: str | None, max_stream: int, observe: Callable[[Block, Reader], None]
) -> Iterator[tuple[Reader, Rows]]:
    """Yields a reader with the real data's schema, and the rows. `observe` gets each block and that reader.

    Data that can only be iterated is read once, into a temporary file.
    """
    recordings = starts = None
    if reader.access.windowing is None:
        source = open_source(real, reader, "real")
    else:
        reader, source, recordings, starts = real_windows(real, reader, max_stream)
    if reader.access.encoder is not None:
        reader, source = _with_image_form(reader, source)
    batches, numbers, read, whole, _ = source
    with progress_line("reading the real data", 0 if numbers is None else len(numbers)) as progress:

        def observed(blocks: Iterable[Block], numbers: Tensor | None = None) -> Iterator[Block]:
            for block in _numbered(blocks, numbers):
                progress.update(len(block))
                observe(block, fitted)
                yield block

        if numbers is not None and read is not None:
            check_count("real", len(numbers))
            fitted, blocks = infer_schema(reader, read(numbers[:MIN_SAMPLES]), kind, whole)
            first = next(blocks)
            groups = None if first.groups is None else _groups(read(numbers))
            if groups is None or len(groups) == len(numbers):  # Else a collate function drops rows.

                def fetch(part: Tensor, reader: Reader) -> Iterator[Block]:
                    return observed(reader.blocks(read(part), "real"), part)

                yield fitted, Rows(numbers, first, fetch, groups, recordings, starts)
                return
        with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY) as file:
            fitted, blocks = infer_schema(reader, batches, kind)
            spool = Spool(observed(blocks) if has_length(real) else capped(observed(blocks), max_stream), file)
            check_count("real", len(spool))
            numbers = torch.arange(len(spool), device="cpu")
            first = next(spool.read(numbers[:MIN_SAMPLES]))
            yield fitted, Rows(numbers, first, lambda part, _: spool.read(part), spool.groups)


def infer_schema(
    reader: Reader, batches: Iterable[Batch], kind: str | None, whole: Batch | None = None
) -> tuple[Reader, Iterator[Block]]:
    """Returns a reader with the schema of these real batches, and all their blocks. No batch is read twice.

    Args:
        kind: What the user says the data is. A table of series, images or embeddings is read as an array.
        whole: All the real data, if it is in memory. The kinds of its columns then come from all its rows.
    """
    access, source = reader.access, iter(batches)
    ahead = _first_batches(source, access)
    parts = (part for batch in itertools.chain(ahead, source) for part in reader.split(batch))
    first = next(parts, None)
    if first is None:
        return reader, iter(())

    examples, samples = ahead if whole is None else [whole], first.samples
    assert not isinstance(samples, Unloaded)
    schema = _with_labels_and_condition(_with_input(reader, first), reader, examples[0])
    features, compared, count = samples, [batch.samples for batch in examples], len(samples)
    if (function := access.placed_features) is not None:
        schema, features = reader.limit.run(
            lambda n: first_features(function, samples[:n], schema, access.device), count
        )
        compared = [features]
    schema = _with_compared(schema, features, compared, kind)

    tried = samples[:MIN_SAMPLES].clone() if isinstance(samples, Tensor) and access.measuring else None
    fitted = dataclasses.replace(reader, schema=schema, examples=tried)
    if function is None or len(features) < count:
        blocks = fitted.read_in_parts(first, "real")
    else:  # The costly features of the first part are known already.
        blocks = [fitted.read(first, "real", features)]
    return fitted, itertools.chain(blocks, (block for part in parts for block in fitted.read_in_parts(part, "real")))


def _with_input(reader: Reader, first: Batch) -> Schema:
    """Returns the schema with the form that the samples have before `features`."""
    access, samples = reader.access, first.samples
    assert not isinstance(samples, Unloaded)
    if not isinstance(samples, Frame):
        dtype, shape = str(samples.dtype).removeprefix("torch."), list(samples.shape[1:])
        return dataclasses.replace(reader.schema, input_shape=shape, sample_dtype=dtype, pictures=first.pictures)
    _check_width(samples)
    schema = dataclasses.replace(reader.schema, columns=samples.names, library=samples.library)
    if first.frame is None:
        return schema
    # Generated samples have no groups, so a function must not see that column on the real side either.
    only_real = {*columns_named(access.groups)} - {*columns_named(access.labels), *columns_named(access.condition)}
    given = [name for name in first.frame.names if name not in only_real]
    return dataclasses.replace(schema, given_columns=given, categories=first.frame.categories())


def _with_labels_and_condition(schema: Schema, reader: Reader, example: Batch) -> Schema:
    if example.labels is not None:  # Labels that are all numbers have left no texts.
        texts = np.array(list(reader.label_texts.seen.values()) or ["0", "1"], dtype=object)
        schema = dataclasses.replace(schema, label_spellings=spellings_of(texts), label_columns=example.label_columns)
    return schema if example.condition is None else with_condition(schema, example.condition)


def _with_compared(schema: Schema, features: Tensor | Frame, chunks: list[Any], kind: str | None) -> Schema:
    """Returns the schema with the form of what is compared. `chunks` holds more of that, if it is a table."""
    if not isinstance(features, Frame):
        return dataclasses.replace(schema, shape=list(features.shape[1:]))
    if kind in (None, "vectors"):
        return with_column_kinds(schema, [chunk for chunk in chunks if isinstance(chunk, Frame)])
    if others := [repr(name) for name in features.names if features.kind(name) not in ("number", "integer")]:
        raise OptionError(
            f"for the kind {kind!r}, each row of a table is one array of numbers, but {listed(others)} not numeric.",
            "Drop such columns, name them as {labels}, {groups} or {condition}, or leave out {kind}.",
        )
    return dataclasses.replace(schema, shape=[len(features.names)])


def _first_batches(source: Iterator[Batch], access: Access) -> list[Batch]:
    """Returns the first non-empty batch or, for a chunked table, enough chunks to infer the kinds of its columns."""
    ahead, cells = list[Batch](), 0
    for batch in source:
        if not len(batch.samples):
            continue
        ahead.append(batch)
        if not isinstance(batch.samples, Frame) or access.features is not None:
            break
        cells += len(batch.samples) * max(len(batch.samples.names), _LEAST_COLUMNS)
        if cells > _INFERRED_CELLS or len(ahead) >= _INFERRED_CHUNKS:
            break
    return ahead


def _check_width(frame: Frame) -> None:
    if len(frame.names) > LIMITS["columns"]:
        raise ValueError(
            f"real has {len(frame.names):,} columns, but a table's limit is {LIMITS['columns']:,}. If its "
            "samples are the columns, transpose it. Else pass an array, which may have any width."
        )


def _with_image_form(reader: Reader, source: Source) -> tuple[Reader, Source]:
    """Learns the range and the size of the real images, from rows all over the data or from the start of a stream."""
    encoder, seen = reader.access.encoder, list[Batch]()
    assert encoder is not None
    if source.numbers is not None and source.read is not None:
        batches = source.read(source.numbers[random_subset(len(source.numbers), SURVEYED_ROWS)])
    else:
        batches = iter(source.batches)
        source = Source(itertools.chain(seen, batches))  # The batches that are read here come first.
    for batch in batches:
        parts = reader.split(batch)
        seen += parts if source.read else map(Batch.copied, parts)  # A stream may reuse the memory of its batches.
        if sum(len(part.samples) for part in seen) >= SURVEYED_ROWS:
            break
    check_count("real", sum(len(part.samples) for part in seen))
    images = [channels_first(part.samples, "real") for part in seen]
    form = ImageForm.of(images, encoder.value_range, encoder._input_size, any(part.resized for part in seen))
    form.check_given_range(images)
    return dataclasses.replace(reader, access=dataclasses.replace(reader.access, images=form)), source


def _groups(batches: Iterable[Batch]) -> Tensor:
    """Returns each row's group code. This is a separate pass without `features`, as the split needs them first."""
    return torch.cat([batch.groups for batch in batches if batch.groups is not None])


def check_block(block: Block, rows: Rows, reader: Reader) -> None:
    """Raises if `block` has NaN or infinity. The message counts such values in all `rows`, and locates the first."""
    if all_finite(block.values):
        return
    count, first = 0, ""
    for part in rows.read(rows.numbers, reader):
        bad = (~part.values.isfinite()).nonzero().tolist()
        if bad and not first:
            row, column = bad[0]
            first = f", the first in row {int(part.positions[row])}{_place(column, reader.schema.feature_shape)}"
        count += len(bad)
    raise OptionError(
        f"{'real' if reader.access.features is None else 'the result of features on real'} contains NaN or infinity: "
        f"{count:,} value{'' if count == 1 else 's'}{first}.",
        "Drop or repair those samples, or pass a table, in which a blank is a value like any other. For recordings "
        "with gaps, pass {window}.",
    )


def _place(column: int, shape: tuple[int, ...]) -> str:
    if not shape:
        return ""
    return f", {'column' if len(shape) == 1 else 'position'} {', '.join(map(str, np.unravel_index(column, shape)))}"
