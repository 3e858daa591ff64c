import numpy as np
import pytest
import torch

from mmd_monitor import Reference, ThresholdRule
from mmd_monitor._axes import dependence
from validation import faults, thorough_axes

from ..helpers import causes, normal

RULE = ThresholdRule(0.01)


def passes(reference, generated):
    return bool(RULE([reference.compare(generated)]))


def test_every_visible_fault_in_digits_fails_and_held_out_digits_pass(digits):
    images, labels = digits
    real, generated = faults.split(images.numpy(), labels.numpy() == 0, 1500)(np.random.default_rng(0))
    reference = Reference(real, thorough=True)
    assert [name for name, samples in generated.items() if passes(reference, samples)] == [faults.HARMLESS]
    assert passes(Reference(real, thorough=False), generated["white noise around 2 components"])


def test_the_grid_of_gaussians():
    real, generated = faults.grid(np.random.default_rng(0), 4096)
    reference = Reference(real, thorough=True)
    assert [name for name, samples in generated.items() if passes(reference, samples)] == [faults.HARMLESS]
    assert sorted(causes(reference.compare(generated["a uniform square"]))) == [
        ("shape", f"column {i}") for i in (0, 1)
    ]


def test_one_dimension_sees_fine_structure():
    def comb(n):
        return torch.randint(30, (n,)) + 0.03 * torch.randn(n)

    reference = Reference(comb(10_000), thorough=True)
    assert passes(reference, comb(4096))
    assert not passes(reference, 30 * torch.rand(4096) - 0.5)


def series(n):
    """Three channels in very different units. Each series ends early, and is padded with −999."""
    values = torch.randn(n, 20, 3).cumsum(1) * torch.tensor([1e3, 1, 1e-3]) + torch.tensor([5e4, 37, 0])
    return values.masked_fill((torch.arange(20) >= torch.randint(4, 21, (n, 1)))[..., None], -999)


KINDS = {
    "gaussian": lambda n: torch.randn(n, 5),
    "wide": lambda n: torch.randn(n, 3, 20, 20) + torch.randn(n, 3, 1, 1),
    "bits": lambda n: torch.rand(n, 6) < 0.3,
    "counts": lambda n: torch.poisson(torch.full((n,), 3.0)),
    "heavy tails": lambda n: (3 * torch.randn(n, 4)).exp(),
    "mostly zero": lambda n: torch.randn(n, 4).exp() * (torch.rand(n, 4) < 0.1),
    "constant": lambda n: torch.full((n, 3), 7.0),
    "a constant column": lambda n: torch.randn(n, 3) * torch.tensor([1, 0, 1]),
    "low rank": lambda n: torch.randn(n, 2) @ normal(2, 40),
    "tiny": lambda n: 1e-20 * torch.randn(n, 3).double(),
    "far away": lambda n: 1e12 + torch.randn(n, 3).double(),
    "padded": series,
}


@pytest.mark.parametrize("kind", KINDS)
def test_fresh_samples_pass_and_are_no_copies(kind):
    report = Reference(KINDS[kind](6000), thorough=True).compare(KINDS[kind](3000))
    assert report.upper < 0.01
    assert report.copied < 0.02


@pytest.mark.parametrize("kind", ["gaussian", "wide", "bits", "mostly zero", "padded"])
@pytest.mark.slow
def test_a_hundred_samples_pass_at_their_own_floor(kind):
    outcomes = []
    for seed in range(5):
        reference = Reference(KINDS[kind](100), thorough=True, seed=seed)
        outcomes.append(ThresholdRule(3 * reference.noise_floor(1000))([reference.compare(KINDS[kind](1000))]))
    assert sum(map(bool, outcomes)) >= 4


def test_real_rows_that_repeat_do_not_fail_fresh_ones():
    assert passes(Reference(normal(3000, 20).repeat(3, 1), thorough=True), normal(4096, 20, seed=1))


@pytest.mark.parametrize("channel", range(3))
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)], ids=["channels last", "channels first"])
def test_units_and_padding_hide_no_channel(channel, order):
    broken = series(3000)
    broken[..., channel] = torch.where(broken[..., channel] == -999, -999, broken[:, :1, channel])
    report = Reference(series(6000).permute(order), thorough=True).compare(broken.permute(order))
    assert f"channel {channel}" in report.findings[0].subjects
    assert report.axes[f"channel{channel}_steps"].lower() > 0.1


def test_large_columns_hide_no_small_one():
    def table(n, age=42):
        return torch.cat([(10 + torch.randn(n, 3)).exp(), age + 12 * torch.randn(n, 1)], 1)

    report = Reference(table(10_000), thorough=True).compare(table(4096, age=32))
    assert report.axes["column3"].lower() > 0.01
    assert causes(report)[0] == ("shift", "column 3")
    assert report.findings[0].message.startswith("column 3 is too low: median 3")


