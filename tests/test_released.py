"""What users ran and stored with an earlier release. Never record the fixtures again."""

import json
import pickle

import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor, PlateauRule, Reference, Report, ThresholdRule
from mmd_monitor.__main__ import main

from . import released2, released3, released8
from .helpers import ROOT, causes, normal, through_a_file
from .released import lightning_run, plain_run

FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_8 = (ROOT / f"tests/fixtures/format{number}" for number in (1, 2, 3, 8))
STORED_8 = torch.load(FORMAT_8 / "references.pt", weights_only=True)
RUNS = torch.load(FORMAT_1 / "runs.pt", weights_only=True)


def assert_same_records(found, recorded):
    """Compares the estimates. The safe bound is computed from them, and its formula may change."""
    assert len(found) == len(recorded)
    for now, then in zip(found, recorded, strict=True):
        numbers = [name for name in then if name not in ("axis", "safe_upper")]
        assert now["axis"] == then["axis"]
        assert [now[name] for name in numbers] == pytest.approx([then[name] for name in numbers], rel=1e-3, abs=1e-6)


def up_to(step, records):
    return [record for record in records if record["step"] <= step]


def resumed_twice(make, state):
    """Loads `state`, takes a step, and loads the state that results into another new monitor."""
    first, second = make(), make()
    first.load_state_dict(state)
    steps, best = [report.step for report in first.history], first.best
    assert (steps, best.step) == (state_steps(state), state_steps(state)[state["best"]])
    first.step()
    second.load_state_dict(through_a_file(first.state_dict()))
    assert (second.history, second.best, second.reference.axes) == (first.history, first.best, first.reference.axes)
    assert [report.score for report in second.history] == [report.score for report in first.history]
    assert second.history[-1].step == state["step"] + 1
    return second


def state_steps(state):
    return [entry["step"] if isinstance(entry, dict) else entry for entry in state["history"]]


def test_the_papers_method_has_the_released_numbers(tmp_path):
    assert_same_records(plain_run(tmp_path).records(), RUNS["plain"]["records"])


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NoiseFloorWarning")
@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_8], ids=lambda folder: folder.name)
def test_an_unchanged_program_resumes_a_released_checkpoint_and_then_its_own(folder, tmp_path):
    _, trainer = lightning_run(tmp_path / "first", max_steps=12, ckpt_path=folder / "lightning.ckpt")
    trainer.save_checkpoint(tmp_path / "again.ckpt")
    monitor, _ = lightning_run(tmp_path / "second", max_steps=14, ckpt_path=tmp_path / "again.ckpt")
    assert_same_records(up_to(12, monitor.records()), RUNS["lightning"]["records"])
    assert (monitor.history[-1].step, list(monitor.history[-1].axes)) == (14, ["pc1", "pc2", "residual"])
    assert monitor.restore_best() is min(monitor.history, key=lambda report: report.upper)
    stored = torch.load(tmp_path / "again.ckpt", weights_only=True)["callbacks"]["MMDCallback[mmd]"]["monitor"]
    assert "reference" not in stored


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NoiseFloorWarning")
@pytest.mark.parametrize(
    "form", [lambda x: x, Reference, lambda x: iter(x.split(30))], ids=["tensor", "reference", "stream"]
)
def test_a_run_that_began_on_the_principal_axes_stays_on_them(form):
    """The fixture is in mid-patience and mid-window, and has how that run went on."""
    fixture, model = torch.load(FORMAT_1 / "state.pt", weights_only=True), torch.nn.Linear(1, 1)
    state = fixture["callback"]["monitor"]
    for _ in range(2):
        rule = ThresholdRule(0.3, patience=2)
        monitor = MMDMonitor(form(fixture["real"]), stop=rule, every=2, num_samples=50, model=model)
        monitor.load_state_dict(state)
        state = through_a_file(monitor.state_dict())
    assert (monitor.restore_best().step, model.bias) == (4, 4)
    monitor.update(fixture["next_batch"])
    monitor.step()
    assert [report.upper for report in monitor.history] == pytest.approx(fixture["uppers"])


