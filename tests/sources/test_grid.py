import math
from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dslsdp.passes.labeller import Labeller
from dslsdp.sources.chunk import Chunk, Layout
from dslsdp.sources.grid import Grid

SIDES = st.lists(st.tuples(st.integers(1, 9), st.integers(1, 12)), min_size=1, max_size=3)


@given(SIDES, st.integers(1, 30))
def test_cells_are_consecutive_runs_of_rows_of_bounded_size(sides, rows):
    shape, stored = zip(*sides, strict=True)
    with patch.multiple("dslsdp.sources.grid", TASK_BYTES=64 * rows, LARGEST_TASK_BYTES=256 * rows):
        grid = Grid.plan(shape, stored, 64, 0)
    numbers = np.arange(math.prod(shape)).reshape(shape)
    runs = [numbers[grid.region(cell)].ravel().tolist() for cell in range(len(grid))]
    assert runs == [list(grid.rows(cell)) for cell in range(len(grid))]
    assert np.concatenate(runs).tolist() == numbers.ravel().tolist()
    assert max(map(len, runs)) <= 4 * rows


def test_row_numbers_past_two_to_the_31():
    grid = Grid.plan((10**5, 10**5), (100, 1000), 400, 40_000_000)
    last = grid.rows(len(grid) - 1)
    assert last.stop == 10**10
    labeller = Labeller(np.array([[0.0], [9.0]]), np.array([last.start + 1]), np.array([1]))
    chunk = Chunk(last.start, Layout(1, None, False), np.zeros((3, 1)))
    assert labeller.in_chunk(chunk)[1].labels.tolist() == [0, 1, 0]


def test_tasks_share_the_stored_chunks_evenly():
    # Three of these four chunks would fit in one task, which would then outlast the other.
    grid = Grid.plan((600_000,), (150_000,), 64, 0)
    assert [len(grid.rows(number)) for number in range(len(grid))] == [300_000, 300_000]
