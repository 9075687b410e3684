"""How the rows of an array are cut into the ranges that tasks read and write."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

Region = tuple[slice, ...]

# A task reads about this much: enough to dwarf its scheduling, and little for a small worker.
TASK_BYTES = 2**25
# A task grows up to this size to take in whole stored chunks, rather than decode them twice.
LARGEST_TASK_BYTES = 2**27
# Passes keep a few numbers for each row of a task, which outweigh a very narrow row.
_LEAST_ROW_BYTES = 64


@dataclass(frozen=True)
class Grid:
    """A regular grid over `shape`, the shape of the labels. Each cell is a run of rows.

    Rows are numbered in C order, so a cell has length 1 along the leading axes, `step` along
    `axis`, and spans the rest.
    """

    shape: tuple[int, ...]
    axis: int
    step: int

    @classmethod
    def plan(
        cls, shape: tuple[int, ...], stored: tuple[int, ...], row_bytes: int, chunk_bytes: int
    ) -> "Grid":
        """Cells of about equal size, and of whole `stored` chunks where memory allows."""
        row_bytes = max(row_bytes, _LEAST_ROW_BYTES)
        largest = max(LARGEST_TASK_BYTES, chunk_bytes)
        slab_bytes = [row_bytes * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        axis = next((a for a, size in enumerate(slab_bytes) if size <= largest), len(shape) - 1)
        slab, unit = slab_bytes[axis], min(stored[axis], shape[axis])
        if unit * slab <= largest:
            units = math.ceil(shape[axis] / unit)
            tasks = math.ceil(units / max(1, TASK_BYTES // (unit * slab)))
            step = unit * math.ceil(units / tasks)
        else:
            parts = math.ceil(unit / max(1, largest // slab))
            step = math.ceil(unit / parts)
        return cls(shape, axis, min(step, shape[axis]))

    @property
    def cell(self) -> tuple[int, ...]:
        return (1,) * self.axis + (self.step,) + self.shape[self.axis + 1 :]

    @cached_property
    def counts(self) -> tuple[int, ...]:
        """Cells along each axis."""
        return tuple(-(-size // step) for size, step in zip(self.shape, self.cell, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def number_of(self, row: int) -> int:
        """The cell that has this row."""
        slab = math.prod(self.shape[self.axis + 1 :])
        leading, along = divmod(row // slab, self.shape[self.axis])
        return leading * self.counts[self.axis] + along // self.step

    def index(self, number: int) -> tuple[int, ...]:
        index = []
        for count in reversed(self.counts):
            number, i = divmod(number, count)
            index.append(i)
        return tuple(reversed(index))

    def region(self, number: int) -> Region:
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(self.index(number), self.cell, self.shape, strict=True)
        )

    def rows(self, number: int) -> range:
        """The row numbers in a cell."""
        region = self.region(number)
        start = sum(part.start * math.prod(self.shape[a + 1 :]) for a, part in enumerate(region))
        return range(start, start + math.prod(region_shape(region)))


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def rows_by_part(ends: Sequence[int], rows: slice) -> dict[int, slice]:
    """The parts that `rows` spans, of those that end at `ends`, and its rows within each."""
    first, last = bisect_right(ends, rows.start), bisect_right(ends, rows.stop - 1)
    tops = {k: ends[k - 1] if k else 0 for k in range(first, min(last + 1, len(ends)))}
    return {
        k: slice(max(rows.start - top, 0), min(rows.stop, ends[k]) - top) for k, top in tops.items()
    }
