"""The first pass: check every value, and draw the rows that a fit will work on.

The driver gets the first rows of a shuffled order. A larger sample, drawn by cost, stays on the
workers.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch, CodedBatch
from dslsdp.core.distinct import novel_rows
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.nearest import Assigner
from dslsdp.core.randomness import Permutation
from dslsdp.core.sampling import MOST_LIKELY, Importance, costliest
from dslsdp.engine.tasks import Cached
from dslsdp.errors import InputError, TooFewRowsError
from dslsdp.passes.job import Job
from dslsdp.passes.shards import Selection
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned

# A uniform sample of this many rows serves for previews and for quick comparisons.
FEW_ROWS = 2**12


@dataclass(frozen=True)
class Findings:
    """What a survey learnt, in a size that can be saved.

    The data has `valid` rows that are not skipped and have weight, and they weigh `weight`. It has
    `weightless` more that are not skipped, and `distinct` different rows, counting up to K. `few`
    is a small uniform sample. The `fingerprint` is made only by a job that can resume.
    """

    few: Batch
    valid: int
    weight: float
    weightless: int
    fingerprint: Fingerprint
    distinct: int


@dataclass(frozen=True)
class Sample(Findings):
    """`batch` is the rows at the first `span` positions of the shuffled order.

    It is weighted to stand for the data, and the driver has it. `positions` rises; rows that were
    added for another reason come last and have none. `on_workers` is what a `Draw` took.
    """

    batch: Batch
    positions: Array
    span: int
    on_workers: Selection | None

    @property
    def findings(self) -> Findings:
        return Findings(
            self.few, self.valid, self.weight, self.weightless, self.fingerprint, self.distinct
        )


@dataclass(frozen=True)
class Draw:
    """Which rows stay on the workers: all of them, or else a share, by their `importance`.

    They are coded in 8 bits if there is an `origin`. About `usable` of the rows are not skipped.
    """

    importance: Importance | None
    key: int
    origin: Array | None
    usable: float = 1.0


@dataclass(frozen=True)
class _Surveyed:
    """One task. `first` is numbered by position.

    It kept the `rows`, which have these `weights`, and the `chances` with which they were drawn.
    Those that were too important for any chance have their `ratios`, and the others 0.
    """

    first: Batch
    valid: int
    weight: float
    weightless: int
    fingerprint: Fingerprint
    rows: Array
    weights: Array
    chances: Array
    ratios: Array


def survey(
    job: Job, size: int, seed: int, labels: Aligned | None = None, draw: Draw | None = None
) -> Sample:
    """Read the job's rows once, and fetch `size` of them. Any `labels` count in the fingerprint."""
    order, stands_for = Permutation(job.row_count, seed), job.source.n / job.row_count
    span = min(int(size / (draw.usable if draw else 1)), order.n)
    while True:
        wanted, kept = job.row_at(order.row_at(np.arange(span))), dict[int, Cached]()
        work = job.engine.broadcast(_Survey(wanted, draw, bool(job.workspace)))
        tasks = job.chunk_pass(
            "survey" if draw or not job.runs else "pilot", partial(_constant, work), labels
        )
        parts: list[_Surveyed] = list(job.engine.run(tasks, kept=[kept] * bool(draw)))
        valid, first = sum(part.valid for part in parts), Batch.joined([p.first for p in parts])
        if not valid:
            raise job.source.no_rows()
        if span == order.n or len(first) >= min(size, valid) * (0.25 if draw else 0.75):
            break
        span = min(order.n, max(2 * span, size * order.n // valid))
    if job.workspace and not job.runs:
        job.hashed.update(range(len(job.source.grid)))
    first, scale = first.in_order(), stands_for * valid / len(first)
    batch = Batch(wanted[first.rows], first.values, first.weights * scale)
    if batch.values.dtype == np.float64:
        apart = batch.values.data if batch.sparse else batch.values - batch.values[0]
        check_differences(float(np.vdot(apart, apart)), bool(apart.any()))
    return Sample(
        batch[: int(np.clip(2**20 * len(batch) // max(batch.values.size, 1), 64, FEW_ROWS))],
        round(stands_for * valid),
        stands_for * sum(part.weight for part in parts),
        sum(part.weightless for part in parts),
        sum((part.fingerprint for part in parts), Fingerprint()),
        0,
        batch,
        first.rows,
        span,
        _selection(parts, kept, draw, stands_for) if draw else None,
    )


def _constant(work: Any, _: int) -> Any:
    return work


def _selection(
    parts: list[_Surveyed], kept: dict[int, Cached], draw: Draw, scale: float
) -> Selection:
    columns = zip(*((p.rows, p.weights, p.chances, p.ratios) for p in parts), strict=True)
    rows, weights, chances, ratios = map(np.concatenate, columns)
    chances[costliest(ratios)] = 1
    at = np.flatnonzero(chances)
    return Selection(rows[at], scale * weights[at] / chances[at], kept, coded_around=draw.origin)


class _Survey:
    """The work on one chunk. The driver wants the rows `wanted`, which are listed by position."""

    def __init__(self, wanted: Array, draw: Draw | None, summed: bool) -> None:
        self._positions = np.argsort(wanted)
        self._wanted, self._draw, self._summed = wanted[self._positions], draw, summed
        self._assigner = draw and draw.importance and Assigner(draw.importance.centres)

    def __call__(self, chunk: Chunk) -> Any:
        chunk = chunk.hashing() if self._summed else chunk
        weights, present = chunk.weights, np.zeros(len(chunk), bool)
        chances, ratios, pieces = np.zeros(len(chunk)), np.zeros(len(chunk)), []
        for at, tile in chunk.tiles():
            present[at] = True
            if self._draw:
                rows = Batch(at + chunk.start, tile, weights[at])
                chances[at], ratios[at] = self._chances(self._draw, rows)
                pieces.append(self._held(rows if chances[at].all() else rows[chances[at] > 0]))
        # Only the driver can tell which are the costliest of all, so each chunk keeps its own.
        costly = costliest(ratios)
        if len(extra := costly[chances[costly] == 0]):
            pieces = [Batch.joined([*pieces, self._held(chunk.take(extra)[1])]).in_order()]
        at, weights = np.sort(np.append(np.flatnonzero(chances), extra)), weights * present
        valid, drawn = int(np.count_nonzero(weights)), (weights[at], chances[at], ratios[at])
        counts = valid, float(weights.sum()), int(np.count_nonzero(present)) - valid
        summed = chunk.fingerprint() if self._summed else Fingerprint()
        found = _Surveyed(self._first(chunk), *counts, summed, at + chunk.start, *drawn)
        return (found, [Batch.joined(pieces)] if pieces else []) if self._draw else found

    def _chances(self, draw: Draw, rows: Batch) -> tuple[Array, Array | float]:
        if not (draw.importance and self._assigner):
            return rows.weights > 0, 0.0
        ratios = draw.importance.ratios(rows.weights, self._assigner.nearest(rows.values).distances)
        ratios[rows.weights == 0] = 0
        return draw.importance.drawn(rows.rows, ratios, draw.key), ratios * (ratios > MOST_LIKELY)

    def _held(self, rows: Batch) -> Batch:
        origin = self._draw.origin if self._draw else None
        return rows if origin is None else CodedBatch.of(rows, origin)

    def _first(self, chunk: Chunk) -> Batch:
        own = slice(*np.searchsorted(self._wanted, [chunk.start, chunk.start + len(chunk)]))
        counted, first = chunk.take(self._wanted[own] - chunk.start)
        return replace(first, rows=self._positions[own][counted])


def check_differences(sum_of_squares: float, rows_differ: bool) -> None:
    if sum_of_squares < 1e-280 and rows_differ:
        raise InputError(
            "The rows differ by less than 1e-140, too little to square in floating point. Multiply "
            "the data by a constant."
        )


def check_distinct(name: str, distinct: int, K: int) -> None:
    if distinct < K:
        error = TooFewRowsError(
            f"{name} has only {distinct} distinct rows, too few for {K} clusters. Choose K of at "
            f"most {distinct}."
        )
        error.distinct = distinct
        raise error


def with_distinct_rows(job: Job, sample: Sample, K: int, may_read: bool) -> Sample:
    """The sample with K different rows, if there are so many. Finding more takes a pass."""
    seen: set[bytes] = set()
    novel_rows(sample.batch.values, seen, K)
    parts = [sample.batch]
    if len(seen) < K and sample.span < job.row_count:
        if not may_read:  # labelling will show whether any cluster stays empty
            return replace(sample, distinct=K)
        for batch in job.each_chunk("distinct", partial(_novel, frozenset(seen), K)):
            parts.append(batch[novel_rows(batch.values, seen, K)])
            if len(seen) == K:
                break
    return replace(sample, batch=Batch.joined(parts), distinct=len(seen))


def _novel(known: frozenset[bytes], K: int, chunk: Chunk) -> Batch:
    seen, rows, weights = set(known), [np.empty(0, dtype=np.intp)], chunk.weights
    for at, tile in chunk.tiles():
        counted = weights[at] > 0
        rows.append(at[counted][novel_rows(tile[counted], seen, K)])
    return chunk.take(np.concatenate(rows))[1]
