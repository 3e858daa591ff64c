"""A simulated accelerator, and every device path run through it: python -m tests.second_device

Its tensors keep their values on the CPU. As on CUDA, an operation may not mix them with CPU tensors, except for
scalars, indices and copies. Registering a device changes torch for good, so this has a process of its own.
"""

import collections
import copy
import json
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as trees
from torch.utils._python_dispatch import TorchDispatchMode

from mmd_monitor import Encoder, MMDMonitor, Reference, median_bandwidth, mmd2
from mmd_monitor._compare import critic
from mmd_monitor._model import calibration

from .helpers import normal
from .photographs.models import save_model, scenes

torch.utils.backend_registration._setup_privateuseone_for_python_backend("card")
CARD, HOST = torch.device("card", 0), torch.device("cpu")
INDEXING = {"index", "index_put_", "index_put"}
READING = {"_local_scalar_dense", "nonzero", "equal", "_unique2"}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        remote = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout, dtype=values.dtype, device=CARD)
        remote.held = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return CARD_MODE.__torch_dispatch__(func, types, args, kwargs)

    def tolist(self):
        return self.to(HOST).tolist()


class Card(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits, self.has_float64 = 0, True

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, dict(kwargs or {})
        tensors = [leaf for leaf in trees.tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        reads_card = any(isinstance(tensor, Remote) for tensor in tensors)
        may_mix = name == "copy_" or (name in INDEXING and isinstance(args[0], Remote))
        if reads_card and not may_mix and any(t.ndim and not isinstance(t, Remote) for t in tensors):
            raise RuntimeError(f"{name} got tensors on two devices")
        writes_card = reads_card if kwargs.get("device") is None else kwargs["device"].type == "card"
        self.waits += reads_card and (not writes_card or name in READING)
        if kwargs.get("device") is not None:
            kwargs["device"] = HOST
        given = {id(getattr(tensor, "held", tensor)): tensor for tensor in tensors}
        args, kwargs = trees.tree_map_only(Remote, lambda remote: remote.held, (args, kwargs))

        def placed(result):
            if writes_card and result.dtype == torch.float64 and not self.has_float64:
                raise RuntimeError("this card has no float64")
            return given[id(result)] if id(result) in given else Remote(result) if writes_card else result

        return trees.tree_map_only(torch.Tensor, placed, func(*args, **kwargs))


class Numbers(TorchFunctionMode):
    """torch turns Python numbers into tensors where no dispatch mode sees it, so they are sent from the host."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, first = kwargs or {}, args[0] if args else None
        if func is torch.tensor and kwargs.get("device") == CARD:
            return func(*args, **{**kwargs, "device": HOST}).to(CARD)
        if isinstance(first, Remote) and func is torch.Tensor.new_tensor:
            return first.held.new_tensor(args[1]).to(CARD)
        if isinstance(first, Remote) and func is torch.Tensor.__setitem__ and not torch.is_tensor(args[2]):
            return func(first, args[1], first.held.new_tensor(args[2]).to(CARD))
        return func(*args, **kwargs)


CARD_MODE = Card()
X, Y = normal(1500, 3), normal(400, 3, seed=1) + 0.1
X[:, 2], Y[:, 2] = X[:, 0] + 0.3 * X[:, 2], Y[:, 0] + 0.3 * Y[:, 2]
FRAME = pd.DataFrame(X.numpy()).assign(kind=["a", "b", None] * 500)


class Window(torch.nn.Module):
    """Features with a buffer and no parameters."""

    def __init__(self, device):
        super().__init__()
        self.register_buffer("weights", torch.arange(1.0, 4).to(device))

    def forward(self, batch):
        return batch * self.weights


class Thumbnails(Window):
    """It stands in for an encoder's model, whose own operations are not ours to test."""

    def forward(self, pixel_values, return_dict):
        return {"pooler_output": pixel_values[..., ::8, :3] * self.weights}


with tempfile.TemporaryDirectory() as scratch:
    save_model(Path(scratch))
    ENCODER = Encoder(scratch)


def paths(real, generated):
    x, y, far = X.to(real), Y.to(generated), torch.cat([Y[:, 0], 1e6 * Y[:3, 0]]).to(generated)
    series, more = (normal(n, 12, 2, seed=n).cumsum(1).to(device) for n, device in ((600, real), (200, generated)))
    classes = (X[:, 0] > 0).long().to(real), (Y[:, 1] > 0).long().to(generated)

    ids, images = torch.arange(len(X)) // 4, normal(200, 8, 8).cumsum(1).cumsum(2)
    curve = torch.stack([X[:, 0], (4 * X[:, 0]).sin(), X[:, 1].abs().round(), X[:, 1].abs() + 1], 1)

    def resumed():
        first, second = MMDMonitor(x), MMDMonitor(X.to(generated))
        first.update(y)
        second.load_state_dict(first.state_dict())
        second.update(y)
        return second.evaluate().upper

    def left_on_the_host():
        window, seen = Window(HOST), set()
        window.register_forward_pre_hook(lambda _, inputs: seen.add(inputs[0].device))
        bound = Reference(X, features=window, device=generated).compare(y).upper
        assert (seen, window.weights.device) == ({generated}, HOST)
        return bound

    def signature():
        weights = torch.arange(1.0, 4).to(real)
        with tempfile.TemporaryDirectory() as folder:
            Reference(x, features=lambda rows: rows * weights).save(f"{folder}/saved.pt")
            Reference.load(f"{folder}/saved.pt", features=lambda rows: rows * weights)
            try:
                Reference.load(f"{folder}/saved.pt", features=lambda rows: -rows * weights)
            except ValueError as error:
                return "no longer computes" in str(error)
        return False

    def mapped():
        first, second = sampled(thorough=True), sampled(thorough=True)
        first.evaluate()
        second.load_state_dict(trees.tree_map_only(torch.Tensor, lambda part: part.to(generated), first.state_dict()))
        return second.evaluate().upper

    def sampled(**options):
        return MMDMonitor(x, lambda n: y[:n] + 1, num_samples=400, **options)

    def drawn():
        monitor = sampled(thorough=True)
        monitor.evaluate()
        with tempfile.TemporaryDirectory() as folder:
            monitor.save_report(f"{folder}/run.html")
            Reference(x, features=torch.tanh).save_report(y + 1, f"{folder}/features.html")
        return len(Reference(series).plot(more).axes)

    def scored():
        reference = Reference((x, ids.to(real)), groups=1, thorough=True)
        scores, ranking = reference.sample_scores(y), reference.rank({"a": y, "b": 1.1 * y})
        return float(scores.generated.std() + scores.real.nansum()) + ranking[1].p_value + ranking[0].report.score_std

    def ruled():
        cents = X[:, :2].mul(9).round(decimals=2).double()
        table = pd.DataFrame({"a": cents[:, 0], "b": cents[:, 1], "sum": cents.sum(1), "kind": FRAME.kind})
        table["day"] = pd.bdate_range("2020", periods=len(table))[
            torch.randperm(len(table), generator=torch.Generator()).numpy()
        ]
        faulty = table[::2].assign(b=table.b[::2].to_numpy()[::-1], day=table.day + pd.Timedelta("1D"))
        return len(Reference(table, device=real).compare(faulty[faulty.a < 9]).findings)

    def rising():
        clocks = series.abs().cumsum(-1)
        return Reference(clocks, thorough=True).compare(more.abs().sub(0.1).cumsum(-1)).findings[0].share or 0

    def embedded():
        reference = Reference((x, ids.to(real)), groups=1, kind="embedding")
        return reference.compare(y).score + reference.noise_floor() + float(reference.sample_scores(y).generated.std())

    def encoded():
        encoder, images = copy.copy(ENCODER), [scenes(80), scenes(40, seed=1).to(generated)]
        encoder._model, options = Thumbnails(HOST), {"model": Window(generated), "num_samples": 40}
        monitor = MMDMonitor(images[0], lambda n: images[1], features=encoder, **options)
        assert encoder._model.weights.device == generated  # The real images were encoded there.
        return monitor.evaluate().upper

    def pooled():
        reference = Reference((x[:1000], classes[0][:1000]), labels=1, holdout=(x[1000:], classes[0][1000:]))
        report = reference.compare((X[:400].to(generated), (X[:400, 0] > 0.7).long().to(generated)))
        return report.overfit + report.exact_copies + report.classes["0"].distance + report.score

    def recordings():
        long = normal(2, 600, 1).masked_fill(normal(2, 600, 1, seed=1) > 2, torch.nan)
        report = Reference(long[0].to(real), window=8).compare(
            [long[1, :300].to(generated), long[0, :99].to(generated)]
        )
        return report.upper + report.copied

    return {
        "recordings": recordings,
        "pooled": pooled,
        "embedding": embedded,
        "encoder": encoded,
        "metrics": lambda: sum(Reference(x[:200]).metrics(y[:200]).values()),
        "polynomial": lambda: mmd2(x, y, kernel="polynomial").upper(),
        "scores": scored,
        "rules": ruled,
        "rising": rising,
        "scan": lambda: mmd2(x[:, 0], far).upper(),
        "matrix": lambda: mmd2(x, y).upper(),
        "rff": lambda: mmd2(x, y, method="rff", num_features=16).upper(),
        "median": lambda: median_bandwidth(x[:, 0]),
        "scalars": lambda: Reference(x[:, 0]).compare(far).upper,
        "wide": lambda: Reference(normal(40, 1100).to(real)).compare(normal(9, 1100, seed=1).to(generated)).upper,
        "stream": lambda: Reference(iter(x.split(500)), device=generated).compare(y).upper,
        "floor": lambda: Reference(x, slices=2).noise_floor(),
        "shift": lambda: Reference(x).epsilon_for_shift(),
        "features": lambda: Reference(x, features=Window(generated)).compare(y).upper,
        "method": lambda: Reference(X, features=Window(generated).forward).compare(y).upper,
        "left on the host": left_on_the_host,
        "float64": lambda: Reference(X.double().numpy(), features=torch.diff).compare(y).upper,
        "float64 sent": lambda: Reference(X.double(), features=torch.diff, device=generated).compare(y).upper,
        "signature": signature,
        "map_location": mapped,
        "resumed": resumed,
        "precision": lambda: sampled(precision=0.3).evaluate().upper,
        "audit": lambda: sampled().audit().upper,
        "copies": lambda: Reference(x, thorough=True).compare(X[:400].to(generated)).copied,
        "channels": lambda: Reference(series, thorough=True).compare(more).upper,
        "labels": lambda: Reference((x, classes[0]), labels=1).compare((y, classes[1])).upper,
        "table": lambda: Reference(FRAME, device=real).compare(FRAME[:400].assign(kind="a")).upper,
        "bits": lambda: Reference(x > 0).compare(y.sigmoid()).upper,
        "figure": drawn,
        "groups": lambda: Reference((x, ids.to(real)), groups=1, thorough=True).compare(y).upper,
        "condition": lambda: Reference((x, x[:, :1].abs()), condition=1).compare((y, y[:, 1:2].abs())).upper,
        "functions": lambda: (
            Reference(x, extra_axes={"sum": lambda v: v.sum(1)}, constraints={"low": lambda v: v[:, 0] < 2})
            .compare(y + 1)
            .upper
        ),
        "mirrors": lambda: Reference(images.to(real), thorough=True).compare(images.flip(2).to(generated)).copied,
        "counts": lambda: len(
            Reference(curve.to(real), thorough=True).compare(curve.roll(1, 1).to(generated)).findings
        ),
    }


def main():
    warnings.simplefilter("ignore")
    critic._TRAINING_STEPS = 50  # The critic trains on the host, where each call is slow under the simulation.
    calibration._DRAWS = 5  # More draws for a noise floor would repeat the same calls.
    results = collections.defaultdict(dict)
    results["host"] = {name: path() for name, path in paths(HOST, HOST).items()}
    with CARD_MODE, Numbers():
        for real, generated, has_float64 in (
            (CARD, CARD, True),
            (CARD, HOST, True),
            (HOST, CARD, True),
            (CARD, CARD, False),
        ):
            CARD_MODE.has_float64 = has_float64
            for name, path in paths(real, generated).items():
                results[f"{real} {generated} {has_float64}"][name] = path()
            monitor, batch = MMDMonitor(X.to(real), thorough=False), Y.to(CARD)
            monitor.update(batch)
            before = CARD_MODE.waits
            monitor.update(batch)
            results["waits"][f"{real} {has_float64}"] = CARD_MODE.waits - before
    print(json.dumps(results))


if __name__ == "__main__":
    main()
