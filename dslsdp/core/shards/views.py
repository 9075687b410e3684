"""Convert centroids between the data's units and the coordinates that a sample is searched in."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.points import fill_empty
from dslsdp.core.routing import search_routes
from dslsdp.core.scoring.routes import Routes
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.shards.shard import Shard
from dslsdp.core.shards.steps import Centres


class View(Protocol):
    """Each method is given the sample's first shard."""

    def inward(
        self, shard: Shard, centroids: Array, routes: Routes | None
    ) -> tuple[Array, Routes | None]: ...

    def outward(self, shard: Shard, centres: Centres) -> Array: ...


@dataclass(frozen=True)
class Shifted:
    """The rows were only moved to an `origin` among them."""

    origin: Array

    def inward(
        self, shard: Shard, centroids: Array, routes: Routes | None
    ) -> tuple[Array, Routes | None]:
        return centroids - self.origin, routes or search_routes(centroids)

    def outward(self, shard: Shard, centres: Centres) -> Array:
        return centres.centroids + self.origin


@dataclass(frozen=True)
class Projected:
    """The one shard has the `points` of this batch, which may lie on other axes.

    So centroids are converted through the labels that they give, and that loses no digits.
    """

    batch: Batch

    def __sizeof__(self) -> int:
        return self.batch.__sizeof__()

    def shard(self) -> Shard:
        return Shard.of(replace(self.batch, values=self.batch.points.X))

    def as_read(self, shard: Shard) -> Batch:
        every = len(shard) == len(self.batch)
        rows = self.batch if every else self.batch[np.searchsorted(self.batch.rows, shard.rows)]
        return replace(rows, weights=shard.weights)

    def assigned(self, shard: Shard, centroids: Array, routes: Routes | None) -> Array:
        """Labels by centroids in the data's units. No cluster is empty if the rows can fill it."""
        rows, K = self.as_read(shard), len(centroids)
        labels, distances, _ = Scorer(centroids, routes).nearest(rows.values)
        labels = shard.with_pins(labels)
        if len(rows) >= K:
            labels = fill_empty(labels, rows.weights * distances * ~shard.pinned, K)
        return labels

    def inward(
        self, shard: Shard, centroids: Array, routes: Routes | None
    ) -> tuple[Array, Routes | None]:
        routes = routes or (None if self.batch.sparse else search_routes(centroids))
        means = shard.points().means(self.assigned(shard, centroids, routes), len(centroids))[0]
        return means, routes or search_routes(means)

    def outward(self, shard: Shard, centres: Centres) -> Array:
        labels, K = shard.labels, len(centres.sizes)
        if labels is None:
            labels, distances, _ = centres.scorer().nearest(shard.values)
            labels = fill_empty(labels, shard.weights * distances, min(K, len(shard)))
        return self.as_read(shard).means(labels.astype(np.int64), K)
