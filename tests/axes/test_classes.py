"""Each class is judged against its own real rows, whatever shares the sampler asked for."""

import json
import pickle

import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor, Reference

from ..helpers import causes, normal, through_a_file
from ..output.pages import Page

CENTRES = 3 * normal(10, 16, seed=5)
LONG_TAIL, EVEN = 0.02 ** (torch.arange(10) / 9), torch.ones(10)


def draw(n, shares=LONG_TAIL):
    labels = torch.multinomial(shares, n, True)
    return CENTRES[labels] + torch.randn(n, 16), labels


@pytest.fixture(scope="module")
def real():
    torch.manual_seed(1)
    return draw(6000)


@pytest.fixture(scope="module")
def reference(real):
    return Reference(real, labels=1)


@pytest.mark.parametrize("shares", [EVEN, LONG_TAIL.flip(0) + 0.3], ids=["even", "reversed"])
def test_other_shares_are_a_note_and_no_fault(reference, shares):
    samples, labels = draw(3000, shares)
    report = reference.compare((samples, labels))
    assert (report.verdict, report.findings) == ("indistinguishable", ())
    assert "other shares" in report.notes[0]
    assert [each.samples for each in report.classes.values()] == labels.bincount().tolist()
    assert all(abs(each.distance) < 0.03 and 0.5 < each.diversity < 2 for each in report.classes.values())
    assert not reference.compare(draw(3000)).notes


@pytest.mark.parametrize("absent", [0, 8])
def test_an_absent_class_is_missing_among_even_ones(reference, absent):
    report = reference.compare(draw(3000, EVEN.index_fill(0, torch.tensor(absent), 0)))
    assert causes(report) == [("missing", str(absent))]


def test_a_class_with_most_real_rows_is_not_missing_among_even_ones():
    shares = torch.tensor([30.0] + [1] * 9)
    assert Reference(draw(4000, shares), labels=1).compare(draw(3000, EVEN)).verdict == "indistinguishable"


def test_each_faulty_class_is_named_and_no_column(reference, real):
    samples, labels = draw(3000, EVEN)
    samples[labels == 1] = CENTRES[1] + 0.1 * samples[labels == 1] - 0.1 * CENTRES[1]
    samples[labels == 3] += 1.5 * torch.randn_like(samples[labels == 3])
    samples[labels == 7] += CENTRES[2] - CENTRES[7]
    pool = real[0][real[1] == 9]
    samples[labels == 9] = pool[torch.randint(len(pool), (int((labels == 9).sum()),))]
    report = reference.compare((samples, labels))
    named = {finding.subjects[0]: finding for finding in report.findings if finding.subjects}
    assert {name: named[name].kind for name in "179"} == {"1": "collapse", "7": "labels", "9": "copies"}
    assert set(named) == set("1379")
    assert "those of class 2" in named["7"].message
    assert report.classes["1"].diversity < 0.05
    assert report.classes[7].distance > 0.5
    assert (report.classes["9"].copied, report.classes["0"].copied) == (1, 0)


def test_noisy_digits_are_named_unless_all_are_noisy(digits):
    images, labels = digits
    reference, fresh, asked = Reference((images[:3000], labels[:3000]), labels=1), images[3000:], labels[3000:]
    noisy = (fresh + 0.15 * torch.randn_like(fresh)).clamp(0, 1)
    some = torch.where(torch.isin(asked, torch.tensor([3, 5, 8]))[:, None, None], noisy, fresh)
    assert causes(reference.compare((some, asked))) == [("noise", "3"), ("noise", "5"), ("noise", "8")]
    assert causes(reference.compare((noisy, asked)))[0] == ("noise",)
    assert not reference.compare((fresh, asked)).findings


def test_repeats_in_all_classes_name_none(reference):
    samples, labels = draw(750)
    assert causes(reference.compare((samples.repeat(4, 1), labels.repeat(4)))) == [("collapse",)]


def test_wrong_rare_classes_rank_below_even_shares(reference):
    samples, labels = draw(3000, EVEN)
    wrong = samples + (CENTRES[0] - CENTRES[labels]) * (labels > 7)[:, None]
    ranking = reference.rank({"wrong": (wrong, labels), "perfect": draw(3000, EVEN)})
    assert [(entry.name, entry.tied) for entry in ranking] == [("perfect", True), ("wrong", False)]


