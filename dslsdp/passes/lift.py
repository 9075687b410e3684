"""The lift: one blockwise pass that yields labels, sizes and inertia."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.nearest import Assigner, Totals
from dslsdp.engine.runner import Pass
from dslsdp.passes.job import Job, chunk_pass
from dslsdp.results.store import LabelFolder
from dslsdp.results.workspace import digest
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.rows import Source

# Without `out`, the driver keeps up to this many labels, at a byte or two each. More stay lazy.
HELD_LABELS = 2**24
# The most far rows that a lift reports, and the most numbers in them.
FAR_ROWS, _FAR_NUMBERS = 1024, 2**20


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
        order = np.lexsort(self.centroids.T[::-1])
        return Labeller(self.centroids[order], self.rows, np.argsort(order)[self.labels])

    def pinned(self, rows: Array) -> Array | None:
        """The label of each of `rows` that has its own, and -1 for the others."""
        if not len(self.rows):
            return None
        at = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        return np.where(self.rows[at] == rows, self.labels[at], -1)

    def label(self, rows: Array, values: Array) -> Array:
        nearest, pinned = Assigner(self.centroids).label(values), self.pinned(rows)
        return nearest if pinned is None else np.where(pinned < 0, nearest, pinned)


@dataclass(frozen=True)
class FarRows:
    """The rows farthest from their centroids, farthest first."""

    rows: Array
    distances: Array
    values: Array

    def top(self) -> "FarRows":
        most = max(1, min(FAR_ROWS, _FAR_NUMBERS // self.values.shape[1]))
        order = np.lexsort((self.rows, -self.distances))[:most]
        return FarRows(self.rows[order], self.distances[order], self.values[order])

    def __add__(self, other: "FarRows") -> "FarRows":
        if not len(other.rows):
            return self
        rows, distances = (
            np.append(self.rows, other.rows),
            np.append(self.distances, other.distances),
        )
        return FarRows(rows, distances, np.vstack([self.values, other.values])).top()


@dataclass(frozen=True)
class Lifted:
    """The outcome of a lift. `rivals` are the totals of the other centroids that were tried."""

    labeller: Labeller
    totals: Totals
    rivals: list[Totals]
    far: FarRows
    far_excess: float  # their squared distances beyond the one that was asked for
    name: str
    held: Array | None

    @property
    def means(self) -> Array:
        return self.labeller.centroids + self.totals.shift


@dataclass(frozen=True)
class Request:
    """What to lift. `rivals` are only totalled; rows beyond the squared distance `far` return."""

    labeller: Labeller
    rivals: tuple[Array, ...] = ()
    far: float = np.inf
    keep_labels: bool = True

    @property
    def name(self) -> str:
        arrays = (
            *vars(self.labeller).values(),
            *self.rivals,
            np.array([self.far, self.keep_labels]),
        )
        return "lift-" + digest(*(array.tobytes() for array in arrays))


@dataclass(frozen=True)
class _Record:
    """One chunk's `Totals` for each set of centroids, its `FarRows`, and any labels sent back."""

    sizes: Array
    pull: Array
    inertia: Array
    margin: Array
    rows: Array
    distances: Array
    values: Array
    labels: Array

    def totals(self) -> list[Totals]:
        parts = zip(self.sizes, self.pull, self.inertia.tolist(), self.margin.tolist(), strict=True)
        return [Totals(*part) for part in parts]


def lift_pass(source: Source, request: Request, folder: LabelFolder | None) -> Pass:
    send = request.keep_labels and folder is None and source.n <= HELD_LABELS

    def work(number: int) -> partial[_Record]:
        return partial(lift_chunk, request, folder and partial(folder.write, number), send)

    returned = (1 + len(request.rivals)) * request.labeller.centroids.nbytes
    return chunk_pass(source, "lift", work, result_bytes=2 * returned)


def lift(job: Job, request: Request) -> Lifted:
    keeper = job.workspace if request.keep_labels else None
    folder = keeper.label_folder(request.name) if keeper else None
    records = job.engine.run(
        lift_pass(job.source, request, folder), job.journal(request.name, _Record)
    )
    first = next(records)
    totals, labels = first.totals(), [first.labels]
    far = FarRows(first.rows, first.distances, first.values)
    for record in records:
        totals = [so_far + more for so_far, more in zip(totals, record.totals(), strict=True)]
        far += FarRows(record.rows, record.distances, record.values)
        labels.append(record.labels)
    held = np.concatenate(labels) if len(first.labels) else None
    excess = float((far.distances - request.far).sum())
    return Lifted(request.labeller, totals[0], totals[1:], far, excess, request.name, held)


def lift_again(job: Job, earlier: Lifted, request: Request) -> Lifted:
    """A lift whose labels replace those of an earlier one."""
    lifted = lift(job, request)
    if job.workspace and lifted.name != earlier.name:
        job.workspace.drop_labels(earlier.name)
    return lifted


def recentred(lifted: Lifted) -> Lifted:
    """The same labels, with each centroid at the mean of its cluster."""
    totals = lifted.totals
    inertia = max(0.0, totals.inertia - totals.gain)
    moved = replace(totals, pull=np.zeros_like(totals.pull), inertia=inertia)
    return replace(lifted, labeller=replace(lifted.labeller, centroids=lifted.means), totals=moved)


def lift_chunk(request: Request, write: Any, send: bool, chunk: Chunk) -> _Record:
    labeller, K = request.labeller, len(request.labeller.centroids)
    own, *rivals = assigners = [Assigner(c) for c in (labeller.centroids, *request.rivals)]
    labels = np.full(len(chunk), -1, dtype=np.min_scalar_type(-K))
    far = FarRows(_no_rows(), np.empty(0), np.empty((0, chunk.columns)))
    for at, tile in chunk.tiles(K):
        labels[at], distances = own.add(tile, labeller.pinned(at + chunk.start))
        for rival in rivals:
            rival.add(tile)
        if distances.max() > request.far:
            beyond = distances > request.far
            far += FarRows(at[beyond] + chunk.start, distances[beyond], tile[beyond])
    if write:
        write(labels)
    totals = zip(*(vars(assigner.totals).values() for assigner in assigners), strict=True)
    sizes, pull, inertia, margin = map(np.array, totals)
    sent = labels if send else labels[:0].copy()
    return _Record(sizes, pull, inertia, margin, far.rows, far.distances, far.values, sent)
