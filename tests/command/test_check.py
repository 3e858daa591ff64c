"""--check as a gate, and --html."""

import numpy as np
import pytest

from mmd_monitor import Reference

from ..helpers import normal
from ..output.pages import Page


@pytest.fixture(autouse=True)
def _files(_in_a_scratch_folder):
    real, fresh = normal(2000, 4).exp(), normal(1000, 4, seed=1).exp()
    broken, copied = fresh.clone(), fresh.clone()
    broken[:15, 2], copied[:100] = -0.01, real[:100]
    for name, values in {
        "real": real,
        "fresh": fresh,
        "shifted": fresh + 1,
        "broken": broken,
        "copied": copied,
    }.items():
        np.save(name, values)


@pytest.mark.parametrize(("name", "why"), [("shifted", "too high"), ("broken", "negative"), ("copied", "copies")])
def test_check_fails_on_a_difference_a_counted_fault_and_copies(name, why, compare):
    compare("real.npy", "fresh.npy", f"{name}.npy", "--check", "--epsilon", "5", status=1)
    assert f"{name}.npy: --check fails" in compare.told
    assert why in compare.told
    assert "fresh.npy" not in compare.told


@pytest.mark.parametrize(("name", "status"), [("larger", 0), ("broken", 1), ("copied", 1)])
def test_epsilon_tolerates_a_small_difference_but_no_counted_fault(name, status, compare):
    np.save("larger", 1.3 * np.load("fresh.npy"))
    (report,) = compare("real.npy", f"{name}.npy", "--epsilon", "0.1", status=status)
    assert (report["verdict"], report["upper"] < 0.1) == ("different", True)


def test_check_passes_fresh_samples_but_never_without_a_verdict(compare):
    compare("real.npy", "fresh.npy", "--check")
    compare("real.npy", "fresh.npy", "--check", "--epsilon", "1e-6", status=1)
    compare("real.npy", "fresh.npy", "absent.npy", "--check", status=2)
    Reference(np.load("real.npy"), thorough=False).save("default.pt")
    assert "--check has no verdict" in compare("default.pt", "shifted.npy", "--check", status=2)


def test_the_page_ranks_the_files_and_is_written_when_the_check_fails(compare, tmp_path):
    compare("real.npy", "shifted.npy", "fresh.npy", "--check", "--html", "report.html", status=1)
    page = Page(tmp_path / "report.html")
    assert [row[:2] for row in page["Ranking"].rows[1:]] == [["1", "fresh.npy"], ["2", "shifted.npy"]]
    assert "indistinguishable" in page.top.text


@pytest.mark.parametrize(
    ("path", "why"),
    [("shifted.npy", "must end in one of .html"), ("fresh.npy", "overwrite an input"), ("no/a.html", "does not exist")],
)
def test_a_page_overwrites_no_data(path, why, compare):
    assert why in compare("real.npy", "fresh.npy", "--html", path, status=2)
    assert np.load("shifted.npy").shape == (1000, 4)


def test_holdout_finds_overfitting_and_is_saved_with_the_reference(compare):
    real = normal(1000, 24)
    files = {"real": real, "test": normal(500, 24, seed=1), "fresh": normal(1000, 24, seed=2)}
    for name, values in (files | {"near": real + 0.6 * normal(1000, 24, seed=3)}).items():
        np.save(name, values)
    fresh, near = compare("real.npy", "fresh.npy", "near.npy", "--holdout", "test.npy", "--save", "real.pt")
    assert (fresh["overfit"], near["overfit"] > 0.8) == (0, True)
    assert compare("real.pt", "near.npy")[0]["overfit"] == near["overfit"]
    assert "Leave out --holdout" in compare("real.pt", "near.npy", "--holdout", "test.npy", status=2)
    assert "lost.npy: there is no such file" in compare("real.npy", "near.npy", "--holdout", "lost.npy", status=2)
    assert "overwrite an input" in compare(
        "real.npy", "near.npy", "--holdout", "test.npy", "--save", "test.npy", status=2
    )
