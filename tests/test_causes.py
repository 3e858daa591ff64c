"""Whether the first finding names the right cause, with figures in the user's units."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from sklearn.datasets import load_iris

from mmd_monitor import Reference
from validation import planted, problems, verdicts

from .helpers import causes, normal


def numbers_in(message):
    return [
        float(text.replace(",", "")) for text in re.findall(r"-?\d[\d,]*\.?\d*(?!\S*%)", message.partition(": ")[2])
    ]


def people(n, seed):
    rng = np.random.default_rng(seed)
    height, kind = rng.normal(170, 9, n), rng.choice(3, n, p=[0.5, 0.3, 0.2])
    return pd.DataFrame(
        {
            "height": height,
            "weight": 0.9 * height - 80 + rng.normal(0, 4, n),
            "reach": height + rng.normal(0, 3, n),
            "income": rng.lognormal(10 + kind / 2, 0.4),
            "job": np.array(["clerk", "nurse", "pilot"])[kind],
            "age": np.where(rng.random(n) < 0.2, np.nan, rng.normal(40, 9, n)),
            "born": pd.Timestamp("1985") + pd.to_timedelta(rng.normal(0, 3000, n).round(), "D"),
            "wait": pd.to_timedelta(rng.normal(7200, 900, n), "s"),
            "card": rng.choice([4111111111111111, 4222222222222222, 5333333333333333], n),
        }
    )


@pytest.fixture(scope="module")
def reference():
    return Reference(people(5000, 0))


@pytest.fixture
def rows():
    return people(3000, 1)


@pytest.mark.parametrize("column", ["weight", "income", "age"])
def test_a_shift_is_one_finding_with_both_medians(reference, rows, column):
    shifted = rows[column] + rows[column].std() / 2
    (finding,) = reference.compare(rows.assign(**{column: shifted})).findings
    assert finding.message.startswith(f"'{column}' is too high: median")
    medians = [shifted.median(), people(5000, 0)[column].median()]
    assert numbers_in(finding.message) == pytest.approx(medians, abs=rows[column].std() / 25)


def test_dates_and_durations_are_written_as_such(reference, rows):
    late = reference.compare(rows.assign(born=rows.born + pd.Timedelta(days=3653))).findings[0].message
    assert re.fullmatch(
        r"'born' is too late: median 199[45]-\d\d-\d\d, against 198[45]-\d\d-\d\d in the real data.", late
    )
    long = reference.compare(rows.assign(wait=rows.wait + pd.Timedelta("30min"))).findings[0].message
    assert re.fullmatch(r"'wait' is too high: median 2:(29|30):\d\d, against (1:59|2:00):\d\d in the real data.", long)


def test_clipping_rounding_and_a_lost_range_are_told_apart(reference, rows):
    def first(changed):
        (finding,) = reference.compare(changed).findings
        assert finding.subjects == ("weight",)
        return finding

    clipped = first(rows.assign(weight=rows.weight.clip(62, 84)))
    assert (clipped.kind, numbers_in(clipped.message)[:2]) == ("spread", [62, 84])
    assert "rounded to steps of 7.5" in first(rows.assign(weight=(rows.weight / 7.5).round() * 7.5)).message
    lost = first(rows[~rows.weight.between(72, 76)])
    assert (lost.kind, numbers_in(lost.message)) == ("missing", pytest.approx([72, 76], abs=0.2))


def test_blanks_are_not_read_as_a_change_of_the_values(reference, rows):
    for age in (rows.age.mask(rows.index % 3 == 0), rows.age.fillna(rows.age.bfill()).ffill()):
        (finding,) = reference.compare(rows.assign(age=age)).findings
        assert re.match(r"'age' has too (many|few) blanks: (4\d|0)% of the samples, against 20%", finding.message)


def test_a_lost_category_takes_the_columns_that_it_moves(reference, rows):
    (finding,) = reference.compare(rows[rows.job != "pilot"]).findings
    assert (finding.kind, finding.subjects) == ("missing", ("job",))
    assert "income" in finding.axes
    both = rows[rows.job != "pilot"].assign(height=lambda kept: kept.height + 4)
    assert causes(reference.compare(both)) == [("missing", "job"), ("shift", "height")]


def test_a_long_code_is_named_with_all_its_digits(reference, rows):
    assert (
        "The value 4222222222222222 in 'card'"
        in reference.compare(rows[rows.card != 4222222222222222]).findings[0].message
    )


def test_a_category_with_the_wrong_share_is_named(reference, rows):
    (finding,) = reference.compare(rows[(rows.job != "nurse") | (rows.index % 2 == 0)]).findings[:1]
    assert re.fullmatch(
        r"'job' is 'nurse' in 1\d% of the samples, against (29|30|31)% in the real data.", finding.message
    )


def test_a_shuffled_column_is_named_alone_also_beside_another_fault(reference, rows):
    shuffled = rows.assign(weight=rows.weight.to_numpy()[::-1])
    (finding,) = reference.compare(shuffled).findings
    assert (finding.kind, finding.subjects) == ("dependence", ("weight",))
    assert numbers_in(finding.message) == pytest.approx([0, 0.88], abs=0.06)
    both = reference.compare(shuffled.assign(age=rows.age + 5))
    assert sorted(causes(both)) == [("dependence", "weight"), ("shift", "age")]


def test_a_shuffled_column_is_named_in_a_tiny_and_in_a_wide_table():
    real, other = planted.halves(load_iris(as_frame=True).frame, rng := np.random.default_rng(0))
    name = "petal length (cm)"
    assert causes(Reference(real).compare(other.assign(**{name: rng.permutation(other[name])})))[0] == (
        "dependence",
        name,
    )
    real, other = (normal(3000, 62, seed=seed).unfold(1, 3, 1).sum(2) for seed in (0, 1))
    other[:, 40] = other[:, 40].flip(0)
    assert causes(Reference(real, kind="vectors").compare(other))[0] == ("dependence", "column 40")


def test_a_lost_mode_is_described_by_its_columns():
    def grid(cells):
        return 2.0 * torch.stack([cells // 5, cells % 5], 1) + 0.05 * torch.randn(len(cells), 2)

    cells = torch.randint(25, (4096,))
    (finding,) = Reference(grid(torch.randint(25, (20_000,))), thorough=True).compare(grid(cells[cells != 7])).findings
    assert (finding.kind, finding.share) == ("missing", pytest.approx(0.04, abs=0.005))
    assert re.search(r"column 0 is between 1.9\d* and 2.[01]", finding.message)
    assert re.search(r"column 1 is between 3.9\d* and 4.[01]", finding.message)


@pytest.mark.parametrize("thorough", [False, True])
def test_no_finding_about_a_table_speaks_of_noise_or_detail(thorough):
    real, other = (normal(2000, 2, seed=seed) @ normal(2, 6) + 0.2 * normal(2000, 6, seed=seed + 9) for seed in (0, 1))
    reference = Reference(pd.DataFrame(real.numpy(), columns=[*"abcdef"]), thorough=thorough)
    for changed in (other + 0.15 * normal(2000, 6, seed=5), normal(2000, 2, seed=3) @ normal(2, 6)):
        findings = reference.compare(pd.DataFrame(changed.numpy(), columns=[*"abcdef"])).findings
        assert findings
        assert not any(f.kind in ("noise", "smooth") or re.search("nois|detail|smooth", f.message) for f in findings)


@pytest.mark.parametrize(
    "smooth", [lambda x: uniform_filter1d(x.cumsum(1), 9, 1) / 3, lambda x: 4 * gaussian_filter1d(x, 4, 1)]
)
def test_white_noise_on_smooth_motion_is_noise_and_no_tone(smooth):
    def draw(seed, jitter):
        rng = np.random.default_rng(seed)
        return smooth(rng.normal(size=(1000, 100, 3)))[:, 20:80] + jitter * rng.normal(size=(1000, 60, 3))

    assert causes(Reference(draw(0, 0.003), thorough=True).compare(draw(1, 0.023)))[0] == ("noise",)


def test_flicker_is_no_tone():
    def draw(flicker):
        scene = torch.nn.functional.interpolate(torch.randn(800, 1, 3, 3), 10, mode="bilinear")
        video = scene + 0.3 * torch.randn(800, 1, 1, 1) * torch.linspace(0, 1, 8).view(8, 1, 1)
        return (video + 0.03 * torch.randn(800, 8, 10, 10) + flicker * torch.randn(800, 8, 1, 1))[:, None]

    assert causes(Reference(draw(0), thorough=True).compare(draw(0.1)))[0] == ("noise",)


def test_a_change_of_scale_is_no_noise_and_a_wider_resonance_has_not_moved():
    reference = Reference(problems.resonance(3000), thorough=True)
    (finding,) = reference.compare(1.3 * problems.resonance(1000)).findings
    assert (finding.kind, numbers_in(finding.message)) == ("spread", [pytest.approx(1.3**2, abs=0.25)])
    second_peak = problems.resonance(1000) + 1.2 * problems.resonance(1000, 0.16)
    assert not any("has moved" in finding.message for finding in reference.compare(second_peak).findings)


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.IgnoredColumnWarning")
def test_most_first_findings_are_right_on_real_tables():
    small = [(name, table) for name, table in planted.tables(tuning=True) if 200 < len(table) < 2500]
    *_, total = verdicts.first_findings(small, seeds=1).splitlines()
    _, _, detected, right, _ = total.strip("| ").split(" | ")
    assert int(detected) > 35
    assert int(right.removesuffix("%")) >= 85


def test_a_column_that_loses_one_end_is_not_called_shifted():
    real, other = (
        pd.DataFrame(np.random.default_rng(seed).integers(18, 80, (2000, 2)), columns=["age", "x"]) for seed in (0, 1)
    )
    reference = Reference(real)
    lost = reference.compare(other[other.age < 60])
    assert (causes(lost)[0], numbers_in(lost.findings[0].message)[0]) == (("missing", "age"), 60)
    assert causes(reference.compare(other.assign(age=other.age - 10)))[0] == ("shift", "age")


def test_a_flag_is_told_by_its_share_and_no_stand_in_is_given_as_a_value(reference, rows):
    real, other = (
        pd.DataFrame({"vip": normal(2000, seed=seed).numpy() > 0.84, "x": normal(2000, seed=seed + 5).numpy()})
        for seed in (0, 1)
    )
    assert re.search(
        r"it is 1 in (79|8\d)% of the samples",
        Reference(real).compare(other.assign(vip=~other.vip)).findings[0].message,
    )
    for finding in reference.compare(rows.assign(age=rows.age.fillna(-999))).findings:
        assert not re.search(r"'age' is \d", finding.message)


def test_a_few_flat_samples_are_no_clicks_and_no_message_is_repeated():
    reference, walks = Reference(normal(2000, 64).cumsum(1), thorough=True), normal(1000, 64, seed=1).cumsum(1)
    (finding,) = reference.compare(walks * (torch.arange(1000) % 20 > 0)[:, None]).findings
    assert (finding.kind, finding.share) == ("smooth", pytest.approx(0.05, abs=0.01))
    messages = [finding.message for finding in reference.compare(walks * (torch.arange(64) < 56)).findings]
    assert len(set(messages)) == len(messages)


def test_a_column_with_the_right_blanks_is_never_said_to_have_the_wrong_ones():
    reference = Reference(people(400, 0)[["age", "height"]])
    for seed in range(1, 9):
        rows = people(400, seed)[["age", "height"]]
        assert not any("blanks" in f.message for f in reference.compare(rows.assign(age=rows.age + 2.7)).findings)


def test_a_lost_category_does_not_hide_a_shuffled_column(reference):
    fresh = people(3000, 5).query("job != 'pilot'")
    assert [kind for kind, *_ in causes(reference.compare(fresh))] == ["missing"]
    rare = people(6000, 0).assign(job=lambda frame: frame.job.mask(frame.index % 25 == 0, "vet"))
    shuffled = people(3000, 5).assign(reach=lambda frame: frame.reach.sample(frac=1, random_state=0).to_numpy())
    assert {found[:2] for found in causes(Reference(rare).compare(shuffled))} == {
        ("missing", "job"),
        ("dependence", "reach"),
    }
