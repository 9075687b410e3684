"""Descent to a local optimum of K-means, by Hartigan's rule.

Moving a row of weight w from cluster a to cluster b changes the cost by

    w (m_b / (m_b + w) |x - c_b|^2 - m_a / (m_a - w) |x - c_a|^2),

where m is a cluster's total weight. Every Lloyd move lowers it, and so do others, so the descent
stops in fewer and better optima than Lloyd's.

Each iteration finds three candidate clusters for each row, by one matrix product. Sweeps then try
only those, and only for the rows that the centroids' drift could have brought to a boundary.

*Annealing* subtracts Gumbel noise from each option's cost, so that a row takes a dearer cluster
with the chance that Boltzmann gave. In many dimensions most rows are near a boundary, and a noise
that falls to 0 finds a far better optimum than the same number of plain sweeps.
"""

from typing import Any, NamedTuple

import numpy as np

from dslsdp.core.arrays import Array, Values
from dslsdp.core.distances import squared_norms
from dslsdp.core.kernels import moves
from dslsdp.core.points import Partition, Points
from dslsdp.core.routing import search_routes
from dslsdp.core.scoring.routes import Routes
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.threads import check_cancelled

# Below this many pairs of a row and a cluster, trying them all costs less than finding candidates.
_CANDIDATES_FROM = 2**12
# The most iterations of a descent, and sweeps of an iteration. Both usually end far sooner.
_MOST_STEPS = 200
# A centroid that moves by d seldom comes nearer to a row by more than this share of d.
_CAUTION = 0.7
# The sweeps that annealing makes for each ranking.
_SHAKEN_SWEEPS = 4
# Quantiles of Gumbel's distribution. Two draws seldom differ by more than the last number.
_GUMBEL, _GUMBEL_REACH = -np.log(-np.log((np.arange(256) + 0.5) / 256)), 4.0


class Heat(NamedTuple):
    """The noise is `temperature` times a row's cost, and is drawn by the `key`."""

    temperature: float = 0.0
    key: int = 0


COLD = Heat()


def descend(points: Points, labels: Array, K: int, tolerance: float = 0.0) -> Partition:
    """Improve `labels`, which use all K clusters, until a step gains `tolerance` of the cost."""
    start = points.partition(labels.astype(np.int64), K)
    if K == 1:
        return start
    Descent(points, start).run(tolerance * start.cost, search_routes(start.centroids))
    end = points.partition(start.labels, K)
    # Rounding can mislead it among weights of very different sizes.
    return end if end.cost <= start.cost else points.partition(labels.astype(np.int64), K)


def descend_sparse(
    X: Values, weights: Array, labels: Array, centroids: Array, masses: Array, enough: float
) -> tuple[Array, float]:
    """The centroids after sweeps over a CSR matrix, and the gain. Changes `labels` and `masses`."""
    K, stored = len(masses), (X.data.astype(np.float64), X.indices.astype(np.int64))
    sums, starts = np.multiply(centroids.T, masses, order="C"), X.indptr.astype(np.int64)
    counts, step, total = np.bincount(labels, minlength=K), 2**20 // K + 1, 0.0
    for _ in range(_MOST_STEPS):
        gain, state = 0.0, (sums, squared_norms(sums.T), masses, counts)
        for at in range(0, len(labels), step):
            check_cancelled()
            part = starts[at : at + step + 1], weights[at : at + step], labels[at : at + step]
            gain += moves.sweep_sparse(*stored, *part, *state)
        total += gain
        if gain <= enough:
            break
    return np.ascontiguousarray((sums / masses).T), total


class Candidates:
    """Finds where each row might go. `weight` is that of a usual row."""

    def __init__(
        self,
        centroids: Array,
        masses: Array,
        weight: float,
        routes: Routes | None,
        device: str | None = None,
    ) -> None:
        self._masses, self._joining = masses, masses / (masses + weight)
        self._scorer = Scorer(centroids, routes, self._joining, device)
        self._norms, self._device = squared_norms(centroids), device

    def visits(self, points: Points) -> Array | None:
        """For `of`. A device follows no routes."""
        return None if self._device else self._scorer.visits(points.X)

    def of(
        self, points: Points, labels: Array, heat: Heat = COLD, visits: Array | None = None
    ) -> tuple[Array, Array]:
        """Each row's three best other clusters, and how far it is from preferring the first."""
        X, count = points.X, min(3, len(self._masses) - 1)
        least, which, slack = self._scorer.top(X, count, False, labels, visits)
        least, which = np.ascontiguousarray(least), np.ascontiguousarray(which, np.int32)
        by_cluster = self._norms, self._masses, self._joining
        error, reach = 8 * float(np.finfo(X.dtype).eps), _GUMBEL_REACH * heat.temperature
        moves.slack(least, which, slack, labels, points.weights, *by_cluster, error, reach)
        return which, slack


class Descent:
    """Changes a partition's arrays in place. Rows that are `pinned` stay in their clusters.

    If the clusters have further rows, `sizes` counts them all. A cluster keeps its last row.
    """

    def __init__(
        self,
        points: Points,
        partition: Partition,
        sizes: Array | None = None,
        pinned: Array | None = None,
    ) -> None:
        self._points, self._partition, self._pinned = points, partition, pinned
        K = len(partition.masses)
        self._sizes = np.bincount(partition.labels, minlength=K) if sizes is None else sizes
        self._rounded = partition.centroids.astype(points.X.dtype)

    def run(self, enough: float, routes: Routes | None = None) -> float:
        """Iterate until that gains no more than `enough`. Returns the gain."""
        points, own = self._points, self._partition
        n, K, total = len(points), len(own.masses), 0.0
        if n * K <= _CANDIDATES_FROM:
            others = (own.labels[:, None] + np.arange(1, K)) % K
            return self.sweep(others.astype(np.int32), np.zeros(n), 0.0, caution=0.0)
        for _ in range(_MOST_STEPS):
            finder = Candidates(own.centroids, own.masses, points.weights.mean(), routes)
            total += (gain := self.sweep(*finder.of(points, own.labels), enough))
            if gain <= enough:
                break
        return total

    def sweep(
        self,
        candidates: Array,
        slack: Array,
        enough: float,
        heat: Heat = COLD,
        caution: float = _CAUTION,
    ) -> float:
        """The sweeps of one iteration, each of which costs a small part of it. Returns the gain."""
        check_cancelled()
        X, weights, own = self._points.X, self._points.weights, self._partition
        if self._pinned is not None:
            slack[self._pinned] = np.inf
        noise = 16 * float(np.finfo(X.dtype).eps)  # a smaller share of a row's cost is no gain
        state = own.centroids, self._rounded, own.masses, self._sizes
        end = (-np.inf, _SHAKEN_SWEEPS) if heat.temperature else (enough / 8, _MOST_STEPS)
        shaking: Any = heat.temperature * _GUMBEL, heat.temperature * _GUMBEL_REACH, heat.key
        by_row = weights, own.labels, candidates, slack
        return moves.sweep(X, *by_row, *state, caution, noise, *end, *shaking)
