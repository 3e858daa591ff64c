"""Every form of the same images gives the same report, and a wrong form gets a warning or an error."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_sample_image
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import Encoder, Reference
from mmd_monitor.warnings import ImageWarning, RangeWarning

from ..helpers import causes
from ..output.pages import Page
from .models import in_8_bits, scenes

REAL, FRESH = in_8_bits(scenes(300)), in_8_bits(scenes(100, seed=1))


def pictures(images):
    return [Image.fromarray(image.movedim(0, 2).squeeze(2).numpy()) for image in images]


def with_alpha(images):
    return torch.cat([images, torch.zeros_like(images[:, :1])], 1)


FORMS = {
    "0 to 1": lambda x: x / 255,
    "-1 to 1": lambda x: x / 127.5 - 1,
    "floats to 255": lambda x: x.double(),
    "integers": lambda x: x.long(),
    "channels last": lambda x: (x / 255).movedim(1, 3).numpy(),
    "RGBA": lambda x: with_alpha(x / 127.5 - 1),
    "PIL": pictures,
    "PIL with alpha": lambda x: pictures(with_alpha(x)),
    "a list of arrays": lambda x: list(x.movedim(1, 3).numpy()),
    "a loader": lambda x: DataLoader(TensorDataset(x / 255, torch.zeros(len(x))), batch_size=7),
    "a list of rows": lambda x: [(image, 0) for image in x / 255],
    "a list of PIL rows": lambda x: [(image, "cat") for image in pictures(x)],
    "a stream": lambda x: iter((x / 127.5 - 1).split(30)),
}


@pytest.fixture(scope="module")
def reference(model):
    return Reference(REAL, features=model)


def same(first, second):
    values = [[estimate.mmd2 for estimate in report.axes.values()] for report in (first, second)]
    return values[0] == pytest.approx(values[1], abs=2e-4)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_report(form, model, reference):
    assert same(Reference(FORMS[form](REAL), features=model).compare(FORMS[form](FRESH)), reference.compare(FRESH))


def test_the_sides_may_differ_in_layout_and_8_bits_need_no_range(model, reference):
    expected = reference.compare(FRESH)
    floats = Reference(REAL / 127.5 - 1, features=model)
    assert same(floats.compare(pictures(FRESH)), expected)
    assert same(floats.compare((FRESH / 127.5 - 1).movedim(1, 3)), expected)
    told = Reference(pictures(REAL), features=Encoder(model, value_range=(0, 1)))
    assert same(told.compare(FRESH / 255), expected)
    drawn = [image.get_array() for ax in told.plot(FRESH / 255).axes for image in ax.images]
    assert len(drawn) == 16
    assert all(0.2 < image.mean() < 0.8 for image in drawn)


def test_grey_images_are_repeated_in_three_channels(model):
    expected = Reference(REAL[:, [0, 0, 0]], features=model).compare(FRESH[:, [0, 0, 0]])
    for grey in (
        lambda x: x[:, 0],
        lambda x: x[:, :1] / 255,
        lambda x: x[:, 0, ..., None],
        lambda x: pictures(x[:, :1]),
    ):
        assert same(Reference(grey(REAL), features=model).compare(grey(FRESH)), expected)


def test_the_range_is_inferred_from_rows_all_over_the_data_and_only_once(model):
    real = 2 * scenes(1000) - 1
    real[:300] = real[:300].abs()  # These alone would seem to be in 0 to 1.
    bright, told = 0.3 + 0.3 * scenes(100, seed=1), Encoder(model, value_range=(-1, 1))
    assert same(Reference(real, features=model).compare(bright), Reference(real, features=told).compare(bright))
    with pytest.raises(ValueError, match=r"some real images have values from -0\.\d+ .* value_range="):
        Reference(iter(real.split(50)), features=model)


@pytest.mark.parametrize("real", [(REAL / 255 - 0.45) / 0.1, REAL / 16, 257 * REAL.int(), REAL / 2550])
def test_another_range_is_asked_for(real, model, reference):
    with pytest.raises(ValueError, match=r"not clearly 0 to 255.*value_range="):
        Reference(real, features=model)
    slope = float(real.max() - real.min()) / float(REAL.max() - REAL.min())
    black = float(real.min()) - slope * float(REAL.min())
    told = Reference(real, features=Encoder(model, value_range=(black, black + 255 * slope)))
    assert same(told.compare(black + slope * FRESH), reference.compare(FRESH))


def test_a_wrong_value_range_is_noticed(model):
    with pytest.raises(ValueError, match="reads 0 as black and 1 as white"):
        Reference(REAL / 127.5 - 1, features=Encoder(model, value_range=(0, 1)))
    with pytest.warns(RangeWarning, match="the real images"):
        Reference(REAL / 255, features=Encoder(model, value_range=(0, 255)))
    with pytest.raises(ValueError, match="only 0 and 1"):
        Reference((REAL > 128).byte(), features=model)


RANGES = ["0 to 1", "-1 to 1", "floats to 255"]


@pytest.mark.parametrize("real", RANGES)
def test_generated_images_in_another_range_get_a_warning(real, model):
    reference = Reference(FORMS[real](REAL), features=model)
    for other in set(RANGES) - {real}:
        reference.compare(FORMS[real](FRESH)), reference.compare(FORMS[real](FRESH))
        with pytest.warns(RangeWarning, match="the generated images have values from"):
            reference.compare(FORMS[other](FRESH))


def test_an_overshoot_and_an_untrained_generator_get_no_warning(model):
    for generated in (1.1 * (FRESH / 127.5 - 1), 0.1 + 0.01 * torch.randn(100, 3, 16, 16)):
        assert Reference(REAL / 127.5 - 1, features=model).compare(generated).p_value < 0.01


@pytest.mark.parametrize(
    ("generated", "message"),
    [
        (in_8_bits(scenes(50, 1, side=24)), "size 16×16, but some generated ones have 24×24"),
        (pictures([*FRESH[:20], *in_8_bits(scenes(5, 1, side=9))]), "generated ones have 9×9"),
        (FRESH[:, :1], "is 3 in the real images, but 1"),
        (pictures(with_alpha(FRESH)), "is 3 in the real images, but 4"),
    ],
)
def test_another_size_or_number_of_channels_gets_a_warning(generated, message, model):
    with pytest.warns(ImageWarning, match=message):
        report = Reference(REAL, features=model).compare(generated)
    assert report.axes["pc1"].m == len(generated)


@pytest.mark.parametrize("form", [pictures, list])
def test_real_images_may_have_many_sizes(form, model):
    def mixed(n, seed):
        images = [in_8_bits(scenes(1, seed + i, side=20 + i % 7))[0, :, i % 3 :] for i in range(n)]
        return form([images[0][:1], *images[1:]])

    reference = Reference(mixed(300, 0), features=model)
    assert reference.compare(mixed(150, 1000)).verdict == "indistinguishable"
    assert reference.compare(in_8_bits(scenes(150, 5, side=32, classes=[0, 1]))).verdict == "different"
    encoder, some = Encoder(model), mixed(3, 0)
    one_by_one = torch.cat([encoder([image]) for image in some])
    assert (encoder(some) - one_by_one).norm() < 0.02 * one_by_one.norm()


@pytest.mark.parametrize(
    ("real", "message"),
    [
        (REAL.flatten(1), r"has samples of shape \(768,\)"),
        (REAL[:, :2], r"has samples of shape \(2, 16, 16\)"),
        (pd.DataFrame(np.ones((50, 3))), "is a table"),
        (["a.png", "b.png"], "holds file names"),
        ("photos", "Open the images"),
        (REAL[:0], "has 0 samples"),
    ],
)
def test_what_is_no_batch_of_images_is_refused(real, message, model):
    with pytest.raises((TypeError, ValueError), match=message):
        Reference(real, features=model)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_value_that_is_not_finite_is_not_clipped_away(value, model):
    broken = REAL / 255
    broken[7, 1, 2, 3] = value
    with pytest.raises(ValueError, match="NaN or infinity"):
        Reference(broken, features=model)
    with pytest.raises(ValueError, match="NaN or infinity"):
        Reference(REAL / 255, features=model).compare(broken)


def test_a_checkerboard_that_the_features_cannot_show_is_found_in_the_pixels(model):
    reference, fresh = Reference(scenes(600, side=80), features=model), scenes(300, 1, side=80)
    board = (torch.arange(80)[:, None] + torch.arange(80)) % 2 - 0.5
    assert reference.compare(fresh).verdict == "indistinguishable"
    report = reference.compare(fresh + 0.04 * board)
    assert causes(report) == [("tone",)]
    assert report.aspects["coverage"].lower() < 0


def test_one_report_has_a_checkerboard_and_a_lost_class(model):
    reference = Reference(scenes(1000, side=48), features=model)
    board = 0.04 * ((torch.arange(48)[:, None] + torch.arange(48)) % 2 - 0.5)
    fewer = scenes(600, 1, side=48, classes=range(4))
    assert causes(reference.compare(fewer)) == [("missing",)]
    assert sorted(causes(reference.compare(fewer + board))) == [("missing",), ("tone",)]


def test_the_loss_of_smooth_photographs_is_one_missing_part_and_no_tone(model):
    """The remaining ones have more power at all frequencies, with ripples that a tone would also make."""
    photos = [torch.tensor(load_sample_image(name)) for name in ("china.jpg", "flower.jpg")]

    def crops(count, among):
        picks = zip(*(torch.randint(most, (count,)) for most in (among, 331, 544)), strict=True)
        return torch.stack([photos[which][y : y + 96, x : x + 96] for which, y, x in picks])

    for _ in range(2):
        reference = Reference(crops(600, among=2), features=model)
        for _ in range(2):
            found = causes(reference.compare(crops(300, among=1)))
            assert found[0] == ("missing",)
            assert found.count(("missing",)) == 1
            assert "tone" not in [cause[0] for cause in found]


def test_a_page_shows_whole_photographs_and_the_originals_of_copies(reference, tmp_path):
    reference.save_report(iter([FRESH[:60], REAL[200:240]]), tmp_path / "report.html", real_samples=True)
    page = Page(tmp_path / "report.html")
    copies, originals = page["Copies"].numbers("generated row"), page["Copies"].numbers("real row")
    assert [original - copy for copy, original in zip(copies, originals, strict=True)] == [140] * 8
    assert np.abs(page["Copies"].images[1] - REAL[originals[0]].movedim(0, 2).numpy().astype(float)).mean() < 5
    assert "The encoder is" in page["About"].text
    assert str(tmp_path.parent) not in page.text
