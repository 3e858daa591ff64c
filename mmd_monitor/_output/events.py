"""Looking up what a TensorBoard run already holds."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event

_LONGEST_RECORD = 2**16  # Longer ones are images and graphs.


def find(folder: str, tag: str) -> Iterator[tuple[int, Any]]:
    """Yields (step, summary value) for `tag`, oldest file first. A remote folder yields nothing."""
    needle = tag.encode()
    for path in sorted(Path(folder).glob("*tfevents*"), key=os.path.getmtime):
        for record in _records(path):
            if needle in record:
                event = Event.FromString(record)
                yield from ((event.step, value) for value in event.summary.value if value.tag == tag)


def _records(path: Path) -> Iterator[bytes]:
    # TensorBoard's own reader checksums every byte in Python, which takes minutes on a run with
    # images. A record is an 8-byte length, a 4-byte checksum, the data and another checksum.
    with path.open("rb") as file:
        while len(header := file.read(12)) == 12:
            (length,) = struct.unpack_from("<Q", header)
            if length > _LONGEST_RECORD:
                file.seek(length + 4, os.SEEK_CUR)
            elif len(record := file.read(length + 4)) == length + 4:  # A kill can cut the last one short.
                yield record[:length]
