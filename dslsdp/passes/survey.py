"""The first pass: check every value, and gather the front of the shuffled order as a sample."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.distinct import novel_rows
from dslsdp.core.randomness import Permutation
from dslsdp.errors import InputError, TooFewRowsError
from dslsdp.passes.job import Job
from dslsdp.passes.positions import Shuffled, gather
from dslsdp.results.workspace import digest
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned

_FRONT_ROWS, _FRONT_NUMBERS = 2**12, 2**20
# Squares of smaller differences vanish in float64.
_SMALLEST_DIFFERENCE = 1e-140


@dataclass(frozen=True)
class Sample:
    """Rows held by the driver: those at the first `span` positions of the shuffled order.

    They are weighted to stand for the `valid` rows of the data: those not skipped, that have
    weight. `positions` rises; rows that were added for another reason come last and have none.
    """

    batch: Batch
    positions: Array
    span: int
    valid: int
    checksum: str

    @property
    def whole(self) -> bool:
        return len(self.batch) == self.valid

    @cached_property
    def front(self) -> Batch:
        """A smaller sample, for quick comparisons."""
        numbers = max(1, self.batch.values.size // len(self.batch))
        return self.batch[: int(np.clip(_FRONT_NUMBERS // numbers, 64, _FRONT_ROWS))]


def survey(job: Job, size: int, seed: int, labels: Aligned | None = None) -> Sample:
    """Read everything once. Any `labels` count towards the checksum."""
    source, order = job.source, Permutation(job.source.n, seed)
    span = min(size, source.n)
    rows = order.row_at(np.arange(span))
    by_row = np.argsort(rows)
    starts = [source.grid.rows(number).start for number in range(len(source.grid))]
    wanted = np.split(by_row, np.searchsorted(rows[by_row], starts[1:]))

    def work(number: int) -> partial[tuple[Batch, int, float, int]]:
        positions = wanted[number]
        return partial(_survey, rows[positions] - starts[number], positions, bool(job.workspace))

    parts, counts, weights, checksums = zip(
        *job.engine.run(job.chunk_pass("survey", work, labels)), strict=True
    )
    if (valid := sum(counts)) == 0:
        cause = " or a weight of zero. Check the weights, and drop" if source.weighted else ". Drop"
        raise InputError(f"Every row of {source.name} has a missing value{cause} any empty column.")
    batch = Batch.joined(parts).in_order()
    while span < source.n and len(batch) < 0.75 * min(size, valid):  # many were skipped: go further
        span = min(source.n, max(2 * span, size * source.n // valid))
        batch = gather(job, Shuffled(order), range(span))
    weights_each = batch.weights * (sum(weights) / batch.weights.sum() if len(batch) < valid else 1)
    found = Batch(order.row_at(batch.rows), batch.values, weights_each)
    summary = digest(np.array(checksums, dtype="<u4").tobytes())
    sample = Sample(found, batch.rows, span, valid, summary)
    if found.values.dtype == np.float64:
        apart = found.values.data if found.sparse else found.values - found.values[0]
        check_differences(float(np.vdot(apart, apart)), bool(apart.any()))
    return sample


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
    indices: Array, positions: Array, summed: bool, chunk: Chunk
) -> tuple[Batch, int, float, int]:
    weights, checksum = np.zeros(len(chunk)), 0
    for at, tile in chunk.tiles():
        weights[at] = 1
        if summed:
            stored = (
                [tile] if isinstance(tile, np.ndarray) else [tile.data, tile.indices, tile.indptr]
            )
            for part in (at, *stored):
                checksum = zlib.crc32(part.data, checksum)
    weights *= chunk.weights
    if summed:
        checksum = zlib.crc32(chunk.labels.tobytes() + weights.tobytes(), checksum)
    kept, batch = chunk.take(indices)
    return (
        replace(batch, rows=positions[kept]),
        int(np.count_nonzero(weights)),
        weights.sum(),
        checksum,
    )


def with_distinct_rows(job: Job, sample: Sample, K: int) -> Sample:
    """The sample with at least K different rows, which takes a pass if it lacks them."""
    seen: set[bytes] = set()
    novel_rows(sample.batch.values, seen, K)
    parts = [sample.batch]
    if len(seen) < K and not sample.whole:
        for batch in job.each_chunk("distinct", partial(_novel, frozenset(seen), K)):
            parts.append(batch[novel_rows(batch.values, seen, K)])
            if len(seen) == K:
                break
    check_distinct(job.source.name, len(seen), K)
    return replace(sample, batch=Batch.joined(parts))


def _novel(known: frozenset[bytes], K: int, chunk: Chunk) -> Batch:
    seen, rows, weights = set(known), [np.empty(0, dtype=np.intp)], chunk.weights
    for at, tile in chunk.tiles():
        counted = weights[at] > 0
        rows.append(at[counted][novel_rows(tile[counted], seen, K)])
    return chunk.take(np.concatenate(rows))[1]
