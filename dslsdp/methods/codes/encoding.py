"""Encode every row in one pass. For unique ids, equal codes meet in a bucket and are numbered."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.codebooks import TILE_ROWS, Codebooks
from dslsdp.core.fingerprint import Fingerprint, row_hashes
from dslsdp.core.randomness import mix
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.passes.round_trip import Sender, round_trip
from dslsdp.passes.sink import Sink
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.grid import Grid

# The rows that collide are counted among the codes with the least hashes, up to this many.
_COUNTED_CODES = 2**14
_BUCKET_ROWS = 2**21


@dataclass(frozen=True)
class Encoded:
    """Rows of this `weight`, with their `costs` after each level and the `counts` of each code.

    Whole codes with the least `hashes` have `repeats` rows each.
    """

    weight: float
    costs: Array
    counts: Array
    fingerprint: Fingerprint
    hashes: Array
    repeats: Array
    by_row: list[Array]

    def colliding(self, rows: int) -> float:
        """The share of the rows that have another's code, by the estimator of Beyer and others."""
        seen = 1.0 if len(self.hashes) < _COUNTED_CODES else float(self.hashes[-1]) / 2**64
        return float(np.clip(1 - np.sum(self.repeats == 1) / seen / rows, 0, 1))


def encode(job: Job, book: Codebooks, sink: Sink, scratch: Location | None) -> Encoded:
    """With a `scratch` folder, a last column numbers the rows that share a code."""
    book, levels = replace(book, device=job.device), len(book.levels)
    if scratch is None:
        work = partial(_into_sink, book, sink, job.source.grid)
        journal = job.journal("encode", Encoded)
        return job.reduce_chunks("encode", work, _added, 2**20, None, journal)
    sent = np.dtype([("position", "<i8"), ("row", "<i8"), ("code", "<i4", (levels,))])
    trip = _Numbering(sent, math.ceil(job.source.n / _BUCKET_ROWS), sink)
    return round_trip([Sender(job, partial(_send, book, trip))], trip, scratch)


def _encoded(book: Codebooks, chunk: Chunk) -> Encoded:
    """Its codes are in `by_row`."""
    chunk, weights = chunk.hashing(), chunk.weights
    codes, costs = np.full((len(chunk), len(book.levels)), -1, np.int32), np.zeros(len(book.levels))
    for at, tile in chunk.tiles(rows=TILE_ROWS):
        codes[at], errors, _ = book.encode(tile.astype(np.float64))
        costs += weights[at] @ errors
    used = codes[valid := codes[:, 0] >= 0]
    counts = [np.bincount(used[:, i], minlength=len(words)) for i, words in enumerate(book.levels)]
    sums = float(weights[valid].sum()), costs, np.concatenate(counts), chunk.fingerprint()
    return _added(Encoded(*sums, _hashes(used), np.ones(len(used)), [codes]))


def _hashes(codes: Array) -> Array:
    return mix(row_hashes(codes.astype(np.float64)))


def _added(*parts: Encoded) -> Encoded:
    *sums, hashes, repeats, by_row = zip(*(vars(part).values() for part in parts), strict=True)
    least, places = np.unique(np.concatenate(hashes), return_inverse=True)
    counted = least[:_COUNTED_CODES], np.bincount(places, np.concatenate(repeats))[:_COUNTED_CODES]
    weight, costs, counts, fingerprint = (sum(own[1:], own[0]) for own in sums)
    return Encoded(weight, costs, counts, fingerprint, *counted, [a for own in by_row for a in own])


def _into_sink(book: Codebooks, sink: Sink, grid: Grid, chunk: Chunk) -> Encoded:
    found = _encoded(book, chunk)
    return replace(found, by_row=sink.put(grid.number_of(chunk.start), *found.by_row))


def _send(book: Codebooks, trip: "_Numbering", chunk: Chunk) -> tuple[Array, Encoded]:
    found = _encoded(book, chunk)
    at = np.flatnonzero(found.by_row[0][:, 0] >= 0)
    records = np.empty(len(at), trip.sent)
    records["row"], records["code"] = chunk.start + at, found.by_row[0][at]
    records["position"] = _hashes(records["code"]) % np.uint64(trip.buckets)
    return records, found


class _Numbering:
    note: type = Encoded
    report: type = Encoded
    answer = np.dtype([("position", "<i8"), ("place", "<i4")])
    combined = staticmethod(_added)

    def __init__(self, sent: np.dtype[Any], buckets: int, sink: Sink) -> None:
        self.sent, self.buckets, self._sink = sent, buckets, sink

    def answered(self, records: Array) -> Array:
        """For each row but the first of its code, how many come before it."""
        records = records.take(np.lexsort((records["row"], *records["code"].T)))
        new = np.diff(records["code"], axis=0, prepend=-1).any(axis=1)
        answers, order = np.empty(len(records), self.answer), np.arange(len(records))
        answers["position"] = records["row"]
        answers["place"] = order - np.maximum.accumulate(order * new)
        return answers[~new]

    def finished(self, number: int, rows: range, note: Encoded, answers: Array) -> Encoded:
        places = np.minimum((codes := note.by_row[0])[:, 0], 0)
        places[answers["position"] - rows.start] = answers["place"]
        return replace(note, by_row=self._sink.put(number, np.column_stack([codes, places])))
