"""The first pass: check every value, and gather the front of the shuffled order as a sample."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distinct import novel_rows
from dslsdp.core.points import Points
from dslsdp.core.randomness import Permutation
from dslsdp.errors import InputError
from dslsdp.passes.deal import Shuffled, gather
from dslsdp.passes.job import Job, chunk_pass
from dslsdp.passes.labels import Labels
from dslsdp.results.workspace import digest
from dslsdp.sources.chunk import Chunk

# The sample holds about this many numbers (32 MB), within these limits on rows, and never more
# than the last (256 MB) unless the blocks need it.
_NUMBERS, _ROWS, _MOST_NUMBERS = 2**22, (2**14, 2**18), 2**25
_FRONT_ROWS = 2**13
# Squares of smaller differences vanish in float64.
_SMALLEST_SPREAD = 1e-140


@dataclass(frozen=True)
class Sample:
    """Rows held by the driver: those at the first `span` positions of the shuffled order.

    `points` are measured from `origin`, and weighted to stand for the `valid` rows of the data.
    `positions` rises; rows that were added for another reason come last and have none.
    """

    points: Points
    origin: Array
    rows: Array
    positions: Array
    span: int
    valid: int
    checksum: str

    @property
    def whole(self) -> bool:
        return len(self.rows) == self.valid

    @cached_property
    def front(self) -> Points:
        """A smaller sample, for quick comparisons."""
        return Points(self.points.X[:_FRONT_ROWS], self.points.weights[:_FRONT_ROWS])


def sample_size(p: int, K: int, block: int) -> int:
    """Enough rows to place every centroid well, and to fill a first wave of blocks."""
    rows = max(int(np.clip(_NUMBERS // p, *_ROWS)), 256 * K)
    return max(min(rows, _MOST_NUMBERS // p), 4 * block)


def survey(job: Job, size: int, seed: int, labels: Labels | None = None) -> Sample:
    """Read everything once. Any `labels` count towards the checksum."""
    source, order = job.source, Permutation(job.source.n, seed)
    span = min(size, source.n)
    rows = order.row_at(np.arange(span))
    by_row = np.argsort(rows)
    starts = [source.grid.rows(number).start for number in range(len(source.grid))]
    wanted = np.split(by_row, np.searchsorted(rows[by_row], starts[1:]))

    def work(number: int) -> partial[tuple[Array, Array, int, int]]:
        return partial(_survey, rows[wanted[number]] - starts[number], job.workspace is not None)

    values, found = np.empty((span, source.p)), np.zeros(span, dtype=bool)
    valid, checksums = 0, []
    results = job.engine.run(chunk_pass(source, "survey", work, labels))
    for positions, (kept, taken, count, checksum) in zip(wanted, results, strict=True):
        values[positions[kept]], found[positions[kept]] = taken, True
        valid += count
        checksums.append(checksum)
    if valid == 0:
        raise InputError(f"Every row of {source.name} has a missing value. Drop the empty columns.")
    positions = np.flatnonzero(found)
    if span < source.n and len(positions) < 0.75 * span:  # many rows were skipped: go further
        span = min(source.n, span * source.n // valid)
        positions, values = gather(job, Shuffled(order), range(span))
        values = values.astype(np.float64)
    elif len(positions) < span:
        values = values[positions]
    summary = digest(np.array(checksums, dtype="<u4").tobytes())
    points, origin = _centred(values, valid)
    return Sample(points, origin, order.row_at(positions), positions, span, valid, summary)


def _centred(values: Array, valid: int) -> tuple[Points, Array]:
    # The median, since one wild value would drag the mean far enough to erase the other rows.
    origin = np.median(values[:63], axis=0) if len(values) else np.zeros(values.shape[1])
    values -= origin
    check_spread(float(np.vdot(values, values)), bool(values.any()))
    return Points(values, np.full(len(values), valid / max(len(values), 1))), origin


def check_spread(sum_of_squares: float, rows_differ: bool) -> None:
    if sum_of_squares < _SMALLEST_SPREAD**2 and rows_differ:
        raise InputError(
            f"The rows differ by less than {_SMALLEST_SPREAD:g}, too little to square in floating "
            "point. Multiply the data by a constant."
        )


def check_distinct(name: str, distinct: int, K: int) -> None:
    if distinct < K:
        raise InputError(
            f"{name} has only {distinct} distinct rows, too few for {K} clusters. Choose K of at "
            f"most {distinct}."
        )


def _survey(indices: Array, summed: bool, chunk: Chunk) -> tuple[Array, Array, int, int]:
    valid = checksum = 0
    for at, tile in chunk.tiles():
        valid += len(at)
        if summed:
            for part in (at, tile):
                checksum = zlib.crc32(part.data, checksum)
    if summed:
        checksum = zlib.crc32(chunk.labels.tobytes(), checksum)
    return *chunk.take(indices), valid, checksum


def with_distinct_rows(job: Job, sample: Sample, K: int) -> Sample:
    """The sample with at least K different rows, which takes a pass if it lacks them."""
    X = sample.points.X
    known = X[novel_rows(X, X[:0], K)]
    rows: list[int] = []
    if len(known) < K and not sample.whole:
        work = partial(_novel, known, sample.origin, K)
        for numbers, values in job.engine.run(chunk_pass(job.source, "distinct", lambda _: work)):
            new = novel_rows(values, known, K - len(known))
            known, rows = np.vstack([known, values[new]]), [*rows, *numbers[new]]
            if len(known) == K:
                break
    check_distinct(job.source.name, len(known), K)
    if not rows:
        return sample
    weights = np.append(sample.points.weights, np.ones(len(rows)))
    points = Points(np.vstack([X, known[-len(rows) :]]), weights)
    return replace(sample, points=points, rows=np.append(sample.rows, rows))


def _novel(known: Array, origin: Array, K: int, chunk: Chunk) -> tuple[Array, Array]:
    seen, rows = known, []
    for at, tile in chunk.tiles():
        moved = tile - origin
        new = novel_rows(moved, seen, K - len(seen))
        seen = np.vstack([seen, moved[new]])
        rows.append(at[new] + chunk.start)
    return np.concatenate([np.empty(0, dtype=np.int64), *rows]), seen[len(known) :]
