"""A report as data: its findings, and `to_dict`."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from mmd_monitor import Finding, MMDMonitor, Reference, ThresholdRule

from .helpers import causes, normal, report


def orders(n, seed):
    rng = np.random.default_rng(seed)
    size = rng.normal(size=n)
    return pd.DataFrame(
        {
            "size": size,
            "price": size + 0.5 * rng.normal(size=n),
            "age": rng.normal(size=n),
            "city": rng.choice(["Bern", "Lima", "Oslo"], n),
        }
    )


@pytest.fixture(scope="module")
def reference():
    return Reference(orders(6000, 0))


FAULTS = {
    ("shift", "price"): lambda rows: rows.assign(price=rows.price + 1),
    ("shift", "age"): lambda rows: rows.assign(age=rows.age - 10),
    ("spread", "age"): lambda rows: rows.assign(age=2 * rows.age),
    ("missing", "city"): lambda rows: rows[rows.city != "Oslo"],
    ("outliers", "age"): lambda rows: rows.assign(age=rows.age.where(np.arange(len(rows)) % 30 > 0)),
    ("copies",): lambda rows: orders(6000, 0)[:3000],
}


@pytest.mark.parametrize("seed", range(6))
def test_right_samples_have_no_findings(seed):
    """The one-hot cities leave a component that is constant but for rounding."""
    assert Reference(orders(500 + 900 * seed, seed)).compare(orders(2000, seed + 99)).findings == ()


@pytest.mark.parametrize("cause", FAULTS, ids=" ".join)
def test_a_fault_is_the_first_finding_and_the_only_one_about_its_column(reference, cause):
    report = reference.compare(FAULTS[cause](orders(3000, 1)))
    assert causes(report)[0] == cause
    assert [found for found in causes(report) if found[1:]] == [cause] * bool(cause[1:])
    assert all(repr(subject) in report.findings[0].message for subject in cause[1:])


def test_a_fault_that_moves_many_axes_is_one_finding_with_all_of_them(reference):
    report = reference.compare(FAULTS["shift", "price"](orders(3000, 1)))
    (finding,) = report.findings
    assert finding.axes[0] == "price"
    assert set(finding.axes) >= {name for name, estimate in report.axes.items() if estimate.lower() > 1e-6}
    assert len(finding.axes) > 5


@pytest.mark.parametrize("every", [50, 10, 2])
def test_blanks_are_reported_as_blanks_with_their_share(reference, every):
    rows = orders(3000, 1)
    first = reference.compare(rows.assign(price=rows.price.mask(rows.index % every == 0))).findings[0]
    assert (first.kind, first.subjects, first.share) == ("outliers", ("price",), pytest.approx(1 / every))
    assert "blank" in first.message


def test_a_lost_tail_that_moves_several_columns_is_reported_as_missing(reference):
    rows = orders(4000, 1)
    assert causes(reference.compare(rows[rows["size"] < 1.2])) == [("missing", "size")]


def test_two_faults_are_two_findings_with_the_larger_first(reference):
    rows = orders(3000, 1)
    report = reference.compare(rows.assign(price=rows.price + 0.4, age=3 * rows.age))
    assert causes(report)[:2] == [("spread", "age"), ("shift", "price")]


def test_only_printing_shortens_the_findings():
    report = Reference(normal(4000, 20), thorough=True).compare(normal(2000, 20, seed=1) + 0.5)
    shifted = {finding.subjects for finding in report.findings if finding.kind == "shift"}
    assert shifted == {(f"column {i}",) for i in range(20)}
    assert str(report).count("too high") == 6
    assert f"{len(report.findings) - 6} more" in str(report)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("shift", lambda x: x + 1),
        ("spread", lambda x: 1.6 * x),
        ("spread", lambda x: x / 2),
        ("noise", lambda x: x + 0.5 * torch.randn_like(x)),
        ("smooth", lambda x: x * (torch.arange(8) < 2)),
    ],
)
def test_the_default_axes_have_findings(kind, change):
    scales = torch.tensor([9, 5, 1, 1, 1, 1, 1, 1]) / 3
    reference, fresh = Reference(normal(5000, 8) * scales, thorough=False), normal(4000, 8, seed=1) * scales
    assert causes(reference.compare(change(fresh))) == [(kind,)]
    assert reference.compare(fresh).findings == ()


def test_a_dict_is_strict_json_with_the_reports_values(reference):
    report = reference.compare(FAULTS["missing", "city"](orders(3000, 1)))
    data = report.to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    assert (data["score"], data["upper"], data["copied"]) == (report.score, report.upper, report.copied)
    assert data["axes"]["city"]["upper"] == report.axes["city"].upper()
    assert data["aspects"]["marginal"]["mmd2"] == report.aspects["marginal"].mmd2
    assert data["findings"] == json.loads(json.dumps([dataclasses.asdict(finding) for finding in report.findings]))


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NonFiniteWarning")
def test_infinity_is_none_in_a_dict():
    report = MMDMonitor(normal(500, 3)).evaluate(normal(99, 3) / 0)
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data["score"] is data["upper"] is data["axes"]["pc1"]["mmd2"] is data["aspects"]["coverage"]["upper"] is None
    assert "NaN" in data["findings"][0]["message"]


def test_findings_survive_state_and_pickling_and_a_rule_can_read_them(reference, tmp_path):
    def stop_when_a_city_is_lost(history):
        return next((f.message for f in history[-1].findings if (f.kind, f.subjects) == ("missing", ("city",))), None)

    monitor, resumed = (MMDMonitor(reference, stop=stop_when_a_city_is_lost) for _ in range(2))
    for cause, fault in FAULTS.items():
        monitor.evaluate(fault(orders(2000, 1)))
        assert monitor.should_stop == (cause == ("missing", "city"))
    torch.save(monitor.state_dict(), tmp_path / "state.pt")
    resumed.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    for history in (resumed.history, pickle.loads(pickle.dumps(monitor.history))):
        assert [report.to_dict() for report in history] == [report.to_dict() for report in monitor.history]
        assert [report.findings for report in history] == [report.findings for report in monitor.history]
    assert [row["score"] for row in monitor.records() if row["axis"] == "age"] == [r.score for r in monitor.history]


def test_a_rule_decides_on_a_report_that_was_built_from_public_fields():
    rule, passing = ThresholdRule(0.01), report(1, 0.001)
    remark, failure = Finding("other", (), "A remark."), Finding("constraint", (), "Broken.", 0.02, counted=True)
    assert rule([dataclasses.replace(passing, findings=(remark,))])
    assert not rule([dataclasses.replace(passing, findings=(remark, failure))])
    assert not rule([copying := dataclasses.replace(passing, copied=0.5)])
    assert rule([dataclasses.replace(copying, copied=0.0)])
