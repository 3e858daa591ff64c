import gc
import math
import re
import weakref

import pandas as pd
import pytest
import torch
from torch import nn

import mmd_monitor
from mmd_monitor import MMDMonitor, PlateauRule, Reference, ThresholdRule

from ..helpers import normal, run_python

REAL = normal(2000, 4)


class Shift(nn.Module):
    def __init__(self, offset=0.0):
        super().__init__()
        self.offset = nn.Parameter(torch.tensor(offset))

    def sample(self, n):
        return torch.randn(n, 4) + self.offset


def watch(model=None, **options):
    model = model or Shift()
    return MMDMonitor(
        REAL, model.sample, **{"model": model, "every": 1, "num_samples": 1000, "thorough": False, **options}
    )


def test_counts_steps_and_evaluates_at_multiples():
    monitor = watch(every=3)
    assert not any(monitor.step() for _ in range(7))
    for step in (9, 9, 10, torch.tensor(12)):
        monitor.step(step)
    assert [report.step for report in monitor.history] == [3, 6, 9, 12]
    assert monitor.history[0].axes["pc1"].m == 1000


def test_stops_by_the_latest_verdict_and_says_why_once(caplog):
    model = Shift(1.0)
    monitor = watch(model, epsilon=0.02, every=2)
    assert [monitor.step(), monitor.step()] == [False, False]
    model.offset.data.zero_()
    assert [monitor.step() for _ in range(4)] == [False, True, True, True]
    assert re.match(
        r"converged at step 6: the worst axis, \w+, has safe bound \S+ < epsilon = 0.02", monitor.stop_reason
    )
    assert "Only pc1, pc2, residual are watched" in monitor.stop_reason
    assert [record.message[:24] for record in caplog.records] == ["mmd: converged at step 4"]
    model.offset.data.fill_(1)
    assert [monitor.step(), monitor.step()] == [True, False]
    assert monitor.stop_reason is None


def test_warmup_is_recorded_but_not_judged():
    monitor = watch(stop=ThresholdRule(0.05, patience=2), warmup=3)
    assert [monitor.step() for _ in range(4)] == [False, False, False, True]
    assert len(monitor.history) == 4


def test_any_rule_may_fire_and_a_function_is_a_rule():
    def tired(history):
        return "enough" if len(history) == 2 else None

    monitor = watch(Shift(1.0), stop=[ThresholdRule(0.02), PlateauRule(5), tired])
    assert [monitor.step(), monitor.step()] == [False, True]
    assert monitor.stop_reason == "enough"


def test_restore_best():
    model = Shift()
    monitor = watch(model)
    with pytest.raises(RuntimeError, match="no best weights yet"):
        monitor.restore_best()
    for offset in (2.0, 0.25, 1.0):
        model.offset.data.fill_(offset)
        monitor.step()
    assert monitor.restore_best() is monitor.best is monitor.history[1]
    assert model.offset == 0.25
    with pytest.raises(RuntimeError, match="Pass model="):
        MMDMonitor(REAL, model.sample).restore_best()


def test_noise_is_fresh_and_follows_from_the_seed_and_the_step():
    def bounds(seed, steps):
        torch.randn(len(steps))
        monitor = watch(seed=seed)
        for step in steps:
            monitor.step(step)
        return [report.upper for report in monitor.history] + [monitor.evaluate().upper]

    first = bounds(0, [1, 2, 3])
    assert len(set(first)) == 4
    assert bounds(0, [3]) == first[2:]
    assert not set(bounds(1, [1, 2, 3])) & set(first)


def test_the_sampler_is_asked_in_batches():
    asked = []
    MMDMonitor(REAL, lambda n: asked.append(n) or torch.randn(n, 4), num_samples=250, batch_size=100).evaluate()
    assert asked == [100, 100, 50]


@pytest.mark.parametrize("shape", [(), (4,)])
def test_update_keeps_the_latest_samples_and_nothing_raw(shape, device):
    reference, data = Reference(normal(500, *shape).to(device)), normal(330, *shape, seed=1).to(device)
    monitor = MMDMonitor(reference, num_samples=100)
    for part in data.split(30):
        batch = part.clone().requires_grad_() * 1
        monitor.update((batch, "labels"))
        alive = weakref.ref(batch)
        batch.detach().zero_()
    del batch
    gc.collect()
    assert alive() is None
    assert monitor.evaluate().upper == pytest.approx(reference.compare(data[-100:]).upper)


def test_a_window_that_is_too_short_is_skipped_with_a_warning():
    monitor = MMDMonitor(REAL, every=1)
    monitor.update(normal(2, 4))
    with pytest.warns(UserWarning, match="fewer than 4"):
        assert not monitor.step()
    monitor.update(normal(2, 4, seed=1))
    monitor.step()
    assert [report.step for report in monitor.history] == [2]


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_one_bad_value_warns_and_records_infinity(bad):
    monitor, generated = watch(epsilon=0.05), normal(1000, 4, seed=1)
    generated[7, 3] = bad
    with pytest.warns(UserWarning, match="NaN or infinity"):
        report = monitor.evaluate(generated)
    assert report.upper == math.inf
    assert not monitor.should_stop
    assert monitor.best is None
    assert monitor.step()


