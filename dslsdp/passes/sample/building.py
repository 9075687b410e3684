"""Make a sample: of rows that the driver has, or of those that a pass has left on the workers."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.shards.shard import Coding, Shard
from dslsdp.core.shards.views import Projected, Shifted
from dslsdp.engine.pool import Held, Pool
from dslsdp.engine.tasks import Cached
from dslsdp.passes.job import Job
from dslsdp.passes.sample import sample as sampling
from dslsdp.passes.sample.sample import Sample

# How rows are kept, and in how many shards; or None for one shard, with coordinates of its own.
Parting = tuple[Coding, int] | None


@dataclass(frozen=True)
class Drawn:
    """Task i of a pass has kept `counts[i]` rows, in the list `kept[i]`. They weigh `weight`."""

    kept: list[Cached]
    counts: Array
    weight: float

    def __len__(self) -> int:
        return int(self.counts.sum())

    def runs(self, pool: Pool, count: int) -> list[tuple[Any, ...]]:
        """For so many equal runs of the rows, where each lies in some of the lists, and those.

        So the runs do not depend on the chunking.
        """
        kept, ends, found = pool.adopt(self.kept), np.cumsum(self.counts), []
        for start, stop in pairwise(len(self) * np.arange(count + 1) // count):
            first, last = np.searchsorted(ends, [start, max(stop - 1, start)], side="right")
            first = min(first, len(kept) - 1)
            before = ends[first] - self.counts[first]
            found.append((range(start - before, stop - before), *kept[first : last + 1]))
        return found


def pool_for(job: Job, rows: int, columns: int, K: int) -> Pool:
    """Rows whose descent makes very few products are worth neither a round trip nor a device."""
    if rows * columns * K <= sampling.TASK_NUMBERS:
        return Pool(job.engine, here=True)
    return Pool(job.engine, job.engine.backend.in_process, job.device)


def of_batch(job: Job, batch: Batch, K: int) -> Sample:
    """In one shard."""
    columns, weight = max(1, batch.values.size // len(batch)), batch.weights[batch.rows >= 0].mean()
    pool = pool_for(job, len(batch), columns, K)
    return _whole(pool, pool.put(Projected(batch.in_order())), len(batch), columns, weight)


def of_drawn(pool: Pool, drawn: Drawn, extra: Batch, columns: int, how: Parting) -> Sample:
    """The `extra` rows take the place of any that were drawn as well."""
    rows, weight = len(drawn) + len(extra), drawn.weight / max(len(drawn), 1)
    replaced = extra.rows[extra.rows >= 0]
    if how is None:
        view = pool.one("gather", _projected, extra, replaced, *drawn.runs(pool, 1)[0])
        return _whole(pool, view, rows, columns, weight)
    coding, count = how
    shares = np.array_split(np.arange(len(extra)), count)
    calls = [
        (_shard, extra[own], coding, replaced, *run)
        for own, run in zip(shares, drawn.runs(pool, count), strict=True)
    ]
    shards = pool.each("gather", calls)
    if count == 1:  # it will never be regrouped
        shards = [pool.one("shard", Shard.ready, *shards)]
    return Sample(pool, shards, rows, columns, weight, Shifted(coding.origin))


def run_of(wanted: range, *lists: list[Any]) -> list[Any]:
    """The pieces, which are batches or shards, cut down to those rows."""
    found, start = [], 0
    for piece in (piece for own in lists for piece in own):
        first, last = max(wanted.start - start, 0), min(wanted.stop - start, len(piece))
        if first < last:
            found.append(piece if last - first == len(piece) else piece[np.arange(first, last)])
        start += len(piece)
    return found


def _whole(pool: Pool, view: Held, rows: int, columns: int, weight: float) -> Sample:
    return Sample(pool, [pool.one("shard", Projected.shard, view)], rows, columns, weight, view)


def _without(replaced: Array, pieces: list[Any]) -> list[Any]:
    kept = (np.flatnonzero(~np.isin(piece.rows, replaced)) for piece in pieces)
    return [own if len(at) == len(own) else own[at] for own, at in zip(pieces, kept, strict=True)]


def _projected(extra: Batch, replaced: Array, *run: Any) -> Projected:
    pieces = _without(replaced, run_of(*run))
    return Projected(
        Batch.joined([extra, *pieces]).in_order() if len(extra) else Batch.joined(pieces)
    )


def _shard(extra: Batch, coding: Coding, replaced: Array, *run: Any) -> Shard:
    pieces = _without(replaced, run_of(*run))
    pieces += [extra] * bool(len(extra) or not pieces)
    return Shard.joined(
        [own if isinstance(own, Shard) else Shard.of(own, coding) for own in pieces]
    )