def test_released_state_of_other_data_is_still_refused():
    fixture = torch.load(FORMAT_1 / "state.pt", weights_only=True)
    monitor = MMDMonitor(fixture["real"] + 1, stop=ThresholdRule(3.0, patience=2), every=2, num_samples=50)
    with pytest.raises(ValueError, match=r"'epsilon': 0\.3.*different real data"):
        monitor.load_state_dict(fixture["callback"]["monitor"])


def test_released_pickles_open_and_work():
    stored = torch.load(FORMAT_1 / "pickles.pt", weights_only=False)
    history, (threshold, plateau) = stored["history"], stored["rules"]
    assert (threshold, plateau) == (ThresholdRule(0.03, sigmas=2, patience=2, safe=True), PlateauRule(4, sigmas=1))
    assert all(type(report) is Report for report in history)
    assert ThresholdRule(0.03, safe=False)(history).startswith(RUNS["plain"]["reason"])
    assert plateau(history) is None
    assert plateau(history[-1:] * 5)
    assert history[-1].worst in str(history[-1])
    assert pickle.loads(pickle.dumps(history)) == history


def test_format_1_state_of_a_numeric_frame_resumes_on_its_own_axes():
    """Format 1 read such a frame as an array. Today it would be thorough."""
    stored = torch.load(FORMAT_1 / "frame.pt", weights_only=True)

    def sampler(n):
        return pd.DataFrame(torch.randn(n, 3).numpy() + 0.5, columns=[*"abc"])

    monitor = MMDMonitor(pd.DataFrame(normal(400, 3).numpy(), columns=[*"abc"]), sampler, every=1, num_samples=200)
    monitor.load_state_dict(stored["state"])
    monitor.step()
    assert_same_records(monitor.records(), stored["records"])


def test_format_2_state_of_a_table_resumes_with_its_history():
    stored = torch.load(FORMAT_2 / "runs.pt", weights_only=True)
    monitor = resumed_twice(released2.table_monitor, stored["state"])
    assert_same_records(up_to(2, monitor.records()), up_to(2, stored["results"]["table"]))
    pickled = torch.load(FORMAT_2 / "pickles.pt", weights_only=False)
    assert pickled["report"] == monitor.history[0]
    assert pickled["report"].findings == monitor.history[0].findings != ()
    assert all(finding.message.removesuffix(".") in pickled["text"] for finding in pickled["report"].findings)


def test_format_2_state_resumes_although_its_texts_are_now_read_otherwise():
    monitor = resumed_twice(released2.texts_monitor, torch.load(FORMAT_2 / "texts.pt", weights_only=True))
    assert monitor.history[0].axes.keys() != monitor.history[1].axes.keys()
    assert monitor.plot().axes


def test_format_3_state_with_groups_a_condition_and_a_critic_resumes_with_its_history():
    stored = torch.load(FORMAT_3 / "runs.pt", weights_only=True)
    monitor = resumed_twice(released3.visits_monitor, stored["state"])
    assert_same_records(up_to(3, monitor.records()), up_to(3, stored["results"]["visits"]))
    for report, text in torch.load(FORMAT_3 / "pickles.pt", weights_only=False):
        loaded = monitor.history[report.step - 1]
        assert (report, report.findings, report.critic_note) == (loaded, loaded.findings, loaded.critic_note)
        assert all(finding.message.removesuffix(".") in text for finding in report.findings)
        assert bool(report.failed_checks) == ("counted: " in text)


def test_format_3_state_with_fed_samples_keeps_its_counted_findings_and_goes_on():
    monitor = released3.fed_monitor()
    monitor.load_state_dict(torch.load(FORMAT_3 / "fed.pt", weights_only=True)["state"])
    shares = {(finding.kind, *finding.subjects): finding.share for finding in monitor.history[0].failed_checks}
    assert (shares["constraint", "price"], shares["missing", "city"]) == pytest.approx((0.2, 0.2333), abs=1e-3)
    monitor.update(released3.shop(400, 2))
    monitor.step()
    assert (monitor.best.step, monitor.best.verdict) == (2, "indistinguishable")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("right", []),
        ("tone", [("noise", "channel 1"), ("tone", "channel 1"), ("noise",)]),
        ("copies", [("copies",)]),
        ("shift", [("missing",), ("shift", "price"), ("shape",), ("outliers",), ("outliers", "price")]),
        ("counted", [("constraint", "price"), ("missing", "city"), ("missing",), ("shape", "city"), ("spread",)]),
        ("lost class", [("missing", "2"), ("missing",), ("labels",), ("shift", "column 1"), ("spread",)]),
    ],
)
def test_a_pickled_report_gets_findings_from_its_texts(name, expected):
    report = torch.load(FORMAT_3 / "reports.pt", weights_only=False)["reports"][name]
    assert causes(report)[:5] == expected
    assert bool(ThresholdRule(100.0)([report])) == (name in ("right", "tone"))
    assert pickle.loads(pickle.dumps(report)).findings == report.findings