@pytest.mark.parametrize("rows_each", [3, 5])
def test_the_level_holds_with_many_small_classes(rows_each):
    centres, labels = normal(600, 8, seed=5), torch.arange(600).repeat(rows_each)
    reference = Reference((centres[labels] + torch.randn(len(labels), 8), labels), labels=1)
    draws = ((centres[asked] + torch.randn(2000, 8), asked) for asked in torch.randint(600, (6, 2000)))
    assert [reference.compare(each).verdict for each in draws] == ["indistinguishable"] * 6


def test_a_class_distance_is_the_mmd2_of_its_rows():
    """With one column, the components only scale the values, which the median bandwidth undoes."""
    labels = torch.arange(2).repeat(90)
    real, samples = torch.rand(180), torch.rand(180) + 0.4 * labels
    reference = Reference((real, labels), labels=1)
    scored = ~reference.sample_scores((samples, labels)).real.isnan()
    x, y = real[scored & (labels == 1), None], samples[labels == 1, None]
    width = 2 * torch.pdist(x).median() ** 2
    within, own, across = ((-each.square() / width).exp().mean() for each in (torch.pdist(x), torch.pdist(y), x - y.T))
    expected = float(within + own - 2 * across)
    assert reference.compare((samples, labels)).classes["1"].distance == pytest.approx(expected, rel=0.05)


def test_the_table_is_printed_shown_and_stored(tmp_path):
    def table(n):
        values, labels = draw(n, EVEN[:3])
        return pd.DataFrame(values[:, :3].numpy()).assign(kind=[["<a>", "b", "c"][i] for i in labels])

    real = table(900)
    monitor = MMDMonitor(real, lambda n: table(n).replace({"kind": {"c": "b"}}), labels="kind", num_samples=600)
    report = monitor.evaluate()
    assert (sorted(report.classes), report.classes["c"]) == (["<a>", "b", "c"], (0, None, None, 0))
    assert ["c", "0", "-", "-", "0%"] in [line.split() for line in str(report).splitlines()]
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["classes"]["b"] == report.classes["b"]._asdict()
    monitor.save_report(tmp_path / "page.html")
    assert sorted(row[0] for row in Page(tmp_path / "page.html")["Classes"].rows[1:]) == ["<a>", "b", "c"]

    resumed = MMDMonitor(real, labels="kind", num_samples=600)
    resumed.load_state_dict(through_a_file(monitor.state_dict()))
    for again in (resumed.history[0], pickle.loads(pickle.dumps(report))):
        assert (again.classes, again.score) == (report.classes, report.score)
    assert Reference(real).compare(real).classes == {}


def test_labelled_recordings_may_have_other_shares():
    def recordings(labels):
        waves = [torch.sin(torch.arange(120) * (0.2 + 0.3 * k) + 7 * torch.rand(())) for k in labels.tolist()]
        return [wave + 0.2 * torch.randn(120) for wave in waves], labels

    reference = Reference(recordings((torch.arange(300) % 5 == 0).long()), window=24, labels=1)
    report = reference.compare(recordings(torch.arange(200) % 2))
    assert (report.verdict, list(report.classes)) == ("indistinguishable", ["0", "1"])


def test_a_rare_class_that_is_asked_for_often_is_no_copy_and_the_run_converges(quick_critic):
    shares = torch.tensor([0.995, 0.005])
    assert [Reference(draw(3000, shares), labels=1).compare(draw(2000, EVEN[:2])).copied for _ in range(6)] == [0] * 6
    real = draw(3000, torch.tensor([0.8, 0.2]))
    monitor = MMDMonitor(real, lambda n: draw(n, EVEN[:2]), labels=1, stop="auto", every=1, num_samples=2000)
    monitor.step(), monitor.step()
    assert "a critic finds no more" in monitor.stop_reason


def test_the_classes_that_remain_are_not_blamed_for_absent_ones(reference):
    found = causes(reference.compare(draw(1000, torch.eye(10)[1])))
    assert {kind for kind, *_ in found} == {"missing"}
