"""A folder of images, which are read as they are needed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps

from .._common.progress import progress_line
from .._data.batches import common_mode
from .._data.schema import Schema
from . import tell

_SUFFIXES = (".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm")
_MODES = {1: "L", 3: "RGB", 4: "RGBA"}


class _Header(NamedTuple):
    mode: str
    size: tuple[int, int]


class ImageFolder:
    """A data set of dicts, with each image under `key`, and the name of its folder under "folder".

    Args:
        beside: The names of the labels, groups or condition wanted for each sample. Only "folder" is available.
        size: The side length, in pixels, to scale and crop the images to.
        real: The schema of the real data. Generated images are converted to the mode of the real ones.
        for_encoder: Whether an encoder reads them, which takes any size and mode.
    """

    def __init__(
        self, root: Path, key: str, beside: list[str], size: int | None, real: Schema | None, for_encoder: bool
    ) -> None:
        self._root, self._key, self._size, self._paths = root, key, size, _images_under(root)
        self.samples = [(path, path.parent) for path in self._paths]  # As in torchvision, for `file_names`.
        self._check(beside)
        headers = self._headers()
        sizes = {header.size: path for header, path in headers.items()}
        if size is None and len(sizes) > 1 and not for_encoder:
            examples = " and ".join(f"{path.name} is {w}×{h}" for (w, h), path in list(sizes.items())[:2])
            raise ValueError(f"its images differ in size: {examples}. Pass --size to scale and crop them all.")
        self._mode = common_mode(list(headers))
        if real is not None and real.pictures and real.sample_dtype == "uint8" and real.input_shape and not for_encoder:
            is_deep = next(iter(headers)).mode[0] in "IF"
            self._mode = self._mode if is_deep else _MODES[real.input_shape[0]]

    def _check(self, beside: list[str]) -> None:
        root, size = self._root, self._size
        if not self._paths:
            raise ValueError(f"it holds no images. Give a folder with files that end in {', '.join(_SUFFIXES[:3])}, ….")
        if set(beside) - {"folder"}:
            raise ValueError("images have no columns. Pass 'folder' to take the name of each one's folder.")
        if size is not None and size < 1:
            raise ValueError(f"--size is {size}. Pass a number of pixels.")
        if beside and all(path.parent == root for path in self._paths):
            tell(f"{root}: its images are in no subfolders, so 'folder' is the same for all. Sort them into folders.")

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: int) -> dict[str, Any]:
        path = self._paths[index]
        with self._opened(path) as stored:
            image = _plain(_upright(stored), self._mode)
        if self._size is not None:
            image = _scaled(image, self._size)
        return {self._key: image, "folder": path.parent.relative_to(self._root).as_posix()}

    def _headers(self) -> dict[_Header, Path]:
        """Maps each combination of mode and size in the folder to one image that has it."""
        found: dict[_Header, Path] = {}
        with progress_line(f"looking through {self._root}", len(self)) as progress:
            for path in self._paths:
                with self._opened(path) as image:
                    size = _upright(image).size if self._size is None and _is_turned(image) else image.size
                    found.setdefault(_Header(image.mode, size), path)
                progress.update(1)
        return found

    @contextmanager
    def _opened(self, path: Path) -> Iterator[Image.Image]:
        try:
            # Given a name, Pillow maps a TIFF into memory, and then garbles it if it is turned.
            with path.open("rb") as file, Image.open(file) as image:
                yield image
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            cause = "its format is unknown" if isinstance(error, Image.UnidentifiedImageError) else error
            raise ValueError(
                f"{path.relative_to(self._root)} cannot be read as an image ({cause}). Mend or remove it."
            ) from error


def _is_turned(image: Image.Image) -> bool:
    # A PNG's own `getexif` would decode the whole image.
    return Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1) != 1


def _upright(image: Image.Image) -> Image.Image:
    """Returns the decoded image as a viewer shows it. Pillow applies a TIFF's orientation by itself."""
    return image.copy() if image.format == "TIFF" else ImageOps.exif_transpose(image)


def _plain(image: Image.Image, mode: str | None) -> Image.Image:
    """Converts to `mode`, and 16 bits to little-endian, since Pillow's scaling garbles the other byte order."""
    if image.mode.startswith("I;16"):
        return Image.fromarray(np.asarray(image).astype("<u2"))
    return image.convert(mode) if mode else image


def _scaled(image: Image.Image, size: int) -> Image.Image:
    try:
        return ImageOps.fit(image, (size, size), Image.Resampling.BICUBIC)
    except ValueError:
        if image.mode != "I;16":
            raise
    # Pillow 10 scales only 32 bits, and lets those overshoot at edges.
    return Image.fromarray(np.asarray(_scaled(image.convert("I"), size)).clip(0, 2**16 - 1))


def _images_under(root: Path) -> list[Path]:
    """Returns the sorted image paths. Skips hidden entries, where editors and archivers keep copies or non-images."""
    found, visited = [], set()
    for folder, inner, names in os.walk(root, followlinks=True):
        visited.add(os.path.realpath(folder))
        inner[:] = [
            name for name in inner if not _is_hidden(name) and os.path.realpath(Path(folder, name)) not in visited
        ]
        found += [Path(folder, name) for name in names if name.lower().endswith(_SUFFIXES) and not _is_hidden(name)]
    return sorted(found)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
