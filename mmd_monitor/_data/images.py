"""Brings images of any layout, size and range to the one form that an `Encoder` takes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._common.checks import WarnOnce, warn
from .._common.stored import Stored
from .._common.tensors import as_tensor
from ..warnings import ImageWarning, RangeWarning
from .batches import as_pixels, has_length, is_picture

Range = tuple[float, float]  # The values of black and of white.
Size = tuple[int, int]  # Height and width.

ENCODED_ROWS = 64  # Images in one forward pass. They fit beside a training run, and progress is shown after each.
SURVEYED_ROWS = 256  # This many real images show their range and their size.
_CROP = 64  # The texture axes see a square of this side from the middle of each image. It takes 12 kB.
THUMBNAIL = 112  # The longer side of an image on a page, in pixels. It takes up to 38 kB.
_EIGHT_BITS: Range = (0, 255)
# The usual ranges, each with a value that real images in that range go beyond. Images that stay short of it could be
# in another range, such as the 0 to 16 of some scanned digits, or could have been normalised.
_USUAL_RANGES: dict[Range, float] = {(0, 1): 0.3, (-1, 1): -0.5, _EIGHT_BITS: 64}
_OVERSHOOT = 0.1  # Resizing and added noise carry values beyond their range by up to this share of its width.
_FEW_OUTSIDE = 0.02  # Up to this share of the values may lie further out, as in a diffusion model's raw output.
_CHANNELS = (1, 3, 4)  # Grey, RGB and RGBA.
_LEAST_SIDE = 5  # A shorter dimension may hold the channels.


@dataclass(frozen=True)
class ImageForm(Stored):
    """The range and the shape of the real images. Both sides are read by it. Its methods take channels first."""

    value_range: Range  # It does not apply to 8-bit images, which always go from 0 to 255.
    size: Size  # Every image is brought to this size first. If the real sizes vary, it is the encoder's.
    sizes_vary: bool
    channels: int

    @classmethod
    def of(
        cls, batches: Sequence[Tensor], value_range: Range | None, encoder_size: Size, were_resized: bool
    ) -> ImageForm:
        """Returns the form of some real images.

        Args:
            value_range: The user's, if there is one.
            were_resized: Whether some of them came in many sizes, and have been given `encoder_size`.
        """
        lows, highs = zip(*map(_extremes, batches), strict=True)
        if all(batch.dtype == torch.uint8 for batch in batches):
            if max(highs) == 1:
                raise ValueError("8-bit images go from 0 to 255, but these hold only 0 and 1. Convert them to floats.")
            value_range = value_range or _EIGHT_BITS
        sizes = {(batch.shape[2], batch.shape[3]) for batch in batches}
        sizes_vary = were_resized or len(sizes) > 1
        size = encoder_size if sizes_vary else sizes.pop()
        channels = max(batch.shape[1] for batch in batches)
        return cls(value_range or _inferred_range(min(lows), max(highs)), size, sizes_vary, channels)

    def unit_rgb(self, images: Tensor) -> Tensor:
        """Returns the images as RGB between 0 and 1, in the real size.

        Values outside the range are clipped, as they would be in a saved image. NaN and infinity give NaN.
        """
        black, white = _EIGHT_BITS if images.dtype == torch.uint8 else self.value_range
        values = (_colours(images).float() - black) / (white - black)
        return resized(values.clamp(0, 1).masked_fill(values.isinf(), torch.nan), self.size).clamp(0, 1)

    def pixels(self, images: Tensor) -> Tensor:
        """Returns the middle of each image as 8-bit RGB. It is cropped, since scaling would erase fine detail."""
        top, left = (max(side - _CROP, 0) // 2 for side in self.size)
        middle = self.unit_rgb(images)[..., top : top + _CROP, left : left + _CROP]
        return (255 * middle).nan_to_num(0).round().to(torch.uint8)

    def thumbnails(self, images: Tensor) -> Tensor:
        """Returns the whole images as 8-bit RGB, scaled down to a size that is enough to look at."""
        scale = min(THUMBNAIL / max(self.size), 1)
        height, width = (max(round(side * scale), _LEAST_SIDE) for side in self.size)
        small = replace(self, size=(height, width)).unit_rgb(images)
        return (255 * small).nan_to_num(0).round().to(torch.uint8)

    def check_real(self, images: Tensor) -> None:
        if self._is_outside(images):
            raise ValueError(
                f"some real images {self._against_range(images)}. Give all images one range. An Encoder takes any "
                "as value_range=."
            )

    def check_size(self, images: Tensor, warnings: WarnOnce) -> None:
        """Warns if generated images differ from the real ones in size."""
        height, width = images.shape[2:]
        if not self.sizes_vary and (height, width) != self.size:
            warnings.warn(
                f"the real images have the size {self.size[0]}×{self.size[1]}, but some generated ones have "
                f"{height}×{width}. They are resized to the real size, which may itself count as a difference. Give "
                "both sides one size.",
                ImageWarning,
                "size",
            )

    def check_channels(self, images: Tensor, warnings: WarnOnce) -> None:
        if (channels := images.shape[1]) != self.channels:
            warnings.warn(
                f"the number of channels is {self.channels} in the real images, but {channels} in generated ones. Both "
                "are converted to RGB for the encoder. Give the real and the generated images the same channels.",
                ImageWarning,
                "channels",
            )

    def check_range(self, images: Tensor, warnings: WarnOnce) -> None:
        """Warns if generated images seem to be in another range."""
        if self._is_outside(images) or self._is_narrower(images):
            remedy = "Scale them to that range"
            if self.value_range == _EIGHT_BITS:
                remedy += ", or pass their range as Encoder(name, value_range=...) if the real images have 8 bits"
            low, high = _extremes(images)
            cause = (low < -_OVERSHOOT, high > 2)  # This tells the usual ranges apart.
            warnings.warn(f"the generated images {self._against_range(images)}. {remedy}.", RangeWarning, cause)

    def check_given_range(self, batches: Sequence[Tensor]) -> None:
        """Warns if the user's `value_range` seems too wide for these real images."""
        if all(map(self._is_narrower, batches)):
            warn(f"the real images {self._against_range(batches[0])}. Check its value_range.", RangeWarning)

    def _is_outside(self, images: Tensor) -> bool:
        """Whether many values lie far outside the range."""
        if images.dtype == torch.uint8:
            return False
        (black, white), values = self.value_range, images[:, :3].float()
        margin = _OVERSHOOT * (white - black)
        return float(((values < black - margin) | (values > white + margin)).float().mean()) > _FEW_OUTSIDE

    def _is_narrower(self, images: Tensor) -> bool:
        """Whether the images seem to be meant for one of the usual ranges that is narrower than this one."""
        (black, white), (low, high) = self.value_range, _extremes(images)
        if images.dtype == torch.uint8 or low == high or high > 1 + _OVERSHOOT:
            return False
        # An untrained generator in −1 to 1 may be grey all over, but it is not near white as well.
        return white > 16 or (black <= -1 and low >= -_OVERSHOOT and high > 0.7)

    def _against_range(self, images: Tensor) -> str:
        (black, white), (low, high) = self.value_range, _extremes(images)
        return (
            f"have values from {low:.3g} to {high:.3g}, but the encoder reads {black:g} as black and {white:g} as white"
        )


