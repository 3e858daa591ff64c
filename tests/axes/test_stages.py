"""Each stage of preparing a reference, alone."""

import io
from dataclasses import dataclass

import pytest
import torch

from mmd_monitor._common.tensors import Rowwise
from mmd_monitor._data.arrays import ArrayScaler, DataKind, structure_of
from mmd_monitor._data.functions import Access
from mmd_monitor._data.loaders import Spool
from mmd_monitor._data.reader import Reader
from mmd_monitor._data.rows import rows_in_memory
from mmd_monitor._data.schema import Block, Schema
from mmd_monitor._data.split import HeldOut, Settings, Split, split_rows
from mmd_monitor._model.fit import Fingerprint, RowRetainer
from mmd_monitor._model.plan import DetectorSet

from ..helpers import normal

SETTINGS, CPU = Settings(2, True, 0, None, 0.2, 0), torch.device("cpu")


def test_a_new_field_travels_with_its_rows():
    @dataclass
    class Grouped(Rowwise):
        block: Block
        groups: torch.Tensor

    rows = Grouped(Block(torch.arange(6.0)[:, None], labels=torch.arange(6.0)), torch.arange(6))
    found = Grouped.join([rows[4:], rows[torch.tensor([1])]]).clone()
    assert found.groups.tolist() == found.block.labels.tolist() == found.block.values[:, 0].tolist() == [4, 5, 1]
    assert found.block.blanks is None


def test_a_spool_gives_back_every_field():
    block, numbers = Block(normal(9, 2), normal(9, 2, seed=1), torch.arange(9.0)), torch.tensor([0, 4, 5, 8])
    found = Block.join(list(Spool(iter(block.split(4)), io.BytesIO()).read(numbers)))
    torch.testing.assert_close(found.tensors(), block[numbers].tensors())


def test_a_repeated_row_falls_on_one_side_of_the_split():
    numbers = torch.arange(100).repeat_interleave(3)
    split = split_rows(numbers, Block(normal(4, 3)), SETTINGS, torch.Generator())
    assert (len(split.held_out), len(split.scored)) == (60, 240)
    assert not set(split.held_out.tolist()) & set(split.scored.tolist())


@pytest.mark.parametrize(
    ("samples", "kind"),
    [
        (normal(300), DataKind.SCALARS),
        (normal(300, 50), DataKind.VECTORS),
        (normal(300, 50).cumsum(1), DataKind.SERIES),
        (normal(300, 50, 3).cumsum(1), DataKind.SERIES),
        (normal(300, 1, 9, 9), DataKind.IMAGES),
        (normal(300, 3, 9, 9), DataKind.IMAGES),
    ],
)
def test_the_kind_of_data(samples, kind):
    assert structure_of(samples.reshape(300, -1), samples.shape[1:]).kind is kind


def test_the_papers_plan_fits_the_papers_axes_and_bandwidths():
    rows, reader = normal(300, 3) * torch.tensor([9, 3, 1]), Reader(Access(), Schema([3]))
    split = split_rows(torch.arange(1500), Block(rows), SETTINGS, torch.Generator())
    held_out = HeldOut(Block(rows).split(70), split, reader, SETTINGS, torch.Generator())
    bandwidths, weights = DetectorSet.fit(held_out, None).fit_kernels(held_out)
    along = (rows[:, :1], rows[:, 1:2], rows[:, 2:].abs())
    assert bandwidths == pytest.approx([float(torch.pdist(values).median()) for values in along], rel=0.1)
    assert weights == [1, 1, 1]


def test_the_collectors_do_not_depend_on_the_order_of_the_blocks():
    rows, reader, found = rows_in_memory(Block(normal(50, 3)), CPU), Reader(Access(), Schema([3])), []
    split = Split(rows.numbers, rows.numbers[:10], rows.numbers[10:], apart=True, thinned=False)
    for parts in ([rows.numbers], [rows.numbers[1::2], rows.numbers[::2]]):
        fingerprint, spare = Fingerprint(reader.schema, CPU), RowRetainer(split, rows.first, False, seed=0)
        for block in (block for part in parts for block in rows.read(part, reader)):
            fingerprint.add(block), spare.add(block)
        retained = spare.retained(50, None)
        assert torch.equal(retained.rows.values, normal(50, 3))
        assert torch.equal(retained.for_critic().values, normal(50, 3)[10:])
        found.append(fingerprint.summary())
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("shared", [True, False])
def test_a_space_reorders_samples_as_if_they_had_been_read_so(shared):
    rows, order = 5 * torch.randn(8, 1500), torch.randperm(1500)
    centre, spread = (torch.ones(1500) if shared else 1 + torch.rand(1500) for _ in range(2))
    space = ArrayScaler(centre, spread, torch.randn(1500).sign(), order[:0], [1500], None)
    torch.testing.assert_close(space.reordered(space(Block(rows)), order), space(Block(rows[:, order])).compact)
