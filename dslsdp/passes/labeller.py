"""The rule that gives each row its cluster, and its use on a chunk."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array, Values, lexical_order
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.scoring.routes import ROUTED_ROWS, Routes
from dslsdp.core.scoring.scorer import Nearest, Scorer
from dslsdp.core.threads import once
from dslsdp.sources.chunk import Chunk


def no_rows() -> Array:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Labeller:
    """A row takes its nearest centroid, with any `offsets`, or the nearest along any `routes`.

    The sorted `rows` are exceptions, which are pinned to their `labels`.
    """

    centroids: Array
    rows: Array = field(default_factory=no_rows)
    labels: Array = field(default_factory=no_rows)
    offsets: Offsets | None = None
    routes: Routes | None = None
    device: str | None = None

    @property
    @once
    def scorer(self) -> Scorer:
        """A process prepares the centroids once, for all its chunks."""
        return Scorer(self.centroids, self.routes, device=self.device)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __sizeof__(self) -> int:
        return int(self.centroids.nbytes)

    def in_order(self) -> "Labeller":
        """Clusters renumbered by their centroids, so equal clusterings get equal labels."""
        order = lexical_order(self.centroids)
        if (np.diff(order) == 1).all():
            return self
        offsets = self.offsets and self.offsets.moved_to(self.offsets.values[order])
        routes = self.routes and replace(self.routes, groups=self.routes.groups[order])
        pinned = self.rows, np.argsort(order)[self.labels]
        return Labeller(self.centroids[order], *pinned, offsets, routes)

    def nearest(self, rows: Array, values: Values, weights: Array) -> Nearest:
        scorer = self.scorer
        if self.offsets:
            found = self.offsets.nearest(scorer, values, rows, weights)
        else:
            found = scorer.nearest(values)
        if not len(self.rows):
            return found
        at = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        pinned = self.rows[at] == rows
        labels = np.where(pinned, self.labels[at], found.labels)
        return Nearest(labels, scorer.distances(values, labels), np.where(pinned, 0, found.margins))

    def label(self, rows: Array, values: Values) -> Array:
        return self.nearest(rows, values, np.ones(len(rows))).labels

    def tiles(self, chunk: Chunk) -> Iterator[tuple[Array, Values]]:
        return chunk.tiles(rows=ROUTED_ROWS if self.routes or self.device else None)

    def in_chunk(self, chunk: Chunk, residual_sums: Array | None = None) -> tuple[Array, Nearest]:
        """The rows that are not skipped, and their centroids. Adds to any `residual_sums`."""
        rows, weights, count = np.empty(len(chunk), np.int64), chunk.weights, 0
        found = Nearest.empty(len(chunk))
        for at, tile in self.tiles(chunk):
            part = self.nearest(at + chunk.start, tile, weights[at])
            if residual_sums is not None:
                self.scorer.add_residuals(tile, weights[at], part.labels, residual_sums)
            for whole, values in zip((rows, *found), (at, *part), strict=True):
                whole[count : count + len(at)] = values
            count += len(at)
        return rows[:count], Nearest(*(whole[:count] for whole in found))
