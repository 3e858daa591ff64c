"""Training is bit-identical with the monitor on or off."""

import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.warnings import MonitorWarning

from .helpers import assert_same_weights, normal


def train(mode, folder, device="cpu", autocast=False, compiled=False):
    torch.manual_seed(0), np.random.seed(0), random.seed(0)
    net = nn.Sequential(
        nn.utils.parametrizations.spectral_norm(nn.Linear(3, 8)),
        nn.BatchNorm1d(8),
        nn.Dropout(0.2),
        nn.Linear(8, 8),
        nn.BatchNorm1d(8),
        nn.Linear(8, 4),
    ).to(device)
    net[4].eval()  # A frozen layer in a model that is otherwise training.
    forward = torch.compile(net, backend="eager", fullgraph=True) if compiled else net
    loader = DataLoader(normal(200, 4), batch_size=50, shuffle=True)
    optimizer = torch.optim.SGD(net.parameters(), 0.05)

    def sample(n):
        return forward(torch.randn(n, 3, device=device) + np.random.randn() + random.gauss(0, 1))

    options = {"every": 2, "num_samples": 64, "writer": folder, "features": lambda x: x + 0.1 * torch.randn_like(x)}
    monitor = {
        "off": lambda: None,
        "model": lambda: MMDMonitor(loader, sample, model=net, **options),
        "no model": lambda: MMDMonitor(loader, sample, **options),
        "update": lambda: MMDMonitor(loader, **options),
    }[mode]()
    for _ in range(2):
        for batch in loader:
            with torch.autocast(torch.device(device).type, enabled=autocast):
                if mode in ("model", "no model"):
                    monitor.step()  # Before the forward pass, while autocast's weight cache is empty.
                fake = sample(len(batch))
                loss = (fake - batch.to(device)).square().mean()
                if monitor:  # And between the forward and the backward pass.
                    if mode == "update":
                        monitor.update(fake)
                    monitor.step()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    if monitor:
        assert len(monitor.history) >= 4
        monitor.close()
    after = [torch.rand(1).item(), torch.rand(1, device=device).item(), np.random.randn(), random.gauss(0, 1)]
    return net.state_dict(), [module.training for module in net.modules()], after


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("mode", ["model", "no model", "update"])
def test_training_is_bit_identical(mode, autocast, device, tmp_path):
    (weights, *rest), (expected, *expected_rest) = (train(m, tmp_path, device, autocast) for m in (mode, "off"))
    assert_same_weights(weights, expected)
    assert rest == expected_rest


@pytest.mark.parametrize("mode", ["model", "no model"])
def test_a_compiled_model_trains_alike(mode, tmp_path):
    assert_same_weights(train(mode, tmp_path, compiled=True)[0], train("off", tmp_path, compiled=True)[0])


def test_the_model_is_sampled_in_eval_mode_without_gradients_and_put_back_after_an_error():
    net, seen = nn.Sequential(nn.Linear(4, 4), nn.Dropout()), []

    def sample(n):
        seen.append((net[1].training, torch.is_grad_enabled()))
        torch.randn(n)
        raise KeyError

    monitor, state = MMDMonitor(normal(100, 4), sample, model=net), torch.get_rng_state()
    with pytest.raises(KeyError):
        monitor.step()
    assert seen == [(False, False)]
    assert net[1].training
    assert torch.is_grad_enabled()
    assert torch.equal(state, torch.get_rng_state())


class Rotary(nn.Module):
    """It grows a buffer on demand, and keeps its length in a plain attribute."""

    def __init__(self):
        super().__init__()
        self.length = 0
        self.register_buffer("table", torch.zeros(0), persistent=False)

    def forward(self, x):
        if x.shape[1] > self.length:
            self.length = x.shape[1]
            self.table = torch.arange(self.length).cos() / self.length
        return x + self.table[: x.shape[1]]


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls, self.seen = 0, torch.zeros(())

    def forward(self, x):
        self.calls += 1
        self.seen.add_(x.shape[0])
        return x * (1 + 1 / self.calls + 1 / self.seen.clone())


