import io

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from mmd_monitor import MMDMonitor, PlateauRule, Reference, ThresholdRule
from mmd_monitor._reference import fitted_of

from ..helpers import curve, full_disk, normal, steps, through_a_file

pytestmark = pytest.mark.usefixtures("quick_critic")

REAL = normal(600, 3)
SHIFTS = [2.0, 1.0, 0.5, 0.25] + [0.0] * 20


class Run:
    """A model whose offset follows SHIFTS, two steps to each, with an evaluation every second step."""

    def __init__(self, fed=False, real=REAL, **options):
        self.model, self.fed = nn.Linear(1, 1), fed
        options = {"stop": ThresholdRule(0.08, patience=3), "every": 2, "num_samples": 250, **options}
        self.monitor = MMDMonitor(real, None if fed else self.sample, model=self.model, **options)

    def sample(self, n):
        return torch.randn(n, 3) + self.model.bias

    def go(self, first, last=40):
        for step in range(first, last + 1):
            self.model.bias.data.fill_(SHIFTS[(step - 1) // 2])
            if self.fed:
                self.monitor.update(normal(70, 3, seed=step) + self.model.bias)
            if self.monitor.step():
                break
        self.monitor.close()
        return self.monitor


@pytest.mark.parametrize("stop", [ThresholdRule(0.08, patience=3), PlateauRule(3)], ids=["threshold", "plateau"])
@pytest.mark.parametrize("fed", [False, True])
@pytest.mark.parametrize("cut", [1, 5, 11])
@pytest.mark.filterwarnings("ignore:mmd-monitor. the monitor was closed at step 1,")
def test_a_resumed_run_equals_an_uninterrupted_one(cut, fed, stop):
    whole, resumed = Run(fed, stop=stop), Run(fed, stop=stop)
    whole.go(1)
    resumed.monitor.load_state_dict(through_a_file(Run(fed, stop=stop).go(1, cut).state_dict()))
    resumed.go(cut + 1)
    assert whole.monitor.history[-1].step > cut
    assert resumed.monitor.records() == whole.monitor.records()
    assert resumed.monitor.stop_reason == whole.monitor.stop_reason is not None
    assert resumed.monitor.restore_best() == whole.monitor.restore_best()
    assert resumed.model.bias == whole.model.bias


@pytest.mark.parametrize("fed", [False, True])
def test_the_same_data_in_another_order_resumes_with_its_history_and_its_best(fed):
    first, resumed = Run(fed), Run(fed, real=REAL.flip(0))
    resumed.monitor.load_state_dict(through_a_file(first.go(1, 7).state_dict()))
    assert (resumed.monitor.history, resumed.monitor.best) == (first.monitor.history, first.monitor.best)
    monitor = resumed.go(8)
    assert monitor.stop_reason.startswith("converged")
    # The samples that were fed before the resume were projected on other axes.
    assert monitor.history[3].axes["pc1"].m == (70 if fed else 250)


def test_a_best_on_other_axes_is_compared_on_those_that_both_have():
    def sampler(n):
        return torch.randn(n, 3) + shift

    shift, first = 0.5, MMDMonitor(REAL, sampler, every=1, thorough=True, extra_axes={"noise": lambda x: x[:, 0] * 0})
    first.step()
    # The axis that is always zero has lowered the first score, and must not protect it.
    resumed = MMDMonitor(REAL, sampler, every=1, thorough=True)
    resumed.load_state_dict(first.state_dict(), strict=False)
    for shift, best in ((0.7, 1), (0.42, 3)):
        resumed.step()
        assert resumed.best.step == best, shift
    assert resumed.best.score > first.best.score


def test_on_other_real_data_the_best_and_the_rules_start_afresh():
    state, moved = Run(stop=PlateauRule(3)).go(1, 14).state_dict(), Run(real=REAL + 5, stop=PlateauRule(3))
    moved.monitor.load_state_dict(state, strict=False)
    assert moved.monitor.best.step <= 14
    assert (moved.go(15, 18).best.step > 14, moved.monitor.stop_reason) == (True, None)


@pytest.mark.parametrize("thorough", [True, False])
@pytest.mark.parametrize("shape", [(20_000, 32), (3000, 3, 16, 16), (5000,)], ids=str)
def test_state_is_small_and_holds_no_real_value(shape, thorough):
    real = normal(*shape)
    monitor = MMDMonitor(real, lambda n: 1.5 * torch.randn(n, *shape[1:]), thorough=thorough, num_samples=500)
    monitor.evaluate()
    torch.save(monitor.state_dict(), file := io.BytesIO())
    assert file.tell() < 40_000
    known = torch.cat([real.flatten()[:2000], fitted_of(monitor.reference).index.values.flatten()[:2000]])
    assert sum(np.float32(x).tobytes() in file.getvalue() for x in known.tolist()) < 3
    assert not any(np.float64(x).tobytes() in file.getvalue() for x in known.tolist())


def test_state_is_a_snapshot():
    run = Run(fed=True)
    state = run.go(1, 3).state_dict()
    run.go(4)
    assert (state["step"], len(state["history"]), state["best_weights"]["bias"]) == (3, 1, 2.0)


@pytest.mark.parametrize("own_writer", [False, True])
def test_curves_do_not_double_back_and_the_users_curves_stay(own_writer, tmp_path):
    def start():
        return Run(writer=SummaryWriter(tmp_path) if own_writer else tmp_path)

    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("loss", 1.0, 99)
    killed = start()
    state = through_a_file(killed.go(1, 4).state_dict())
    killed.go(5, 8)
    resumed = start()
    resumed.monitor.load_state_dict(state)
    history = resumed.go(5).history
    assert steps(tmp_path, "mmd/pc1/lower") == [report.step for report in history]
    assert [value for _, value in curve(tmp_path, "mmd/upper")] == pytest.approx([r.upper for r in history])
    assert steps(tmp_path, "loss") == [99]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"real": normal(600, 3, seed=1)}, "different real data.*values differ"),
        ({"real": REAL[:500]}, "600 samples against 500"),
        ({"every": 4}, "every was 2 and is 4"),
        ({"components": 1}, "components was 2 and is 1"),
        ({"seed": 1}, "seed was 0 and is 1"),
        ({"stop": ThresholdRule(0.07, patience=3)}, "0.08.*0.07"),
    ],
)
def test_other_data_or_settings_are_refused_unless_asked_for(change, message):
    state, monitor = Run().go(1, 4).state_dict(), Run(**change).monitor
    with pytest.raises(ValueError, match=message):
        monitor.load_state_dict(state)
    assert monitor.history == []
    reference = monitor.reference
    monitor.load_state_dict(state, strict=False)
    assert (len(monitor.history), monitor.reference) == (2, reference)


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.IgnoredColumnWarning")
def test_another_table_of_the_same_size_is_refused_whichever_columns_are_left_out():
    first = pd.DataFrame(REAL.numpy(), columns=["a", "b", "id"])
    state = MMDMonitor(first.assign(id=np.arange(600))).state_dict()
    with pytest.raises(ValueError, match="different real data"):
        MMDMonitor(first * 100).load_state_dict(state)


