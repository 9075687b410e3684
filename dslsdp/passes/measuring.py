"""The pass that measures rows against centroids, and keeps no labels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dslsdp.core.arrays import Array
from dslsdp.core.preview import PREVIEW_ROWS
from dslsdp.core.randomness import Permutation
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.results.history import History
from dslsdp.sources.chunk import Chunk

# The rows that are named as the farthest from any centroid.
FARTHEST_ROWS = 1000


class Sums(NamedTuple):
    """For each cluster, sums over its rows of weight w above 0 and squared distance d."""

    rows: Array
    masses: Array
    squares: Array  # of w
    costs: Array
    beyond: Array  # the rows that are out of reach
    near: Array  # and those that are near


@dataclass(frozen=True)
class Measured:
    """What some rows add up to, of which so many are `present`, with or without weight.

    Each of the `clusters` has a row of `sums`. After those of `Sums` it has the w and the w^2 of
    the rows that would join it. `moments` has the sums of w^2, w^2 d and w^2 d^2, with d in the
    ruler's unit. `farthest` has the d and the number of the farthest rows, and `sample` the d of a
    uniform sample.
    """

    clusters: Array
    sums: Array
    moments: Array
    farthest: Array
    sample: Array
    present: int

    def __sizeof__(self) -> int:
        return int(self.sums.nbytes + self.farthest.nbytes)

    def by_cluster(self, K: int) -> tuple[Sums, Array]:
        """With an entry for every cluster; and the two sums of the rows that would join each."""
        table = np.zeros((self.sums.shape[1], K))
        table[:, self.clusters] = self.sums.T
        return Sums(*table[:-2]), table[-2:]

    def history(self, K: int) -> History:
        own = self.by_cluster(K)[0]
        sums = own.rows.astype(np.int64), own.masses, own.costs, own.costs.sum()
        return History(*sums, np.sort(self.sample), squares=own.squares)


@dataclass(frozen=True)
class Ruler:
    """Squared distances: a usual one, that below which a row is near, and the reach.

    A row would join the cluster that `joining` finds for it, or else its nearest.
    """

    unit: float
    near: float = 0.0
    reach: float = np.inf
    joining: Scorer | None = None


def measure(job: Job, labeller: Labeller, ruler: Ruler) -> Measured:
    source = job.source
    sampled = np.sort(Permutation(source.n, 0).row_at(np.arange(min(PREVIEW_ROWS, source.n))))
    work = _Measure(labeller, ruler, sampled)
    part_bytes = 72 * len(labeller.centroids) + 16 * FARTHEST_ROWS
    found: Measured = job.reduce_chunks("measure", work, _combined, part_bytes)
    if not len(found.clusters):
        raise source.no_rows()
    return found


@dataclass(frozen=True)
class _Measure:
    """The work on one chunk. A worker prepares the centroids once, for all its chunks."""

    labeller: Labeller
    ruler: Ruler
    sampled: Array

    def __sizeof__(self) -> int:
        return int(self.labeller.centroids.nbytes)

    def __call__(self, chunk: Chunk) -> Measured:
        ruler, (at, (labels, d, _)) = self.ruler, self.labeller.in_chunk(chunk)
        joined = labels
        if ruler.joining and len(at):
            tiles = self.labeller.tiles(chunk)
            joined = np.concatenate([ruler.joining.top(t, 1, True).which[:, 0] for _, t in tiles])
        counted = chunk.weights[at] > 0
        w, rows, d = chunk.weights[at][counted], at[counted] + chunk.start, d[counted]
        own = Sums(np.ones(len(w)), w, w**2, w * d, d > ruler.reach, d < ruler.near)
        terms = block_diag(np.column_stack(own), np.column_stack([w, w**2]))
        return Measured(
            *_summed(np.append(labels[counted], joined[counted]), terms),
            np.array([w**2 @ (d / ruler.unit) ** power for power in range(3)]),
            _farthest(np.column_stack([d, rows])),
            d[np.isin(rows, self.sampled)],
            len(at),
        )


def _summed(labels: Array, values: Array) -> tuple[Array, Array]:
    clusters, places = np.unique(labels, return_inverse=True)
    return clusters, np.column_stack([np.bincount(places, own, len(clusters)) for own in values.T])


def _farthest(rows: Array) -> Array:
    """Of rows that are equally far, the first."""
    if len(rows) > FARTHEST_ROWS:
        rows = rows[rows[:, 0] >= np.partition(rows[:, 0], -FARTHEST_ROWS)[-FARTHEST_ROWS]]
    return rows[np.lexsort((rows[:, 1], -rows[:, 0]))[:FARTHEST_ROWS]]


def _combined(*parts: Measured) -> Measured:
    def joined(name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in parts])

    return Measured(
        *_summed(joined("clusters"), joined("sums")),
        np.sum([part.moments for part in parts], axis=0),
        _farthest(joined("farthest")),
        joined("sample"),
        sum(part.present for part in parts),
    )
