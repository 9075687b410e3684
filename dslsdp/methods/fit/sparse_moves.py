"""The search's moves on the stored values of a sparse sample, which is one shard."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.default.column_cuts import swapped
from dslsdp.core.descent import descend_sparse
from dslsdp.core.points import Partition
from dslsdp.core.scoring import sparse_rows
from dslsdp.core.shards.views import Projected
from dslsdp.engine.pool import Held
from dslsdp.methods.fit.budget import Budget
from dslsdp.methods.fit.search import Proposal
from dslsdp.methods.fit.work import Shape, Step, Work
from dslsdp.passes.sample.sample import Sample


def round_step(shape: Shape, rows: int) -> Step:
    """A few sweeps, in which each stored value meets every centroid."""
    return Step(Work(handled=2 * rows * shape.p * shape.K), 1)


class Found(NamedTuple):
    """A `partition` on the workers, with its cost as the only one of the `costs`."""

    partition: Held
    costs: Array


class SparseMoves:
    def __init__(self, budget: Budget, sample: Sample) -> None:
        self._pool, self._K = sample.pool, budget.shape.K
        self._view, self._shard = sample.view, sample.shards[0]
        self._rows = sample.pool.one("rows", Projected.as_read, self._view, self._shard)
        self._tolerance = budget.price(budget.shape.iteration(sample.rows))
        self._tried: Found | None = None
        self.solving: tuple[Step, ...] = (round_step(budget.shape, sample.rows),)
        self.swapping: tuple[Step, ...] = self.solving
        self.error = budget.shape.sampling_error(sample.rows)

    def at(self, centroids: Array) -> Found:
        call = Projected.assigned, self._view, self._shard, centroids, None
        return self.descended(self._pool.one("assign", *call))

    def descended(self, start: Held) -> Found:
        found = self._pool.one("descend", _descended, self._rows, start, self._tolerance)
        return Found(found, np.array([self._part(found, "cost")]))

    def proposed(
        self, best: Found, rng: np.random.Generator, discount: float, turn: int | None
    ) -> Proposal | None:
        """Nothing in them is random, so swaps that have failed are not tried again."""
        if best is self._tried or self._K == 1:
            return None
        self._tried = best
        labels = self._pool.one("swap", _swapped, self._rows, best.partition)
        return Proposal(labels) if self._pool.fetch(self._pool.one("any", len, labels)) else None

    def centroids(self, best: Found) -> Array:
        return self._part(best.partition, "centroids")

    def _part(self, partition: Held, name: str) -> Any:
        return self._pool.fetch(self._pool.one(name, attrgetter(name), partition))


def _descended(rows: Batch, labels: Array, tolerance: float) -> Partition:
    """The rows that stand for an update's old clusters stay in them."""
    K, free, labels = int(labels.max()) + 1, rows.rows >= 0, labels.copy()
    means, masses = rows.means(labels, K), np.bincount(labels, rows.weights, K)
    cost, (values, origin) = rows.cost(labels, means), sparse_rows.centred(rows.values)
    moving = values[free], rows.weights[free], (own := labels[free])
    moved, gain = descend_sparse(*moving, means - origin, masses, tolerance * cost)
    labels[free] = own
    return Partition(labels, moved + origin, masses, cost - gain)


def _swapped(rows: Batch, partition: Partition) -> Array:
    return swapped(rows, partition.labels, len(partition.masses))
