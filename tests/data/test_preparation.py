"""Two decisions about the real data that no report shows: its kind, and which rows are held out."""

import pytest
import torch

from mmd_monitor._data.arrays import DataKind, structure_of
from mmd_monitor._data.schema import Block
from mmd_monitor._data.split import Settings, split_rows

from ..helpers import normal


def test_a_repeated_row_falls_on_one_side_of_the_split():
    numbers, settings = torch.arange(100).repeat_interleave(3), Settings(2, True, 0, None, 0.2, 0, thorough=False)
    split = split_rows(numbers, Block(normal(4, 3)), settings, torch.Generator())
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
