"""Training is bit-identical with the monitor on or off."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from mmd_monitor import MMDMonitor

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
        raise MemoryError

    monitor, state = MMDMonitor(normal(100, 4), sample, model=net), torch.get_rng_state()
    with pytest.raises(MemoryError):
        monitor.step()
    assert seen == [(False, False)]
    assert net[1].training
    assert torch.is_grad_enabled()
    assert torch.equal(state, torch.get_rng_state())
