"""Two gloo processes on loopback. A hang ends in a time-out."""

import math

import pytest
import torch

from mmd_monitor import Reference

from ..helpers import LOOPBACK, assert_same_weights, run_python, steps, torchrun


def seen_by_ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in (0, 1)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("torchrun")
    torchrun("-m", "tests.ranks", folder, "plain")
    return folder


@pytest.fixture
def ranks(folder):
    return seen_by_ranks(folder)


def test_ranks_share_the_samples_and_get_the_report_of_the_pooled_ones(ranks):
    first, second = (seen["shared"] for seen in ranks)
    assert (len(first["drawn"]), len(second["drawn"])) == (151, 150)
    assert not torch.equal(first["drawn"][0], second["drawn"][0])
    assert (first["records"], first["stop"]) == (second["records"], True)
    assert second["stop"]
    pooled = Reference(first["real"], thorough=False).compare(torch.cat([first["drawn"], second["drawn"]]))
    assert [row["mmd2"] for row in first["records"]] == pytest.approx([e.mmd2 for e in pooled.axes.values()])


def test_only_projections_travel_and_only_rank_0_writes(ranks, folder):
    assert [seen["sent"][0] for seen in ranks] == [[3, 151], [3, 150]]
    assert steps(folder / "log0", "mmd/upper") == [1]
    assert not (folder / "log1").exists()


def test_the_critic_gets_the_samples_of_all_ranks(ranks):
    first, second, scored, reason = ranks[0]["critic"]
    assert ranks[1]["critic"] == ranks[0]["critic"]
    assert (first, second) == (False, True)
    assert 400 < scored < 600
    assert "a critic finds no more" in reason


def test_with_precision_the_ranks_stop_drawing_together(ranks):
    assert ranks[0]["precision"] == ranks[1]["precision"]
    stops, sizes, _ = zip(*ranks[0]["precision"], strict=True)
    assert (stops, sizes[::2]) == ((False, False, True), (256, 4096))


@pytest.mark.slow
def test_a_monitor_on_rank_0_alone_says_what_it_waits_for():
    done = torchrun("-m", "tests.ranks", "alone")
    assert "rank 0 is waiting for the other ranks" in done.stderr
    assert "did not join the monitor" in done.stdout
    assert "sync=False" in done.stdout


def test_extra_axes_and_constraints_count_the_samples_of_all_ranks(ranks):
    assert ranks[0]["told"] == ranks[1]["told"]
    stopped, findings = ranks[0]["told"]
    assert not stopped
    assert ("shift", ("sum",), None) in findings
    assert ("constraint", ("positive",), pytest.approx((1 - 0.9**3) / 2, abs=0.03)) in findings
    assert all("extra_axes['sum']" in seen["untold"] for seen in ranks)


def test_recordings_of_all_ranks_count_so_a_replay_on_one_of_them_is_found(ranks):
    assert ranks[0]["recordings"] == ranks[1]["recordings"]
    fresh, replayed = ranks[0]["recordings"]
    assert fresh == ("indistinguishable", 0)
    assert replayed == ("different", pytest.approx(0.25, abs=0.03))  # One of the four fed recordings is a replay.


def test_the_ranks_audit_together(ranks):
    assert ranks[0]["audit"] == ranks[1]["audit"]
    assert ranks[0]["audited"] == 301


def test_different_real_data_gives_one_basis_and_a_warning(ranks):
    assert ranks[0]["basis"] == ranks[1]["basis"]
    assert "only rank 0's is used" in ranks[0]["warnings"][0]


def test_nan_on_one_rank_is_infinite_on_both(ranks):
    assert [seen["nan"] for seen in ranks] == [(False, math.inf)] * 2


@pytest.mark.parametrize(("case", "error"), [("probe", "KeyError"), ("sampler", "KeyError"), ("real", "OptionError")])
def test_an_error_on_one_rank_raises_on_both(ranks, case, error):
    assert ranks[0][case].startswith(f"RuntimeError: the MMD monitor failed on rank 1 with {error}")
    assert ranks[1][case].startswith(error)


def test_the_ranks_lower_the_batch_size_together_and_skip_together(ranks):
    for seen in ranks:
        assert seen["tight"] == ([16], [128, 128])
        assert seen["full"][1] == []
        assert "ZeroDivisionError" in seen["memory and bug"]


@pytest.mark.slow
def test_the_group_can_be_destroyed_right_after_close(tmp_path):
    assert torchrun("-m", "tests.ranks", tmp_path, "teardown").returncode == 0


def test_ranks_that_disagree_on_the_schedule_are_refused(ranks):
    assert all("every was 1 and is 2" in seen["every"] for seen in ranks)


def test_there_is_one_decision(ranks):
    assert [seen["clock"] for seen in ranks] == [True, True]


def test_uneven_windows_resume_from_rank_0s_state(ranks):
    assert ranks[0]["whole"] == ranks[0]["resumed"] == ranks[1]["resumed"]
    assert [row["m"] for row in ranks[0]["whole"][::3]] == [30, 90, 100]


def test_rank_0_alone_can_sample_a_ddp_model_without_changing_the_run(ranks):
    assert ranks[0]["alone"] == 4096
    for seen in ranks:
        assert_same_weights(seen["watched"], seen["unwatched"])


@pytest.mark.slow
@pytest.mark.parametrize(("strategy", "package"), [("ddp", "pytorch_lightning"), ("ddp_spawn", "lightning.pytorch")])
def test_lightning(strategy, package, tmp_path):
    run_python("-m", "tests.ranks", tmp_path, strategy, LIGHTNING_PACKAGE=package, **LOOPBACK)
    first, second = seen_by_ranks(tmp_path / "whole")
    assert first == second
    assert first["batches"] == 8
    assert [(records[-1]["n"], records[-1]["m"]) for records in first["records"]] == [
        (256, 301),
        (256, 200),
        (256, 100),
    ]
    assert steps(tmp_path / "whole", "mmd/upper") == [1, 3, 5, 7]
    assert [str(path) for path in (tmp_path / "whole").glob("*.ckpt*")] == [first["best"]]
    if strategy == "ddp":
        assert [seen["records"] for seen in seen_by_ranks(tmp_path / "resumed")] == [first["records"]] * 2
    else:
        main = torch.load(tmp_path / "main.pt", weights_only=True)
        assert main == {"records": first["records"][0], "best": first["best"], "restored": (8, 8)}


def test_overfit_classes_and_events_count_the_samples_of_all_ranks(ranks):
    report, events = ranks[0]["holdout"]
    assert ranks[1]["holdout"] == (report, events)
    assert report["overfit"] == pytest.approx(0.5, abs=0.2)
    assert ([each["samples"] for each in report["classes"].values()], events[0][1]) == ([200, 200], "memorisation")
