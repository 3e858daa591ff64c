"""Data as files and other libraries leave it gives the verdict of the same data made clean."""

import io
import re

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from PIL import Image
from torch.nn.functional import normalize
from torch.utils.data import TensorDataset

from mmd_monitor import Reference, ThresholdRule
from mmd_monitor import warnings as kinds

from ..helpers import causes, normal


def clean(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "day": pd.Timestamp("2012") + pd.to_timedelta(rng.integers(3650, size=n), "D"),
            "total": np.where(rng.random(n) < 0.05, np.nan, rng.lognormal(7, 1, n).round(2)),
            "town": np.where(rng.random(n) < 0.3, None, rng.choice(["Oslo", "Rome", "Lima"], n)),
            "zip": rng.choice(["01234", "90210", "00501"], n),
        }
    )


def bounds(real, generated, **options):
    return {name: estimate.upper() for name, estimate in Reference(real, **options).compare(generated).axes.items()}


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(bounds(clean(1500), clean(500, 1)), rel=1e-4, abs=1e-7)


@pytest.mark.parametrize(
    ("dates", "numbers", "blank"),
    [
        ("%Y-%m-%d", "{}", " "),
        ("%d/%m/%Y", "{:,.2f}", "?"),
        ("%m/%d/%y", "${}", "N/A"),
        ("%d.%m.%Y %H:%M", " {} ", ""),
        ("%B %d, %Y", "{}", "not asked"),
    ],
)
def test_texts_are_read_as_dates_and_numbers(dates, numbers, blank, expected, tmp_path):
    def as_text(table):
        totals = [blank if np.isnan(total) else numbers.format(total) for total in table.total]
        return table.assign(day=table.day.dt.strftime(dates), total=totals)

    assert bounds(as_text(clean(1500)), as_text(clean(500, 1))) == expected
    Reference(as_text(clean(1500))).save(tmp_path / "real.pt")
    loaded = Reference.load(tmp_path / "real.pt")
    assert loaded.compare(as_text(clean(500, 1))) == loaded.compare(clean(500, 1))


def test_ambiguous_dates_are_told():
    table = clean(1500)
    with pytest.warns(kinds.AmbiguousDateWarning, match="'day', which is read as %m/%d/%Y"):
        Reference(table.assign(day=table.day.dt.strftime("%m/01/%Y")))


def hugging_face(table):
    return datasets.Dataset.from_pandas(table)


