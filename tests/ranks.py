"""What each of two processes does in test_distributed.py. Each saves what it saw, for the test to compare."""

import faulthandler
import os
import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import SubsetRandomSampler

from mmd_monitor import MMDMonitor, ThresholdRule
from mmd_monitor._monitor import peers

from .helpers import normal
from .recordings.data import WINDOW, series


def failure(work):
    try:
        work()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def plain(folder):
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank, real, seen = dist.get_rank(), normal(500, 200) * torch.logspace(0, -9, 200), {}
    torch.manual_seed(0)

    drawn, sent = [], []

    def sample(n):
        drawn.append(torch.randn(n, 200) * torch.logspace(0, -9, 200))
        return drawn[-1]

    gather = dist.all_gather_object
    dist.all_gather_object = lambda results, value: (sent.append(value[0]), gather(results, value))
    with MMDMonitor(
        real, sample, epsilon=0.05, every=1, num_samples=301, writer=folder / f"log{rank}", seed=rank, thorough=False
    ) as m:
        seen["shared"] = {"stop": m.step(), "records": m.records(), "drawn": drawn[0], "real": real}
    seen["sent"] = [list(value.shape) for value in sent if torch.is_tensor(value)]
    audit = m.audit()
    seen["audit"], seen["audited"] = audit.to_dict(), audit.axes["pc1"].m

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shards = MMDMonitor(
            normal(300, 3, seed=rank), lambda n: torch.randn(n, 3) / (1 - rank), epsilon=0.1, every=1, thorough=False
        )
        seen["nan"] = (shards.step(), shards.history[0].upper)
        seen["basis"] = shards.reference.compare(normal(50, 3, seed=7)).upper
    seen["warnings"] = [str(warning.message) for warning in caught]

    train, labels = normal(400, 12), torch.arange(400) % 2
    pooled = MMDMonitor((train, labels), labels=1, holdout=(normal(200, 12, seed=1), labels[:200]), num_samples=400)
    copies = train[200 * rank :][:200] if rank else normal(200, 12, seed=2)
    seen["holdout"] = pooled.evaluate((copies, labels[:200])).to_dict(), [*map(tuple, pooled.events)]

    def fragile(n):
        if rank == 1:
            raise KeyError("a bug")
        return sample(n)

    seen["probe"] = failure(MMDMonitor(real, fragile, thorough=False).step)
    seen["sampler"] = failure(MMDMonitor(real, fragile, thorough=False).evaluate)

    def short_of_memory(fits, other=None, batch_size=64):
        """Rank 1 has memory for `fits` samples. Returns the sizes that were asked for, and those of the reports."""
        asked = []

        def sampler(n):
            asked.append(n)
            if rank == 1 and n > fits:
                raise torch.OutOfMemoryError("no room")
            return torch.randn(n, 3) if rank or other is None else other()

        monitor = MMDMonitor(normal(300, 3), sampler, every=1, num_samples=128, batch_size=batch_size, thorough=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            monitor.step()
            asked.clear()
            monitor.step()
        return sorted(set(asked)), [report.axes["pc1"].m for report in monitor.history]

    seen["tight"], seen["full"] = short_of_memory(20), short_of_memory(0, batch_size=64 - 60 * rank)
    seen["memory and bug"] = failure(lambda: short_of_memory(0, other=lambda: 1 / 0))
    seen["real"] = failure(lambda: MMDMonitor(real / (1 - rank), sample, thorough=False))
    seen["every"] = failure(lambda: MMDMonitor(real, sample, every=1 + rank, thorough=False))
    seen["clock"] = MMDMonitor(
        real, sample, stop=lambda history: "rank 0 says so" if rank == 0 else None, every=1, thorough=False
    ).step()

    offsets = [2.0, 0.5, 0.0]
    sparing = MMDMonitor(
        normal(5000, 3),
        lambda n: torch.randn(n, 3) + offsets[len(sparing.history)],
        every=1,
        epsilon=0.01,
        precision=0.15,
        thorough=False,
    )
    seen["precision"] = [
        (sparing.step(), sparing.history[-1].axes["pc1"].m, sparing.history[-1].upper) for _ in offsets
    ]

    checked = MMDMonitor(
        normal(2000, 3), lambda n: torch.randn(n, 3), stop="auto", thorough=True, every=1, num_samples=999
    )
    seen["critic"] = [checked.step(), checked.step(), checked.history[-1].critic.m, checked.stop_reason]

    def told(**functions):
        def sampler(n):  # Only rank 1's samples are wrong.
            return torch.rand(n, 3) - 0.1 * rank

        monitor = MMDMonitor(
            torch.rand(2000, 3), sampler, epsilon=1, every=1, num_samples=2000, thorough=False, **functions
        )
        return monitor.step(), [(f.kind, f.subjects, f.share) for f in monitor.history[0].findings]

    functions = {"extra_axes": {"sum": lambda x: x.sum(1)}, "constraints": {"positive": lambda x: (x > 0).all(1)}}
    torch.manual_seed(0)
    seen["told"] = told(**functions)
    torch.manual_seed(0)
    seen["untold"] = failure(lambda: told(**({} if rank else functions)))

    recording = series(5000, 0)
    cut = MMDMonitor(recording, window=WINDOW, every=1, num_samples=600)
    for stretch in (series(3000, 1 + rank), recording[7:3007] if rank else series(3000, 3)):
        cut.update(stretch)
        cut.step()
    seen["recordings"] = [(report.verdict, report.copied) for report in cut.history]

    def fed(first, last, state=None):
        monitor = MMDMonitor(
            normal(300, 3), stop=ThresholdRule(0.2, patience=2), every=2, num_samples=100, thorough=False
        )
        if state:
            monitor.load_state_dict(state)
        for step in range(first, last + 1):
            monitor.update(normal(20 * rank * (step > 2) + 15 * (1 - rank), 3, seed=9 * step + rank))
            monitor.step()
        return monitor

    states = [fed(1, 3).state_dict(gather=True)]
    dist.broadcast_object_list(states)
    seen["whole"], seen["resumed"] = fed(1, 6).records(), fed(4, 6, states[0]).records()

    def train(watch):
        torch.manual_seed(0)
        net = DistributedDataParallel(nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3)))
        optimizer = torch.optim.SGD(net.parameters(), 0.1)
        monitor = watch and MMDMonitor(
            normal(99, 3), lambda n: net(torch.randn(n, 3)), every=1, model=net, sync=False, thorough=False
        )
        for step in range(3):
            net(normal(8, 3, seed=2 * step + rank)).pow(3).mean().backward()
            optimizer.step()
            if monitor:
                monitor.step()
                seen["alone"] = monitor.history[-1].axes["pc1"].m
        return net.state_dict()

    seen["watched"], seen["unwatched"] = train(rank == 0), train(False)
    torch.save(seen, folder / f"rank{rank}.pt")
    dist.destroy_process_group()


