import math

import numpy as np
import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._estimate.pairs import PointSets, RealPairs
from validation.power import perturbed_uniform
from validation.problems import blurred, clouds, with_tone

from ..helpers import causes, curve, normal, through_a_file


def people(n):
    rng = np.random.default_rng(int(torch.randint(2**31, ())))
    kind = rng.integers(6, size=n)
    amounts = 3 * normal(6, 4).numpy()[kind] + rng.normal(size=(n, 4))
    return pd.DataFrame(amounts, columns=list("abcd")).assign(sex=rng.choice(["f", "m"], n)), kind


def waves(n):
    kind = torch.randint(6, (n,))
    shapes = torch.sin(torch.arange(48) * (kind[:, None] + 1) / 8)
    return (1 + 0.2 * torch.randn(n, 1)) * shapes + 0.05 * torch.randn(n, 48).cumsum(1), kind.numpy()


@pytest.fixture(scope="module", params=["images", "series", "table"])
def sides(request, digits):
    """A reference, fresh samples, and the mode of each."""
    torch.manual_seed(0)
    if request.param == "images":
        return Reference(digits[0][:2500]), digits[0][2500:4000], (digits[1][2500:4000] * 6 // 10).numpy()
    draw = waves if request.param == "series" else people
    return Reference(draw(2500)[0]), *draw(1500)


def rows(samples, chosen, noise=0.0):
    if isinstance(samples, pd.DataFrame):
        table = samples.iloc[chosen].reset_index(drop=True)
        table[list("abcd")] += noise * torch.randn(len(table), 4).numpy()
        return table
    return samples[chosen] + noise * torch.randn(len(chosen), *samples.shape[1:])


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_collapse_comes_first_with_or_without_noise(sides, noise):
    reference, fresh, modes = sides
    sound = reference.compare(rows(fresh, np.arange(1500), noise))
    assert 0.8 < sound.diversity < 1.4
    assert not {"collapse", "missing"} & {finding.kind for finding in sound.findings}
    for count in (1, 10, 50):
        report = reference.compare(rows(fresh, np.arange(1500) % count, noise))
        assert (report.findings[0].kind, report.findings[0].counted, report.copied) == ("collapse", True, 0)
        assert report.diversity < 0.3
        assert report.score > 2 * sound.score
    assert reference.compare(rows(fresh, np.flatnonzero(modes < 3), noise)).findings[0].kind == "missing"


@pytest.mark.parametrize("workers", [2, 8])
def test_repeated_samples_blame_no_column(sides, workers):
    reference, fresh, _ = sides
    report = reference.compare(rows(fresh, np.arange(1496) % (1496 // workers)))
    assert causes(report) == [("collapse",)]
    assert f"only {1496 // workers} of 1,496 are distinct" in report.findings[0].message
    assert report.diversity == pytest.approx(1 / workers, abs=0.02)


def test_a_shrunken_generator_has_collapsed_and_a_blurred_one_has_not():
    reference, fresh = Reference(clouds(1000)), clouds(500)
    assert reference.compare(0.25 * fresh).findings[0].kind == "collapse"
    assert reference.compare(blurred(fresh, 1.0)).findings[0].kind == "smooth"
    noise = Reference(torch.randn(1000, 64), kind="series")
    assert noise.compare(torch.nn.functional.avg_pool1d(torch.randn(500, 68), 5, 1)).findings[0].kind == "smooth"


def test_discrete_data_may_repeat_as_often_as_real_rows_do():
    def bits(n):
        return (torch.rand(n, 10) < 0.3).float()

    reference = Reference(bits(3000))
    assert reference.compare(bits(3000)).verdict == "indistinguishable"
    assert reference.compare(bits(100).repeat(30, 1)).findings[0].kind == "collapse"


@pytest.mark.parametrize("change", [torch.round, torch.zeros_like, lambda x: x / 30])
def test_a_fault_of_one_column_is_no_collapse(change):
    samples = torch.randn(2000, 2)
    samples[:, 1] = change(samples[:, 1])
    found = causes(Reference(torch.randn(2000, 2)).compare(samples))
    assert found[0][1:] == ("column 1",)
    assert ("collapse",) not in found


def test_a_far_offset_is_a_shift_and_no_loss_of_variety():
    def record(steps):
        return with_tone(0.1 * torch.randn(steps), 0.033, 1.0)

    reference = Reference(record(10_000), window=50)
    for gain, offset in [(1, 5), (1, -10), (10, 50)]:
        report = reference.compare(gain * record(5000) + offset)
        assert causes(report) == [("shift", "channel 0")]
        assert f"too {'high' if offset > 0 else 'low'}" in report.findings[0].message


def test_a_capped_tail_does_not_hide_lost_dependence():
    def visits(n, cap=math.inf, shuffled=False):
        band = torch.randint(6, (n,))
        minutes = 15 * band + 6 * torch.randn(n)
        minutes = torch.where(minutes > cap, minutes - 12, minutes)
        return pd.DataFrame({"minutes": minutes[torch.randperm(n)] if shuffled else minutes, "band": band})

    reference = Reference(visits(4000))
    assert "dependence" not in {kind for kind, *_ in causes(reference.compare(visits(4000, cap=80)))}
    assert "dependence" in {kind for kind, *_ in causes(reference.compare(visits(4000, cap=80, shuffled=True)))}


def test_a_small_table_that_is_moved_off_its_grid_is_shifted():
    def ages(n):
        return pd.DataFrame({"age": (40 + 12 * torch.randn(n)).round().double(), "weight": torch.randn(n)})

    reference, fresh = Reference(ages(40)), ages(40)
    assert causes(reference.compare(fresh.assign(age=fresh.age + 6.4)))[0] == ("shift", "age")
    assert causes(reference.compare(fresh.assign(age=fresh.age + torch.rand(40).numpy())))[0][0] == "constraint"


def test_the_p_value_sees_a_pattern_that_no_single_axis_shows():
    reference = Reference(perturbed_uniform(2000, dimensions=2))
    assert reference.compare(perturbed_uniform(2000, dimensions=2)).verdict == "indistinguishable"
    report = reference.compare(perturbed_uniform(2000, 0.8, dimensions=2))
    assert report.p_value < 1e-4
    assert report.findings


def test_the_figures_of_padded_sets_follow_their_definitions():
    x, y = normal(2, 30, 3), 0.5 * normal(2, 20, 3, seed=1)
    sizes = [(30, 12), (17, 20)]

    def sets(points, counts):
        places = torch.arange(points.shape[1]).expand(2, -1)
        return PointSets(points, places.masked_fill(places >= torch.tensor(counts)[:, None], -1), torch.tensor(counts))

    pairs, generated = RealPairs(sets(x, [30, 17])), sets(y, [12, 20])
    for i, (n, m) in enumerate(sizes):
        real, own, across = torch.pdist(x[i, :n]) ** 2, torch.pdist(y[i, :m]) ** 2, torch.cdist(x[i, :n], y[i, :m]) ** 2
        median = real.sort().values[len(real) // 2]
        means = [float((-each / (2 * median)).exp().mean()) for each in (real, own, across)]
        assert float(pairs.distances(generated)[i]) == pytest.approx(means[0] + means[1] - 2 * means[2], abs=1e-5)
        narrow = [float((-each / pairs.widths[i]).exp().mean()) for each in (real, own)]
        assert float(pairs.crowding(generated, 0.01).kernel_ratio[i]) == pytest.approx(narrow[0] / narrow[1], rel=0.02)


def test_the_diversity_is_logged_and_stored(tmp_path):
    real, spreads = torch.randn(1000, 4), iter([1.0, 0.1])
    monitor = MMDMonitor(real, lambda n: next(spreads) * torch.randn(n, 4), every=1, num_samples=512, writer=tmp_path)
    monitor.step(), monitor.step(), monitor.close()
    found = [report.diversity for report in monitor.history]
    assert found[1] < 0.05 < 0.8 < found[0]
    assert [value for _, value in curve(tmp_path, "mmd/diversity")] == pytest.approx(found)
    resumed = MMDMonitor(real, every=1, num_samples=512)
    resumed.load_state_dict(through_a_file(monitor.state_dict()))
    assert [report.to_dict()["diversity"] for report in resumed.history] == found
    assert Reference(real, thorough=False).compare(real).diversity is None


@pytest.mark.parametrize("shift", [2, 4, 100, 1e4])
def test_shifted_samples_keep_their_diversity(shift):
    report = Reference(torch.randn(1000, 24)).compare(torch.randn(1000, 24) + shift)
    assert (report.findings[0].kind, report.diversity) == ("shift", pytest.approx(1, abs=0.35))


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.GroupsWarning")
def test_samples_may_come_in_groups_as_the_real_rows_do():
    def visits():
        return torch.randn(60, 6).repeat_interleave(15, 0) + 0.3 * torch.randn(900, 6)

    reports = [Reference((visits(), torch.arange(900) // 15), groups=1).compare(visits()) for _ in range(6)]
    assert not any(cause == ("shape",) for report in reports for cause in causes(report))
    assert min(report.diversity for report in reports) > 0.6


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.GroupsWarning")
def test_a_cycle_that_divides_the_blocks_of_a_recording_is_no_difference():
    def record():
        return torch.sin(2 * math.pi * (torch.arange(4800) + torch.randint(24, ())) / 24) + 0.3 * torch.randn(4800)

    reference = Reference(record(), window=24)
    assert [reference.compare(record()).verdict for _ in range(3)] == ["indistinguishable"] * 3
