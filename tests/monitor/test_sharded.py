"""FSDP on two gloo processes, against the same training without a monitor."""

import sys
import types

import pytest
import torch
from torch import nn
from torch.distributed import fsdp

from mmd_monitor import MMDMonitor

from ..helpers import assert_same_weights, normal, torchrun

pytestmark = pytest.mark.slow

KINDS = ["FSDP2", "FSDP2 method", "FSDP1", "FSDP1 method", "FSDP1 flat method", "Lightning FSDP1", "Lightning FSDP2"]
KINDS += ["FSDP1 short of memory", "FSDP2 short of memory"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    if not hasattr(fsdp, "fully_shard"):
        pytest.skip("this torch shards only on GPUs")
    folder = tmp_path_factory.mktemp("sharded")
    done = torchrun("-m", "tests.sharded", folder)
    return [torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in (0, 1)], done.stderr


@pytest.mark.parametrize("kind", KINDS)
def test_training_is_unchanged_and_the_best_weights_come_back_whole(run, kind):
    for seen in (rank[kind] for rank in run[0]):
        assert (seen["m"], seen["best"] < 6) == (129, True)
        assert_same_weights(seen["end"], seen["expected"][6])
        assert_same_weights(seen["restored"], seen["expected"][seen["best"]])
        assert_same_weights(seen["resumed"], seen["expected"][seen["best"]])
        assert "Lightning" not in kind or "a sharded model needs all ranks" in seen["alone"]


def test_a_monitor_on_one_rank_says_what_it_waits_for(run):
    assert "sync=False" in run[0][0]["alone"]
    assert "rank 0 is waiting for the other ranks" in run[1]


def test_zero_3_and_xla_are_refused(monkeypatch):
    model = nn.Linear(3, 3)
    model.weight.ds_id = 0
    with pytest.raises(ValueError, match="ZeRO-3"):
        MMDMonitor(normal(99, 3), model=model)
    monkeypatch.setitem(sys.modules, "torch_xla.runtime", types.SimpleNamespace(world_size=lambda: 8))
    with pytest.raises(RuntimeError, match=r"XLA.*sync=False"):
        MMDMonitor(normal(99, 3))
    assert MMDMonitor(normal(99, 3), sync=False).reference.n