@pytest.mark.parametrize("width", [8, 100])
@pytest.mark.parametrize("share", [0.2, 0.06])
def test_a_dead_flag_fails_beside_correlated_columns(width, share):
    def table(n, share):
        return torch.cat([torch.randn(n, 1) + 0.5 * torch.randn(n, width), torch.rand(n, 1) < share], 1)

    reference = Reference(table(10_000, share), thorough=True)
    assert passes(reference, table(4096, share))
    assert reference.compare(table(4096, 0)).axes[f"column{width}"].upper() > 0.01


@pytest.mark.parametrize("shape", [(784,), (28, 28), (1, 28, 28)])
def test_border_pixels_are_not_magnified(digits, shape):
    images = digits[0].view(-1, *shape)
    assert passes(Reference(images[:3500], thorough=True), images[3500:] + 0.005 * torch.randn(1500, *shape))


def test_estimates_are_unbiased_and_the_safe_bound_covers():
    bias, ratio, _, safe_misses = np.array(list(thorough_axes.measure(300, pool=20_000).values())).T
    assert abs(bias).max() < 4
    assert ratio.mean() == pytest.approx(1, abs=0.1)
    assert 0.5 < ratio.min() < ratio.max() < 2
    assert safe_misses.max() < 0.01


def test_a_thorough_reference_is_stored_whole_and_a_default_one_without_rows(tmp_path):
    real, generated = normal(3000, 50), torch.cat([normal(3000, 50)[:300], normal(700, 50, seed=1)])
    reference = Reference(real, thorough=True)
    reference.save(tmp_path / "thorough.pt")
    assert Reference.load(tmp_path / "thorough.pt").compare(generated) == reference.compare(generated)
    Reference(real, thorough=False).save(tmp_path / "default.pt")
    assert (tmp_path / "default.pt").stat().st_size < real.nbytes / 8


@pytest.mark.parametrize(
    ("generated", "kinds"),
    [
        (lambda x: x + 0.3 * torch.randn_like(x), {"noise"}),
        (lambda x: torch.nn.functional.avg_pool2d(x, 3, 1, 1), {"smooth", "texture"}),
        (lambda x: x[x.mean((1, 2)).argsort()[:700]], {"missing", "shift"}),
    ],
)
def test_a_report_says_what_is_wrong(digits, generated, kinds):
    report = Reference(digits[0][:3500], thorough=True).compare(generated(digits[0][3500:]))
    assert report.findings[0].kind in kinds
    assert len(report.findings) <= 3


def test_bad_options_are_named():
    with pytest.raises(TypeError, match="thorough must be"):
        Reference(normal(99, 2), thorough="no")
    with pytest.raises(ValueError, match="fit_fraction is 0"):
        Reference(normal(99, 2), thorough=True, fit_fraction=0)


@pytest.mark.parametrize("kind", ["heavy tails", "mostly zero"])
@pytest.mark.parametrize("columns", [0, slice(None)])
def test_epsilon_for_shift_is_no_looser_than_on_gaussian_data(kind, columns):
    gaussian = Reference(torch.randn(20_000)).epsilon_for_shift(0.2)
    assert 0 < Reference(KINDS[kind](20_000)[:, columns]).epsilon_for_shift(0.2) < 3 * gaussian


def test_an_embedding_gets_no_axis_for_each_feature_but_keeps_their_scales():
    units = torch.logspace(-3, 3, 200)
    real, fresh = normal(3000, 200), normal(2000, 200, seed=1)
    reference = Reference(real, features=lambda batch: batch * units, thorough=True)
    assert not any(name.startswith("column") for name in reference.axes)
    assert reference.compare(fresh).upper < 0.01 < reference.compare(fresh * (units > 0.01)).upper
    assert "column199" in Reference(real * units, thorough=True).axes


@pytest.mark.parametrize("shape", [(), (8,), (6, 40)])
def test_a_few_wild_samples_fail(shape):
    reference, fresh = Reference(normal(10_000, *shape), thorough=True), normal(4096, *shape, seed=1)
    assert reference.compare(fresh).upper < 0.01
    fresh[::50] = 30
    assert reference.compare(fresh).upper > 0.01
    assert any("outliers" in finding.axes for finding in reference.compare(fresh).findings)


def test_a_wide_tables_dependence_is_the_same_in_float32(monkeypatch):
    def chain(n, seed):
        values = normal(n, 41, seed=seed)
        return values[:, 1:] + values[:, :-1]

    fresh = chain(1000, 1)
    exact = Reference(chain(3000, 0), kind="vectors").compare(fresh)
    monkeypatch.setattr(dependence, "_EXACT_INPUTS", 10)
    reference = Reference(chain(3000, 0), kind="vectors")
    rough = reference.compare(fresh)
    assert "column7|others" in rough.axes
    assert [e.upper() for e in rough.axes.values()] == pytest.approx([e.upper() for e in exact.axes.values()], abs=1e-5)
    fresh[:, 7] = fresh[:, 7].roll(1)
    assert reference.compare(fresh).findings[0].subjects[0] == "column 7"
