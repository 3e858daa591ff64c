"""`extra_axes`, and what it shares with `constraints`: the batches that a function gets, errors, and stored state."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import MMDMonitor, Reference, mmd2

from ..helpers import causes, curve, layout, normal


def pulses(n, rate=70.0):
    """Ten seconds at 25 Hz, each at its own rate."""
    beats = (rate + 5 * torch.randn(n, 1)) / 60 * torch.arange(250) / 25
    return torch.sin(2 * torch.pi * (beats + torch.rand(n, 1))) + 0.3 * torch.randn(n, 250)


def heart_rate(x):
    return torch.fft.rfft(x, 4096).abs().argmax(1) / 4096 * 25 * 60


def product(x):
    return x[:, 3] * x[:, 4] * x[:, 5]


def signed(n, kept=True):
    """The sign of a product is always positive, which no built-in axis sees."""
    x = torch.randn(n, 6) * torch.tensor([3, 2, 1, 1, 1, 1])
    x[:, 5] *= product(x).sign() if kept else 1
    return x


@pytest.mark.parametrize("thorough", [False, True])
def test_an_axis_gets_a_finding_in_its_own_name_and_units(thorough):
    reference = Reference(pulses(3000), extra_axes={"heart_rate": heart_rate}, thorough=thorough)
    fast = reference.compare(pulses(2000, rate=80))
    (finding,) = (finding for finding in fast.findings if finding.subjects == ("heart_rate",))
    assert (finding.kind, finding.axes[0]) == ("shift", "heart_rate")
    assert [round(float(word.strip(","))) for word in finding.message.split() if word[0].isdigit()] == [80, 70]
    assert fast.aspects["custom"].mmd2 == pytest.approx(fast.axes["heart_rate"].mmd2)
    assert reference.compare(pulses(2000)).findings == ()


@pytest.mark.parametrize("bandwidth", ["median", 2.5])
def test_the_estimate_is_that_of_the_functions_values(bandwidth):
    real, generated, axis = signed(1500), signed(700, kept=False), {"product": lambda x: 40 * product(x)}
    found = Reference(real, extra_axes=axis, fit_fraction=0, bandwidth=bandwidth).compare(generated).axes["product"]
    expected = mmd2(axis["product"](real), axis["product"](generated), bandwidth=found.bandwidth)
    assert (found.mmd2, found.std) == pytest.approx((expected.mmd2 * found._weight, expected.std * found._weight))
    median = float(torch.pdist(axis["product"](real)[:, None]).median())
    assert found.bandwidth == pytest.approx(median if bandwidth == "median" else bandwidth, rel=0.25)


@pytest.mark.parametrize("thorough", [False, True])
def test_the_built_in_axes_keep_their_numbers(thorough):
    real, generated, axis = signed(2000), signed(999), {"huge": lambda x: 1e9 * product(x)}
    plain, extended = (Reference(real, thorough=thorough, extra_axes=axes) for axes in (None, axis))
    assert extended.axes == (*plain.axes, "huge")
    assert plain.compare(generated).axes.items() <= extended.compare(generated).axes.items()
    assert plain.epsilon_for_shift() == extended.epsilon_for_shift()


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize(
    "unit", [lambda v: 1e-12 * v, lambda v: 1e12 * v, lambda v: 1.7e9 + 5 * v.double(), lambda v: v > 0]
)
def test_the_unit_does_not_matter(unit, thorough):
    reference = Reference(signed(3000), thorough=thorough, extra_axes={"p": lambda x: unit(product(x))})
    assert reference.compare(signed(3000)).axes["p"].upper() < 0.01
    assert reference.compare(signed(3000, kept=False)).axes["p"].lower() > 0.05


def test_a_constant_axis_ignores_rounding_and_sees_another_value():
    def sphere(n):
        return nn.functional.normalize(torch.randn(n, 5, dtype=torch.float64))

    reference = Reference(sphere(2000), extra_axes={"norm": lambda x: x.norm(dim=1)})
    assert reference.compare(sphere(2000).float()).findings == ()
    assert ("shift", "norm") in causes(reference.compare(0.9 * sphere(2000)))


def test_an_axis_holds_a_run_counts_for_the_score_and_has_a_chart(tmp_path):
    def run(**options):
        def sampler(n):
            return signed(n, kept=len(monitor.history) >= 2)

        with MMDMonitor(signed(4000), sampler, epsilon=0.01, every=1, slices=70, thorough=False, **options) as monitor:
            any(monitor.step() for _ in range(5))
        return monitor.history

    assert len(run()) == 1
    history = run(extra_axes={"product": product}, writer=tmp_path)
    assert [[finding.subjects for finding in report.findings] for report in history] == [[("product",)]] * 2 + [[]]
    assert history[0].score > 3 * history[2].score
    assert [value for _, value in curve(tmp_path, "mmd/product/upper")] == pytest.approx(
        [report.axes["product"].upper() for report in history]
    )
    assert layout(tmp_path)["mmd"]["product"].margin.series[0].value == "mmd/product/mmd2"


def test_an_axis_that_passes_has_a_chart_among_many(tmp_path):
    with MMDMonitor(signed(999), slices=70, extra_axes={"product": product}, writer=tmp_path) as monitor:
        monitor.evaluate(signed(999) + torch.tensor([9, 9, 9, 0, 0, 0]))
    assert "product" in layout(tmp_path)["mmd"]


@pytest.mark.parametrize("share", [0.02, 0.045, 0.5, 0.99, 1.0])
def test_nan_on_generated_samples_is_a_finding_and_ends_no_run(share):
    def log_of_product(x):
        return product(x).log()

    monitor = MMDMonitor(signed(3000), epsilon=9, extra_axes={"log": log_of_product}, thorough=False)
    generated = signed(2000)
    generated[: round(2000 * share), 5] *= -1
    report = monitor.evaluate(generated)
    assert [(f.kind, f.subjects, f.share) for f in report.findings] == [("outliers", ("log",), share)]
    assert np.isfinite(report.upper)
    assert not monitor.should_stop


@pytest.mark.parametrize("share", [0.01, 0.06, 0.5])
def test_nan_hides_no_shift_of_the_other_values(share):
    reference = Reference(signed(3000), extra_axes={"log": lambda x: product(x).log()})
    generated = signed(2000)
    generated[:, 5] *= torch.where(torch.arange(2000) < 2000 * share, -1, 20)
    assert {("outliers", "log"), ("shift", "log")} <= set(causes(reference.compare(generated)))


def test_a_name_that_is_taken_goes_to_the_user():
    table = pd.DataFrame(normal(500, 2).numpy(), columns=["a", "b"])
    reference = Reference(table, extra_axes={"a": lambda rows: rows.b, "pc1": lambda rows: rows.b})
    report = reference.compare(table.assign(b=normal(500, seed=1).numpy() + 3))
    assert {"a", "a_", "pc1", "pc1_"} <= set(reference.axes)
    assert report.axes["a"].mmd2 > 0.3 > 0.01 > report.axes["a_"].mmd2


def recorded(real, generated, option="extra_axes", **options):
    """The first real and the last generated batch that a function gets."""
    batches = []
    function = {"f": lambda batch: batches.append(batch) or np.ones(len(batch), bool)}
    Reference(real, **{option: function}, **options).compare(generated)
    return batches[0], batches[-1]


@pytest.mark.parametrize("option", ["extra_axes", "constraints"])
@pytest.mark.parametrize(
    "form", [torch.clone, np.asarray, lambda x: DataLoader(TensorDataset(x), 50), lambda x: iter(x.split(50))]
)
def test_a_function_gets_tensors_of_the_real_shape_before_features(form, option):
    real, generated = recorded(
        form(normal(300, 2, 5)), form(normal(100, 1, 2, 5)), option, features=lambda x: x.flatten(1)[:, :3]
    )
    assert (type(real), real.shape[1:]) == (type(generated), generated.shape[1:]) == (torch.Tensor, (2, 5))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("other", [pd.DataFrame, pl.DataFrame, pa.table, lambda d: np.stack([d["a"], d["b"]], 1)])
def test_a_function_gets_a_table_as_the_real_one_is(library, other):
    a, b = normal(2, 300).double().numpy()
    real, generated = recorded(library({"a": a, "b": b}), other({"more": a, "b": b + 1, "a": a - 1}))
    assert type(real) is type(generated) is type(library({"a": a}))
    assert list(getattr(generated, "column_names", generated.columns)) == ["a", "b"]
    assert np.array_equal(np.asarray(generated["b"]), b + 1)


def test_a_table_comes_with_its_labels_and_without_its_groups():
    table = pd.DataFrame({"who": np.arange(900) // 3, "x": normal(900).numpy(), "kind": np.arange(900) % 2})
    real, generated = recorded(table, table.drop(columns="who"), groups="who", labels="kind")
    assert list(real.columns) == list(generated.columns) == ["x", "kind"]
    assert list(recorded(pd.DataFrame(normal(99, 2).numpy()), normal(99, 2, seed=1))[1].columns) == [0, 1]


def test_a_function_leaves_no_trace():
    class Noisy(nn.Module):
        def __init__(self):
            super().__init__()
            self.norm = nn.BatchNorm1d(6).double()

        def forward(self, x):
            return self.norm(x.mul_(2)).sum(1) + torch.randn(len(x))

    def overwrite(rows):
        rows.iloc[:, 0] = 0.0
        return rows.b

    module, real, generated = Noisy(), signed(999), signed(99)
    table = pd.DataFrame(normal(99, 2).numpy(), columns=["a", "b"])
    before, state = (real.clone(), generated.clone(), table.copy()), torch.get_rng_state()
    monitor = MMDMonitor(real, extra_axes={"noisy": module, "again": lambda x: x.zero_().sum(1)})
    monitor.update(generated), monitor.evaluate(), monitor.reference.compare(generated)
    Reference(table, extra_axes={"overwrite": overwrite}).compare(table)
    assert all(now.equal(then) for now, then in zip((real, generated), before, strict=False))
    assert table.equals(before[2])
    assert torch.equal(torch.get_rng_state(), state)
    assert (module.training, int(module.norm.num_batches_tracked)) == (True, 0)


@pytest.mark.parametrize("option", ["extra_axes", "constraints"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x["price"], r"failed on real samples with .*tensor of shape \(4, 4\)"),
        (lambda x: x > 0, r"returned the shape \(4, 4\) for 4 real samples"),
        (lambda x: (x > 0).any(0), r"returned the shape \(4,\) for \d+ real samples"),
        (lambda x: (x > 0).any(), r"returned the shape \(\) for 4"),
        (lambda x: torch.where(x[:, 0] > 2.5, torch.nan, 1.0), "returned NaN"),
        (lambda x: [None] * len(x), "returned NaN"),
        (lambda x: None, "returned something other than numbers"),
        (lambda x: ["yes"] * len(x), "returned something other than numbers"),
        (lambda x: x[:, 0] * 1j, "returned complex"),
    ],
)
def test_a_bad_function_is_named_at_set_up(option, function, message):
    with pytest.raises(ValueError, match=rf"{option}\['mine'\] {message}"):
        MMDMonitor(normal(999, 4), **{option: {"fine": lambda x: x[:, 0] < 9, "mine": function}})


@pytest.mark.parametrize("option", ["extra_axes", "constraints"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (product, "a dict from names"),
        ({3: product}, "texts"),
        ({"a": None}, "function"),
        ({"a": lambda: 1}, "function"),
    ],
)
def test_a_bad_option_is_named(option, value, message):
    with pytest.raises(TypeError, match=f"{option}.*{message}"):
        Reference(normal(99, 6), **{option: value})


FUNCTIONS = {
    "extra_axes": {"product": product, "first": lambda x: x[:, 0]},
    "constraints": {"positive": lambda x: product(x) > 0, "near": lambda x: x[:, 0] < 99},
}


@pytest.mark.parametrize("thorough", [False, True])
def test_a_saved_reference_takes_the_functions_again(thorough, tmp_path):
    reference, generated, path = (
        Reference(signed(2000), thorough=thorough, **FUNCTIONS),
        signed(999, False),
        tmp_path / "r",
    )
    reference.save(path)
    turned = {option: dict(reversed(functions.items())) for option, functions in FUNCTIONS.items()}
    assert Reference.load(path, **turned).compare(generated).to_dict() == reference.compare(generated).to_dict()
    with pytest.raises(ValueError, match=r"extra_axes\['first'\], constraints\['positive'\], constraints\['near'\]"):
        Reference.load(path, extra_axes={"product": product})
    with pytest.raises(ValueError, match=r"without constraints\['new'\]"):
        Reference.load(path, **FUNCTIONS | {"constraints": FUNCTIONS["constraints"] | {"new": product}})
    with pytest.raises(ValueError, match=r"extra_axes\['first'\] no longer"):
        Reference.load(path, **FUNCTIONS | {"extra_axes": {"product": product, "first": lambda x: x[:, 1]}})


@pytest.mark.parametrize("thorough", [False, True])
def test_a_fed_run_with_labels_and_groups_resumes(thorough, tmp_path):
    real = signed(3000), torch.arange(3000) % 2, torch.arange(3000) // 5
    batches = [(signed(300, kept=i != 2), torch.arange(300) % 2) for i in range(4)]

    def monitor(**changes):
        return MMDMonitor(real, every=2, num_samples=900, labels=1, groups=2, thorough=thorough, **FUNCTIONS | changes)

    whole, resumed = monitor(), monitor()
    for batch in batches[:3]:
        whole.update(batch), whole.step()
    torch.save(whole.state_dict(), tmp_path / "state.pt")
    resumed.load_state_dict(state := torch.load(tmp_path / "state.pt", weights_only=True))
    for each in (whole, resumed):
        each.update(batches[3]), each.step()
    assert [report.to_dict() for report in resumed.history] == [report.to_dict() for report in whole.history]
    assert {("constraint", "positive"), ("outliers", "product")} <= set(causes(resumed.history[-1]))

    with pytest.raises(ValueError, match=r"constraints was \['near', 'positive'\] and is \[\]"):
        monitor(constraints=None).load_state_dict(state)
    for changed in (lambda x: x[:, 1], lambda x: (x[:, 0] / 2).round() * 2, lambda x: x[:, 0] + 1e6):
        with pytest.raises(ValueError, match=r"extra_axes\['first'\] gives other values"):
            monitor(extra_axes={"product": product, "first": changed}).load_state_dict(state)
    monitor(extra_axes={"product": product, "first": lambda x: x[:, 0] * 1.0001}).load_state_dict(state)
    extended = monitor(extra_axes=FUNCTIONS["extra_axes"] | {"another": product})
    with pytest.raises(ValueError, match=r"extra_axes was \['first', 'product'\]"):
        extended.load_state_dict(state)
    extended.load_state_dict(state, strict=False)
    extended.update(batches[3]), extended.step()
    assert (extended.history[0], "another" in extended.history[-1].axes) == (whole.history[0], True)


def test_an_audit_and_the_figures_have_the_axis():
    monitor = MMDMonitor(signed(2000), lambda n: signed(n, kept=False), num_samples=999, **FUNCTIONS)
    assert {("positive",), ("product",)} <= {finding.subjects for finding in monitor.audit().findings}
    monitor.evaluate()
    assert "product" in [text.get_text() for text in monitor.plot().axes[1].get_legend().get_texts()]
    assert any("is too low" in ax.get_title() for ax in monitor.plot_diagnostics().axes)


def test_a_ready_reference_keeps_its_own_functions():
    reference = Reference(signed(999), **FUNCTIONS)
    assert "product" in MMDMonitor(reference, **FUNCTIONS).evaluate(signed(99)).axes
    with pytest.raises(ValueError, match="Pass extra_axes= to Reference"):
        MMDMonitor(reference, extra_axes={"other": product})
