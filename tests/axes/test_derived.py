"""Faults in a few samples, and rules that real data keeps exactly."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import interpolate

from mmd_monitor import Reference, ThresholdRule
from mmd_monitor._axes.derived import _position

from ..helpers import causes, normal

M = 4096


def invoices(n, seed):
    rng = np.random.default_rng(seed)
    net, tax = rng.lognormal(4, 0.5, n).round(2), rng.lognormal(2, 0.5, n).round(2)
    city, minutes = rng.integers(8, size=n), pd.to_timedelta(rng.integers(9 * 60, 17 * 60, n), "min")
    return pd.DataFrame(
        {
            "net": net,
            "tax": tax,
            "total": net + tax,
            "salary": 250 * (rng.lognormal(10.8, 0.4, n) // 250),
            "assets": rng.lognormal(11, 0.5, n).round(2),
            "claim": rng.lognormal(6, 1.5, n),
            "city": np.array([*"ABCDEFGH"])[city],
            "state": np.array([*"wxyz"])[city // 2],
            "at": pd.to_datetime(rng.choice(pd.bdate_range("2022-01-03", "2023-12-29"), n)) + minutes,
            "month": rng.choice(pd.date_range("2015", "2023", freq="MS"), n),
        }
    )


@pytest.fixture(scope="module")
def reference():
    return Reference(invoices(8000, 0))


def every(count):
    return (np.arange(M) % count == 0).astype(int)


def saturdays(rows):
    return rows["at"] + pd.to_timedelta(every(50) * (5 - rows["at"].dt.weekday), "D")


FAULTS = {
    "wrong sums": ("total", lambda rows: rows.total + every(100), "constraint", 0.01, "is not 'net' + 'tax'"),
    "weekends": ("at", saturdays, "constraint", 0.02, "is on a Saturday"),
    "nights": ("at", lambda rows: rows["at"] - pd.to_timedelta(9 * every(50), "h"), "constraint", 0.02, ":00 and"),
    "seconds": ("at", lambda rows: rows["at"] + pd.Timedelta("7s"), "constraint", 1, "is not a whole minute"),
    "days": ("month", lambda rows: rows.month + pd.to_timedelta(7 * every(20), "D"), "constraint", 0.05, "on day 8"),
    "lost steps": ("salary", lambda rows: rows.salary + 10 * every(4), "constraint", 0.25, "not a multiple of 250"),
    "lost cents": ("assets", lambda rows: rows.assets + 0.004, "constraint", 1, "not a multiple of 0.01"),
    "coarser steps": ("assets", lambda rows: rows.assets.round(), "shape", 1, "is rounded to 1"),
    "far values": ("claim", lambda rows: rows.claim + 1e7 * every(100), "outliers", 0.01, "has outliers"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_a_table_is_named_with_its_share_and_passes_no_rule(reference, name):
    column, change, kind, share, words = FAULTS[name]
    rows = invoices(M, 1)
    report = reference.compare(rows.assign(**{column: change(rows)}))
    (finding,) = report.findings
    assert (finding.kind, finding.subjects[0], finding.share) == (kind, column, pytest.approx(share, rel=0.15))
    assert words in finding.message
    assert not ThresholdRule(100.0)([report])


def test_a_capped_tail_and_impossible_pairs_fail(reference):
    rows = invoices(M, 1)
    (finding,) = reference.compare(rows.assign(claim=rows.claim.clip(upper=5570))).failed_checks
    assert finding.subjects == ("claim",)
    assert finding.kind != "shift"
    (finding,) = reference.compare(rows.assign(state=rows.state.where(every(30) == 0, "w"))).failed_checks
    assert (finding.kind, finding.share) == ("dependence", pytest.approx(0.025, abs=0.005))
    assert set(finding.subjects) <= {"city", "state"}


def test_the_same_table_without_a_fault_passes_also_in_float32_and_after_storing(reference, tmp_path):
    rows = invoices(M, 1)
    reference.save(tmp_path / "reference.pt")
    loaded = Reference.load(tmp_path / "reference.pt")
    assert reference.compare(rows).verdict == "indistinguishable"
    assert loaded.compare(rows.astype(dict.fromkeys(rows.select_dtypes("number"), "float32"))).findings == ()
    faulty = rows.assign(at=saturdays(rows), total=rows.total + every(100))
    assert loaded.compare(faulty).to_dict() == reference.compare(faulty).to_dict()


def test_a_rule_that_every_sample_breaks_hides_no_progress(reference):
    rows = invoices(M, 1)
    assert reference.compare(rows.assign(total=rows.total + 0.123)).upper < 0.03


def test_data_that_keeps_no_rule_gets_no_axis_for_one():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2000, 3)).cumsum(1).round(6), columns=[*"abc"])
    table["wait"] = pd.to_timedelta(rng.exponential(3e6, 2000), "s")
    assert not [axis for axis in Reference(table).axes if axis.endswith(("rounding", "sum", "weekday", "hour"))]
    assert not [axis for axis in Reference(normal(500, 24, 2).cumsum(1), thorough=True).axes if "smallest" in axis]


def test_a_weighted_sum_is_written_out_and_a_blank_does_not_break_it():
    def table(seed, wrong=0):
        a, b, c = normal(3, M, seed=seed).double().numpy()
        return pd.DataFrame({"a": a, "b": np.where(every(10), np.nan, b), "c": c, "d": 32 + 1.8 * a - b + wrong})

    reference = Reference(table(0))
    assert reference.compare(table(1)).findings == ()
    (finding,) = reference.compare(table(1, 0.01 * every(7))).findings
    assert finding.message.startswith("'d' is not 1.8 × 'a' + 32 − 'b' in 13% of the samples")


def test_the_calendar_agrees_with_pandas():
    moments = pd.to_datetime(np.random.default_rng(0).integers(-8e9, 8e9, 20_000), unit="s")
    seconds = torch.tensor((moments - pd.Timestamp(0)).total_seconds().to_numpy())
    for cycle, expected in {"weekday": moments.weekday, "hour": moments.hour, "monthday": moments.day - 1}.items():
        assert _position(seconds, cycle).tolist() == expected.tolist()


def test_dates_with_a_time_zone_are_named_in_utc():
    def table(seed, calendar):
        days = np.random.default_rng(seed).choice(calendar("2022", "2024"), 2000)
        return pd.DataFrame(
            {"day": pd.to_datetime(days).tz_localize("Asia/Tokyo"), "x": normal(2000, seed=seed).numpy()}
        )

    message = Reference(table(0, pd.bdate_range)).compare(table(1, pd.date_range)).findings[0].message
    assert "on a Friday in UTC" in message


@pytest.mark.parametrize(("sign", "word"), [(1, "falling"), (-1, "rising")])
def test_a_clock_that_runs_backwards_fails(sign, word):
    def draw(n, seed, blur=0.0):
        gaps = normal(n, 24, seed=seed).abs() + blur * normal(n, 24, seed=seed + 50)
        return torch.stack([normal(n, 24, seed=seed + 99).cumsum(1), sign * (10 + gaps.cumsum(1))], 2)

    reference, faulty = Reference(draw(4000, 0), thorough=True), draw(2000, 1, 0.02)
    assert reference.compare(draw(2000, 1)).findings == ()
    (finding,) = reference.compare(faulty).failed_checks
    share = float((sign * faulty[..., 1].diff() < 0).any(1).float().mean())
    assert (finding.subjects, finding.share) == (("channel 1",), pytest.approx(share, abs=0.01))
    assert f"is {word} at some step" in finding.message


def clips(n, share=0.0):
    turns = (0.01 + 0.02 * torch.rand(n, 1)) * torch.arange(256)
    sound = torch.sin(2 * torch.pi * (turns + torch.rand(n, 1))) * (0.1 + 0.3 * torch.rand(n, 1))
    sound[: round(share * n), -2:] += 0.6
    return sound + 0.02 * torch.randn(n, 256)


def pictures(n, share=0.0):
    images = interpolate(0.05 * torch.randn(n, 3, 3, 3) + 0.15 * torch.randn(n, 1, 3, 3), 12, mode="bicubic")
    images += 0.02 * torch.randn(n, 1, 12, 12)
    for image in images[: round(share * n)]:
        image[(2, *torch.randint(12, (2,)))] += 0.3
    return images


@pytest.mark.parametrize("draw", [clips, pictures])
def test_a_click_or_a_spot_in_one_percent_is_found_with_its_share(draw):
    reference = Reference(draw(4000), thorough=True)
    assert not reference.compare(draw(M)).failed_checks
    (finding,) = reference.compare(draw(M, 0.01)).findings
    assert (finding.kind, finding.share, finding.counted) == ("outliers", pytest.approx(0.01, abs=0.002), True)
    assert causes(reference.compare(draw(1000, 1.0)))[0] == ("outliers",)


def test_the_tails_of_a_users_axis_are_counted():
    reference = Reference(normal(5000, 8), thorough=True, extra_axes={"product": lambda x: x[:, :6].prod(1)})
    samples = normal(M, 8, seed=1)
    assert reference.compare(samples).findings == ()
    samples[:41, :6] = samples[:41, :6].abs().clamp(1.7, 2)
    (finding,) = (each for each in reference.compare(samples).failed_checks if each.subjects == ("product",))
    assert (finding.kind, finding.share) == ("outliers", pytest.approx(0.01, abs=0.002))
