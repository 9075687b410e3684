"""Descent to a local optimum of K-means, by Hartigan's rule.

Moving a row of weight w from cluster a to cluster b changes the cost by

    w (m_b / (m_b + w) |x - c_b|^2 - m_a / (m_a - w) |x - c_a|^2),

where m is a cluster's total weight. Every Lloyd move lowers it, and so do others, so the descent
stops in fewer and better optima than Lloyd's.

Each iteration finds three candidate clusters for each row, by one matrix product. Sweeps then try
only those, and only for the rows that the centroids' drift could have brought to a boundary.
"""

import numpy as np

from dslsdp.core.arrays import Array, Values
from dslsdp.core.kernels import moves
from dslsdp.core.neighbours import nearest_others
from dslsdp.core.points import Partition, Points, members, squared_distances, squared_norms
from dslsdp.core.ranking import Ranking, three_nearest
from dslsdp.core.threads import check_cancelled, parallel_map

# Below this many pairs of a row and a cluster, trying them all costs less than finding candidates.
_CANDIDATES_FROM = 2**12
_MAX_ITER = 200
# A centroid that moves by d seldom comes nearer to a row by more than this share of d.
_CAUTION = 0.7
# Sweeps in one iteration, and the most numbers that they may touch between two checks for
# cancellation.
_SWEEPS, _SWEEP_NUMBERS = 40, 2**29
# With more than NEAR_FROM clusters, a row may look only at the NEAR centroids nearest its own.
NEAR_FROM, NEAR = 512, 96
# It does if a probe shows that this misses few first candidates: one in 50, or up to one in five
# where the clusters are so many that a full search would cost far more than the rest of the fit.
_MISSED_PER_CLUSTER, _MISSED, _PROBE_ROWS = 1e-5, (0.02, 0.2), (96, 512)
_SPARSE_SWEEPS = 30


def descend(
    points: Points, labels: Array, K: int, tolerance: float = 0.0, max_iter: int = _MAX_ITER
) -> Partition:
    """Improve `labels`, which use all K clusters, until a step gains `tolerance` of the cost."""
    start = points.partition(labels.astype(np.int64), K)
    if K == 1:
        return start
    Descent(points, start).run(tolerance * start.cost, max_iter)
    return points.partition(start.labels, K)


