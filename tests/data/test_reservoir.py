"""The one way in which a subset of rows is kept."""

import torch
from scipy.stats import kstest

from mmd_monitor._data.reservoir import Reservoir
from mmd_monitor._data.schema import Block

ROWS = torch.arange(20_000.0)[:, None]


def filled(reservoir, block, size):
    for part in block.split(size):
        reservoir.add(part)
    return reservoir.rows()


def test_few_rows_are_all_kept_in_their_order_and_a_repeated_one_once():
    numbers = torch.tensor([0, 0, 3, 4, 4, 4, 9])
    assert filled(Reservoir(10), Block(ROWS[numbers], numbers=numbers), 7).values[:, 0].tolist() == [0, 3, 4, 9]


def test_of_many_rows_a_uniform_subset_is_kept_with_their_positions():
    for size in (7, 900, 20_000):
        kept = filled(Reservoir(500), Block(ROWS), size)
        assert kept.values[:, 0].long().equal(kept.numbers)
        assert len(kept.numbers.unique()) == 500
        assert kstest(kept.numbers / 20_000, "uniform").pvalue > 0.01


def test_wide_rows_are_fewer_but_never_too_few():
    wide = Block(ROWS[:1000].expand(-1, 98))  # With its number, a row takes 400 bytes.
    assert [len(filled(Reservoir(500, size, least=16), wide, 300)) for size in (40_000, 400)] == [100, 16]


def test_the_subset_is_the_same_for_any_block_size_and_a_reused_buffer():
    rows, buffer, reservoir = ROWS.expand(-1, 64), torch.empty(100, 64), Reservoir(500)
    for part in rows.split(100):
        reservoir.add(Block(buffer.copy_(part)))
    assert reservoir.rows().values.equal(filled(Reservoir(500), Block(rows), 20_000).values)
