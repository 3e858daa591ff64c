"""Every form of real data gives the reference that the plain tensor gives."""

import itertools
import weakref

import numpy as np
import pytest
import torch
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from mmd_monitor import Reference
from mmd_monitor._data import rows as real_rows

from ..helpers import normal

X, Y = normal(203, 2, 3), normal(100, 2, 3, seed=1) + 0.2
PAIRS = TensorDataset(X, torch.arange(len(X)))


class Records(Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, i):
        return {"label": i, "signal": X[i].numpy()}


class Stream(IterableDataset):
    def __iter__(self):
        return iter(X)


class Endless:
    def __iter__(self):
        return itertools.cycle(range(len(X)))


def reused_buffer():
    buffer = torch.empty(7, 2, 3)
    for part in X.split(7):
        yield buffer.copy_(part)


FORMS = {
    "array": lambda: (X.numpy(), None),
    "nested list": lambda: (X.tolist(), None),
    "dataset": lambda: (PAIRS, None),
    "shuffled loader": lambda: (DataLoader(PAIRS, batch_size=32, shuffle=True, drop_last=True), None),
    "sharded loader": lambda: (DataLoader(PAIRS, 32, sampler=DistributedSampler(PAIRS, 2, 1)), None),
    "endless sampler": lambda: (DataLoader(PAIRS, 32, sampler=Endless()), None),
    "batch sampler": lambda: (
        DataLoader(PAIRS, batch_sampler=[p.tolist() for p in torch.randperm(203).split(9)]),
        None,
    ),
    "workers": lambda: (DataLoader(PAIRS, batch_size=32, num_workers=1, persistent_workers=True), None),
    "loader of ready batches": lambda: (DataLoader(X.split(50), batch_size=None), None),
    "iterable dataset": lambda: (Stream(), None),
    "list of batches": lambda: (list(X.split(50)), None),
    "one pass of pairs": lambda: (((part, None) for part in X.split(50)), None),
    "one reused buffer": lambda: (reused_buffer(), None),
    "dict by key": lambda: (Records(), "signal"),
    "dict by function": lambda: (DataLoader(Records(), batch_size=50), lambda batch: batch["signal"]),
    "dict of arrays": lambda: ({"signal": X}, "signal"),
    "tuple by index": lambda: (TensorDataset(torch.arange(len(X)), X), 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_agree(form):
    real, key = FORMS[form]()
    state = torch.get_rng_state()
    reference = Reference(real, key=key, thorough=False)
    assert torch.equal(state, torch.get_rng_state())
    assert reference.n == 162
    assert reference.compare(Y).upper == pytest.approx(Reference(X, thorough=False).compare(Y).upper, rel=1e-9)


def test_a_class_sorted_stream_is_fitted_on_all_its_classes(monkeypatch):
    monkeypatch.setattr(real_rows, "_SPOOL_IN_MEMORY", 1000)  # It moves to a file.
    centres = torch.zeros(4, 20)
    centres[2, 5] = centres[3, 9] = 30
    alive = []

    def stream(seed):
        for i in range(40):
            batch = centres[i // 10] + normal(50, 20, seed=seed + i)
            alive.append(weakref.ref(batch))
            assert sum(ref() is not None for ref in alive) <= 2
            yield batch

    reference = Reference(stream(0), thorough=False)
    assert reference.explained_variance > 0.9
    alive.clear()
    assert reference.compare(stream(100)).upper < 0.01


def test_a_sampler_that_selects_rows_is_respected():
    loader = DataLoader(PAIRS, batch_size=16, sampler=SubsetRandomSampler(range(100)))
    assert Reference(loader).compare(Y).upper == pytest.approx(Reference(X[:100]).compare(Y).upper)


def test_a_row_that_is_drawn_repeatedly_is_fitted_or_scored_but_not_both():
    loader = DataLoader(torch.eye(200), batch_size=16, sampler=WeightedRandomSampler([1.0] * 200, 1000))
    assert abs(Reference(loader).compare(torch.zeros(10, 200)).axes["pc1"].mmd2) < 1e-9


def test_an_endless_stream_is_capped():
    with pytest.warns(UserWarning, match="first 500 samples"):
        assert Reference(itertools.cycle(X.split(64)), max_stream=500, thorough=False).n == 400
    assert Reference(iter(X[:200].split(50)), max_stream=200).n == 160  # It ends by itself, so no warning.


class Jitter:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, sample):
        return sample + self.rng.normal()


class Augmented(Dataset):
    def __init__(self):
        self.transforms = [Jitter()]

    def __len__(self):
        return 60

    def __getitem__(self, i):
        return self.transforms[0](X[i])


@pytest.mark.parametrize("workers", [0, 1])
def test_the_loader_is_left_as_it_was(workers):
    def two_epochs(watch):
        rng = torch.Generator().manual_seed(1)
        loader = DataLoader(Augmented(), 16, True, generator=rng, num_workers=workers, persistent_workers=workers > 0)
        epoch = iter(loader)
        batches = [next(epoch)]
        if watch:
            Reference(loader)
        return torch.cat([*batches, *(next(epoch) for _ in range(3)), *loader])

    assert torch.equal(two_epochs(watch=True), two_epochs(watch=False))
