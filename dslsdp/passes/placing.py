"""Where an export puts a chunk's rows: their clusters, the next nearest, and any copies."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dslsdp.core.arrays import Array, Values
from dslsdp.core.distances import squared_norms
from dslsdp.passes.labeller import Labeller
from dslsdp.sources.chunk import Chunk

# Centroids are compared in runs of this many numbers.
_RUN_NUMBERS = 2**20


class Assigned(NamedTuple):
    """Each row's cluster and squared distance, which are -1 and NaN for a skipped row.

    `strays` counts rows whose given label is not that of their nearest centroid.
    """

    labels: Array
    squares: Array
    strays: int


class Placed(NamedTuple):
    """The lines to write. Line i is the chunk's row `rows[i]`, and goes to `clusters[i, 0]`."""

    rows: Array
    clusters: Array
    squares: Array
    copies: Array


@dataclass(frozen=True)
class Placer:
    """Each line names `nearest` clusters.

    With a `boundary`, a row is copied to those whose boundary with its own is at most so far away.
    """

    labeller: Labeller
    nearest: int = 1
    boundary: float | None = None

    def labelled(self, chunk: Chunk, given: Array | None, compared: bool = True) -> Assigned:
        """With `given` labels, the rows meet the other centroids only if they are `compared`."""
        nearest, squares = np.full(len(chunk), -1, np.int32), np.full(len(chunk), np.nan)
        labels, weights = nearest if given is None else given.astype(np.int32), chunk.weights
        scorer = self.labeller.scorer
        for at, tile in self.labeller.tiles(chunk):
            if compared or given is None:
                found = self.labeller.nearest(at + chunk.start, tile, weights[at])
                nearest[at] = found.labels
            squares[at] = scorer.distances(tile, np.maximum(labels[at], 0, dtype=np.int64))
        return Assigned(labels, squares, int((labels != nearest).sum()) if compared else 0)

    def trusting(self, chunk: Chunk) -> Assigned:
        """By the labels that the chunk has, if it has any, which a later pass will check."""
        return self.labelled(chunk, chunk.labels if len(chunk.labels) else None, compared=False)

    def placed(self, chunk: Chunk, own: Assigned, wanted: Array | None = None) -> Placed:
        """The `wanted` rows in order, and then their copies."""
        clusters = np.full((len(chunk), self.nearest), -1, np.int32)
        squares = np.full(clusters.shape, np.nan)
        clusters[:, 0], squares[:, 0] = own.labels, own.squares
        for at, tile in self.labeller.tiles(chunk) if self.nearest > 1 else ():
            if wanted is not None:
                at, tile = at[wanted[at]], tile[wanted[at]]
            if len(at):
                clusters[at, 1:], squares[at, 1:] = self._others(tile, own.labels[at])
        rows = np.arange(len(chunk)) if wanted is None else np.flatnonzero(wanted)
        lines = Placed(rows, clusters[rows], squares[rows], np.zeros(len(rows), bool))
        if self.boundary is None:
            return lines
        copies = (self._copies(lines, place, self.boundary) for place in range(1, self.nearest))
        return Placed(*map(np.concatenate, zip(lines, *copies, strict=True)))

    def _others(self, tile: Values, labels: Array) -> tuple[Array, Array]:
        """The nearest clusters but a row's own, which size limits may have put anywhere."""
        squares, which, _ = self.labeller.scorer.top(tile, self.nearest, exact=True)
        squares = np.where(which < 0, np.nan, squares)
        others = np.argsort(which == labels[:, None], axis=1, kind="stable")[:, :-1]
        return np.take_along_axis(which, others, 1), np.take_along_axis(squares, others, 1)

    def _copies(self, lines: Placed, place: int, boundary: float) -> Placed:
        """For each row's cluster in that `place`, which comes first in a copy, before its own."""
        near = lines.clusters[:, place] >= 0
        if np.isfinite(boundary):
            own, other = lines.clusters[:, 0], lines.clusters[:, place]
            margins = lines.squares[:, place] - lines.squares[:, 0]
            if offsets := self.labeller.offsets:
                margins += offsets.values[other] - offsets.values[own]
            # The boundary is a plane, which lies margin / (2 |c - c'|) from the row.
            near &= margins <= 2 * boundary * self._apart(own, other)
        order = [place, *range(place), *range(place + 1, self.nearest)]
        clusters, squares = lines.clusters[near][:, order], lines.squares[near][:, order]
        return Placed(lines.rows[near], clusters, squares, np.ones(len(clusters), bool))

    def _apart(self, first: Array, second: Array) -> Array:
        centroids = self.labeller.centroids
        squares, step = np.empty(len(first)), max(1, _RUN_NUMBERS // centroids.shape[1])
        for at in (slice(start, start + step) for start in range(0, len(first), step)):
            squares[at] = squared_norms(centroids[first[at]] - centroids[second[at]])
        return np.sqrt(squares)
