"""Images as cameras and microscopes save them."""

import re

import numpy as np
import pytest
from PIL import ExifTags, Image

from ..output.pages import Page

# Brighter at the top and on the left, so that every turn and every mirror shows.
RAMP = np.linspace(1, 0.4, 8)[:, None] * np.linspace(1, 0.6, 10)
REAL, MADE = (np.random.default_rng(0).integers(128, 256, (2, 80, 8, 10)) * RAMP).astype("u1")
# For each EXIF orientation, how the stored pixels come from the upright ones.
STORED = {
    2: np.fliplr,
    3: lambda pixels: np.rot90(pixels, 2),
    5: np.transpose,
    6: np.rot90,
    8: lambda pixels: np.rot90(pixels, -1),
}


@pytest.fixture
def folder(tmp_path):
    def save(name, images, suffix="png", options=lambda i: {}):
        (tmp_path / name).mkdir()
        for i, pixels in enumerate(images):
            Image.fromarray(np.ascontiguousarray(pixels)).save(tmp_path / name / f"{i:02}.{suffix}", **options(i))
        return name

    return save


@pytest.mark.parametrize("size", [[], ["--size", "6"]])
@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_images_are_turned_upright(suffix, size, folder, compare):
    orientations = [list(STORED)[i % len(STORED)] for i in range(len(MADE))]

    def options(i):
        (exif := Image.Exif())[ExifTags.Base.Orientation] = orientations[i]
        return {"exif": exif, "lossless": True}

    turned = [STORED[orientation](pixels) for orientation, pixels in zip(orientations, MADE, strict=True)]
    paths = folder("real", REAL), folder("upright", MADE), folder("turned", turned, suffix, options)
    upright, found = compare(*paths, *size)
    assert found["axes"] == upright["axes"]


@pytest.mark.parametrize("size", [[], ["--size", "6"]])
def test_the_byte_order_of_a_16_bit_tiff_makes_no_difference(size, folder, compare, tmp_path):
    real, made = 200 * REAL.astype("u2"), 200 * MADE.astype("u2")
    paths = folder("real", real, "tif"), folder("little", made, "tif"), folder("big", made.astype(">u2"), "tif")
    assert (tmp_path / "big/00.tif").read_bytes().startswith(b"MM")
    little, big = compare(*paths, *size)
    assert (big["axes"], big["findings"], compare.told) == (little["axes"], [], "")


def test_the_page_names_the_files_of_copies_and_their_originals(folder, compare, tmp_path):
    compare(folder("real", REAL), folder("made", [*MADE[:40], *REAL[60:]]), "--html", "report.html", "--real-samples")
    names = re.findall(r"generated (\d+).png real (\d+).png", Page(tmp_path / "report.html")["Copies"].text)
    assert [int(original) - int(copy) for copy, original in names] == [20] * 8
