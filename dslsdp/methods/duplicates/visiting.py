"""The third read: each row goes to the clusters that it visits, and meets their rows there.

A bucket is a region of clusters that lie together, so that a row is sent to few.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.duplicates.comparing import MATCH, Comparison, distinct, matches, vectors_of
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.points import members
from dslsdp.core.randomness import uniform
from dslsdp.core.scoring.routes import ROUTED_ROWS
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.methods.duplicates.probing import chunk_records
from dslsdp.passes.sink import Sink
from dslsdp.sources.chunk import Chunk

# So many pairs are kept for each step of the curve.
_EXAMPLES = 5


@dataclass(frozen=True)
class Note:
    """Of a chunk's `valid` rows, those numbered `repeats` equal their `originals` in the chunk."""

    repeats: Array
    originals: Array
    valid: int
    fingerprint: Fingerprint


@dataclass(frozen=True)
class Report:
    """`counts` has the rows at each step of the curve, and `pairs` a few, with `similarities`.

    So many rows were `contaminated` by `against`, and so many of the probes were `found`.
    """

    counts: Array
    pairs: Array
    similarities: Array
    contaminated: int
    found: int
    valid: int
    fingerprint: Fingerprint
    by_row: list[Array]


@dataclass(frozen=True)
class Visitor:
    """Sends rows, which are numbered from `first`, to the `regions` of the clusters they visit."""

    scorer: Scorer
    regions: Array
    visits: int
    first: int

    def __call__(self, chunk: Chunk) -> tuple[Array, Note]:
        chunk = chunk.hashing()
        # Equal rows are not sent, so that a million of them make no bucket large.
        records, equal = distinct(chunk_records(chunk, self.first, self.visits))
        for start in range(0, len(records), ROUTED_ROWS):
            own = records[start : start + ROUTED_ROWS]
            own["clusters"] = self.scorer.top(vectors_of(own), self.visits, exact=True).which
        rows, places = np.nonzero(records["clusters"] >= 0)
        trips = np.unique(self.regions[records["clusters"][rows, places]] * len(chunk) + rows)
        sent = records.take(trips % len(chunk))
        sent["position"] = trips // len(chunk)
        valid = len(records) + len(equal)
        return sent, Note(equal["position"], equal["partner"], valid, chunk.fingerprint())


@dataclass
class Meeting:
    """The trip of n rows. `steps` are the curve's, and `probes` are some known duplicates."""

    sent: np.dtype[Any]
    regions: Array
    buckets: int
    n: int
    steps: Array
    probes: Array
    sink: Sink
    device: str | None
    answer: np.dtype[Any] = field(default_factory=lambda: MATCH)
    note: type = Note
    report: type = Report

    def answered(self, records: Array) -> Array:
        if not len(records):
            return np.empty(0, MATCH)
        records, equal = distinct(records)
        visited, numbers = records["clusters"], records["number"]
        rows, places = np.nonzero(
            (visited >= 0) & (self.regions[visited] == records["position"][0])
        )
        clusters, local = np.unique(visited[rows, places], return_inverse=True)
        comparison = Comparison(records, float(self.steps[0]), numbers < self.n, self.device)
        for own in members(local, len(clusters)):
            comparison.meet(rows[own], rows[own][places[own] == 0])
        at = np.flatnonzero(comparison.partners >= 0)
        near = matches(numbers[at], numbers[comparison.partners[at]], comparison.similarities(at))
        found = np.concatenate([equal, near])
        return found[(found["position"] < self.n) & (found["similarity"] >= self.steps[0])]

    def finished(self, number: int, rows: range, note: Note, answers: Array) -> Report:
        similarity, partner = np.full(len(rows), np.nan, np.float32), np.full(len(rows), -1)
        answers = answers[np.lexsort((answers["partner"], -answers["similarity"]))]
        at, best = np.unique(answers["position"] - rows.start, return_index=True)
        similarity[at], partner[at] = answers["similarity"][best], answers["partner"][best]
        # An original may itself repeat a row of another chunk.
        repeats, originals = note.repeats - rows.start, note.originals - rows.start
        partner[repeats] = np.where(similarity[originals] == 1, partner[originals], note.originals)
        similarity[repeats] = 1
        at = np.flatnonzero(partner >= 0)
        probes = self.probes[(self.probes >= rows.start) & (self.probes < rows.stop)] - rows.start
        report = Report(
            np.bincount(self._steps_of(similarity[at]), minlength=len(self.steps)),
            np.column_stack([rows.start + at, partner[at]]),
            similarity[at],
            int(np.count_nonzero(partner >= self.n)),
            int(np.count_nonzero(partner[probes] >= 0)),
            note.valid,
            note.fingerprint,
            self.sink.put(number, similarity, partner),
        )
        return self.combined(report)

    def combined(self, *reports: Report) -> Report:
        counts, pairs, similarities, *sums, by_row = zip(
            *(vars(r).values() for r in reports), strict=True
        )
        both, alike = np.concatenate(pairs), np.concatenate(similarities)
        steps = self._steps_of(alike)
        order = np.lexsort((uniform(both[:, 0], 0), steps))
        kept = order[
            np.arange(len(order)) - np.searchsorted(steps[order], steps[order]) < _EXAMPLES
        ]
        contaminated, found, valid, fingerprint = (sum(own[1:], own[0]) for own in sums)
        totals = contaminated, found, valid, fingerprint, [a for own in by_row for a in own]
        return Report(np.sum(counts, axis=0), both[kept], alike[kept], *totals)

    def _steps_of(self, similarities: Array) -> Array:
        return np.searchsorted(self.steps, similarities, side="right") - 1