def test_pickled_aspects_open():
    stored = torch.load(FORMAT_3 / "reports.pt", weights_only=False)
    assert stored["aspects"] == stored["reports"]["tone"].aspects


@pytest.mark.parametrize(
    ("folder", "recipe", "name"),
    [
        *((FORMAT_2, released2, name) for name in released2.samples(0)),
        *((FORMAT_3, released3, name) for name in released3.samples(0)),
    ],
)
def test_released_references_score_as_they_did(folder, recipe, name):
    report = Reference.load(folder / f"{name}.pt").compare(1.2 * recipe.samples(1)[name])
    recorded = torch.load(folder / "runs.pt", weights_only=True)["results"][name]
    assert {axis: estimate.upper() for axis, estimate in report.axes.items()} == pytest.approx(recorded, abs=1e-4)


@pytest.mark.parametrize("name", released8.SAVED)
def test_a_format_8_reference_keeps_its_axes_its_counted_checks_and_its_rows(name, tmp_path):
    (draw, _, functions, _), recorded = released8.SAVED[name], STORED_8[name]
    Reference.load(FORMAT_8 / f"{name}.pt", **functions).save(tmp_path / "again.pt")
    found = released8.results(Reference.load(tmp_path / "again.pt", **functions), draw(200, 2))
    assert found["mmd2"] == pytest.approx(recorded["mmd2"], rel=0.01, abs=1e-4)
    assert (found["counted"], found["copy_of"]) == (recorded["counted"], recorded["copy_of"])


def test_a_format_8_reference_has_its_features_and_knows_its_function():
    reference = Reference.load(FORMAT_8 / "encoder.pt", features=FORMAT_8 / "model")
    # A sample may lie on the edge of a real row's ball, so that rounding decides whether it counts.
    assert reference.metrics(released8.images(60, 1)) == pytest.approx(STORED_8["metrics"], rel=1e-3, abs=1.5 / 300)
    with pytest.raises(ValueError, match="no longer computes"):
        Reference.load(FORMAT_8 / "features.pt", features=torch.sigmoid)


def test_a_format_8_reference_of_the_command_remembers_its_options(tmp_path, capsys):
    released8.save_images(tmp_path, seed=1)
    assert main(["compare", str(FORMAT_8 / "command.pt"), str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["upper"] == pytest.approx(STORED_8["command"], rel=1e-3)


def test_format_8_state_of_a_table_resumes_with_its_findings_and_its_pickles_open():
    monitor = released8.table_monitor()
    monitor.load_state_dict(STORED_8["state"])
    assert monitor.history[0].to_dict().items() >= STORED_8["report"].items()
    monitor.update(released8.invoices(240, 1))
    monitor.step()
    assert (monitor.best.step, monitor.best.verdict) == (2, "indistinguishable")
    (entry,), scores = torch.load(FORMAT_8 / "rankings.pt", weights_only=False)
    assert (entry.tied, len(scores.generated)) == (True, 50)


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.WindowWarning")
@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.GroupsWarning")
def test_format_8_recordings_open_with_their_names_notes_and_fed_windows():
    stored, monitor = torch.load(FORMAT_8 / "runs.pt", weights_only=True), released8.fed_monitor()
    report = Reference.load(FORMAT_8 / "recordings.pt").compare(released8.generated())
    assert (report.score, report.copied) == pytest.approx((stored["score"], stored["copied"]), rel=1e-3)
    assert [list(cause) for cause in causes(report)] == stored["causes"]
    monitor.load_state_dict(stored["state"])
    for each in (monitor.history[0], torch.load(FORMAT_8 / "pickles.pt", weights_only=False)):
        assert each.to_dict().items() >= stored["report"].items()
    assert monitor.evaluate().upper == pytest.approx(stored["report"]["upper"], rel=1e-4)
