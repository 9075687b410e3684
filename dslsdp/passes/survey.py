"""The first pass: check every value, and draw the rows that a fit will work on.

The driver gets the first rows of a shuffled order. A larger sample, drawn by cost, stays on the
workers.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.fingerprint import Fingerprint, row_hashes
from dslsdp.core.randomness import Permutation, uniform
from dslsdp.core.sampling import MOST_LIKELY, Costliest, Importance
from dslsdp.core.shards.shard import Coding, Shard
from dslsdp.engine.tasks import Cached
from dslsdp.errors import InputError, TooFewRowsError
from dslsdp.passes.job import Job
from dslsdp.passes.sample.building import Drawn
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned

# A uniform sample of this many rows serves for previews and for quick comparisons.
FEW_ROWS = 2**12


@dataclass(frozen=True)
class Findings:
    """What a survey learnt, in a size that can be saved.

    The data has `valid` rows that are not skipped and have weight, and they weigh `weight`. It has
    `weightless` more that are not skipped, and `distinct` different rows, counting up to K. `few`
    is a small uniform sample, whose weights are `scale` times their own. The `fingerprint` is made
    only by a job that can resume.
    """

    few: Batch
    scale: float
    valid: int
    weight: float
    weightless: int
    fingerprint: Fingerprint
    distinct: int


@dataclass(frozen=True)
class Survey:
    """`batch` is the rows whose `positions` in the shuffled order are among the first `span`.

    It is weighted to stand for the data, and the driver has it. A `Draw` leaves its rows `drawn`,
    but for some that were too `costly` to leave to chance.
    """

    findings: Findings
    batch: Batch
    positions: Array
    span: int
    drawn: Drawn | None
    costly: Batch


@dataclass(frozen=True)
class Draw:
    """Which rows stay on the workers: all of them, or else a share, by their `importance`.

    With a `coding` they are kept as shards. About `usable` of the rows are not skipped.
    """

    importance: Importance | None
    key: int
    coding: Coding | None
    usable: float = 1.0


@dataclass(frozen=True)
class _Found:
    """By some chunks. `first` is numbered by position, and `drawn` has a count for each chunk."""

    first: Batch
    valid: int
    weight: float
    weightless: int
    fingerprint: Fingerprint
    drawn_weight: float
    drawn: Array
    hashes: Array
    costly: Costliest


def survey(
    job: Job,
    size: int,
    seed: int,
    K: int = 1,
    labels: Aligned | None = None,
    draw: Draw | None = None,
) -> Survey:
    """Read the job's rows once, and fetch `size` of them. Any `labels` count in the fingerprint."""
    order, stands_for = Permutation(job.row_count, seed), job.source.n / job.row_count
    span = min(int(size / (draw.usable if draw else 1)), order.n)
    title, combine = "survey" if draw or not job.runs else "pilot", partial(_combined, K)
    while True:
        wanted, kept = job.row_at(order.row_at(np.arange(span))), dict[int, Cached]()
        places = np.argsort(wanted)
        work = _Survey(wanted[places], places, K, draw, stands_for, bool(job.workspace))
        found: _Found = job.reduce_chunks(title, work, combine, 0, labels, kept=[kept] * bool(draw))
        valid, first = found.valid, found.first.in_order()
        if not valid:
            raise job.source.no_rows()
        if span == order.n or len(first) >= min(size, valid) * (0.25 if draw else 0.75):
            break
        span = min(order.n, max(2 * span, size * order.n // valid))
    scale = stands_for * valid / len(first)
    batch = Batch(wanted[first.rows], first.values, first.weights * scale)
    if batch.values.dtype == np.float64:
        apart = batch.values.data if batch.sparse else batch.values - batch.values[0]
        check_differences(float(np.vdot(apart, apart)), bool(apart.any()))
    few = batch[: int(np.clip(2**20 * len(batch) // max(batch.values.size, 1), 64, FEW_ROWS))]
    counts = round(stands_for * valid), stands_for * found.weight, found.weightless
    findings = Findings(few, scale, *counts, found.fingerprint, len(found.hashes))
    per_task = np.add.reduceat(found.drawn, [own.start for own in job.spans])
    drawn = Drawn([kept[i] for i in sorted(kept)], per_task, found.drawn_weight) if draw else None
    costly = replace(found.costly.rows, weights=stands_for * found.costly.rows.weights)
    return Survey(findings, batch, first.rows, span, drawn, costly)


@dataclass(frozen=True)
class _Survey:
    """The work on one chunk. The driver wants the sorted rows `wanted`, which have `positions`."""

    wanted: Array
    positions: Array
    K: int
    draw: Draw | None
    stands_for: float
    hashing: bool

    def __call__(self, chunk: Chunk) -> Any:
        chunk, draw = chunk.hashing() if self.hashing else chunk, self.draw
        weights, present, ratios = chunk.weights, np.zeros(len(chunk), bool), np.zeros(len(chunk))
        hashes, importance = np.empty(0, np.uint64), draw and draw.importance
        for at, tile in chunk.tiles():
            present[at], rows = True, Batch(at + chunk.start, tile, weights[at])
            rows = rows if rows.weights.all() else rows[rows.weights > 0]
            if len(hashes) < self.K:
                hashes = _distinct(self.K, hashes, row_hashes(rows.values))
            if importance and len(rows):
                ratios[rows.rows - chunk.start] = importance.ratios(rows)
        weights, (counted, first) = weights * present, chunk.take(self._own(chunk) - chunk.start)
        valid, start = int(np.count_nonzero(weights)), np.searchsorted(self.wanted, chunk.start)
        excess, drawn = self._drawn(draw, chunk, weights > 0, ratios) if draw else (ratios, None)
        found = _Found(
            replace(first, rows=self.positions[start + np.flatnonzero(counted)]),
            valid,
            float(weights.sum()),
            int(np.count_nonzero(present)) - valid,
            chunk.fingerprint() if self.hashing else Fingerprint(),
            float(drawn.weights.sum()) if drawn else 0.0,
            np.array([len(drawn or ())]),
            hashes,
            Costliest.of(chunk.start, excess, self.K, lambda at: chunk.take(at)[1]),
        )
        return (found, drawn) if draw else found

    def _own(self, chunk: Chunk) -> Array:
        first, last = np.searchsorted(self.wanted, [chunk.start, chunk.start + len(chunk)])
        return self.wanted[first:last]

    def _drawn(
        self, draw: Draw, chunk: Chunk, valid: Array, ratios: Array
    ) -> tuple[Array, Batch | Shard]:
        """The ratios of the rows that are too important for any chance, and the rows drawn.

        If those are all of a chunk's, as they are stored, they share its memory.
        """
        chances, at = np.ones(len(chunk)), np.flatnonzero(valid)
        if draw.importance:
            chances = draw.importance.chances(ratios)
            at = at[uniform(at + chunk.start, draw.key) < chances[at]]
        rows = chunk.take(at)[1]
        rows = replace(rows, weights=self.stands_for * rows.weights / chances[at])
        excess = ratios * ((ratios > MOST_LIKELY) & (chances < 1))
        return excess, Shard.of(rows, draw.coding) if draw.coding else rows


def _distinct(K: int, *hashes: Array) -> Array:
    every = np.sort(np.concatenate(hashes))  # np.unique would hash them, which is far slower
    return np.append(every[:1], every[1:][every[1:] != every[:-1]])[:K]


def _combined(K: int, *parts: _Found) -> _Found:
    first, *sums, drawn, hashes, costly = zip(*(vars(part).values() for part in parts), strict=True)
    valid, weight, weightless, fingerprint, drawn_weight = (sum(own[1:], own[0]) for own in sums)
    totals = valid, weight, weightless, fingerprint, drawn_weight, np.concatenate(drawn)
    return _Found(Batch.joined(first), *totals, _distinct(K, *hashes), Costliest.joined(costly, K))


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
