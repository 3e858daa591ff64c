"""What can be checked of the GPU path without one: where tensors land, which operations run, what waits."""

import json
import re
from contextlib import contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode

from mmd_monitor import Estimate, MMDMonitor, Reference, Report, median_bandwidth, mmd2

from .helpers import normal, run_python
from .oracles import assert_matches, dense

# Calls that make the host wait for the device. `numpy` is not among them, since only a CPU tensor allows it.
WAITS = {"item", "tolist", "nonzero", "cpu", "__bool__", "__float__", "__int__", "__index__", "unique"}


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.seen, self.largest = [], 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.seen.append((func.__name__, args, kwargs or {}))
        if torch.is_tensor(result):
            self.largest = max(self.largest, result.numel())
        return result

    def waits(self):
        return sum(name in WAITS for name, _, _ in self.seen)


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def everything(x, y, wide):
    """One call of each computation, on (n, 3), (m, 3) and (n, 1100)."""
    far = torch.cat([y[:, 0], y[:3, 0] * 1e6])
    monitor = MMDMonitor(Reference(x, slices=2, thorough=False), every=1)
    monitor.update(y)
    return [
        mmd2(x[:, 0], far),
        mmd2(x, y),
        mmd2(x, y, method="rff", num_features=16),
        median_bandwidth(x[:, 0]),
        Reference(x[:, 0], thorough=False).compare(far),
        Reference(wide, thorough=False).compare(wide),
        Reference(iter(x.split(50)), thorough=False).compare(y),
        monitor.reference.noise_floor(),
        monitor.reference.epsilon_for_shift(),
        monitor.evaluate(),
    ]


def figures(result):
    """An accelerator may add in another order each time, so its results are compared as numbers."""
    if isinstance(result, Report):
        return [number for estimate in result.axes.values() for number in figures(estimate)]
    return [result.mmd2, result.std] if isinstance(result, Estimate) else [result]


def test_nothing_lands_on_the_default_device(device):
    data = [normal(2100, 3).to(device), normal(200, 3, seed=1).to(device), normal(40, 1100).to(device)]
    expected = everything(*data)
    with torch.device("meta"):  # A tensor made here has no values, and mixing it in is an error.
        results = everything(*data)
    for found, wanted in zip(results, expected, strict=True):
        assert figures(found) == pytest.approx(figures(wanted), rel=0 if device.type == "cpu" else 1e-6, abs=0)


def test_no_operation_is_refused_on_cuda_in_deterministic_mode(device, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    listed = re.split(r"operations will throw a", torch.use_deterministic_algorithms.__doc__)[1]
    listed = re.split(r"In addition|A handful", listed)[0]
    refused = {name.rstrip("_") for name in re.findall(r":func:`torch\.(?:[\w.]+\.)?(\w+)`", listed)}
    assert {"histc", "median"} <= refused
    x, y = normal(300, 3).to(device), normal(200, 3, seed=1).to(device)
    with deterministic(), Calls() as calls:
        everything(x, y, normal(40, 1100).to(device))
        estimate = mmd2(x[:, 0], y[:, 0], bandwidth=0.002)
    assert_matches(estimate, dense(x[:, 0], y[:, 0], 0.002))
    for name, args, kwargs in calls.seen:
        if name == "median":
            assert (len(args), kwargs) == (1, {})  # Only the form that returns indices is refused.
        elif name.rstrip("_") in refused | {"cumsum", "kthvalue"}:
            assert name == "cumsum"
            assert not args[0].is_floating_point()


def test_the_scan_is_neither_a_loop_over_samples_nor_quadratic():
    x, y = normal(5000), normal(4000, seed=1) ** -5
    with Calls() as calls:
        mmd2(x, y, bandwidth=1)
    assert len(calls.seen) < 600
    assert calls.largest < 20 * 9000
    assert "numpy" not in {name for name, _, _ in calls.seen}


def test_a_step_that_does_not_evaluate_touches_no_tensor():
    monitor = MMDMonitor(normal(200, 3), lambda n: torch.randn(n, 3), every=100, thorough=False)
    monitor.step()
    with Calls() as calls:
        for _ in range(98):
            monitor.step()
    assert calls.seen == []


def test_update_never_waits():
    monitor, batch = MMDMonitor(normal(200, 3), num_samples=64, thorough=False), normal(50, 3)
    with Calls() as calls:
        for _ in range(3):
            monitor.update(batch)
    assert calls.seen
    assert calls.waits() == 0


@pytest.mark.parametrize(("slices", "num_samples", "scale"), [(0, 256, 1), (30, 4096, 1), (30, 4096, 1e9)])
def test_an_evaluation_waits_at_most_four_times(slices, num_samples, scale):
    reference = Reference(normal(500, 3), slices=slices, thorough=False)
    monitor = MMDMonitor(reference, lambda n: torch.randn(n, 3) * scale, num_samples=num_samples, batch_size=64)
    monitor.evaluate()  # The first one also fills some caches.
    with Calls() as calls:
        monitor.evaluate()
    assert 1 <= calls.waits() <= 4


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device",
)
@pytest.mark.slow
def test_every_path_gives_the_hosts_result_on_a_simulated_device():
    results = json.loads(run_python("-m", "tests.second_device").stdout)
    host, waits = results.pop("host"), results.pop("waits")
    assert len(results) == 4
    for found in results.values():
        assert found == pytest.approx(host, rel=1e-4)
    # Without float64, projections are made on the host.
    assert waits == {"card:0 True": 0, "cpu True": 0, "card:0 False": 1}


def test_a_cuda_generator_is_swapped_and_never_seeded(monkeypatch):
    """In torch's source, seeding and `set_state` make cuDNN redraw its dropout state, and swapping does not."""

    class Generator:
        def __init__(self, state):
            self.state, self.redraws = state, 0

        def manual_seed(self, seed):
            self.state["seed"], self.redraws = seed, self.redraws + 1
            return self

        def clone_state(self):
            return Generator(dict(self.state))

        def graphsafe_get_state(self):
            return Generator(self.state)

        def graphsafe_set_state(self, other):
            self.state = other.state

    generator, seeds = Generator(training := {"seed": 1}), []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "default_generators", (generator,))
    monitor = MMDMonitor(
        normal(99, 3),
        lambda n: seeds.append(generator.state["seed"]) or torch.randn(n, 3),
        num_samples=64,
        thorough=False,
    )
    monitor.evaluate(), monitor.evaluate()
    assert len({1, *seeds}) == 3
    assert generator.state is training
    assert (training, generator.redraws) == ({"seed": 1}, 0)
    assert all(hasattr(torch.Generator, name) for name in vars(Generator) if name[0] != "_")