def test_newer_foreign_and_damaged_state_is_refused():
    monitor = Run().monitor
    state = monitor.state_dict()
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        monitor.load_state_dict({**state, "format_version": 99})
    with pytest.raises(ValueError, match="expected state saved by MMDMonitor"):
        monitor.load_state_dict(nn.Linear(1, 1).state_dict())
    del state["history"]
    with pytest.raises(ValueError, match="lacks the entry 'history'"):
        monitor.load_state_dict(state)


def test_a_saved_reference_needs_no_features_of_real_data_again(tmp_path):
    rows = []

    def features(batch):
        rows.append(len(batch))
        return batch.tanh()

    reference, generated = Reference(REAL, features=features, slices=2), normal(100, 3, seed=1)
    reference.save(path := tmp_path / "new" / "reference.pt")
    expected = reference.compare(generated)
    rows.clear()
    loaded = Reference.load(path, features=features)
    assert loaded.compare(generated) == expected
    assert rows == [4, 100]  # Four real rows show that the function is still the same.
    assert (loaded.noise_floor(), loaded.explained_variance) == (reference.noise_floor(), reference.explained_variance)
    with pytest.raises(ValueError, match="built with features"):
        Reference.load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        Reference.load(path)


def test_a_full_disk_is_named_and_keeps_the_old_file(tmp_path):
    Reference(REAL).save(path := tmp_path / "reference.pt")
    smaller = Reference(REAL[:100])
    with pytest.raises(OSError, match=r"disk is full.*reference\.pt"), full_disk():
        smaller.save(path)
    assert Reference.load(path).n == 480
    assert list(tmp_path.iterdir()) == [path]
