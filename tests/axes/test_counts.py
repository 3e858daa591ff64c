import numpy as np
import pandas as pd
import pytest
import torch

from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import MMDMonitor, Reference, ThresholdRule
from validation import problems

from ..helpers import normal


def counted(report):
    return [(finding.kind, *finding.subjects) for finding in report.failed_checks]


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        (
            "a table of orders",
            [("constraint", "amount"), ("constraint", "items"), ("constraint", "end", "start"), ("missing", "payment")],
        ),
        ("ten classes", [("missing", "9")]),
        ("ten modes", [("missing",)]),
    ],
)
def test_what_is_rare_is_named_and_passes_no_rule(name, faults):
    problem, rule = problems.SYNTHETIC[name](), ThresholdRule(1.0)
    reference = Reference(problem.draw(problem.rows), thorough=True, **problem.options)
    assert all(rule([reference.compare(problem.draw(4096))]) for _ in range(5))
    for draw, expected in zip(problem.faults.values(), faults, strict=True):
        report = reference.compare(draw(4096))
        (found,) = counted(report)
        assert found[: len(expected)] == expected  # A lost mode also names the columns that set it apart.
        assert not rule([report])


def test_the_share_is_that_of_the_samples_which_break_the_rule():
    generated = normal(2000, 3, seed=1).exp()
    generated[:50, 1] *= -1
    report = Reference(normal(5000, 3).exp(), thorough=True).compare(generated)
    (finding,) = report.failed_checks
    assert (finding.subjects, finding.share) == (("column 1",), 0.025)
    assert finding.message == "column 1 is negative in 2.5% of the samples, and in no real one."


def test_a_sample_counts_for_every_rule_that_it_breaks():
    generated = torch.rand(4000, 5) + 0.01
    for column, count in enumerate((1200, 1400, 1000, 40)):
        generated[:count, column] *= -1
    report = Reference(torch.rand(5000, 5) + 0.01, thorough=True).compare(generated)
    shares = {finding.subjects: finding.share for finding in report.failed_checks if finding.kind == "constraint"}
    assert shares == {("column 0",): 0.3, ("column 1",): 0.35, ("column 2",): 0.25, ("column 3",): 0.01}


def test_one_wrong_value_that_breaks_many_orders_is_one_finding():
    real, generated = (torch.rand(n, 6).sort().values for n in (5000, 4000))
    generated[:80, 5] *= -1
    report = Reference(real, thorough=True).compare(generated)
    assert counted(report) == [("constraint", "column 5")]


def test_every_lost_category_is_a_finding_with_its_real_share():
    def draw(n, count):
        return pd.DataFrame({"x": rng.normal(size=n), "city": [f"town {i}" for i in rng.integers(count, size=n)]})

    rng = np.random.default_rng(0)
    reference = Reference(draw(8000, 30))
    report = reference.compare(draw(4000, 20))
    assert counted(report) == [("missing", "city")] * 10
    assert {finding.message.split("'")[1] for finding in report.failed_checks} == {f"town {i}" for i in range(20, 30)}
    assert [finding.share for finding in report.failed_checks] == pytest.approx([1 / 30] * 10, rel=0.25)
    assert str(report).count("is missing") < 10
    assert not counted(reference.compare(draw(4000, 30)))


def test_an_order_between_channels_is_learned_from_few_rows():
    def bars(n, swapped=0.0):
        middle, half = torch.randn(n, 24).cumsum(1), torch.rand(n, 24)
        return torch.stack([middle + half * (torch.rand(n, 24) - swapped).sign(), middle], 2)

    reference = Reference(bars(150), thorough=True)
    assert not counted(reference.compare(bars(4096)))
    assert counted(reference.compare(bars(4096, 0.02))) == [("constraint", "channel 0", "channel 1")]