def alone():
    """Only rank 0 makes a monitor."""
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    peers._PATIENCE = 0.2
    if dist.get_rank() == 0:
        print(failure(lambda: MMDMonitor(normal(500, 3))), flush=True)
    else:
        time.sleep(3)


def teardown(folder):
    """Destroys the group right after `close()`, many times. Without its pause, torch 2.5 hangs in one try of four."""
    faulthandler.dump_traceback_later(60, exit=True)
    pauses, sleep = [], time.sleep
    time.sleep = lambda seconds: pauses.append(seconds) or sleep(seconds)
    for i in range(20):
        ranks = {"rank": int(os.environ["RANK"]), "world_size": 2}
        dist.init_process_group("gloo", store=dist.FileStore(str(folder / f"store{i}"), 2), **ranks)
        with MMDMonitor(normal(99, 3), lambda n: torch.randn(n, 3), num_samples=64, sync=i > 0) as monitor:
            monitor.evaluate()
        dist.destroy_process_group()
    assert pauses == [peers._SETTLING] * 19  # A monitor on one rank has no collective to wait for.


def lightning(folder, strategy):
    from mmd_monitor.lightning import MMDCallback

    from .lightning_models import QUIET, Model, Recorder, loader, pl

    def fit(name, model, **options):
        callbacks = [
            MMDCallback(epsilon=0.05, every=2, num_samples=301, checkpoint_dir=folder / name),
            MMDCallback(every=2, num_samples=200, output_key="fake", tag="fed"),
            MMDCallback(every=2, num_samples=100, sync=False, tag="alone"),
            Recorder(folder / name),
            pl.callbacks.ModelCheckpoint(folder / name / "all", "{step}", save_top_k=-1, every_n_train_steps=3),
        ]
        board = pl.loggers.TensorBoardLogger(folder, name, version=0)
        settings = {**QUIET, "logger": board, "enable_checkpointing": True}
        trainer = pl.Trainer(**settings, max_epochs=5, devices=2, strategy=strategy, callbacks=callbacks)
        trainer.fit(model, loader(sampler=SubsetRandomSampler(range(320))), **options)
        return callbacks[0]

    callback = fit("whole", model := Model((2.0,) * 7 + (0.0,)))
    if strategy == "ddp":
        fit("resumed", Model((2.0,) * 7 + (0.0,)), ckpt_path=folder / "whole" / "all" / "step=3.ckpt")
    else:
        model.batches.fill_(-1)
        restored = callback.monitor.restore_best().step, int(model.batches)
        torch.save(
            {"records": callback.monitor.records(), "best": callback.best_model_path, "restored": restored},
            folder / "main.pt",
        )


if __name__ == "__main__":
    if sys.argv[1] == "alone":
        alone()
        os._exit(0)  # gloo may abort as it tears down a group that another rank has left.
    elif sys.argv[2] == "teardown":
        teardown(Path(sys.argv[1]))
    elif sys.argv[2] == "plain":
        plain(Path(sys.argv[1]))
    else:
        lightning(Path(sys.argv[1]), sys.argv[2])
