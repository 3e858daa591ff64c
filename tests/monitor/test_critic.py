import functools
import re

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from mmd_monitor import MMDMonitor, Reference
from validation import problems


def hidden(n, kept=True):
    """A parity of three signs, among so many other columns that no distance shows it."""
    rows = torch.randn(n, 18)
    return rows.index_copy(1, torch.tensor([2]), rows[:, 2:3].copysign(rows[:, :2].prod(1, True))) if kept else rows


@pytest.fixture(scope="module")
def bits():
    torch.manual_seed(1)
    return Reference(hidden(6000), thorough=True)


@pytest.mark.parametrize(
    ("name", "reliance"),
    [
        ("a product in 16 columns", "column 1, column 4 and column 9"),
        ("a parity in 16 bits", "column 0, column 1, column 2 and column 15"),
        ("a rule among three steps", "patterns within 5 successive steps"),
    ],
)
def test_it_sees_what_no_axis_names_and_says_by_what(name, reliance):
    problem = problems.SYNTHETIC[name]()
    reference = Reference(problem.draw(problem.rows), thorough=True)
    right, wrong = (MMDMonitor(reference, draw).audit() for draw in (problem.draw, *problem.faults.values()))
    assert right.critic.upper() < 0.005
    assert wrong.critic.lower() > 0.02
    assert wrong.critic_note == reliance
    assert any(reliance in finding.message for finding in wrong.findings) == (wrong.critic.lower() > wrong.upper)
    assert "steps" in reliance or set(wrong.findings[0].subjects) == set(re.findall(r"column \d+", reliance))
    assert "critic" not in wrong.axes


def test_a_sampler_that_draws_from_a_small_pool_is_not_learned_by_heart():
    pool = torch.randn(1200, 40)
    monitor = MMDMonitor(torch.randn(5000, 40), lambda n: pool[torch.randint(1200, (n,))], thorough=True)
    assert monitor.audit().critic.lower() < 0.005


@pytest.mark.slow
def test_auto_ends_on_a_plateau_that_says_why_with_checks_far_apart(bits):
    monitor = MMDMonitor(bits, functools.partial(hidden, kept=False), stop="auto", every=1)
    assert any(monitor.step() for _ in range(40))
    assert monitor.stop_reason.startswith("plateau")
    assert "a critic tells the samples from real ones by column 0" in monitor.stop_reason
    assert [report.step for report in monitor.history if report.critic][:5] == [2, 4, 8, 16, 24]


def test_auto_goes_on_while_the_critic_falls_keeps_that_checkpoint_and_resumes(bits):
    def make():
        def sampler(n):
            wrong = torch.rand(n, 1) > (len(monitor.history) + 1) // 3 / 2
            return torch.where(wrong, hidden(n, kept=False), hidden(n))

        monitor = MMDMonitor(bits, sampler, stop="auto", every=1)
        return monitor

    first, second = make(), make()
    assert not any(first.step() for _ in range(5))
    second.load_state_dict(first.state_dict())
    assert second.history == first.history
    assert [second.step() for _ in range(3)] == [False, False, True]
    assert second.stop_reason.startswith("converged at step 8")
    assert second.best.step == 8
    assert second.step()
    assert second.history[-1].critic is None


def test_other_rules_wait_for_no_critic_and_an_audit_trains_one(bits):
    monitor = MMDMonitor(bits, functools.partial(hidden, kept=False), epsilon=0.01, every=1)
    assert monitor.step()
    assert monitor.history[0].critic is None
    assert monitor.audit().critic.lower() > 0.01


def test_it_is_seeded_and_leaves_no_trace(bits, tmp_path):
    calls, state = [], torch.get_rng_state()
    hooks = [
        register_optimizer_step_post_hook(lambda *_: calls.append("step")),
        torch.nn.modules.module.register_module_forward_hook(lambda *_: calls.append("forward")),
    ]
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            first = MMDMonitor(bits, hidden).audit()
            assert torch.is_inference_mode_enabled()
            assert torch.is_autocast_enabled("cpu")
    finally:
        for hook in hooks:
            hook.remove()
    bits.save(tmp_path / "bits.pt")
    assert first.critic == MMDMonitor(Reference.load(tmp_path / "bits.pt"), hidden).audit().critic
    assert not calls
    assert torch.equal(state, torch.get_rng_state())


def test_where_it_cannot_run_the_reason_says_so(bits):
    monitor = MMDMonitor(bits, stop="auto", every=1)
    for _ in range(2):
        monitor.update(hidden(4096))
        monitor.step()
    assert monitor.stop_reason.startswith("converged")
    assert "not checked by a critic for what the axes miss, since the monitor has no sampler" in monitor.stop_reason
