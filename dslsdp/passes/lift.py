"""The lift: one blockwise pass that yields labels, sizes and inertia."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.distances import squared_norms
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.sampling import Costliest
from dslsdp.core.totals import Totals
from dslsdp.engine.memory import memory_limit
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.errors import OtherDataError
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.sample.building import Drawn
from dslsdp.passes.strata import DrawnRows, StratifiedDraw
from dslsdp.results.store import RowFolder
from dslsdp.results.workspace import digest
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.rows import Source

# Without `out`, the driver keeps up to this many labels, at a byte or two each. More stay lazy,
# but far later for a Dask collection, whose graph may need a cluster that is gone by then.
CACHED_LABELS, _CACHED_LABELS_OF_A_GRAPH = 2**24, 2**30
# Labels are joined from their chunks, and should leave most of the memory to the user.
_BYTES_PER_CACHED_LABEL = 16
# With centroids of more numbers than this, a task's sums would rival its rows in size. So a lift
# has none, and the centroids stand for the means.
SUMMED_NUMBERS = 2**20


@dataclass(frozen=True)
class Request:
    """What to lift, and which rows to keep: those of a `draw`, and a few that cost `above` this."""

    labeller: Labeller
    draw: StratifiedDraw | None = None
    keep_labels: bool = True
    above: float = np.inf


@dataclass(frozen=True)
class Lifted:
    """The `totals` have an entry for every cluster. `name` is that of its saved labels.

    `chunk_hashes` has the parts of each chunk's fingerprint. `values` holds the rows that were
    `drawn`. `fetch_labels` is set if the workers have kept every row's label. `offsets` are those
    that a result keeps.
    """

    labeller: Labeller
    totals: Totals
    name: str
    chunk_hashes: Array
    costliest: Batch
    values: Drawn | None = None
    drawn: DrawnRows | None = None
    offsets: Array | None = None
    fetch_labels: Callable[[], Array] | None = None

    @property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint(*self.chunk_hashes.sum(axis=0).tolist())

    @property
    def typical(self) -> Array:
        """For each cluster, the rows nearest to its centroid, or -1."""
        return self.totals.closest[:, 1::2].astype(int)

    @property
    def far(self) -> Array:
        """For each cluster, its rows that are farthest from its centroid, or -1."""
        return self.totals.farthest[:, 1::2].astype(int)

    @property
    def means(self) -> Array:
        return self.labeller.centroids + self.totals.shift

    def recentred(self) -> "Lifted":
        """The same labels, with each centroid at the mean of its cluster."""
        means, masses = self.means, self.totals.masses
        # Far from the origin, a centroid cannot be stored at exactly its mean.
        rounding = self.totals.shift - (means - self.labeller.centroids)
        costs = np.maximum(self.totals.costs - self.totals.gains, 0) + masses * squared_norms(
            rounding
        )
        totals = replace(self.totals, residual_sums=masses[:, None] * rounding, costs=costs)
        return replace(self, labeller=replace(self.labeller, centroids=means), totals=totals)


@dataclass(frozen=True)
class _Record:
    """What some chunks give for one request. `drawn` has an entry if it was asked for."""

    totals: Totals
    chunk_hashes: Array
    drawn: list[DrawnRows]
    costliest: Costliest

    def __sizeof__(self) -> int:
        return self.totals.__sizeof__() + sum(40 * len(drawn.rows) for drawn in self.drawn)


def can_keep_labels(source: Source, count: int = 1) -> bool:
    """Whether the driver may have every row's label, for this many clusterings."""
    most = _CACHED_LABELS_OF_A_GRAPH if source.reader.computed else CACHED_LABELS
    return source.n * count <= min(most, memory_limit() // _BYTES_PER_CACHED_LABEL)


def lift(job: Job, request: Request) -> Lifted:
    return lift_each(job, [request])[0]


def lift_each(job: Job, requests: list[Request], step: str = "") -> list[Lifted]:
    """Several lifts in one pass. In a job with `out`, only one may keep its labels.

    Only the first may draw rows.
    """
    name, folder = _name(requests, step) if job.workspace else "", None
    if job.workspace and requests[0].keep_labels:
        folder = job.workspace.row_folder(name, "labels")
    labelled = sum(request.keep_labels for request in requests)
    keep_labels = bool(labelled) and not job.workspace and can_keep_labels(job.source, labelled)
    keep_rows, Ks = bool(requests[0].draw), [len(own.labeller.centroids) for own in requests]
    labels, rows = dict[int, Cached](), dict[int, Cached]()
    placed = [replace(own, labeller=replace(own.labeller, device=job.device)) for own in requests]
    job.engine.lifts += 1
    records = job.reduce_chunks(
        "lift",
        _Lift(placed, folder, keep_labels, keep_rows),
        partial(_combined, Ks),
        sum(8 * SUMMED_NUMBERS + 128 * K for K in Ks),
        journal=None if keep_rows else job.journal(name, list[_Record]),
        kept=[labels] * keep_labels + [rows] * keep_rows,
    )

    def lifted(slot: int) -> Lifted:
        request, record = requests[slot], records[slot]
        totals = Totals.added([record.totals], np.arange(Ks[slot]))
        found = Lifted(request.labeller, totals, name, record.chunk_hashes, record.costliest.rows)
        if keep_labels and request.keep_labels:
            found = replace(found, fetch_labels=partial(_fetch_labels, job, labels, slot))
        for drawn in record.drawn:
            starts = [job.source.grid.rows(span.start).start for span in job.spans]
            counts = np.diff(np.searchsorted(drawn.rows, [*starts, job.source.n]))
            values = Drawn([rows[i] for i in sorted(rows)], counts, float(drawn.weights.sum()))
            found = replace(found, values=values, drawn=drawn)
        return found

    lifts = list(map(lifted, range(len(requests))))
    _check(job, lifts[0])
    return lifts


def _check(job: Job, lifted: Lifted) -> None:
    """The rows must be those that were surveyed, and that any saved labels were made for."""
    saved = sorted({*range(len(job.source.grid))} - job.visited)
    work = Pass("check", len(saved), lambda i: job.call_on(saved[i], _hashes))
    if saved and not np.array_equal(list(job.engine.run(work)), lifted.chunk_hashes[saved]):
        raise OtherDataError(f"{job.source.name} has changed since its rows were labelled.")
    if job.fingerprint and lifted.fingerprint != replace(job.fingerprint, labels=0):
        raise OtherDataError(f"{job.source.name} has changed since it was surveyed.")


def _hashes(chunk: Chunk) -> Array:
    found = chunk.fingerprint()
    return np.array([found.rows, found.weights], np.uint64)


def _name(requests: list[Request], step: str) -> str:
    parts: list[tuple[Any, ...]] = []
    for request in requests:
        rule, offsets = request.labeller, request.labeller.offsets
        parts += [(rule.centroids, rule.rows, rule.labels, offsets.values if offsets else 0.0)]
        parts += [(request.keep_labels, request.above)]
    return "lift-" + digest(step.encode(), *chain(*parts))


def _fetch_labels(job: Job, kept: dict[int, Cached], slot: int) -> Array:
    spans = job.engine.fetch([kept[number] for number in sorted(kept)])
    return np.concatenate([of_chunk[slot] for span in spans for of_chunk in span])


def _combined(Ks: list[int], *parts: list[_Record]) -> list[_Record]:
    combined = []
    for K, records in zip(Ks, zip(*parts, strict=True), strict=True):
        drawn = [each for record in records for each in record.drawn]
        costliest = Costliest.joined([record.costliest for record in records], K)
        totals = Totals.added([record.totals for record in records])
        hashes = np.concatenate([record.chunk_hashes for record in records])
        combined.append(_Record(totals, hashes, drawn and [DrawnRows.joined(drawn)], costliest))
    return combined


@dataclass(frozen=True)
class _Lift:
    """The work on one chunk."""

    requests: list[Request]
    folder: RowFolder | None
    keep_labels: bool
    keep_rows: bool

    def __sizeof__(self) -> int:
        return sum(request.labeller.centroids.nbytes for request in self.requests)

    def __call__(self, chunk: Chunk) -> Any:
        chunk = chunk.hashing()
        each = (self._one(request, chunk) for request in self.requests)
        records, labels, rows = map(list, zip(*each, strict=True))
        kept = [labels] * self.keep_labels + [rows[0]] * self.keep_rows
        return (records, *kept) if kept else records

    def _one(self, request: Request, chunk: Chunk) -> tuple[Any, ...]:
        labeller, labels, drawn_rows = request.labeller, None, None
        (K, p), summed = labeller.centroids.shape, labeller.centroids.size <= SUMMED_NUMBERS
        residual_sums = np.zeros((K, p * summed))
        at, found = labeller.in_chunk(chunk, residual_sums if summed else None)
        rows, weights = (
            at + chunk.start,
            chunk.weights if len(at) == len(chunk) else chunk.weights[at],
        )
        if request.keep_labels:
            labels = np.full(len(chunk), -1, dtype=np.min_scalar_type(-K))
            labels[at if len(at) < len(chunk) else ...] = found.labels
            if self.folder:
                self.folder.write(self.folder.grid.number_of(chunk.start), labels)
        drawn = [request.draw(rows, weights, found)] if request.draw else []
        if drawn:
            drawn_rows = chunk.take(drawn[0].rows - chunk.start, weightless=True)[1]
        costs = np.zeros(len(chunk))
        costs[at] = weights * found.distances
        costs *= costs > request.above
        costly = Costliest.of(chunk.start, costs, K, lambda at: chunk.take(at)[1])
        totals = Totals.of(rows, weights, found, residual_sums)
        return _Record(totals, _hashes(chunk)[None], drawn, costly), labels, drawn_rows