def descend_sparse(
    X: Values, weights: Array, labels: Array, centroids: Array, masses: Array, enough: float
) -> tuple[Array, float]:
    """The centroids after sweeps over a CSR matrix, and the gain. Changes `labels` and `masses`."""
    K, stored = len(masses), (X.data.astype(np.float64), X.indices.astype(np.int64))
    sums, starts = np.multiply(centroids.T, masses, order="C"), X.indptr.astype(np.int64)
    counts, step = (
        np.bincount(labels, minlength=K),
        max(1, _SWEEP_NUMBERS * len(labels) // (K * X.nnz + 1)),
    )
    total = 0.0
    for _ in range(_SPARSE_SWEEPS):
        gain, state = 0.0, (sums, squared_norms(sums.T), masses, counts)
        for at in range(0, len(labels), step):
            check_cancelled()
            part = starts[at : at + step + 1], weights[at : at + step], labels[at : at + step]
            gain += moves.sweep_sparse(*stored, *part, *state)
        total += gain
        if gain <= enough:
            break
    return np.ascontiguousarray((sums / masses).T), total


def has_other_rows(labels: Array, weights: Array, masses: Array) -> Array:
    return masses > np.bincount(labels, weights, len(masses)) * (1 + 1e-6)


class Descent:
    """Changes a partition's arrays in place. Its clusters may have further rows, which stay put.

    A cluster keeps its last row, unless `held_elsewhere` says that it has one that is not here.
    """

    def __init__(
        self, points: Points, partition: Partition, held_elsewhere: Array | None = None
    ) -> None:
        self._points, self._labels = points, partition.labels
        self._centroids, self._masses = partition.centroids, partition.masses
        if held_elsewhere is None:
            held_elsewhere = has_other_rows(self._labels, points.weights, self._masses)
        self._counts = np.bincount(self._labels, minlength=len(self._masses)) + held_elsewhere
        self._rounded = self._centroids.astype(points.X.dtype)

    def run(self, enough: float, max_iter: int = _MAX_ITER) -> float:
        """Returns the gain."""
        (n, p), K = self._points.X.shape, len(self._masses)
        if not max_iter:  # spare the probe
            return 0.0
        if n * K <= _CANDIDATES_FROM:
            others = (self._labels[:, None] + np.arange(1, K)) % K
            return self._sweep(others.astype(np.int32), np.zeros(n), 0.0, 0.0, 5 * _MAX_ITER)
        near, total = near_will_do(self._points.X, self._labels, self._rounded), 0.0
        for _ in range(max_iter):
            sweeps = int(np.clip(_SWEEP_NUMBERS // (n * p), 8, _SWEEPS))
            candidates, slack = self._find_candidates(near)
            gain = self._sweep(candidates, slack, _CAUTION, enough / 16, sweeps)
            total += gain
            if gain <= enough:
                break
        return total

    def _find_candidates(self, near: bool) -> tuple[Array, Array]:
        """Each row's three best other clusters, and how far it is from preferring the first."""
        points, labels, masses = self._points, self._labels, self._masses
        joining = masses / (masses + points.weights.mean())
        rank = _among_near if near else three_nearest
        least, candidates, own = rank(points.X, self._rounded, labels, joining)
        error = 8 * float(np.finfo(points.X.dtype).eps)  # of the product, for each unit of norm
        moves.slack(
            least, candidates, own, labels, points.weights, points.norms, masses, joining, error
        )
        return np.ascontiguousarray(candidates[:, : len(masses) - 1]), own

    def _sweep(
        self, candidates: Array, slack: Array, caution: float, enough: float, sweeps: int
    ) -> float:
        check_cancelled()
        X, weights = self._points.X, self._points.weights
        noise = 16 * float(np.finfo(X.dtype).eps)  # a smaller share of a row's cost is no gain
        state = self._centroids, self._rounded, self._masses, self._counts
        return moves.sweep(
            X, weights, self._labels, candidates, slack, *state, caution, noise, enough, sweeps
        )[0]


def near_will_do(X: Array, labels: Array, centroids: Array) -> bool:
    """Whether a row need look only at the centroids that are nearest to its own."""
    K = len(centroids)
    if K <= NEAR_FROM or len(X) < 4 * K:  # the centroids' neighbours would cost as much to find
        return False
    probe = slice(None, None, -(-len(X) // int(np.clip(len(X) // 256, *_PROBE_ROWS))))
    own = labels[probe].copy()
    candidates = three_nearest(X[probe].copy(), centroids, own).which[:, 0]
    apart = squared_distances(centroids[own], centroids)
    ranks = (apart < apart[np.arange(len(own)), candidates][:, None]).sum(axis=1)
    return bool(np.mean(ranks > NEAR) <= np.clip(_MISSED_PER_CLUSTER * K, *_MISSED))


def _among_near(X: Array, centroids: Array, labels: Array, factors: Array) -> Ranking:
    """`three_nearest`, where a cluster's rows look only at the centroids nearest to its own."""
    K = len(centroids)
    present = np.flatnonzero(np.bincount(labels, minlength=K))
    graph = np.column_stack([present, nearest_others(centroids, NEAR, present)])
    rows = [own for own in members(labels, K) if len(own)]
    found = Ranking.empty(X)

    def part(first: int) -> None:
        for at, near in zip(rows[first : first + 64], graph[first:], strict=False):
            least, which, own = three_nearest(
                X[at], centroids[near], np.zeros_like(at), factors[near]
            )
            found.least[at], found.which[at], found.own[at] = least, near[which], own

    parallel_map(part, range(0, len(present), 64))
    return found
