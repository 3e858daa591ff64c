import pytest
import torch

from mmd_monitor import MMDMonitor, Reference

from ..helpers import events


def modes(n):
    return 2.0 * torch.randint(5, (n, 2)) + 0.05 * torch.randn(n, 2)


def square(n):
    return 10 * torch.rand(n, 2) - 1


def test_the_default_rule_stops_and_the_second_opinion_objects_once(caplog, tmp_path):
    with MMDMonitor(modes(20_000), square, epsilon=0.02, every=1, writer=tmp_path) as monitor:
        assert monitor.step()
        monitor.step()
    stop, opinion = caplog.messages
    assert "converged" in stop
    assert all(words in opinion for words in ("has the wrong distribution", "thorough=True", "with bound "))
    assert [list(report.axes) for report in monitor.history] == [["pc1", "pc2"]] * 2
    texts = {tag: value.tensor.string_val[0].decode() for tag, _, value in events(tmp_path) if "text_summary" in tag}
    assert "converged" in texts["mmd/stop/text_summary"]
    assert "disagree" in texts["mmd/second_opinion/text_summary"]


@pytest.mark.parametrize("size", [300, 20_000])
def test_right_samples_get_no_objection(size, caplog):
    monitor = MMDMonitor(modes(size), modes, epsilon=0.03, every=1)
    assert monitor.step()
    assert len(caplog.messages) == 1


def test_a_copier_converges_by_default_but_not_in_silence(caplog):
    real = torch.randn(5000, 8)
    assert MMDMonitor(real, lambda n: real[torch.randint(5000, (n,))], epsilon=0.01, every=1).step()
    assert "near copies" in caplog.messages[-1]


def test_an_audit_leaves_no_trace_and_computes_no_real_features():
    rows = []
    monitor = MMDMonitor(modes(5000), square, features=lambda x: rows.append(len(x)) or x, num_samples=500)
    rows.clear()
    before = torch.get_rng_state()
    first, second = monitor.audit(), monitor.audit()
    assert first.axes["nearest"].lower() > 0.1
    assert first.copied == 0
    assert first != second
    assert (sum(rows), monitor.history, monitor.best) == (1000, [], None)
    assert torch.equal(before, torch.get_rng_state())


def test_a_resumed_monitor_can_still_audit():
    real = modes(5000)
    monitor = MMDMonitor(real, square)
    monitor.load_state_dict(MMDMonitor(real, square).state_dict())
    assert monitor.audit().upper > 0.1


@pytest.mark.parametrize("obstacle", ["no sampler", "no real rows", "out of memory"])
def test_where_it_cannot_audit_it_says_so_and_still_stops(obstacle, caplog, tmp_path):
    def sampler(n):
        if obstacle == "out of memory" and monitor.history:
            raise MemoryError(obstacle)
        return modes(n)

    Reference(real := modes(5000)).save(tmp_path / "real.pt")
    real = Reference.load(tmp_path / "real.pt") if obstacle == "no real rows" else real
    monitor = MMDMonitor(real, None if obstacle == "no sampler" else sampler, epsilon=0.02, every=1)
    if obstacle == "no sampler":
        monitor.update(modes(4096))
    assert monitor.step()
    assert "not checked" in caplog.messages[-1]
    assert obstacle in caplog.messages[-1]
