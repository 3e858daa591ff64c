"""By default, a page shows the real data only in aggregate and by row number."""

import numpy as np
import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.__main__ import main
from mmd_monitor._checks import copies
from mmd_monitor._show import examples

from ..helpers import normal
from .pages import Page
from .test_page import REAL, shop, waves


@pytest.fixture
def page(tmp_path):
    def write(reference, generated, **options):
        reference.save_report(generated, tmp_path / "report.html", **options)
        return Page(tmp_path / "report.html")

    return write


def real_rows_on(page):
    """The number of table rows that have a real row's weight, which no two rows share."""
    weights = {f"{weight:.6g}" for weight in REAL.weight}
    return sum(bool(weights & set(row)) for section in page.sections.values() for row in section.rows)


def shuffled_prices():
    return shop(1000, 1).assign(price=lambda rows: rows.price.sample(frac=1, random_state=0).to_numpy())


def test_a_table_gets_histograms_and_row_numbers(page):
    reference, generated = Reference(REAL), shuffled_prices()
    assert real_rows_on(page(reference, generated, real_samples=True)) >= 10
    found = page(reference, generated)
    assert (real_rows_on(found), "shows no real samples" in found.top.text) == (0, True)
    assert [name in chart for name, chart in zip(("weight", "price"), found.top.charts, strict=True)] == [True, True]
    assert len(found.top.rows) == 6
    assert {"weight", "price", "real"} < set(found.finding("go together").charts[0])
    missed = reference.sample_scores(generated).real.nan_to_num(-torch.inf).argmax()
    assert missed in found["The samples that differ"].numbers()


@pytest.mark.parametrize(
    ("real", "options"),
    [(REAL, {}), (REAL, {"thorough": False}), (pd.concat([REAL, REAL[:1000]]), {})],
    ids=["searched", "not searched", "stored twice"],
)
def test_copies_are_not_shown(real, options, page):
    generated = pd.concat([REAL[:900], shop(100, 1)], ignore_index=True)
    assert real_rows_on(page(Reference(real, **options), generated)) == 0


def test_a_single_copy_is_named_and_not_shown(page):
    odd = REAL[:1].assign(weight=REAL.weight[0], age=500)  # It would be the least real sample.
    found = page(Reference(pd.concat([odd, REAL[1:]])), pd.concat([shop(500, 1), odd], ignore_index=True))
    assert (real_rows_on(found), found["Copies"].text.count("generated row 500, real row 0")) == (0, 1)
    assert len(found.top.rows) == 6


def test_no_sample_is_shown_if_only_a_part_of_the_real_rows_is_searched(page, monkeypatch):
    for module in (copies, examples):
        monkeypatch.setattr(module, "MOST_ROWS", 500)
    found = page(Reference(REAL), pd.concat([shop(500, 1), REAL[:3]], ignore_index=True))
    assert (found.top.rows, "could equal a real one" in found.top.text) == ([], True)


def test_images_get_their_means_and_no_real_one(digits, page):
    images = digits[0]
    reference, known = Reference(images[:2000]), {(255 * x).round().byte().numpy().tobytes() for x in images[:2000]}

    def real_images_on(found):
        return sum(image.tobytes() in known for section in found.sections.values() for image in section.images)

    assert real_images_on(page(reference, images[2000:2500], real_samples=True)) >= 8
    fresh, collapsed = page(reference, images[2000:2500]), page(reference, images[:1].expand(500, 28, 28))
    assert (real_images_on(fresh), real_images_on(collapsed), len(fresh.top.images)) == (0, 0, 8)
    # The mean of a generator that repeats one real image is that image.
    assert ["generated" in found.top.charts[0] for found in (fresh, collapsed)] == [True, False]


def test_series_and_recordings_get_percentile_bands(page):
    found = page(Reference(waves(1000, 0), sample_rate=200), waves(500, 1))
    assert {"real", "generated", "seconds"} < set(found.top.charts[0])
    assert len(found.top.images) == 6
    recording = normal(20_000)
    replay = page(Reference(recording, window=16), recording[500:5000])
    assert not [image for section in replay.sections.values() for image in section.images]
    assert replay["Copies"].numbers("real from time step")


def test_a_monitor_and_the_command_have_the_same_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monitor = MMDMonitor(REAL, lambda n: REAL.sample(n, random_state=np.random.randint(99)), num_samples=500)
    monitor.evaluate()
    REAL.to_parquet("real.parquet"), shuffled_prices().to_parquet("generated.parquet")
    for asked in (False, True):
        monitor.save_report("run.html", **{"real_samples": True} if asked else {})
        assert (
            main(["compare", "real.parquet", "generated.parquet", "--html", "a.html", *["--real-samples"] * asked]) == 0
        )
        assert [real_rows_on(Page(tmp_path / name)) > 0 for name in ("run.html", "a.html")] == [asked, asked]