def _extremes(images: Tensor) -> Range:
    """The lowest and the highest value of the colours. NaN and infinity count as zero."""
    values = images[:, :3]
    values = values if values.dtype == torch.uint8 else values.float().nan_to_num(0, 0, 0)
    return float(values.min()), float(values.max())


def _inferred_range(low: float, high: float) -> Range:
    for (black, white), reached in _USUAL_RANGES.items():
        margin = _OVERSHOOT * (white - black)
        if black - margin <= low and high <= white + margin and (low < reached if reached < 0 else high > reached):
            return black, white
    raise ValueError(
        f"the images have values from {low:.3g} to {high:.3g}, which is not clearly 0 to 255, 0 to 1, or −1 to 1. "
        "Scale them to one of those ranges, or give an Encoder their value_range=. If each channel is normalised, "
        "undo that first."
    )


def channels_first(images: Any, side: str) -> Tensor:
    """Returns a view of a batch of images with the shape (n, channels, height, width)."""
    if not isinstance(images, Tensor):
        raise TypeError(f"an encoder takes images, but {side} is a table. Pass images, or leave features out.")
    moved = images[:, None] if images.ndim == 3 else images
    if moved.ndim == 4 and moved.shape[1] not in _CHANNELS:
        moved = moved.movedim(3, 1)
    if moved.ndim != 4 or moved.shape[1] not in _CHANNELS or min(moved.shape[2:]) < _LEAST_SIDE:
        raise ValueError(
            f"an encoder takes images, but {side} has samples of shape {tuple(images.shape[1:])}. Pass batches of "
            "shape (n, channels, height, width), (n, height, width, channels) or (n, height, width), with 1, 3 or 4 "
            "channels, or lists of PIL images."
        )
    return moved


