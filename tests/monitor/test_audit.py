import pytest
import torch

from mmd_monitor import MMDMonitor

pytestmark = pytest.mark.usefixtures("quick_critic")


def modes(n):
    return 2.0 * torch.randint(5, (n, 2)) + 0.05 * torch.randn(n, 2)


def square(n):
    return 10 * torch.rand(n, 2) - 1


def test_an_audit_leaves_no_trace_and_computes_no_real_features():
    rows = []
    monitor = MMDMonitor(modes(5000), square, features=lambda x: rows.append(len(x)) or x, num_samples=500)
    rows.clear()
    before = torch.get_rng_state()
    first, second = monitor.audit(), monitor.audit()
    assert (first.verdict, first.critic is None) == ("different", False)
    assert first != second
    assert (sum(rows), monitor.history, monitor.best) == (1000, [], None)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("thorough", [True, False])
def test_a_resumed_monitor_audits_on_its_own_axes_with_a_critic(thorough):
    real = 1000 * modes(3000)
    for sampler, is_wrong in ((square, True), (modes, False)):
        first, monitor = (MMDMonitor(real, lambda n, f=sampler: 1000 * f(n), thorough=thorough) for _ in range(2))
        monitor.load_state_dict(first.state_dict())
        report = monitor.audit()
        assert (tuple(report.axes), report.critic.lower() > 0) == (monitor.reference.axes, is_wrong)


def test_an_audit_needs_a_sampler():
    with pytest.raises(RuntimeError, match="no sampler"):
        MMDMonitor(modes(500)).audit()
