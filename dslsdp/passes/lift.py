"""The lift: one blockwise pass that yields labels, sizes and inertia."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels import scoring
from dslsdp.core.nearest import Assigner, Totals
from dslsdp.core.points import squared_norms
from dslsdp.engine.memory import memory_limit
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller, no_rows
from dslsdp.passes.sampling import Draw, Drawn, MarginDraw
from dslsdp.passes.shards import Selection
from dslsdp.results.store import LabelFolder
from dslsdp.results.workspace import digest
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.rows import Source

# Without `out`, the driver keeps up to this many labels, at a byte or two each. More stay lazy,
# but far later for a Dask collection, whose graph may need a cluster that is gone by then.
CACHED_LABELS, _CACHED_LABELS_OF_A_GRAPH = 2**24, 2**30
# Labels are joined from their chunks, and should leave most of the memory to the user.
_BYTES_PER_CACHED_LABEL = 16
# The rows that a report names for each cluster.
TYPICAL_ROWS = 3


@dataclass(frozen=True)
class Request:
    """What to lift, and which rows to bring back.

    `alternatives` keep no labels, and share the pass.
    """

    labeller: Labeller
    draw: Draw | MarginDraw | None = None
    keep_labels: bool = True
    alternatives: tuple["Request", ...] = ()


@dataclass(frozen=True)
class Lifted:
    """`typical[k]` is the rows nearest to centroid k, or -1. `name` is that of its saved labels.

    `selection` is the rows that were drawn, `drawn_labels` their labels, and `drawn_counts` about
    how many rows each stands for. `fetch_labels` is set if the workers have kept every row's label.
    `offsets` are those that a result keeps.
    """

    labeller: Labeller
    totals: Totals
    typical: Array
    name: str
    selection: Selection | None = None
    drawn_labels: Array = field(default_factory=no_rows)
    drawn_counts: Array = field(default_factory=no_rows)
    offsets: Array | None = None
    fetch_labels: Callable[[], Array] | None = None
    alternatives: tuple["Lifted", ...] = ()

    @property
    def means(self) -> Array:
        return self.labeller.centroids + self.totals.shift

    def recentred(self) -> "Lifted":
        """The same labels, with each centroid at the mean of its cluster."""
        means, masses = self.means, self.totals.masses
        # Far from the origin, a centroid cannot be stored at exactly its mean.
        rounding = self.totals.shift - (means - self.labeller.centroids)
        totals = replace(
            self.totals,
            residual_sums=masses[:, None] * rounding,
            inertia=self.totals.cost + float(masses @ squared_norms(rounding)),
        )
        return replace(self, labeller=replace(self.labeller, centroids=means), totals=totals)


@dataclass(frozen=True)
class _Record:
    """What some chunks give for one request. `closest` is that of `scoring.keep_closest`."""

    totals: Totals
    drawn: list[Drawn]
    closest: Array

    def __sizeof__(self) -> int:
        return int(self.totals.residual_sums.nbytes + sum(40 * len(d.rows) for d in self.drawn))


def can_keep_labels(source: Source, count: int = 1) -> bool:
    """Whether the driver may have every row's label, for this many clusterings."""
    most = _CACHED_LABELS_OF_A_GRAPH if source.reader.computed else CACHED_LABELS
    return source.n * count <= min(most, memory_limit() // _BYTES_PER_CACHED_LABEL)


def lift(job: Job, request: Request) -> Lifted:
    return lift_each(job, [request])[0]


def lift_each(job: Job, requests: list[Request], step: str = "") -> list[Lifted]:
    """Several lifts in one pass. In a job with `out`, only one may keep its labels."""
    every = [part for request in requests for part in (request, *request.alternatives)]
    name, folder = _name(every, step) if job.workspace else "", None
    if job.workspace and every[0].keep_labels:
        folder = job.workspace.label_folder(name)
    labelled = sum(request.keep_labels for request in every)
    keep_labels = bool(labelled) and not job.workspace and can_keep_labels(job.source, labelled)
    # A chunk alone cannot tell that most of its rows with a given margin will not be wanted.
    keep_rows = any(isinstance(r.draw, Draw) for r in every) and not job.all_cached
    labels, rows = dict[int, Cached](), dict[int, Cached]()
    records = job.reduce_chunks(
        "lift",
        _Lift(every, folder, keep_labels, keep_rows),
        partial(_combined, [request.draw.most if request.draw else 0 for request in every]),
        sum(request.labeller.centroids.nbytes for request in every),
        journal=job.journal(name, list[_Record]),
        kept=[labels] * keep_labels + [rows] * keep_rows,
    )

    def lifted(slot: int) -> Lifted:
        request, record = every[slot], records[slot]
        found = Lifted(request.labeller, record.totals, record.closest[:, 1::2].astype(int), name)
        if keep_labels and request.keep_labels:
            found = replace(found, fetch_labels=partial(_fetch_labels, job, labels, slot))
        if record.drawn and len((drawn := record.drawn[0]).rows):
            selection = Selection(drawn.rows, drawn.weights * drawn.stands_for, rows, slot)
            counts = np.rint(np.minimum(drawn.stands_for, job.source.n)).astype(np.int64)
            found = replace(
                found, selection=selection, drawn_labels=drawn.labels, drawn_counts=counts
            )
        return found

    lifts = map(lifted, range(len(every)))
    return [
        replace(next(lifts), alternatives=tuple(next(lifts) for _ in r.alternatives))
        for r in requests
    ]


def _name(requests: list[Request], step: str) -> str:
    parts: list[tuple[Any, ...]] = []
    for request in requests:
        rule, offsets = request.labeller, request.labeller.offsets
        parts += [(rule.centroids, rule.rows, rule.labels, offsets.values if offsets else 0.0)]
        parts += [(request.keep_labels, bool(request.draw))]
    return "lift-" + digest(step.encode(), *(np.asarray(x).tobytes() for x in chain(*parts)))


def _fetch_labels(job: Job, kept: dict[int, Cached], slot: int) -> Array:
    work = Pass("labels", len(kept), lambda number: (operator.getitem, kept[number], slot))
    return np.concatenate(list(job.engine.run(work)))


def _combined(most_drawn: list[int], *parts: list[_Record]) -> list[_Record]:
    combined = []
    for most, records in zip(most_drawn, zip(*parts, strict=True), strict=True):
        closest = records[0].closest.copy()
        clusters = np.repeat(np.arange(len(closest)), TYPICAL_ROWS)
        for record in records[1:]:
            distances, rows = record.closest.reshape(-1, 2).T
            scoring.keep_closest(clusters, distances.copy(), rows.astype(np.int64), closest)
        drawn = [Drawn.joined([record.drawn[0] for record in records], most)] if most else []
        combined.append(_Record(Totals.added([r.totals for r in records]), drawn, closest))
    return combined


class _Lift:
    """The work on one chunk. A worker prepares the centroids once, for all its chunks."""

    def __init__(
        self, requests: list[Request], folder: LabelFolder | None, labels: bool, rows: bool
    ) -> None:
        self._requests, self._folder = requests, folder
        self._keep_labels, self._keep_rows = labels, rows
        self._assigners = [
            Assigner(r.labeller.centroids, r.draw.within if r.draw else 0.0) for r in requests
        ]

    def __sizeof__(self) -> int:
        return sum(request.labeller.centroids.nbytes for request in self._requests)

    def __call__(self, chunk: Chunk) -> Any:
        each = (
            self._one(*pair, chunk) for pair in zip(self._requests, self._assigners, strict=True)
        )
        records, labels, rows = map(list, zip(*each, strict=True))
        kept = [labels] * self._keep_labels + [rows] * self._keep_rows
        return (records, *kept) if kept else records

    def _one(self, request: Request, assigner: Assigner, chunk: Chunk) -> tuple[Any, ...]:
        K, labels, drawn_rows = len(request.labeller.centroids), None, None
        residual_sums = np.zeros(request.labeller.centroids.shape)
        rows, found = request.labeller.in_chunk(assigner, chunk, residual_sums)
        weights = chunk.weights if len(rows) == len(chunk) else chunk.weights[rows]
        closest = np.tile([np.inf, -1], (K, TYPICAL_ROWS))
        scoring.keep_closest(found.labels, found.distances, rows + chunk.start, closest)
        if request.keep_labels:
            labels = np.full(len(chunk), -1, dtype=np.min_scalar_type(-K))
            labels[rows if len(rows) < len(chunk) else ...] = found.labels
            if self._folder:
                self._folder.write(self._folder.grid.number_of(chunk.start), labels)
        drawn = [request.draw(rows + chunk.start, weights, found)] if request.draw else []
        if drawn and self._keep_rows:
            drawn_rows = chunk.take(drawn[0].rows - chunk.start)[1]
        return _Record(Totals.of(found, weights, residual_sums), drawn, closest), labels, drawn_rows
