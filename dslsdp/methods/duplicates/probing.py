"""The second read: compare a few random rows with all the others, by brute force."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.duplicates.comparing import (
    HIGHEST_KEY,
    Comparison,
    rank_order,
    records_of,
    vectors_of,
)
from dslsdp.engine.tasks import Pass
from dslsdp.passes.job import Job
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned, unpacked


@dataclass(frozen=True)
class Side:
    """The data, whose rows may have `keys`; or the rows that it is compared `against`.

    Those are numbered on from the data's, from `first`, and outrank them all.
    """

    job: Job
    keys: Aligned | None = None
    first: int = 0


def chunk_records(chunk: Chunk, first: int, visits: int = 1) -> Array:
    """Of the rows that are not skipped. `first` is that of their `Side`."""
    keys = chunk.labels if len(chunk.labels) else np.full(len(chunk), HIGHEST_KEY if first else 0)
    none = records_of(np.empty(0), keys[:0], chunk.take(np.empty(0, int))[1].values, visits)
    parts = [records_of(first + chunk.start + at, keys[at], X, visits) for at, X in chunk.tiles()]
    return _joined(none, *parts)


def _joined(*records: Array) -> Array:
    """As bytes, since NumPy would copy them a field at a time."""
    return np.frombuffer(b"".join(own.data for own in records), records[0].dtype)


@dataclass(frozen=True)
class Partners:
    """Each probe's greatest similarity to a row that outranks it, and that row's vector."""

    similarities: Array
    vectors: Array


def probes_of(side: Side, rows: Batch) -> Array:
    """These rows as records, in the order of their numbers. Only their keys are read."""
    rows, grid = rows.in_order(), side.job.source.grid
    keys = np.zeros(len(rows), np.int64)
    if column := side.keys:
        chunks = np.array([grid.number_of(row) for row in rows.rows.tolist()])
        calls = [
            (_keys_at, rows.rows[chunks == i] - grid.rows(i).start, column.piece(i))
            for i in np.unique(chunks).tolist()
        ]
        keys = np.concatenate(list(side.job.engine.run(Pass.of("keys", calls))))
    return records_of(rows.rows, keys, rows.values)


def _keys_at(places: Array, piece: Any) -> Array:
    return unpacked(None, piece)[places]


def partners_of(probes: Array, sides: list[Side], device: str | None) -> Partners:
    found = []
    for place, side in enumerate(sides):
        work = partial(_in_chunk, probes, side.first, device)
        journal = sides[0].job.journal(f"probe-{place}", Partners)
        size = 2 * probes.nbytes
        found.append(side.job.reduce_chunks("probe", work, _best, size, side.keys, journal))
    return _best(*found)


def _in_chunk(probes: Array, first: int, device: str | None, chunk: Chunk) -> Partners:
    # A probe comes before its own row, which therefore does not outrank it.
    both = _joined(probes, chunk_records(chunk, first))
    order = rank_order(both)
    ranked, places = both.take(order), np.argsort(order)[: len(probes)]
    comparison = Comparison(ranked, -1.0, order < len(probes), device)
    comparison.meet(np.flatnonzero(order >= len(probes)), np.sort(places))
    return Partners(
        comparison.similarities(places), vectors_of(ranked.take(comparison.partners[places]))
    )


def _best(first: Partners, *others: Partners) -> Partners:
    similarities, vectors = first.similarities.copy(), first.vectors.copy()
    for other in others:
        better = other.similarities > similarities
        similarities[better], vectors[better] = other.similarities[better], other.vectors[better]
    return Partners(similarities, vectors)
