"""Damaged state is refused whole: it never loads with other numbers, and never leaves a monitor half replaced."""

import io
import warnings

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map_only

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.lightning import MMDCallback

from . import released3
from .helpers import ROOT, normal

FIXTURES = ROOT / "tests/fixtures"


def damaged_copies(content, count=40):
    """Yields the bytes with a zeroed block, or with a flipped bit, at evenly spaced places."""
    for i, at in enumerate(range(0, len(content), len(content) // count)):
        middle = bytes(512) if i % 2 else bytes([content[at] ^ 16])
        yield content[:at] + middle + content[at + len(middle) :]


def fed_monitor(steps):
    monitor = MMDMonitor(normal(300, 3), every=1, num_samples=200, thorough=True, model=nn.Linear(30, 30))
    for step in range(steps):
        monitor.update(normal(200, 3, seed=step + 1) + steps)
        monitor.step()
    return monitor


@pytest.mark.parametrize("stored", ["now", "format3/curve.pt"])
def test_a_damaged_reference_is_refused_or_unharmed(stored, tmp_path):
    path = tmp_path / "reference.pt"
    Reference(normal(300, 4), thorough=True).save(path)
    content = (path if stored == "now" else FIXTURES / stored).read_bytes()
    path.write_bytes(content)
    samples = normal(100, 4 if stored == "now" else 2)
    expected, refused = Reference.load(path).compare(samples), 0
    for copy in damaged_copies(content):
        path.write_bytes(copy)
        try:
            loaded = Reference.load(path)
        except ValueError:
            refused += 1
        else:
            assert loaded.compare(samples) == expected  # Only padding was hit.
    assert refused > 30


def test_a_reference_loads_if_torchs_checksums_are_off(tmp_path):
    if not hasattr(torch.serialization, "set_crc32_options"):
        pytest.skip("this torch always writes them")
    torch.serialization.set_crc32_options(False)
    try:
        Reference(normal(300, 4)).save(tmp_path / "reference.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert Reference.load(tmp_path / "reference.pt").n == 240


def test_damage_in_the_users_checkpoint_is_refused_whole():
    first, monitor = fed_monitor(2), fed_monitor(1)
    torch.save(first.state_dict(), file := io.BytesIO())
    before, refused = monitor.state_dict(), 0
    for copy in damaged_copies(file.getvalue()):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                state = torch.load(io.BytesIO(copy), weights_only=True)
        except Exception:
            continue
        try:
            monitor.load_state_dict(state)
        except ValueError:
            refused += 1
            assert monitor.state_dict()["checksums"] == before["checksums"]
        else:
            assert monitor.state_dict()["checksums"] == first.state_dict()["checksums"]
            assert monitor.reference.compare(normal(99, 3)) == first.reference.compare(normal(99, 3))
            monitor.load_state_dict(before)
    assert refused > 15


@pytest.mark.parametrize("wrong", ["absent", 7.5, ["text"] * 5])
@pytest.mark.parametrize(
    "name", ["settings", "reference", "step", "windows", "history", "reports", "best", "best_weights", "ranked"]
)
def test_old_state_without_checksums_is_validated_before_anything_is_replaced(name, wrong, old_run):
    monitor, state = old_run
    before = monitor.state_dict()["checksums"], monitor.reference
    state = {key: entry for key, entry in {**state, name: wrong}.items() if key != name or wrong != "absent"}
    with pytest.raises(ValueError, match=r"intact copy|expected state saved by"):
        monitor.load_state_dict(state)
    assert (monitor.state_dict()["checksums"], monitor.reference) == before


@pytest.fixture(scope="module")
def old_run():
    return released3.fed_monitor(), torch.load(FIXTURES / "format3/fed.pt", weights_only=True)["state"]


def test_the_callback_refuses_damage_before_training_starts():
    state = torch.load(FIXTURES / "format3/lightning.ckpt", weights_only=True)["callbacks"]["MMDCallback[mmd]"]
    state["monitor"] = fed_monitor(1).state_dict()
    state["monitor"]["identity"]["fingerprint"][0] = 0
    with pytest.raises(ValueError, match="'identity' does not match its checksum"):
        (callback := MMDCallback()).load_state_dict(state)
    assert (callback.state_dict(), callback.best_model_path) == ({}, "")


def test_state_has_no_float64_and_opens_in_any_memory_layout():
    first, monitor = fed_monitor(2), fed_monitor(0)
    state = first.state_dict()
    assert torch.float64 not in {leaf.dtype for leaf in tree_leaves(state) if torch.is_tensor(leaf)}
    monitor.load_state_dict(tree_map_only(torch.Tensor, lambda x: x.mT.contiguous().mT if x.ndim > 1 else x, state))
    assert monitor.history == first.history


def test_saving_and_loading_show_the_functions_only_real_rows(tmp_path):
    real, seen = torch.stack([torch.randint(3, (300,)), torch.randint(100, (300,))], 1), []

    def features(rows):
        seen.extend(rows.tolist())
        return rows.float().sqrt()

    options = {"features": features, "extra_axes": {"sum": lambda rows: features(rows).sum(1)}}
    Reference(iter(real.split(64)), **options).save(tmp_path / "first.pt")
    Reference.load(tmp_path / "first.pt", **options).save(tmp_path / "second.pt")
    assert set(map(tuple, seen)) <= set(map(tuple, real.tolist()))
    for other, words in ((lambda rows: rows.float(), "no longer computes"), (lambda rows: rows[:, 5], "fails on")):
        with pytest.raises(ValueError, match=words):
            Reference.load(tmp_path / "second.pt", **{**options, "features": other})


def test_a_sparse_buffer_of_the_best_weights_has_a_checksum_too():
    model = nn.Module()
    model.register_buffer("links", torch.eye(3).to_sparse())
    monitor = MMDMonitor(normal(99, 3), model=model)
    monitor.evaluate(normal(99, 3))
    monitor.load_state_dict(state := monitor.state_dict())
    state["best_weights"]["links"]._values()[0] = 2
    with pytest.raises(ValueError, match="'best_weights' does not match"):
        monitor.load_state_dict(state)