FORMS = {
    "arrow dictionary": lambda t: (a := pa.table(t)).set_column(2, "town", a["town"].dictionary_encode()),
    "record batch": pa.RecordBatch.from_pandas,
    "string views": lambda t: pl.from_pandas(t).to_arrow(compat_level=pl.CompatLevel.newest()),
    "reader": lambda t: pa.table(t).to_reader(200),
    "csv chunks": lambda t: pd.read_csv(io.StringIO(t.to_csv(index=False)), chunksize=100, dtype={"zip": str}),
    "hugging face": hugging_face,
    "hugging face as pandas": lambda t: hugging_face(t).with_format("pandas"),
    "hugging face stream": lambda t: hugging_face(t).to_iterable_dataset(),
    "hugging face batches": lambda t: hugging_face(t).to_iterable_dataset().batch(100),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_table_reads_as_the_plain_one(form, expected):
    pytest.importorskip("pyarrow", "18" if form == "string views" else None)
    assert bounds(FORMS[form](clean(1500)), FORMS[form](clean(500, 1))) == expected


def test_a_column_that_is_empty_in_the_first_chunks():
    table = clean(1500).drop(columns="zip")
    table.loc[:399, ["town", "day"]] = None
    chunks = pd.read_csv(io.StringIO(table.to_csv(index=False)), chunksize=100)
    assert bounds(chunks, clean(500, 1)) == pytest.approx(bounds(table, clean(500, 1)), rel=1e-4)


@pytest.mark.parametrize("rows", [20_000, 60_000])
def test_thousands_of_categories_are_compared(rows):
    def table(n, shops):
        return pd.DataFrame({"shop": np.char.mod("s%d", rng.integers(shops, size=n)), "spent": rng.normal(size=n)})

    rng = np.random.default_rng(0)
    reference, rule = Reference(table(rows, 10_000)), ThresholdRule(0.01)
    assert rule([reference.compare(table(4096, 10_000))])
    assert ("missing", "shop") in causes(reference.compare(table(4096, 2000)))


def test_a_long_table_is_pointed_to_window():
    row = np.arange(4000)
    table = pd.DataFrame({"shop": row // 40, "week": row % 40, "sales": normal(4000)})
    assert re.search("over 'week' for each 'shop'.*window=", Reference(table).compare(table[:50]).notes[0])


def test_masked_rows_are_left_out_and_a_fixed_mask_is_no_gap():
    values = normal(3000, 3).numpy().copy()
    gaps = np.where((np.arange(3000) % 9 == 0)[:, None] & [True, False, False], -9999, values)
    with pytest.warns(kinds.MaskWarning, match="11% of the samples in real"):
        found = bounds(np.ma.masked_equal(gaps, -9999), normal(500, 3, seed=1))
    assert found == pytest.approx(bounds(values[np.arange(3000) % 9 > 0], normal(500, 3, seed=1)))
    land = np.ma.masked_equal(np.where([True, True, False], values, -9999), -9999)
    assert Reference(land).compare(normal(2000, 3, seed=1) * torch.tensor([1, 1, 0])).upper < 0.01


def test_bytes_are_the_labels_that_they_spell():
    names, classes = np.array(["cat", "owl"]), torch.arange(2000) % 2
    rows, generated = (normal(2000, 3, seed=seed) + classes[:, None] for seed in (0, 1))
    asked = (generated, names[classes])
    assert bounds((rows, names[classes].astype("S")), asked, labels=1) == bounds(
        (rows, names[classes]), asked, labels=1
    )


def test_images_keep_their_depth_and_get_one_mode():
    deep = np.random.default_rng(0).integers(40_000, size=(200, 4, 4))
    scans = [Image.frombytes("I;16B", (4, 4), each.astype(">u2").tobytes()) for each in deep]
    assert bounds(scans, deep[:, None] // 2) == pytest.approx(bounds(deep[:, None], deep[:, None] // 2))
    colour = [Image.fromarray(each) for each in np.random.default_rng(0).integers(256, size=(900, 4, 4, 3), dtype="u1")]
    mixed = [image.convert("L") for image in colour[:300]] + colour[300:]
    plain = [image.convert("RGB") for image in mixed]
    assert bounds(mixed, mixed[:200]) == bounds(plain, plain[:200])
    with pytest.raises(ValueError, match="modes"):
        Reference(scans + colour)


def test_no_part_of_an_image_and_its_mask_goes_unwatched_in_silence():
    images = normal(300, 1, 3, 3)
    with pytest.warns(kinds.MissingKeyWarning, match="mask"):
        Reference(TensorDataset(images, (images > 0).long()))
    with pytest.raises(ValueError, match="masks"):
        Reference([images, (images > 0).long()])


def chain(vocabulary):
    successors, tokens = torch.randint(vocabulary, (vocabulary, 4)), [torch.randint(vocabulary, (2000,))]
    for _ in range(31):
        tokens.append(successors[tokens[-1], torch.randint(4, (2000,))])
    return torch.stack(tokens, 1)


def words():
    ids = torch.randperm(30_000)[torch.multinomial(1 / torch.arange(1.0, 30_001), 64_000, True)].view(2000, 32)
    return ids * (torch.arange(32) < torch.randint(8, 33, (2000, 1)))


def ellipsoids():
    return normalize(torch.randn(500, 128, 3), dim=2) * (0.5 + torch.rand(500, 1, 3))


@pytest.mark.parametrize(
    ("make", "what"),
    [
        (lambda: chain(5000), "token ids"),
        (lambda: chain(65), "token ids"),
        (words, "token ids"),
        (ellipsoids, "point clouds"),
        (lambda: ellipsoids().mT, "point clouds"),
    ],
)
def test_what_needs_features_is_refused(make, what):
    with pytest.raises(ValueError, match=what):
        Reference(make())


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.randint(256, (2000, 64)),
        lambda: (3000 * torch.randn(2000, 64)).short(),
        lambda: (500 * torch.randn(2000, 64).cumsum(1) + 30_000).int(),
        lambda: torch.poisson(torch.full((2000, 64), 30.0)).long(),
        lambda: torch.poisson(torch.randn(64).mul(2).exp().expand(2000, 64)).long(),
        lambda: torch.randn(500, 128, 3),
        lambda: torch.randn(500, 128, 3).cumsum(1),
    ],
)
def test_pixels_sound_counts_and_series_are_accepted(make):
    assert Reference(make(), thorough=False).n
