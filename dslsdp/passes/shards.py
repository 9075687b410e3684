"""Rows to search on, such as a coreset, in parts that stay on the workers.

The driver keeps only a weight and a label for each row. How the rows are parted follows from the
seed and the shape of the problem, never from the cluster, so the answer is the same on any.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch, CentredBatch
from dslsdp.core.nearest import Nearest
from dslsdp.core.neighbours import regions
from dslsdp.core.points import fill_empty, members
from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.passes.job import Job
from dslsdp.settings import Limits
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call

# Below this many products of a row's value with a centroid's, a round trip is not worth its time.
_SMALL_WORK = 2**24
# Rows of more numbers than the first are kept only in centred form, in parts of up to the second.
_CENTRED_FROM, _PART_NUMBERS = 2**22, 2**24
# A region has at least this many such products, which is a few tenths of a second of descent; and
# this many rows for each of the K clusters, since each of its tasks copies all the centroids.
_REGION_WORK, _REGION_ROWS_PER_CLUSTER = 2**32, 4


class Shards:
    """Part s is a `Batch` of the rows `members[s]`, less `origin`.

    If the parts are `here`, they are in this process, and no scheduler is involved. Descent on
    them keeps to any `limits`.
    """

    def __init__(self, engine: Engine, weights: Array, columns: int, K: int) -> None:
        self.engine, self.weights, self.columns = engine, weights, columns
        self.work = len(weights) * columns * K
        self.here = engine.backend.in_process or self.work <= _SMALL_WORK
        self.origin: Array | float = 0.0
        self.parts: list[Any] = []
        self.members: list[Array] = []
        self.limits: Limits | None = None
        self._divisible = False

    @classmethod
    def of(cls, engine: Engine, batch: Batch, K: int) -> "Shards":
        """One part, of rows that the driver has."""
        shards = cls(engine, batch.weights, max(1, batch.values.size // len(batch)), K)
        shards._hold([np.arange(len(batch))], [batch if shards.here else engine.broadcast(batch)])
        return shards

    def __len__(self) -> int:
        return len(self.weights)

    def _hold(self, rows: list[Array], parts: list[Any]) -> None:
        self.members, self.parts = rows, parts
        self._part_of, self._place = np.empty((2, len(self)), dtype=np.int64)
        for number, own in enumerate(rows):
            self._part_of[own], self._place[own] = number, np.arange(len(own))

    def run(self, work: Pass) -> list[Any]:
        return self.engine.run_here(work) if self.here else list(self.engine.run(work))

    def broadcast(self, value: Any) -> Any:
        return value if self.here else self.engine.broadcast(value)

    def calls(self, work: Callable[..., Any], *by_row: Array) -> list[Call]:
        """`work(part, *its own rows of the arrays)` for each part."""
        shared = self.broadcast(work) if len(self.parts) > 1 else work
        return [
            (_apply, shared, part, *(values[own] for values in by_row))
            for part, own in zip(self.parts, self.members, strict=True)
        ]

    def each(self, title: str, work: Callable[..., Any], *by_row: Array) -> list[Any]:
        return self.run(Pass.of(title, self.calls(work, *by_row)))

    def by_row(self, by_part: Any) -> Array:
        """One array from the parts' own."""
        whole = np.empty((len(self), *by_part[0].shape[1:]), by_part[0].dtype)
        for own, values in zip(self.members, by_part, strict=True):
            whole[own] = values
        return whole

    def nearest(self, centroids: Array) -> Nearest:
        found = self.each("assign", partial(Batch.nearest, centroids=centroids - self.origin))
        return Nearest(*map(self.by_row, zip(*found, strict=True)))

    def assign(self, centroids: Array) -> Array:
        """Nearest-centroid labels, with the costliest rows moved into any empty cluster."""
        labels, distances, _ = self.nearest(centroids)
        return fill_empty(labels, self.weights * distances, len(centroids))

    def pieces(self, rows: Array) -> tuple[Array, list[Cached]]:
        """Tasks that each cut some of the rows out of a part, and the order that they come in."""
        order = np.argsort(self._part_of[rows], kind="stable")
        numbers, starts = np.unique(self._part_of[rows[order]], return_index=True)
        places = np.split(self._place[rows[order]], starts[1:])
        return order, [
            Cached.of("piece", Batch.__getitem__, self.parts[number], at, transient=True)
            for number, at in zip(numbers, places, strict=True)
        ]

    def region_count(self, K: int) -> int:
        if not self._divisible:
            return 1
        count = min(self.work // _REGION_WORK, len(self) // (_REGION_ROWS_PER_CLUSTER * K))
        return _power_of_two(min(max(count, len(self) * self.columns // (4 * _PART_NUMBERS)), K))

    def regroup(self, labels: Array, centroids: Array | None, count: int) -> None:
        """Make `count` parts, each of whole clusters that are near each other.

        Most of a descent's moves are then between clusters of the same part.
        """
        rows = [np.arange(len(self))]
        if centroids is not None:
            call = regions, centroids, np.bincount(labels, minlength=len(centroids)), count
            (region,) = self.run(Pass.of("regions", [call]))
            rows = [own for own in members(region[labels], count) if len(own)]
        cuts = [self.pieces(own) for own in rows]
        calls = [(_joined, *pieces) for _, pieces in cuts]
        parts = self._kept(calls) if not self.here else self.run(Pass.of("regroup", calls))
        self._hold([own[order] for own, (order, _) in zip(rows, cuts, strict=True)], parts)

    def _kept(self, calls: list[Call]) -> list[Any]:
        tasks = [Cached.of("shard", *call, shared=len(calls) == 1) for call in calls]
        if self.here:
            return self.engine.fetch(tasks)
        self.engine.compute(tasks)
        return tasks


@dataclass(frozen=True)
class Selection:
    """Some rows of the data, in order, with new weights.

    Where chunks are not cached, `kept[chunk][slot]` is a `Batch` that has that chunk's share.
    """

    rows: Array
    weights: Array
    kept: dict[int, Cached] = field(default_factory=dict)
    slot: int = 0

    def shards(self, job: Job, origin: Callable[[], Array], K: int) -> Shards:
        """`origin()` is a point among the rows."""
        source, n = job.source, len(self.rows)
        shards = Shards(job.engine, self.weights, source.row_numbers, K)
        centred = not source.layout.sparse and n * source.p > _CENTRED_FROM and n > source.p
        centre = origin() if centred else None
        if centre is not None:
            shards.origin, shards._divisible = centre, True
        count = _power_of_two(2 * n * source.p // _PART_NUMBERS) if centred else 1
        rows = np.array_split(np.arange(n), count)
        join = partial(_gathered, centre)
        calls = [(join, self.weights[own], *self._pieces(job, self.rows[own])) for own in rows]
        shards._hold(rows, shards._kept(calls))
        return shards

    def as_read(self, job: Job, K: int) -> Shards:
        """The rows with their own weights and values, in parts that are not for descent."""
        shards, n = Shards(job.engine, self.weights, job.source.row_numbers, K), len(self.rows)
        count = max(-(-n * shards.columns // _PART_NUMBERS), shards.work // _REGION_WORK)
        rows = np.array_split(np.arange(n), min(count, n))
        calls = [(_joined, *self._pieces(job, self.rows[own])) for own in rows]
        shards._hold(rows, shards._kept(calls))
        return shards

    def _pieces(self, job: Job, rows: Array) -> list[Cached]:
        grid, pieces = job.source.grid, []
        numbers = range(grid.number_of(int(rows[0])), grid.number_of(int(rows[-1])) + 1)
        starts = np.searchsorted(rows, [grid.rows(number).start for number in numbers])
        for number, (start, stop) in zip(numbers, pairwise([*starts, len(rows)]), strict=True):
            if start == stop:
                continue
            if number in self.kept:
                call: Call = _from_kept, self.kept[number], self.slot, rows[start:stop]
            else:
                call = job.call_on(number, partial(_from_chunk, rows[start:stop]))
            pieces.append(Cached.of("piece", *call, transient=True))
        return pieces


def _power_of_two(count: int) -> int:
    """The largest up to `count`, or 1. So many parts divide evenly among most numbers of cores."""
    return 2 ** max(count.bit_length() - 1, 0)


def _apply(work: Callable[..., Any], *arguments: Any) -> Any:
    return work(*arguments)


def _from_chunk(rows: Array, chunk: Chunk) -> Batch:
    return chunk.take(rows - chunk.start)[1]


def _from_kept(kept: list[Batch], slot: int, rows: Array) -> Batch:
    batch = kept[slot]
    return batch if len(batch) == len(rows) else batch[np.searchsorted(batch.rows, rows)]


def _gathered(origin: Array | None, weights: Array, *pieces: Batch) -> Batch:
    if origin is not None:
        return CentredBatch.of(pieces, origin, weights)
    return replace(Batch.joined(pieces), weights=weights)


def _joined(*pieces: Batch) -> Batch:
    return Batch.joined(pieces)
