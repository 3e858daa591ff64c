"""The HTML page of a comparison, and the notebook's form of a report."""

import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

import mmd_monitor
from mmd_monitor import Reference

from ..helpers import ROOT, causes, full_disk, normal
from .pages import Page


def shop(n, seed):
    rng = np.random.default_rng(seed)
    weight = rng.gamma(9, 50, n)
    return pd.DataFrame(
        {
            "weight": weight,
            "price": 5000 + 3 * weight + rng.normal(0, 100, n),
            "age": rng.integers(18, 80, n),
            "city": rng.choice(["Oslo", "Bergen", "Tromsø"], n, p=[0.6, 0.3, 0.1]),
            "day": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )


def waves(n, seed, steps=64):
    phase = 6.3 * torch.rand(n, 1, generator=torch.Generator().manual_seed(seed))
    return 40 + 5 * torch.sin(phase + torch.arange(steps) / 4) + 0.3 * normal(n, steps, seed=seed)


REAL = shop(3000, 0)


@pytest.fixture(scope="module")
def table():
    return Reference(REAL)


@pytest.fixture
def page(tmp_path):
    def write(reference, generated):
        reference.save_report(generated, tmp_path / "report.html", real_samples=True)
        return Page(tmp_path / "report.html")

    return write


def ticks(chart):
    return [float(text.replace("−", "-")) for text in chart if re.fullmatch(r"−?[\d.]+", text)]


def test_the_top_has_the_verdict_the_findings_and_rows_of_both_sides(table, page):
    generated = shop(1000, 1).assign(age=lambda frame: frame.age + 15)
    found, report = page(table, generated), table.compare(generated)
    assert str(report).splitlines()[0] in found.top.text
    assert report.findings[0].message in found.top.text
    header, *rows = found.top.rows
    assert header[1:] == list(REAL.columns)
    for side, own in ((REAL, rows[:5]), (generated, rows[6:])):
        for name, weight, _, age, city, day in own:
            row = side.iloc[int(name.removeprefix("row "))]
            assert (float(weight), int(age)) == (pytest.approx(row.weight, rel=1e-5), row.age)
            assert (city, day) == (row.city, row.day.date().isoformat())
    footer = found["About"].text
    assert "1,000 generated samples were compared with 2,400 real ones, out of 3,000" in footer
    assert all(words in footer for words in ("seed is 0", mmd_monitor.__version__))
    assert "contains real samples" in found.top.text


def test_samples_without_a_fault_get_no_finding(table, page):
    found = page(table, shop(1000, 1))
    assert "indistinguishable" in found.top.text
    assert "could have been missed" in found.top.text
    assert not {"Findings", "Copies"} & set(found.sections)


def test_each_fault_of_a_table_gets_its_chart_in_the_columns_units(table, page):
    generated = shop(2000, 1).query("city != 'Tromsø'").reset_index(drop=True)
    generated["price"] = generated.price.sample(frac=1, random_state=0).to_numpy()
    generated["day"] += pd.Timedelta(days=300)
    generated.loc[10:49, "age"] = -3
    assert {("dependence", "weight", "price"), ("missing", "city")} < set(causes(table.compare(generated)))
    found = page(table, generated)
    (scatter,), (bars,), (days,) = (found.finding(words).charts for words in ("go together", "Tromsø", "too late"))
    assert {"weight", "price", "real", "generated"} < set(scatter)
    assert 6000 < max(ticks(scatter)) < 9000
    assert {"Oslo", "Tromsø", "0%"} < set(bars)
    assert any(text.startswith("202") for text in days)
    negative = found.finding("negative")
    assert "age" in negative.charts[0]
    assert [10 <= row < 50 for row in negative.numbers()[3:]] == [True] * 3


def test_blanks_rules_and_the_users_own_axes_get_their_charts(page):
    def with_blanks(frame, share):
        return frame.assign(weight=frame.weight.mask(np.arange(len(frame)) % 100 < 100 * share))

    reference = Reference(with_blanks(REAL, 0.3), extra_axes={"double": lambda frame: 2 * frame.age})
    generated = with_blanks(shop(1500, 1), 0.02).assign(age=lambda frame: frame.age + 10.5)
    found = page(reference, generated)
    assert {"blank", "30%", "2.0%"} < set(found.finding("blanks").charts[0])
    assert 140 < max(ticks(found.finding("'double'").charts[0])) < 220


def test_the_examples_are_those_that_sample_scores_names(table, page):
    generated = pd.concat([shop(900, 1).query("city != 'Tromsø'"), REAL[100:200]], ignore_index=True)
    generated.loc[[7, 70, 700], "weight"] = 9000
    found, scores = page(table, generated), table.sample_scores(generated)
    extremes = found["The samples that differ"].numbers()
    assert extremes[:5] == scores.generated.topk(5).indices.tolist()
    assert extremes[5] == scores.real.nan_to_num(-torch.inf).argmax()
    copies, originals = found["Copies"].numbers("generated row"), found["Copies"].numbers("real row")
    assert len(copies) == 5
    assert generated.iloc[copies].reset_index(drop=True).equals(REAL.iloc[originals].reset_index(drop=True))
    assert found.finding("near copies").numbers("real row") == originals[:3]


def test_a_tone_gets_two_spectra_and_a_click_its_samples(page):
    reference = Reference(waves(1500, 0), kind="series", sample_rate=200)
    hum = page(reference, waves(600, 1) + 0.5 * torch.sin(normal(600, 1) * 9 + torch.arange(64) * torch.pi / 2))
    assert {"Hz", "real", "generated"} < set(hum.finding("50 Hz").charts[0])
    assert len(hum.top.images) == 12
    clicks = waves(600, 1)
    clicks[::20, 30] += 9
    assert [row % 20 for row in page(reference, clicks).finding("jump").numbers()[3:]] == [0, 0, 0]


def test_images_are_shown_as_they_are_with_the_lost_class(digits, page):
    images, labels = digits
    kept = labels[3500:] != 0
    found = page(
        Reference((images[:2500], labels[:2500]), labels=1, thorough=True), (images[3500:][kept], labels[3500:][kept])
    )
    lost = found.finding("Class 0")
    assert lost.numbers("class")[:4] == [0] * 4
    assert "the class: share of the samples" in lost.charts[0]
    for row, shown in zip(lost.numbers()[:4], lost.images, strict=False):
        assert np.abs(shown / 255 - images[row].numpy()).max() < 0.01


def test_a_replayed_window_stands_beside_its_place_in_the_recording(page):
    recording = normal(12_000, 2).cumsum(0).diff(dim=0, n=1).unfold(0, 4, 1).mean(2)
    found = page(Reference(recording, window=24), recording[5000:7000].numpy())["Copies"]
    copies, originals = found.numbers("generated from time step"), found.numbers("real from time step")
    assert [original - copy for copy, original in zip(copies, originals, strict=True)] == [5000] * 6
    assert len(found.images) == 12


def test_wrong_lengths_of_recordings_get_a_histogram(page):
    def recordings(longest, seed):
        return [normal(30 + 7 * i % longest, seed=1000 * seed + i) for i in range(150)]

    found = page(Reference(recordings(40, 0), window=12), recordings(200, 1))
    assert "length of a recording, in steps" in found.finding("length").charts[0]


def test_candidates_are_ranked_with_ties_and_a_dict_of_columns_is_no_ranking(table, page):
    far = shop(800, 3).assign(weight=lambda frame: 2 * frame.weight)
    candidates = {"far": far, "one": shop(800, 1), "two": shop(800, 2)}
    found, (best, second, _) = page(table, candidates), table.rank(candidates)
    assert [row[:2] for row in found["Ranking"].rows[1:]] == [
        ["1 (tied)", best.name],
        ["1 (tied)", second.name],
        ["3", "far"],
    ]
    assert f"about {best.name} , which ranks first" in found.top.text
    assert "Ranking" not in page(table, dict(far.items())).sections
    labelled = Reference({"x": normal(400, 3), "y": torch.arange(400) % 2}, key="x", labels="y")
    batch = {"x": normal(200, 3, seed=1), "y": torch.arange(200) % 2}
    assert "Ranking" not in page(labelled, batch).sections
    assert "Ranking" in page(labelled, {"a": batch, "b": batch}).sections


def test_names_stay_text(page):
    name, value = "<script>alert(1)</script>", '"><img src=//x onerror=1>'
    odd = {"age": name, "weight": "$x^{$ 体重\x01\ud800", "price": "{{ 7 * 7 }}"}

    def rename(frame):
        return frame.assign(city=frame.city.replace("Tromsø", value)).set_axis(
            pd.Index([odd.get(column, column) for column in frame.columns], dtype=object), axis=1
        )

    generated = shop(600, 1).assign(age=lambda frame: frame.age + 30, weight=0.0).query("city != 'Tromsø'")
    reference = Reference(rename(REAL[:1200]))
    found = page(reference, {"<b>": rename(generated), "</table>": rename(generated[:300].assign(price=0.0))})
    assert all(text in found.text for text in (name, value, "{{ 7 * 7 }}", "</table>"))
    assert name in found.finding(name).charts[0]
    shown = reference.compare(rename(generated))._repr_html_()
    assert "different from the real data" in shown
    assert "&lt;script&gt;" in shown
    assert "<script" not in shown


@pytest.mark.parametrize("shape", [(3, 160, 160), (400, 5), (300,)])
@pytest.mark.slow
def test_the_page_of_noise_with_many_faults_stays_small(shape, page):
    real = normal(150, *shape)
    generated = torch.cat([3 * normal(90, *shape, seed=1) + 1, real[:30]])
    found = page(Reference(real, thorough=True), generated)
    assert "Copies" in found.sections
    assert any(section.charts for section in found.sections.values())


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize(
    ("real", "generated"),
    [
        (normal(300), normal(50) + 3),
        (torch.ones(300, 2), torch.ones(50, 2)),
        (torch.zeros(300), normal(4)),
        (normal(300, 3), 1e30 * normal(50, 3)),
        (normal(300, 2).double() * 1e-9 + 1e6, torch.zeros(50, 2)),
        (normal(300, 4) > 0, torch.zeros(50, 4)),
        (REAL[:300], REAL[:50].assign(weight=np.nan, city="new", day=pd.NaT, age=np.inf)),
    ],
    ids=["scalars", "constant", "four samples", "huge", "narrow", "bits", "blank"],
)
@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NonFiniteWarning")
def test_odd_values_get_a_page(real, generated, thorough, page):
    reference = Reference(real, thorough=thorough)
    found = page(reference, generated)
    assert all(finding.message in found.text for finding in reference.compare(generated).findings)
    assert len(found.top.rows) > 9


def test_of_many_samples_a_part_is_kept_with_its_row_numbers(page, monkeypatch):
    monkeypatch.setattr("mmd_monitor._data.reservoir._SHOWN_BYTES", 10_000)
    generated = normal(5000, 2, seed=1) + 1
    found = page(Reference(normal(1000, 2), features=torch.tanh), iter(generated.split(700)))
    assert re.search(r"chosen among \d{3} of the 5,000", found.top.text)
    for name, first, _ in found.top.rows[-5:]:
        assert float(first) == pytest.approx(float(generated[int(name.removeprefix("row ")), 0]), rel=1e-5)


def test_a_loaded_reference_shows_what_it_has(table, page, tmp_path):
    table.save(tmp_path / "table.pt")
    found = page(Reference.load(tmp_path / "table.pt"), shop(600, 1).assign(city="Bergen"))
    assert [row[4] for row in found.top.rows[1:6]] == REAL.city[found.top.numbers()[:5]].tolist()
    old = Reference.load(ROOT / "tests/fixtures/format2/columns.pt")
    found = page(old, normal(200, 3) + 2)
    assert "holds no real samples" in found.top.text
    assert old.compare(normal(200, 3) + 2).findings[0].message in found.top.text


def test_the_users_style_neither_changes_the_page_nor_is_changed(table, tmp_path):
    generated, state = shop(300, 1).assign(age=5), torch.get_rng_state()
    table.save_report(generated, tmp_path / "plain.html")
    with matplotlib.rc_context({"text.color": "white", "text.usetex": True}):
        table.save_report(generated, str(tmp_path / "new" / "styled.html"))
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "plain.html").read_bytes() == (tmp_path / "new" / "styled.html").read_bytes()
    assert torch.get_rng_state().equal(state)


def test_a_bad_path_is_named_and_an_earlier_page_survives_a_full_disk(table, tmp_path):
    with pytest.raises(IsADirectoryError, match="Pass the name of a file"):
        table.save_report(REAL, tmp_path)
    with pytest.raises(TypeError, match="path must be the name of a file"):
        table.save_report("report.html", REAL)
    (path := tmp_path / "report.html").write_text("earlier")
    with full_disk(), pytest.raises(OSError, match="disk is full"):
        table.save_report(shop(100, 1), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_a_finding_about_a_class_shows_that_class(digits, page):
    images, labels = digits
    samples, asked = images[3500:].clone(), labels[3500:]
    samples[asked == 7] = samples[asked == 7][0]
    found = page(Reference((images[:2500], labels[:2500]), labels=1), (samples, asked))
    assert found.finding("Class 7 has collapsed").numbers("class")[-4:] == [7] * 4
