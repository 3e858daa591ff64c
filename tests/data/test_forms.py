"""Each form of data gives the report that the same samples give as one tensor."""

import dataclasses
import tracemalloc

import datasets
import h5py
import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import DataLoader, Subset

from mmd_monitor import MMDMonitor, Reference

from ..helpers import normal

X, Y = normal(400, 12, 3).cumsum(1), normal(200, 12, 3, seed=1).cumsum(1) * 1.3
PIXELS = (normal(500, 3, 1, 1) * 40 + normal(500, 3, 8, 8, seed=1) * 10 + 128).clamp(0, 255).byte()


def dataset(rows):
    return Subset(rows, range(len(rows)))


def pictures(pixels):
    return [Image.fromarray(image.permute(1, 2, 0).numpy()) for image in pixels]


FORMS = {
    "Hugging Face": (lambda x: datasets.Dataset.from_dict({"v": x.tolist(), "n": range(len(x))}), "v"),
    "Hugging Face tensors": (lambda x: datasets.Dataset.from_dict({"v": x.tolist()}).with_format("torch"), "v"),
    "Hugging Face stream": (lambda x: datasets.Dataset.from_dict({"v": x.tolist()}).to_iterable_dataset(), "v"),
    "rows of lists": (lambda x: dataset(x.tolist()), None),
    "a loader of lists": (lambda x: DataLoader(dataset(x.tolist()), batch_size=32), None),
    "packed": (lambda x: DataLoader(x, batch_size=32, collate_fn=pack_sequence), None),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("flat", [False, True])
def test_series(name, flat):
    (form, key), x, y = FORMS[name], *((X[..., 0], Y[..., 0]) if flat else (X, Y))
    assert Reference(form(x), key=key).compare(form(y)).upper == pytest.approx(Reference(x).compare(y).upper, rel=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        pictures,
        lambda pixels: dataset([(image, 0) for image in pictures(pixels)]),
        lambda pixels: datasets.Dataset.from_dict({"image": pictures(pixels)}),
    ],
)
def test_pictures(form):
    expected = Reference(PIXELS[:300]).compare(PIXELS[300:]).upper
    reference = Reference(form(PIXELS[:300]))
    for generated in (form(PIXELS[300:]), PIXELS[300:], PIXELS[300:].permute(0, 2, 3, 1).numpy()):
        assert reference.compare(generated).upper == pytest.approx(expected)


@dataclasses.dataclass
class Output:
    images: list


def test_a_sampler_may_return_a_list_or_an_object():
    def report(real, sampler, **options):
        return MMDMonitor(real, sampler, num_samples=200, **options).evaluate()

    assert report(X, lambda n: list(Y[:n].numpy())) == report(X, lambda n: Y[:n])
    made = report(PIXELS[:300], lambda n: Output(pictures(PIXELS[-n:])), key="images")
    assert made == report(PIXELS[:300], lambda n: PIXELS[-n:])


def test_bytes_go_into_a_module_as_floats():
    layer = nn.Sequential(nn.Flatten(), nn.Linear(192, 4))
    first, second = (Reference(real, features=layer).compare(PIXELS[:99]) for real in (PIXELS, PIXELS.float()))
    assert first == second


def test_hdf5_is_read_in_blocks(tmp_path):
    values = np.random.default_rng(0).integers(256, size=(12_000, 3072), dtype="u1")
    with h5py.File(tmp_path / "real.h5", "w") as file:
        stored = file.create_dataset("x", data=values)
        tracemalloc.start()
        reference = Reference(stored, features=lambda batch: batch[:, :8].float(), thorough=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert reference.compare(values[:99]).upper == pytest.approx(
        Reference(values[:, :8], thorough=False).compare(values[:99, :8]).upper
    )


@pytest.mark.parametrize(
    "form",
    [
        dataset,
        lambda rows: dataset([row.tolist() for row in rows]),
        lambda rows: DataLoader(rows, batch_size=32),
        lambda rows: pack_sequence(rows, enforce_sorted=False),
        lambda rows: datasets.Dataset.from_dict({"v": [row.tolist() for row in rows]}),
    ],
)
def test_ragged_sequences_get_the_remedy(form):
    with pytest.raises((ValueError, TypeError), match=r"[Pp]ad"):
        Reference(form([row[: 5 + i % 7] for i, row in enumerate(X)]))


def test_nan_is_counted_and_placed():
    real = normal(5000, 3)
    real[[1234, 2000, 4000], [2, 0, 0]] = torch.nan
    with pytest.raises(ValueError, match="3 values, the first in row 1234, column 2"):
        Reference(real)


@pytest.mark.parametrize("dtype", ["uint16", "uint32", ">u2"])
def test_unsigned_integers_are_read_like_signed_ones(dtype):
    real = np.random.default_rng(0).integers(0, 60_000, (300, 4, 4))
    expected = Reference(real, thorough=True).compare(real[:100] // 2)
    found = Reference(real.astype(dtype), thorough=True).compare((real[:100] // 2).astype(dtype))
    assert found.upper == pytest.approx(expected.upper, rel=1e-4)
    labelled = real.astype(dtype), (real[:, 0, 0] % 2).astype(dtype), (np.arange(300) // 2).astype(dtype)
    monitor = MMDMonitor(labelled, labels=1, groups=2, condition=1, extra_axes={"first": lambda x: x[:, 0, 0]})
    assert monitor.evaluate(labelled).upper < 0.1
    assert monitor.plot_diagnostics().axes
