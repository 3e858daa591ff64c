"""What each of two processes does with a sharded model, for tests/monitor/test_sharded.py."""

import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

from mmd_monitor import MMDMonitor
from mmd_monitor._monitor import peers
from mmd_monitor.lightning import MMDCallback

from .helpers import normal
from .lightning_models import QUIET, loader, pl
from .ranks import failure

CPU = torch.device("cpu")


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(8, 5), nn.Linear(5, 3)

    def sample(self, n):
        return self.last(self.first(torch.randn(n, 8)))

    forward = sample


def whole(model):
    return {
        k: v.clone() for k, v in get_model_state_dict(model, options=StateDictOptions(full_state_dict=True)).items()
    }


def wrapped(kind):
    """The model to train, the model to watch, and a sampler."""
    torch.manual_seed(0)
    net = Net()
    if kind.startswith("FSDP2"):
        mesh = init_device_mesh("cpu", (2,))
        fully_shard(net.first, mesh=mesh)
        fully_shard(net, mesh=mesh)
        return net, net, net.sample if "method" in kind else net
    net.first = FullyShardedDataParallel(net.first, device_id=CPU, use_orig_params="flat" not in kind)
    outer = FullyShardedDataParallel(net, device_id=CPU, use_orig_params="flat" not in kind)
    return (outer, net, net.sample) if "method" in kind else (outer, outer, outer)


def fits(most):
    def hook(_module, _inputs, output):
        if len(output) > most:
            raise torch.OutOfMemoryError("no room")

    return hook


def plain(kind, folder):
    def run(watch, steps=6):
        trained, model, sampler = wrapped(kind)
        if "short of memory" in kind:
            # Rank 1 fails after the last collective of a batch. Before that, both ranks fail within a sharded layer.
            net = getattr(model, "module", model)
            inner = getattr(net.first, "module", net.first)
            inner.register_forward_hook(fits(40), prepend=True)
            # The evaluation at step 4 never fits.
            inner.register_forward_hook(
                lambda *call: fits(0)(*call) if step == 4 and not inner.training else None, prepend=True
            )
            net.last.register_forward_hook(fits(20 if dist.get_rank() else 99))
        monitor = MMDMonitor(normal(300, 3), sampler, every=2, num_samples=129, batch_size=64, model=model)
        optimizer, seen = torch.optim.SGD(trained.parameters(), 0.1), {}
        for step in range(1, steps + 1):
            trained.zero_grad()
            (trained(16) - step**2 / 9).square().mean().backward()
            optimizer.step()
            if watch:
                monitor.step()
            else:
                seen[step] = whole(trained)
        return trained, monitor, seen

    (_, _, expected), (trained, monitor, _) = run(False), run(True)
    seen = {
        "expected": expected,
        "end": whole(trained),
        "best": monitor.restore_best().step,
        "restored": whole(trained),
    }
    if dist.get_rank() == 0:
        torch.save(monitor.state_dict(), folder / "state.pt")
    dist.barrier()
    trained, monitor, _ = run(False, steps=1)
    monitor.load_state_dict(torch.load(folder / "state.pt", weights_only=True))
    monitor.restore_best()
    dist.barrier()
    return {**seen, "resumed": whole(trained), "m": monitor.best.axes["pc1"].m}


class Module(pl.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net, self.seen = Net(), {}

    def configure_model(self):
        if self.device_mesh is not None:
            fully_shard(self.net, mesh=self.device_mesh["data_parallel"])

    def sample(self, n):
        return self.net(n)

    def training_step(self, batch):
        return (self.net(16) - self.global_step**2 / 9).square().mean()

    def on_train_batch_end(self, *_):
        self.seen[self.global_step] = whole(self.trainer.strategy.model)

    def configure_optimizers(self):
        return torch.optim.SGD(self.trainer.model.parameters(), 0.1)


class CpuFsdp(pl.strategies.DDPStrategy):
    """Lightning's FSDPStrategy insists on a GPU. This wraps the module as that does."""

    def configure_ddp(self):
        self.model = FullyShardedDataParallel(self.model, device_id=CPU, use_orig_params=True)

    def pre_backward(self, closure_loss):
        pass


def lightning(kind, folder):
    def fit(*callbacks):
        strategy = (
            CpuFsdp()
            if kind == "FSDP1"
            else pl.strategies.ModelParallelStrategy(2, 1, save_distributed_checkpoint=False)
        )
        trainer, module = (
            pl.Trainer(**QUIET, devices=2, strategy=strategy, callbacks=[*callbacks], max_steps=6),
            Module(),
        )
        trainer.fit(module, loader())
        return trainer.strategy.model, module.seen

    callback = MMDCallback(every=2, num_samples=129, batch_size=64, checkpoint_dir=None if kind == "FSDP1" else folder)
    (_, expected), (trained, _) = fit(), fit(callback)
    seen = {"expected": expected, "end": whole(trained), "best": callback.monitor.restore_best().step}
    seen["restored"], path = whole(trained), callback.best_model_path
    seen["resumed"] = torch.load(path, weights_only=True)["state_dict"] if path else seen["restored"]
    return {**seen, "m": callback.monitor.best.axes["pc1"].m, "alone": failure(lambda: fit(MMDCallback(sync=False)))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    folder, rank = Path(sys.argv[1]), dist.get_rank()
    kinds = ["FSDP2", "FSDP2 method", "FSDP1", "FSDP1 method", "FSDP1 flat method"]
    results = {kind: plain(kind, folder) for kind in [*kinds, "FSDP1 short of memory", "FSDP2 short of memory"]}
    results.update({f"Lightning {kind}": lightning(kind, folder) for kind in ("FSDP1", "FSDP2")})
    peers._PATIENCE = 0.2
    time.sleep(1) if rank else results.update(alone=failure(lambda: MMDMonitor(normal(99, 3))))
    torch.save(results, folder / f"rank{rank}.pt")