@pytest.mark.parametrize("fault", [None, "collapsed", "swapped channels", "noise off the components", "huge"])
def test_faults_never_count_as_converged(fault):
    def waves(n):
        time = torch.linspace(0, 6, 24)[:, None]
        return torch.randn(n, 1, 2) * torch.cat([time.sin(), 3 * time.cos()], 1) + 0.02 * torch.randn(n, 24, 2)

    real = waves(2000)
    sampler = {
        None: waves,
        "collapsed": lambda n: real[:1].expand(n, -1, -1),
        "swapped channels": lambda n: waves(n).flip(2),
        "noise off the components": lambda n: waves(n) + 0.05 * torch.randn(n, 24, 2),
        "huge": lambda n: waves(n) * 1e30,
    }[fault]
    assert MMDMonitor(real, sampler, epsilon=0.02, every=1).step() == (fault is None)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sampler": lambda n: torch.randn(n, 5)}, ValueError, r"shape \(5,\).*shape \(4,\)"),
        ({"sampler": lambda n: torch.randn(7, 4)}, ValueError, "asked for 512 samples and returned 7"),
        ({"sampler": lambda n: "beats"}, TypeError, "generated must be a tensor"),
        ({"sampler": REAL}, TypeError, "sampler must be a function"),
        ({"sampler": None}, RuntimeError, "fed nothing"),
        ({"every": 0}, ValueError, "every"),
        ({"num_samples": 3}, ValueError, "num_samples"),
        ({"batch_size": 1.5}, TypeError, "batch_size"),
        ({"warmup": -1}, ValueError, "warmup"),
        ({"epsilon": 0.1, "stop": PlateauRule()}, ValueError, "both given"),
        ({"stop": 0.01}, TypeError, "ThresholdRule"),
        ({"stop": PlateauRule}, TypeError, "PlateauRule()"),
        ({"stop": lambda: None}, TypeError, r"rule\(history\)"),
        ({"model": print}, TypeError, "nn.Module"),
        ({"writer": 3}, TypeError, "writer"),
        ({"tag": ""}, ValueError, "tag"),
        ({"real": REAL[:5]}, ValueError, "too few"),
        ({"real": Reference(REAL), "components": 3}, ValueError, "components= to Reference"),
    ],
)
def test_mistakes_fail_by_the_first_step(options, error, message):
    with pytest.raises(error, match=message):
        MMDMonitor(**{"real": REAL, "sampler": Shift().sample, **options}).step()


def test_update_beside_a_sampler_is_refused():
    with pytest.raises(RuntimeError, match="has a sampler"):
        watch().update(REAL)


@pytest.mark.parametrize(
    ("n", "m", "advice"),
    [(20_000, 100, "more generated samples"), (100, 4096, "more real samples"), (100, 100, "both")],
)
def test_the_floor_warning_gives_advice_that_works(n, m, advice):
    with pytest.warns(UserWarning, match="under the noise floor") as caught:
        monitor = MMDMonitor(torch.randn(n, 4), Shift().sample, epsilon=0.004, num_samples=m, every=1, thorough=False)
    (message,) = [str(warning.message) for warning in caught]
    assert advice in message
    assert caught[0].filename == __file__
    monitor.step()  # It warns no second time.
    if found := re.search(r"num_samples=(\d+)", message):
        m = int(found[1])
    if found := re.search(r"([\d,]+) scored", message):
        n = round(int(found[1].replace(",", "")) / 0.8)
    assert 0.002 < Reference(torch.randn(n, 4), thorough=False).noise_floor(m, safe=True) < 0.004


def test_with_only_epsilon_a_run_stops_on_right_samples_and_on_no_others():
    def walks(n):
        return torch.randn(n, 48).cumsum(1)

    def smoothed(n):
        x = walks(n)
        x[:, 1:-1] = x[:, 1:-1].lerp((x[:, :-2] + x[:, 2:]) / 2, 0.15)
        return x

    reference = Reference(real := walks(6000))
    samplers = (walks, smoothed, lambda n: real[torch.randint(len(real), (n,))])
    assert [MMDMonitor(reference, each, epsilon=0.01, every=1).step() for each in samplers] == [True, False, False]


def test_records_load_into_pandas():
    monitor = watch()
    monitor.step(), monitor.step()
    table = pd.DataFrame(monitor.records())
    assert table.groupby("step").upper.max().tolist() == [report.upper for report in monitor.history]
    assert table.groupby("step").score_std.first().tolist() == [report.score_std for report in monitor.history]
    assert table.axis.tolist() == ["pc1", "pc2", "residual"] * 2


def test_importing_and_running_loads_no_extra():
    run_python(
        "-c",
        "import sys, torch, mmd_monitor\n"
        "mmd_monitor.MMDMonitor(torch.randn(99, 3), lambda n: torch.randn(n, 3)).evaluate()\n"
        "assert not {'lightning', 'pytorch_lightning', 'tensorboard', 'matplotlib'} & set(sys.modules)",
    )


def test_the_public_names():
    public = {name for name in vars(mmd_monitor) if name[0] != "_"}
    assert sorted(public - {"lightning", "warnings"}) == mmd_monitor.__all__


@pytest.mark.parametrize(
    ("sampler", "message"),
    [(nn.Linear(4, 4), "lambda n: G"), (lambda: REAL, r"called as sampler\(n\)"), (lambda n: None, "returned None")],
)
def test_a_sampler_of_the_wrong_kind_is_named(sampler, message):
    with pytest.raises(TypeError, match=message):
        MMDMonitor(REAL, sampler).step()


def test_a_loss_is_no_step():
    with pytest.raises(TypeError, match="number of the step"):
        MMDMonitor(REAL, lambda n: REAL[:n]).step(torch.tensor(0.3))