@pytest.mark.parametrize("rows", [100, 1000])
def test_rules_that_hold_by_chance_among_many_columns_raise_no_alarm(rows):
    def draw(n):
        return torch.randn(n, 200) + torch.linspace(1.5, 6, 200)

    real = draw(rows)
    assert (draw(4096)[:, (real > 0).all(0)] < 0).any(1).float().mean() > 0.005
    assert not counted(Reference(real, thorough=True).compare(draw(4096)))


def test_one_real_row_is_enough_to_undo_a_rule():
    for row in (0, 1, 2, 3, 4):
        real = normal(3000, 2).exp()
        real[row, 0] = -1
        report = Reference(real, thorough=True).compare(real - real.new([0.3, 0]))
        assert ("constraint", "column 0") not in counted(report)


def test_blanks_break_no_rule():
    def draw(n):
        start = np.where(rng.random(n) < 0.2, np.nan, rng.integers(1, 99, n))
        return pd.DataFrame(
            {"start": start, "end": np.where(rng.random(n) < 0.2, np.nan, start + rng.integers(9, size=n))}
        )

    rng = np.random.default_rng(0)
    reference, generated = Reference(draw(4000)), draw(4000)
    assert not counted(reference.compare(generated))
    assert ("constraint", "end", "start") in counted(reference.compare(generated.assign(end=generated.end - 1)))


def test_the_beats_without_their_ventricular_ones_fail(mitdb):
    beats, symbols = mitbih_beats(mitdb)
    order = torch.randperm(len(beats))
    reference, fresh = Reference(beats[order[:30_000]], thorough=True), order[-4096:]
    assert not counted(reference.compare(beats[fresh]))
    assert counted(reference.compare(beats[fresh[symbols[fresh] != "V"]])) == [("missing",)]


def test_a_run_says_why_it_cannot_pass_and_keeps_the_checkpoint_that_does(caplog):
    def sampler(n):
        return torch.randn(n, 2).exp() - 0.1 * (len(monitor.history) < 5) * (torch.rand(n, 1) < 0.9)

    monitor = MMDMonitor(normal(8000, 2).exp(), sampler, epsilon=0.02, thorough=True, every=1)
    assert [monitor.step() for _ in range(6)] == [False] * 5 + [True]
    assert sum("is negative" in line and "no convergence" in line for line in caplog.messages) == 1
    assert monitor.best.step == 6
    resumed = MMDMonitor(monitor.reference, sampler, epsilon=0.02, every=1)
    resumed.load_state_dict(monitor.state_dict())
    assert [report.findings for report in resumed.history] == [report.findings for report in monitor.history]


@pytest.mark.parametrize("shape", [(1, 16, 16), (16, 16, 1), (256,)])
@pytest.mark.parametrize("dim", [-1, -2])
def test_mirrored_images_are_copies(shape, dim):
    real, fresh = (torch.nn.functional.avg_pool2d(torch.randn(n, 1, 18, 18), 3, 1) for n in (3000, 1000))
    reference = Reference(real.view(-1, *shape), thorough=True)
    assert reference.compare(fresh.view(-1, *shape)).copied < 0.02
    half = torch.cat([real[:500].flip(dim), fresh[:500]])
    assert reference.compare(half.view(-1, *shape)).copied == pytest.approx(0.5, abs=0.05)


def test_rows_with_any_one_column_redrawn_are_copies():
    real, fresh = normal(5000, 5), normal(2000, 5, seed=1)
    reference, redrawn = Reference(real, thorough=True), torch.randint(5, (2000, 1)) == torch.arange(5)
    assert reference.compare(torch.where(redrawn, fresh, real[:2000])).copied > 0.95
    assert reference.compare(fresh).copied == 0


def test_a_generator_that_favours_common_categories_is_no_copier():
    def draw(n, decay):
        return torch.multinomial(decay ** torch.arange(12.0), 7 * n, replacement=True).view(n, 7)

    reference = Reference(draw(8000, 0.7), thorough=True)
    assert reference.compare(draw(4096, 0.7)).copied < 0.02
    assert reference.compare(draw(4096, 0.66)).copied < 0.05
