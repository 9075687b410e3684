"""The lift: one blockwise pass that yields labels, sizes and inertia."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array, Values
from dslsdp.core.kernels import scoring
from dslsdp.core.nearest import Assigner, Nearest, Totals
from dslsdp.core.threads import parallel_map
from dslsdp.engine.runner import Pass
from dslsdp.passes.job import Job
from dslsdp.passes.sampling import Draw, Drawn
from dslsdp.results.store import LabelFolder
from dslsdp.results.workspace import digest
from dslsdp.sources.chunk import Chunk

# Without `out`, the driver keeps up to this many labels, at a byte or two each. More stay lazy,
# but far later for a Dask collection, whose graph may need a cluster that is gone by then.
CACHED_LABELS, _CACHED_LABELS_OF_A_GRAPH = 2**24, 2**30
TYPICAL_ROWS, _SORTING_COLUMNS = 3, 4096


def _no_rows() -> Array:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Labeller:
    """A row takes its nearest centroid, unless it is one of the sorted `rows` with a label."""

    centroids: Array
    rows: Array = field(default_factory=_no_rows)
    labels: Array = field(default_factory=_no_rows)

    def in_order(self) -> "Labeller":
        """Clusters renumbered by their centroids, so equal clusterings get equal labels."""
        order = np.lexsort(self.centroids.T[:_SORTING_COLUMNS][::-1])
        return Labeller(self.centroids[order], self.rows, np.argsort(order)[self.labels])

    def pinned(self, rows: Array) -> Array | None:
        """The label of each of `rows` that has its own, and -1 for the others."""
        if not len(self.rows):
            return None
        at = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        return np.where(self.rows[at] == rows, self.labels[at], -1)

    def label(self, rows: Array, values: Values) -> Array:
        nearest, pinned = Assigner(self.centroids).nearest(values).labels, self.pinned(rows)
        return nearest if pinned is None else np.where(pinned < 0, nearest, pinned)


@dataclass(frozen=True)
class Request:
    """What to lift, and which rows to bring back.

    `alternatives` keep no labels, and share the pass.
    """

    labeller: Labeller
    draw: Draw | None = None
    keep_labels: bool = True
    alternatives: tuple["Request", ...] = ()


@dataclass(frozen=True)
class Lifted:
    """`typical[k]` is the rows nearest to centroid k, or -1. `name` is that of its saved labels."""

    labeller: Labeller
    totals: Totals
    drawn: Drawn | None
    typical: Array
    name: str
    cached: Array | None
    alternatives: tuple["Lifted", ...] = ()

    @property
    def means(self) -> Array:
        return self.labeller.centroids + self.totals.shift

    def recentred(self) -> "Lifted":
        """The same labels, with each centroid at the mean of its cluster."""
        totals = replace(
            self.totals,
            residual_sums=np.zeros_like(self.totals.residual_sums),
            inertia=self.totals.cost,
        )
        return replace(self, labeller=replace(self.labeller, centroids=self.means), totals=totals)


@dataclass(frozen=True)
class _Record:
    """What one chunk gives for one request. `closest` is that of `scoring.keep_closest`."""

    totals: Totals
    drawn: list[Drawn]
    closest: Array
    labels: Array


def lift_pass(job: Job, requests: list[Request], folder: LabelFolder | None) -> Pass:
    most = _CACHED_LABELS_OF_A_GRAPH if job.source.reader.computed else CACHED_LABELS
    send = folder is None and job.source.n * sum(r.keep_labels for r in requests) <= most

    def work(number: int) -> partial[list[_Record]]:
        return partial(_lift_chunk, requests, folder and partial(folder.write, number), send)

    returned = sum(request.labeller.centroids.nbytes for request in requests)
    return job.chunk_pass("lift", work, result_bytes=2 * returned)


def lift(job: Job, request: Request) -> Lifted:
    return lift_each(job, [request])[0]


def lift_each(job: Job, requests: list[Request], step: int = 0) -> list[Lifted]:
    """Several lifts in one pass. In a job with `out`, only one may keep its labels."""
    every = [part for request in requests for part in (request, *request.alternatives)]
    name, folder = "", None
    if job.workspace:
        parts = [
            part
            for r in every
            for part in (*vars(r.labeller).values(), r.keep_labels, bool(r.draw))
        ]
        name = "lift-" + digest(*(np.asarray(part).tobytes() for part in (*parts, step)))
        folder = job.workspace.label_folder(name) if every[0].keep_labels else None
    results = job.engine.run(lift_pass(job, every, folder), job.journal(name, list[_Record]))
    sums = [_Sum(request, record) for request, record in zip(every, next(results), strict=True)]
    for records in results:
        for so_far, record in zip(sums, records, strict=True):
            so_far.add(record)
    lifts = iter(parallel_map(lambda so_far: so_far.lifted(name), sums))
    return [
        replace(next(lifts), alternatives=tuple(next(lifts) for _ in r.alternatives))
        for r in requests
    ]


class _Sum:
    def __init__(self, request: Request, first: _Record) -> None:
        self._labeller, self._most = request.labeller, request.draw.most if request.draw else 0
        self._totals, self._drawn, self._closest = (
            first.totals,
            [*first.drawn],
            first.closest.copy(),
        )
        self._labels, self._waiting = [first.labels], 0

    def add(self, record: _Record) -> None:
        self._totals += record.totals
        self._labels.append(record.labels)
        K, pairs = len(self._closest), record.closest.reshape(-1, 2)
        clusters, rows = np.repeat(np.arange(K), TYPICAL_ROWS), pairs[:, 1].astype(np.int64)
        scoring.keep_closest(clusters, pairs[:, 0].copy(), rows, self._closest)
        self._drawn += record.drawn
        self._waiting += sum(len(drawn.keys) for drawn in record.drawn)
        if self._waiting > 2 * self._most:
            self._drawn, self._waiting = [Drawn.joined(self._drawn, self._most)], 0

    def lifted(self, name: str) -> Lifted:
        drawn = Drawn.joined(self._drawn, self._most) if self._drawn else None
        self._drawn = []
        cached = np.concatenate(self._labels) if len(self._labels[0]) else None
        typical = self._closest[:, 1::2].astype(np.int64)
        return Lifted(self._labeller, self._totals, drawn, typical, name, cached)


def _lift_chunk(requests: list[Request], write: Any, send: bool, chunk: Chunk) -> list[_Record]:
    records = []
    for request in requests:
        K, draw = len(request.labeller.centroids), request.draw
        rows, found, residual_sums = nearest_in(
            chunk, request.labeller, draw.within if draw else 0.0
        )
        weights = chunk.weights if len(rows) == len(chunk) else chunk.weights[rows]
        closest = np.tile([np.inf, -1], (K, TYPICAL_ROWS))
        scoring.keep_closest(found.labels, found.distances, rows + chunk.start, closest)
        labels = np.full(len(chunk) * request.keep_labels, -1, dtype=np.min_scalar_type(-K))
        if request.keep_labels:
            labels[rows if len(rows) < len(chunk) else ...] = found.labels
        if write and request.keep_labels:
            write(labels)
        drawn = [draw(chunk, rows, weights, found)] if draw else []
        sent = labels if send else labels[:0].copy()
        records.append(_Record(Totals.of(found, weights, residual_sums), drawn, closest, sent))
    return records


def nearest_in(
    chunk: Chunk, labeller: Labeller, within: float = 0.0
) -> tuple[Array, Nearest, Array]:
    """The chunk's rows that are not skipped, their centroids, and their residual sums."""
    assigner, residual_sums = (
        Assigner(labeller.centroids, within),
        np.zeros(labeller.centroids.shape),
    )
    rows, weights, count = np.empty(len(chunk), np.int64), chunk.weights, 0
    found = Nearest(np.empty_like(rows), np.empty(len(rows)), np.empty(len(rows)))
    for at, tile in chunk.tiles():
        part = assigner.nearest(tile)
        if (pinned := labeller.pinned(at + chunk.start)) is not None:
            labels = np.where(pinned < 0, part.labels, pinned)
            part = Nearest(labels, assigner.distances(tile, labels), np.zeros(len(at)))
        assigner.add_residuals(tile, weights[at], part.labels, residual_sums)
        for whole, values in zip((rows, *found), (at, *part), strict=True):
            whole[count : count + len(at)] = values
        count += len(at)
    return rows[:count], Nearest(*(whole[:count] for whole in found)), residual_sums
