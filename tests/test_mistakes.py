"""Each mistake is refused, or gets one warning of its own kind. Any other warning of ours fails a test."""

import math
import warnings

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import gumbel_softmax, interpolate
from torch.utils.data import TensorDataset

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor import warnings as kinds

from .helpers import normal, recorded


def images(n):
    coarse = torch.randn(n, 3, 4, 4) + torch.randn(n, 1, 1, 1)
    return torch.sigmoid(interpolate(coarse, size=16) + 0.1 * torch.randn(n, 3, 16, 16))


def table(n, hard=True):
    return torch.cat([torch.randn(n, 2), gumbel_softmax(torch.zeros(n, 3), tau=0.3, hard=hard).round(decimals=5)], 1)


def run(real, sampler=None, **options):
    monitor = MMDMonitor(real, sampler, every=2, num_samples=256, batch_size=64, **options)
    for _ in range(8 if sampler else 0):
        monitor.step()
    return monitor


def seeded(n):
    torch.manual_seed(1)
    return torch.randn(n, 4)


WALK = normal(3000, 2).cumsum(0)
MISTAKES = [
    (kinds.RangeWarning, r"[0, 255], but generated ones in [0, 1]", lambda: run((255 * images(300)).byte(), images)),
    (kinds.RangeWarning, r"in [-1, 1]", lambda: run(images(300), lambda n: 2 * images(n) - 1)),
    (kinds.RangeWarning, r"in [0, 1]", lambda: run(2 * images(300) - 1, images)),
    (kinds.RangeWarning, r"in [0, 255]", lambda: Reference(images(300)).compare(255 * images(50))),
    (kinds.SoftOutputWarning, "column 2", lambda: run(table(900), lambda n: table(n, hard=False).clamp(0, 1))),
    (kinds.SoftOutputWarning, "column 4", lambda: run(table(900), lambda n: table(n, hard=False))),
    (kinds.RepeatedBatchWarning, "only 64 samples", lambda: run(normal(900, 4), seeded)),
    (kinds.MissingKeyWarning, "only item 0", lambda: run(TensorDataset(normal(300, 3), normal(300, 24, 2)))),
    (kinds.ListWarning, "stack them", lambda: run(list(normal(300, 24, 6)))),
]


@pytest.mark.parametrize(("kind", "words", "mistake"), MISTAKES)
def test_a_mistake_is_told_once_and_can_be_filtered(kind, words, mistake):
    with pytest.warns(kind) as caught:
        mistake()
    assert [words in str(warning.message) for warning in caught] == [True]
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kind)
        mistake()


def sentences(n):
    vocabulary = normal(500).argsort()
    return vocabulary[(torch.randint(500, (n, 1)) + 37 * torch.randint(1, 5, (n, 32)).cumsum(1)) % 500]


def clouds(n):
    return nn.functional.normalize(torch.randn(n, 128, 3), dim=2) * (0.5 + torch.rand(n, 1, 3))


def masked(share):
    return np.ma.masked_where(normal(300, 4, seed=1).numpy() > share, normal(300, 4).numpy())


# Each entry has the words of the error, a call that would give a wrong result, and the same call with a remedy.
REFUSED = [
    (
        "token ids.*features=.*kind=",
        lambda: Reference(sentences(1500)),
        lambda: Reference(sentences(300), kind="series"),
    ),
    (
        "token ids",
        lambda: Reference(iter(sentences(1500).split(100)), thorough=False),
        lambda: Reference(sentences(1500), features=lambda ids: ids.diff() % 500),
    ),
    ("point clouds.*features=.*kind=", lambda: Reference(clouds(400)), lambda: Reference(clouds(400), kind="vectors")),
    ("same 15 rows", lambda: Reference(images(15), fit_fraction=0), lambda: Reference(normal(15, 2), fit_fraction=0)),
    (
        "within each are related",
        lambda: Reference(list(normal(300, 24, 2).cumsum(1))),
        lambda: Reference(normal(300, 24, 2).cumsum(1)),
    ),
    (
        "many lengths.*window=",
        lambda: Reference([normal(30 + i, 2, seed=i).cumsum(0) for i in range(30)]),
        lambda: Reference([normal(30 + i, 2, seed=i).cumsum(0) for i in range(30)], window=8, thorough=False),
    ),
    ("too many to leave out", lambda: Reference(masked(0.0)), lambda: Reference(masked(0.0).filled(0))),
    (
        "recordings overlap",
        lambda: Reference(WALK.unfold(0, 24, 1).mT, window=24),
        lambda: Reference(WALK.unfold(0, 24, 24).mT, window=24, thorough=False),
    ),
]


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.GroupsWarning")
@pytest.mark.parametrize(("words", "wrong", "mended"), REFUSED, ids=[entry[0] for entry in REFUSED])
def test_data_that_would_give_a_wrong_result_is_refused_with_a_remedy_that_works(words, wrong, mended):
    with pytest.raises(ValueError, match=words):
        wrong()
    assert mended().n


