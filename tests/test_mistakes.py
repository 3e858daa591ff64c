"""Each mistake gets one warning of its own kind. Any other warning of ours fails a test."""

import warnings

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
    (kinds.RepeatedBatchWarning, "only 64 distinct", lambda: run(normal(900, 4), seeded)),
    (kinds.OverlapWarning, "overlap", lambda: run(WALK[:, 0].unfold(0, 24, 1))),
    (kinds.OverlapWarning, "overlap", lambda: run(WALK.unfold(0, 24, 4).mT[torch.randperm(745)])),
    (kinds.RepeatedRowsWarning, "only 300 are distinct", lambda: run(normal(300, 4).repeat(10, 1))),
    (kinds.MissingKeyWarning, "only item 0", lambda: run(TensorDataset(normal(300, 3), normal(300, 24, 2)))),
    (kinds.ListWarning, "stack them", lambda: run(list(normal(300, 24, 6)))),
    (kinds.WindowWarning, "last 256", lambda: run(normal(300, 3)).update(normal(900, 3))),
    (kinds.FitFractionWarning, "same 15 rows", lambda: Reference(images(15), fit_fraction=0)),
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


def test_a_range_is_told_at_the_first_step():
    with pytest.warns(kinds.RangeWarning):
        MMDMonitor((255 * images(300)).byte(), images).step()


def test_changed_features_are_noticed_on_loading(tmp_path):
    net = nn.Sequential(nn.Linear(4, 8), nn.Dropout(), nn.Tanh())
    Reference(normal(300, 4), features=net).save(tmp_path / "r.pt")
    Reference.load(tmp_path / "r.pt", features=net)
    with pytest.warns(kinds.ChangedFeaturesWarning):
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


def test_the_check_of_bit_depth_shows_features_no_larger_value_than_the_samples_have():
    """A larger one could be an index out of range, which is fatal on CUDA."""
    largest = []

    def features(ids):
        largest.append(float(ids.max()))
        return ids.float()

    reference = Reference(torch.randint(256, (300, 4), dtype=torch.uint8), features=features)
    with pytest.warns(kinds.RangeWarning, match="8 bits"):
        reference.compare(torch.randint(1000, (100, 4)))
    assert max(largest) < 1000
