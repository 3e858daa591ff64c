"""`Reference.metrics`, against prdc and against torchmetrics' formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from prdc import compute_prdc
from torchmetrics.image.fid import _compute_fid
from torchmetrics.image.kid import poly_mmd

from mmd_monitor import Encoder, MMDMonitor, Reference, mmd2
from mmd_monitor._common.tensors import MEMORY_BUDGETS
from mmd_monitor._compare import metrics
from mmd_monitor._model import fit
from mmd_monitor.warnings import PartialMetricsWarning, RangeWarning

from ..helpers import ROOT, normal
from ..oracles import dense
from .models import scenes


def features(n, seed, d=12):
    return (normal(n, d, seed=seed) @ normal(d, d, seed=99) / 2 + 1).relu()


def peers(real, generated):
    x, y = real.double(), generated.double()
    fd = _compute_fid(x.mean(0), x.T.cov(), y.mean(0), y.T.cov())
    kid, first, second = dense(x, y, 1, "polynomial")
    kid_std = (max(first, 0) + max(second, 0)) ** 0.5
    return {"fd": float(fd), "kid": kid, "kid_std": kid_std, **compute_prdc(x.numpy(), y.numpy(), 5)}


@pytest.mark.parametrize("options", [{}, {"thorough": True}, {"kind": "embedding"}, {"features": torch.clone}])
def test_all_real_rows_give_the_peers_figures(options, monkeypatch):
    monkeypatch.setitem(MEMORY_BUDGETS, "cpu", 28 * 97**2)
    monkeypatch.setattr(metrics, "_STRIP", 5)
    real, generated = features(390, 0), 0.9 * features(294, 1) + 0.2
    reference, expected = Reference(real, **options), peers(real, generated)
    found = reference.metrics(generated)
    assert list(found) == ["fd", "kid", "kid_std", "precision", "recall", "density", "coverage"]
    assert {type(value) for value in found.values()} == {float}
    assert found == pytest.approx(expected, rel=1e-7)
    assert reference.metrics(iter(generated.split(3))) == pytest.approx(expected, rel=1e-7)


def test_kid_is_torchmetrics_formula_and_the_polynomial_mmd2():
    real, generated = features(300, 0), features(300, 1) + 0.1
    found, estimate = Reference(real).metrics(generated), mmd2(real, generated, kernel="polynomial")
    assert found["kid"] == pytest.approx(float(poly_mmd(real.double(), generated.double())), rel=1e-8)
    assert (found["kid"], found["kid_std"]) == pytest.approx((estimate.mmd2, estimate.std), rel=1e-8)


@pytest.mark.parametrize("case", ["usual", "offset", "large", "copies", "collapsed", "tight clusters"])
def test_large_inputs_stay_accurate_in_float32(case, monkeypatch):
    monkeypatch.setattr(metrics, "_EXACT_WORK", 0)
    real, generated, apart = features(600, 0, 64), features(600, 1, 64) + 0.1, 300 * (torch.arange(600) % 2)[:, None]
    real, generated = {
        "usual": (real, generated),
        "offset": (real + 20, generated + 20),
        "large": (1000 * real, 1000 * generated),
        "copies": (real, real.flip(0)),
        "collapsed": (real, generated[:3].repeat(200, 1)),
        "tight clusters": (real + apart, generated + apart),
    }[case]
    found, expected = Reference(real).metrics(generated), peers(real, generated)
    if case == "copies":  # Each ball holds its centre and four neighbours. In prdc, rounding decides about the fifth.
        expected["density"] = 1
    assert found.pop("kid") == pytest.approx(expected.pop("kid"), abs=expected["kid_std"] / 100)
    assert found == pytest.approx(expected, rel=2e-3, abs=1e-3)


def test_more_features_than_rows_give_the_frechet_distance():
    real, generated = features(40, 0, 100), features(30, 1, 100)
    x, y = ((side - side.mean(0)).double() / (len(side) - 1) ** 0.5 for side in (real, generated))
    spreads = x.square().sum() + y.square().sum() - 2 * torch.linalg.svdvals(x @ y.T).sum()
    expected = float((real.mean(0) - generated.mean(0)).square().sum() + spreads)
    assert Reference(real).metrics(generated)["fd"] == pytest.approx(expected, rel=1e-5)


def test_kid_std_is_the_spread_of_kid():
    found = [
        Reference(features(150, 2 * seed), fit_fraction=0).metrics(features(100, 2 * seed + 1) + 0.4)
        for seed in range(200)
    ]
    errors = [each["kid_std"] for each in found]
    assert np.mean(np.square(errors)) ** 0.5 == pytest.approx(np.std([each["kid"] for each in found]), rel=0.15)


def test_the_real_images_are_encoded_once_and_a_saved_reference_keeps_their_features(model, tmp_path, monkeypatch):
    real, generated, encoder = scenes(300), scenes(100, 1, classes=[0, 1]), Encoder(model)
    expected = peers(encoder(real), encoder(generated))
    monkeypatch.setattr("mmd_monitor._store.references._SAVED_BYTES", 0)
    Reference(real, features=encoder).save(tmp_path / "reference.pt")
    reference, counts, forward = Reference.load(tmp_path / "reference.pt"), [], Encoder._forward
    monkeypatch.setattr(Encoder, "_forward", lambda self, x: counts.append(len(x)) or forward(self, x))
    assert reference.metrics(generated) == pytest.approx(expected, rel=1e-4)
    assert sum(counts) == 100
    with pytest.warns(RangeWarning):
        reference.metrics(2 * generated - 1)


def test_a_table_of_numbers_has_metrics_and_another_gets_an_error():
    real, generated = features(200, 0), features(100, 1)
    tables = [pd.DataFrame(side.double().numpy()).add_prefix("f") for side in (real, generated)]
    reference = Reference(tables[0])
    assert reference.metrics(tables[1].iloc[:, ::-1]) == pytest.approx(peers(real, generated), rel=1e-7)
    with pytest.raises(ValueError, match="'f3' is blank or not numeric in generated"):
        reference.metrics(tables[1].assign(f3=np.nan))
    with pytest.raises(ValueError, match="'city' is blank or not numeric in real"):
        Reference(tables[0].assign(city=["a", "b"] * 100)).metrics(tables[1])


def test_a_reference_that_keeps_only_some_rows_says_so(monkeypatch):
    monkeypatch.setattr(fit, "_RETAINED_BYTES", 0)
    real, generated = features(400, 0), features(100, 1)
    with pytest.warns(PartialMetricsWarning, match="only 256 random rows of the 400"):
        Reference(real).metrics(generated)
    assert Reference(real, kind="embedding").metrics(generated) == pytest.approx(peers(real, generated), rel=1e-7)


def test_a_resumed_monitor_has_metrics_and_a_reference_without_its_rows_names_the_remedy(tmp_path):
    real, generated = features(200, 0), features(100, 1)
    monitor = MMDMonitor(real, kind="embedding")
    monitor.load_state_dict(MMDMonitor(real, kind="embedding").state_dict())
    assert monitor.reference.metrics(generated) == pytest.approx(peers(real, generated), rel=1e-7)
    Reference(real, thorough=False).save(tmp_path / "reference.pt")
    for path in (tmp_path / "reference.pt", ROOT / "tests/fixtures/format2/columns.pt"):
        with pytest.raises(RuntimeError, match="Build it again from the real data"):
            Reference.load(path).metrics(generated)


@pytest.mark.parametrize(
    ("generated", "message"),
    [
        (features(5, 1), "need at least 6"),
        (features(50, 1).index_fill(1, torch.tensor([2]), torch.nan), "NaN or infinity"),
        (features(50, 1, d=7), "real samples have shape"),
        (1e60 * features(50, 1).double(), "overflows"),
    ],
)
def test_bad_samples_are_named(generated, message):
    with pytest.raises(ValueError, match=message):
        Reference(features(100, 0)).metrics(generated)


def test_too_many_features_ask_for_an_encoder():
    with pytest.raises(ValueError, match="pass an encoder"):
        Reference(torch.rand(40, 3, 64, 64)).metrics(torch.rand(10, 3, 64, 64))
