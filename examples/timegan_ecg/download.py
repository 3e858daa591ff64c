"""Fetching the MIT-BIH records into a cache."""

from __future__ import annotations

import hashlib
import http.client
import os
import re
import urllib.request
from pathlib import Path

from tqdm import tqdm

from .config import Config
from .data import DataError

_CHECKSUMS = "SHA256SUMS.txt"
_RECORD_LINE = re.compile(rb"^([0-9a-f]{64}) +\*?(\d{3}\.(?:atr|dat|hea))\r?$", re.MULTILINE)


def download(url: str = Config.url) -> Path:
    """Fetches what the cache lacks, and returns its folder. A file gets its name only once its checksum is right."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mmd-monitor", "mitdb")
    index = folder / _CHECKSUMS
    try:
        # The list is stored last, so that a cache that has it is complete and needs no network.
        listing = index.read_bytes() if index.exists() else _fetch(url, _CHECKSUMS)
        wanted = {name.decode(): digest.decode() for digest, name in _RECORD_LINE.findall(listing)}
        if not wanted:
            raise OSError(f"{_CHECKSUMS} lists no records")
        missing = [
            name
            for name, digest in wanted.items()
            if not (folder / name).exists() or _digest((folder / name).read_bytes()) != digest
        ]
        for name in tqdm(missing, "downloading MIT-BIH", unit="file", disable=not missing):
            content = _fetch(url, name)
            if _digest(content) != wanted[name]:
                raise OSError(f"{name} arrived damaged")
            _store(folder / name, content)
        if not index.exists():
            _store(index, listing)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DataError(
            f"could not download MIT-BIH from {url} into {folder}: {error}. Run again to go on from there, "
            "or pass --data with a folder that holds the records."
        ) from error
    return folder


def _fetch(url: str, name: str) -> bytes:
    with urllib.request.urlopen(f"{url.rstrip('/')}/{name}", timeout=60) as response:
        return bytes(response.read())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _store(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
