"""The first pass: check every value, and gather the front of the shuffled order as a sample."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.distinct import novel_rows
from dslsdp.core.randomness import Permutation
from dslsdp.engine.tasks import Cached
from dslsdp.errors import InputError, TooFewRowsError
from dslsdp.passes.job import Job
from dslsdp.passes.shards import Selection
from dslsdp.results.workspace import digest
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned

_FRONT_ROWS, _FRONT_NUMBERS = 2**12, 2**20
# Squares of smaller differences vanish in float64.
_SMALLEST_DIFFERENCE = 1e-140


@dataclass(frozen=True)
class Sample:
    """The rows at the first positions of the shuffled order, weighted to stand for the data.

    The data has `valid` rows that are not skipped and have weight, and they weigh `weight`. It
    has `weightless` more that are not skipped, and `distinct` different rows, counting up to K.

    `batch` is the rows at the first `span` positions, which the driver has. `positions` rises; rows
    that were added for another reason come last and have none. If the sample is larger than that,
    `on_workers` is all of it.
    """

    batch: Batch
    positions: Array
    span: int
    valid: int
    weight: float
    checksum: str
    on_workers: Selection | None = None
    weightless: int = 0
    distinct: int = 0

    def __len__(self) -> int:
        return len(self.on_workers.rows) if self.on_workers else len(self.batch)

    @property
    def whole(self) -> bool:
        return len(self) == self.valid

    @cached_property
    def front(self) -> Batch:
        """A smaller sample, for quick comparisons."""
        numbers = max(1, self.batch.values.size // len(self.batch))
        return self.batch[: int(np.clip(_FRONT_NUMBERS // numbers, 64, _FRONT_ROWS))]


@dataclass(frozen=True)
class _Surveyed:
    """One chunk. `front` is numbered by position; `rows` and `weights` are all that it sampled."""

    front: Batch
    rows: Array
    weights: Array
    valid: int
    weight: float
    checksum: int
    weightless: int


def survey(
    job: Job, size: int, seed: int, labels: Aligned | None = None, most_fetched: int | None = None
) -> Sample:
    """Read everything once. Any `labels` count towards the checksum."""
    source, order = job.source, Permutation(job.source.n, seed)
    span, most_fetched = min(size, source.n), min(most_fetched or size, size)
    while True:
        front_span = span * most_fetched // size if most_fetched < size else span
        parts, kept = _survey_pass(job, order.row_at(np.arange(span)), front_span, labels)
        if (valid := sum(part.valid for part in parts)) == 0:
            cause = " or a weight of zero. Check the weights, and drop"
            raise InputError(
                f"Every row of {source.name} has a missing value"
                f"{cause if source.weighted else '. Drop'} any empty column."
            )
        front = Batch.joined([part.front for part in parts]).in_order()
        rows = np.concatenate([part.rows for part in parts])
        if len(rows) >= 0.75 * min(size, valid) and len(front) >= 0.5 * min(most_fetched, valid):
            break
        if span == source.n:  # so many rows were skipped that the driver can have the rest
            most_fetched = size
        span = min(source.n, max(2 * span, size * source.n // valid))
    batch = Batch(order.row_at(front.rows), front.values, front.weights * (valid / len(front)))
    if batch.values.dtype == np.float64:
        apart = batch.values.data if batch.sparse else batch.values - batch.values[0]
        check_differences(float(np.vdot(apart, apart)), bool(apart.any()))
    checksum = digest(np.array([part.checksum for part in parts], dtype="<u4").tobytes())
    weights = np.concatenate([part.weights for part in parts]) * (valid / len(rows))
    on_workers = Selection(rows, weights, kept) if front_span < span else None
    weight = sum(part.weight for part in parts)
    weightless = sum(part.weightless for part in parts)
    return Sample(batch, front.rows, front_span, valid, weight, checksum, on_workers, weightless)


def _survey_pass(
    job: Job, rows: Array, front_span: int, labels: Aligned | None
) -> tuple[list[_Surveyed], dict[int, Cached]]:
    by_row, grid = np.argsort(rows), job.source.grid
    starts = [grid.rows(number).start for number in range(len(grid))]
    wanted = np.split(by_row, np.searchsorted(rows[by_row], starts[1:]))
    keep, kept = front_span < len(rows) and not job.all_cached, dict[int, Cached]()

    def work(number: int) -> partial[Any]:
        positions = wanted[number]
        indices = rows[positions] - starts[number]
        return partial(_survey, indices, positions, front_span, bool(job.workspace), keep)

    return list(job.engine.run(job.chunk_pass("survey", work, labels), kept=[kept] * keep)), kept


def check_differences(sum_of_squares: float, rows_differ: bool) -> None:
    if sum_of_squares < _SMALLEST_DIFFERENCE**2 and rows_differ:
        raise InputError(
            f"The rows differ by less than {_SMALLEST_DIFFERENCE:g}, too little to square in "
            "floating point. Multiply the data by a constant."
        )


def check_distinct(name: str, distinct: int, K: int) -> None:
    if distinct < K:
        error = TooFewRowsError(
            f"{name} has only {distinct} distinct rows, too few for {K} clusters. Choose K of at "
            f"most {distinct}."
        )
        error.distinct = distinct
        raise error


def _survey(
    indices: Array, positions: Array, front_span: int, summed: bool, keep: bool, chunk: Chunk
) -> Any:
    weights = np.zeros(len(chunk))
    for at, _ in chunk.tiles():
        weights[at] = 1
    present = int(np.count_nonzero(weights))
    weights *= chunk.weights
    in_front = positions < front_span
    counted, front = chunk.take(indices[in_front])
    indices = indices[weights[indices] > 0]
    found = _Surveyed(
        replace(front, rows=positions[in_front][counted]),
        indices + chunk.start,
        weights[indices],
        int(np.count_nonzero(weights)),
        float(weights.sum()),
        _checksum(chunk, weights) if summed else 0,
        present - int(np.count_nonzero(weights)),
    )
    return (found, [chunk.take(indices)[1]]) if keep else found


def _checksum(chunk: Chunk, weights: Array) -> int:
    checksum = zlib.crc32(chunk.labels.tobytes() + weights.tobytes())
    for at, tile in chunk.unscaled().tiles():
        stored = [tile] if isinstance(tile, np.ndarray) else [tile.data, tile.indices, tile.indptr]
        for part in (at, *stored):
            checksum = zlib.crc32(part.data, checksum)
    return checksum


def with_distinct_rows(job: Job, sample: Sample, K: int) -> Sample:
    """The sample with K different rows, if there are so many. Finding more takes a pass."""
    seen: set[bytes] = set()
    novel_rows(sample.batch.values, seen, K)
    parts = [sample.batch]
    if len(seen) < K and len(sample.batch) < sample.valid:
        for batch in job.each_chunk("distinct", partial(_novel, frozenset(seen), K)):
            parts.append(batch[novel_rows(batch.values, seen, K)])
            if len(seen) == K:
                break
    batch, on_workers = Batch.joined(parts), sample.on_workers
    if on_workers and len(parts) > 1:
        rows, first = np.unique(np.append(on_workers.rows, batch.rows), return_index=True)
        on_workers = Selection(rows, np.append(on_workers.weights, batch.weights)[first])
    return replace(sample, batch=batch, on_workers=on_workers, distinct=len(seen))


def _novel(known: frozenset[bytes], K: int, chunk: Chunk) -> Batch:
    seen, rows, weights = set(known), [np.empty(0, dtype=np.intp)], chunk.weights
    for at, tile in chunk.tiles():
        counted = weights[at] > 0
        rows.append(at[counted][novel_rows(tile[counted], seen, K)])
    return chunk.take(np.concatenate(rows))[1]