class Registering(nn.Module):
    """It makes a buffer, a parameter and a layer for each length that it meets."""

    def forward(self, x):
        size = x.shape[1]
        if not hasattr(self, f"made{size}"):
            setattr(self, f"made{size}", True)
            self.register_buffer(f"offset{size}", torch.randn(size), persistent=size == 8)
            self.register_parameter(f"gain{size}", nn.Parameter(torch.rand(size)))
            self.add_module(f"layer{size}", nn.Linear(size, size))
        return getattr(self, f"layer{size}")(x * getattr(self, f"gain{size}") + getattr(self, f"offset{size}"))


def scripted(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.jit.script(kind())


STATEFUL = {
    "cache": Rotary,
    "counters": Counting,
    "new members": Registering,
    "scripted cache": lambda: scripted(Rotary),
    "scripted counters": lambda: scripted(Counting),
}


@pytest.mark.parametrize("use", ["model", "sampler", "features"])
@pytest.mark.parametrize("kind", STATEFUL)
def test_a_module_that_changes_itself_trains_alike(kind, use):
    def run(watched):
        torch.manual_seed(0)
        net, gain, losses = nn.Sequential(STATEFUL[kind]()), torch.ones((), requires_grad=True), []
        options = {"model": {"model": net}, "sampler": {}, "features": {"features": net}}[use]
        through = nn.Identity() if use == "features" else net
        if watched:
            real = normal(300, 32).cumsum(1)
            monitor = MMDMonitor(real, lambda n: through(torch.randn(n, 32)), every=2, num_samples=64, **options)
        for length in (8, 8, 16, 16, 32, 32):
            (loss := net(gain * torch.randn(5, length)).square().mean()).backward()
            losses.append((loss.item(), gain.grad.item(), list(net.state_dict()), net[0].training))
            if watched:
                monitor.step()
        return losses

    assert run(watched=True) == run(watched=False)


def test_a_sampler_that_is_a_method_leaves_its_module_whole():
    class Model(Counting):
        def sample(self, n):
            return self.forward(torch.randn(n, 4))

    MMDMonitor(normal(100, 4), (model := Model()).sample, num_samples=64).evaluate()
    assert (model.calls, model.seen) == (0, 0)


def test_features_that_set_themselves_up_stay_one_function():
    features, real = Registering(), normal(3000, 4)
    assert Reference(real, features=features).compare(normal(2000, 4, seed=1)).upper < 0.01
    assert not features.state_dict()


def test_a_lazy_module_stays_whole_and_the_user_is_told():
    net = nn.Sequential(nn.LazyLinear(4), nn.LazyBatchNorm1d())
    monitor = MMDMonitor(normal(100, 4), lambda n: net(torch.randn(n, 3)), num_samples=64, model=net)
    with pytest.warns(MonitorWarning, match="lazy module"):
        monitor.evaluate()
    assert (net[0].in_features, net[0].training, net(normal(5, 3)).shape) == (3, True, (5, 4))


@pytest.mark.parametrize("first", [False, True])
def test_cached_parametrizations_keep_their_gradient(first):
    def gradient(watched):
        torch.manual_seed(0)
        net = nn.utils.parametrizations.spectral_norm(nn.Linear(8, 4))
        monitor = MMDMonitor(normal(200, 4), lambda n: net(torch.randn(n, 8)), every=1, num_samples=64, model=net)
        with nn.utils.parametrize.cached():
            loss = 0 if first else net(torch.randn(5, 8)).sum()
            if watched:
                monitor.step()
            (loss + net(torch.randn(5, 8)).square().mean()).backward()
        return net.parametrizations.weight.original.grad

    assert torch.equal(gradient(watched=True), gradient(watched=False))
