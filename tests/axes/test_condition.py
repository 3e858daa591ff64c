import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import avg_pool2d

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.warnings import ConditionWarning

from ..helpers import normal


def clouds(n, side=32):
    return avg_pool2d(torch.randn(n, 1, side + 2, side + 2), 3, 1)


def tones(c):
    return torch.sin((1.5 + c) * torch.arange(64) + 6.3 * torch.rand(len(c), 1)) + 0.2 * torch.randn(len(c), 64)


def one_of_many(c):
    return torch.randn(len(c), 1000).index_add_(1, torch.tensor([617]), 2 * c) / (1 + (torch.arange(1000) == 617))


# How to draw n conditions, and samples that follow them.
KINDS = {
    "a number beside an image": (lambda n: 2 * torch.rand(n) - 1, lambda c: clouds(len(c)) + 0.3 * c.view(-1, 1, 1, 1)),
    "a number in one of 1,000 values": (lambda n: torch.randn(n, 1), one_of_many),
    "a sine": (
        lambda n: torch.randn(n, 1),
        lambda c: torch.cat([(4 * c).sin(), 0 * c], 1) + 0.2 * torch.randn(len(c), 2),
    ),
    "a spread": (lambda n: torch.rand(n, 1), lambda c: (0.3 + c) * torch.randn(len(c), 20)),
    "a pitch": (lambda n: torch.rand(n, 1), tones),
    "a product": (lambda n: torch.randn(n, 2), lambda c: c.prod(1, True) + 0.5 * torch.randn(len(c), 3)),
    "40 attributes": (
        lambda n: (torch.rand(n, 40) < 0.3).long(),
        lambda c: c.float() @ normal(40, 64) + torch.randn(len(c), 64),
    ),
    "an embedding": (
        lambda n: torch.randn(n, 12) @ normal(12, 300),
        lambda c: (c[:, :16] / 3).tanh() + torch.randn(len(c), 16),
    ),
}


def pairs(kind, n, ignores=False):
    ask, follow = KINDS[kind]
    asked = ask(n)
    return follow(ask(n) if ignores else asked), asked


@pytest.mark.parametrize("kind", KINDS)
def test_following_passes_and_ignoring_fails_in_those_words(kind):
    reference = Reference(pairs(kind, 5000), condition=1, thorough=kind not in ("a number beside an image", "a sine"))
    assert reference.compare(pairs(kind, 2000)).upper < 0.01
    report = reference.compare(pairs(kind, 2000, ignores=True))
    assert report.axes["condition_fit"].lower() > 0.03
    assert any(f.kind == "labels" for f in report.findings)
    assert max(report.aspects, key=lambda name: report.aspects[name].mmd2) == "labels"


def continued(past, steps):
    values = list(past.unbind(1))
    for _ in range(steps):
        values.append(0.9 * values[-1] + torch.randn(len(past)))
    return torch.stack(values, 1)


def test_a_forecaster_on_real_contexts_converges_and_joined_to_them_it_copies():
    real = continued(2.3 * torch.randn(6000, 1), 59)

    def forecast(n):
        return continued(real[torch.randint(len(real), (n,)), :48], 12)

    options = {"key": lambda x: x[:, 48:], "condition": lambda x: x[:, :48]}
    monitor = MMDMonitor(real, forecast, stop="auto", thorough=True, every=1, **options)
    assert [monitor.step(), monitor.step()] == [False, True]
    assert monitor.history[-1].copied == 0
    assert monitor.evaluate(torch.cat([real[:4000, :48], forecast(4000)[:, 48:]], 1)).upper > 0.1
    assert Reference(real).compare(forecast(500)).findings[0].kind == "copies"


def test_features_see_the_sample_alone_in_update_and_in_a_saved_reference(tmp_path):
    shapes = set()

    def features(batch):
        shapes.add(tuple(batch.shape[1:]))
        return 2 * batch

    reference, batch = (
        Reference(pairs("a product", 2000), condition=1, features=features),
        pairs("a product", 500, True),
    )
    reference.save(tmp_path / "real.pt")
    monitor = MMDMonitor(Reference.load(tmp_path / "real.pt", condition=1, features=features))
    monitor.update(batch)
    assert monitor.evaluate().axes == reference.compare(batch).axes
    assert shapes == {(3,)}
    with pytest.raises(ValueError, match="Pass the same condition="):
        Reference.load(tmp_path / "real.pt", features=features)
    with pytest.raises(ValueError, match="makes 5 numbers"):
        reference.compare((batch[0], normal(500, 5)))


def test_columns_of_a_table_as_the_condition():
    def table(n, ignores=False):
        town, age = rng.choice(["Oslo", "Rome", "Lima"], n), np.where(rng.random(n) < 0.1, np.nan, rng.normal(40, 9, n))
        warmth = 2.0 * ((rng.permutation(town) if ignores else town) == "Rome") + rng.normal(size=n)
        return pd.DataFrame({"town": town, "age": age, "warmth": warmth, "other": rng.normal(size=n)})

    rng = np.random.default_rng(0)
    reference = Reference(table(5000), condition=["town", "age"])
    assert "town" not in reference.axes
    assert (
        reference.compare(table(3000)).upper < 0.01 < reference.compare(table(3000, True)).axes["condition_fit"].lower()
    )


def test_labels_that_are_no_classes_point_to_condition():
    with pytest.raises(ValueError, match="condition="):
        Reference(pairs("40 attributes", 2000), labels=1)
    with pytest.raises(ValueError, match="condition="):
        Reference(pairs("a sine", 200), labels=1)


@pytest.mark.parametrize("order", [1, -1])
def test_a_number_joined_to_an_image_is_pointed_out_and_still_watched(order):
    def joined(n, ignores=False):
        asked, other = torch.rand(2, n, 1)
        return torch.cat([asked, clouds(n, 16).flatten(1) + 0.6 * (other if ignores else asked)][::order], 1)

    with pytest.warns(ConditionWarning, match="an image and 1 more value"):
        reference = Reference(joined(4000), thorough=True)
    assert reference.compare(joined(2000)).upper < 0.01
    assert reference.compare(joined(2000, True)).findings[0].axes[0] == "columns|rest"