def test_a_repeated_batch_counts_once():
    with pytest.warns(kinds.RepeatedBatchWarning):
        report = run(normal(900, 4), seeded).history[-1]
    assert (report.axes["pc1"].m, report.verdict) == (64, "indistinguishable")


def test_a_sorted_batch_that_is_too_large_for_update_is_kept_from_end_to_end():
    monitor, fresh = run(normal(900, 3)), normal(2000, 3, seed=1)
    monitor.update(fresh[fresh[:, 0].argsort()])
    report = monitor.evaluate()
    assert (report.axes["pc1"].m, report.verdict) == (256, "indistinguishable")


def test_a_samplers_masked_values_count_against_it_and_end_no_run():
    with pytest.warns(kinds.MonitorWarning) as caught:
        monitor = run(normal(300, 4), lambda n: masked(2.0)[:n])
    assert caught[0].category is kinds.MaskWarning
    assert monitor.history[-1].upper == math.inf


def test_a_range_is_told_at_the_first_step():
    with pytest.warns(kinds.RangeWarning):
        MMDMonitor((255 * images(300)).byte(), images).step()


def test_changed_features_are_refused_on_loading(tmp_path):
    net = nn.Sequential(nn.Linear(4, 8), nn.Dropout(), nn.Tanh())
    Reference(normal(300, 4), features=net).save(tmp_path / "r.pt")
    Reference.load(tmp_path / "r.pt", features=net)
    with pytest.raises(ValueError, match="no longer computes"):
        Reference.load(tmp_path / "r.pt", features=nn.Linear(4, 8))


@pytest.mark.parametrize("last", [nn.Identity, nn.Sigmoid, nn.Tanh])
def test_an_untrained_generator_and_ordinary_images_raise_no_alarm(digits, last):
    small = torch.tensor(load_digits().data).float() / 16
    for real in (digits[0][:1500], digits[0][:1500].flatten(1), small, images(400)):
        real = 2 * real - 1 if last is nn.Tanh else real
        net = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, real[0].numel()), last())
        assert (
            len(run(real, lambda n, net=net, real=real: net(torch.randn(n, 16)).view(n, *real.shape[1:])).history) == 4
        )


@pytest.mark.parametrize(
    "sound",
    [
        lambda: run(normal(900, 24, 3).cumsum(1), lambda n: torch.zeros(n, 24, 3)),
        lambda: run(WALK.unfold(0, 12, 12)),
        lambda: run(torch.rand(3000, 8) < 0.5),
        lambda: run(torch.randint(20, (3000, 3))),
        lambda: run(normal(900, 3) * torch.tensor([100, 10, 1])),
        lambda: run(TensorDataset(normal(300, 3), torch.zeros(300))),
        lambda: run((255 * images(300)).byte(), images, features=lambda x: x if x.is_floating_point() else x / 255),
    ],
)
def test_sound_data_raises_no_alarm(sound):
    assert sound().reference.n


def test_each_cause_gets_its_own_warning_once():
    real = (torch.rand(400, 3) > 0.5).float()
    reference = Reference(real)
    with recorded(kinds.SoftOutputWarning) as caught:
        for column in (0, 2, 2, 2):  # The first, second and fourth comparison are checked.
            reference.compare(real.index_fill(1, torch.tensor(column), 0.5))
    assert [str(warning.message).split(" is ")[0][-8:] for warning in caught] == ["column 0", "column 2"]

    reference = Reference((255 * images(300)).byte())
    with recorded(kinds.RangeWarning) as caught:
        for batch in (images(100), 2 * images(100) - 1, images(100), 0.99 * images(100)):
            reference.compare(batch)
    assert len(caught) == 2

    errors = iter([TimeoutError("request 17"), TimeoutError("request 18"), PermissionError("log in")])

    def log(scalars, step):
        raise next(errors)

    monitor = MMDMonitor(normal(99, 2), lambda n: torch.randn(n, 2), every=1, num_samples=50, log=log)
    with pytest.warns(kinds.OutputWarning) as caught:
        monitor.step(), monitor.step(), monitor.step()
    assert ["log in" in str(warning.message) for warning in caught] == [False, True]