def are_single_images(items: Any) -> bool:
    """Whether `items` is a list of arrays of which each is one image, with a dimension for its channels."""
    if not isinstance(items, list) or not items:
        return False
    return all(getattr(item, "ndim", 0) == 3 and min(item.shape[0], item.shape[2]) in _CHANNELS for item in items)


def are_image_rows(items: Any) -> bool:
    """Whether `items` is a list of tuples that each start with one image, as a dataset's rows do."""
    if not isinstance(items, list) or not items or not isinstance(items[0], tuple | list) or len(items[0]) < 2:
        return False
    image, other = items[0][:2]
    return (is_picture(image) and not is_picture(other)) or (are_single_images([image]) and np.ndim(other) == 0)


def refuse_file_names(items: Sequence[Any], side: str) -> None:
    if items and isinstance(items[0], str | os.PathLike):
        raise TypeError(f"an encoder takes images, but {side} holds file names. Open each with PIL.Image.open.")


def in_many_shapes(items: Any, side: str) -> list[Tensor] | None:
    """If `items` is a list of images that differ in shape, returns each as a batch of one with its channels first."""
    if not isinstance(items, list | tuple) or not all(is_picture(x) or getattr(x, "ndim", 0) > 1 for x in items):
        return None
    if len({item.size if is_picture(item) else tuple(item.shape) for item in items}) < 2:
        return None
    arrays = as_pixels(items) if is_picture(items[0]) else [as_tensor(side, item) for item in items]
    return [channels_first(array[None], side) for array in arrays]


def in_one_size(images: Sequence[Tensor], size: Size) -> Tensor:
    """Resizes and joins the result of `in_many_shapes`. The range stays the same, and 8-bit images stay so."""
    channels, parts = max(image.shape[1] for image in images), []
    for image in images:
        values = image.float()
        part = resized(values, size).clamp(*values.aminmax())
        if part.shape[1] != channels:  # The alpha channel is never read, so any values can fill it.
            part = part[:, [0, 0, 0, 0] if part.shape[1] == 1 else [0, 1, 2, 2]][:, :channels]
        parts.append(part.round().to(torch.uint8) if image.dtype == torch.uint8 else part)
    return torch.cat(parts)


def _colours(images: Tensor) -> Tensor:
    """Repeats a grey channel and drops an alpha channel, as PIL's conversion to RGB does."""
    return images[:, :3].expand(-1, 3, -1, -1)


def resized(images: Tensor, size: Size) -> Tensor:
    """Resizes with the antialiased bicubic filter that PIL has too."""
    if images.shape[2:] == size:
        return images
    local = images.cpu() if images.device.type == "mps" else images  # Older torch lacks this filter on MPS.
    return interpolate(local, size, mode="bicubic", antialias=True).to(images.device)


def file_names(data: Any) -> list[str]:
    """Returns the file name of each sample, relative to the folder that holds them all. It is empty if there are none.

    PIL images that were opened from files have names, and so do datasets like torchvision's `ImageFolder`.
    """
    paths = _paths_in(data)
    if not paths or len(paths) != len(data) or not all(path and isinstance(path, str | os.PathLike) for path in paths):
        return []
    names = [os.fspath(path).replace(os.sep, "/") for path in paths]
    folder, last = min(names).rpartition("/")[0], max(names)  # What these two share, all share.
    while folder and not last.startswith(f"{folder}/"):
        folder = folder.rpartition("/")[0]
    return [name.removeprefix(f"{folder}/") for name in names]


def _paths_in(data: Any) -> list[Any]:
    if isinstance(data, list | tuple):
        return [getattr(image, "filename", None) for image in data] if data and is_picture(data[0]) else []
    pairs = getattr(data, "__dict__", {}).get("samples")
    if not (isinstance(pairs, list) and has_length(data)):
        return []
    return [pair[0] for pair in pairs if isinstance(pair, tuple) and pair]
