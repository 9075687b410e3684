"""Descent to a local optimum of K-means, by Hartigan's rule applied to many rows at once.

Moving a row of weight w from cluster a to cluster b changes the cost by

    w (m_b / (m_b + w) |x - c_b|^2 - m_a / (m_a - w) |x - c_a|^2),

where m is a cluster's total weight. Every Lloyd move lowers it, and so do others, so the descent
stops in fewer and better optima than Lloyd's.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import Partition, Points, group_sums, squared_norms

# Below this many rows, screening for the rows near a boundary costs more than it saves.
_SCREEN_FROM = 1024
# Moves made among the screened rows before the boundaries have drifted and are screened again.
_MOVES_PER_SCREEN = 12
# A gain below this share of a row's own cost is rounding error.
_NOISE = 1e-12


def descend(points: Points, labels: Array, K: int, tolerance: float = 0.0) -> Partition:
    """Improve `labels`, which use all K clusters, until no move gains `tolerance` of the cost."""
    start = points.partition(labels.copy(), K)
    if K == 1:
        return start
    clusters = _Clusters(points, start)
    for _ in range(200):
        rows = clusters.near_boundary()
        gain, settled = clusters.improve(rows)
        if gain <= tolerance * start.cost or (settled and len(rows) == len(points)):
            break
    return points.partition(clusters.labels, K)


class _Clusters:
    """A partition that is being changed in place."""

    def __init__(self, points: Points, start: Partition) -> None:
        self.points = points
        self.labels = start.labels
        self.centroids = start.centroids.copy()
        self.masses = start.masses.copy()
        self.counts = np.bincount(self.labels, minlength=len(self.masses))

    def near_boundary(self) -> Array:
        """Every row that could gain by a move, and those most likely to follow them."""
        points, masses, n = self.points, self.masses, len(self.points)
        everyone = np.arange(n)
        if n < _SCREEN_FROM:
            return everyone
        weights, heaviest = points.weights, points.weights.max()
        joining = masses / (masses + heaviest)
        table = points.rough_distances(self.centroids, joining)
        own_at = self.labels * n + everyone
        own_mass = masses[self.labels]
        leaving = table.take(own_at) / joining[self.labels]
        leaving *= own_mass / np.maximum(own_mass - weights, _NOISE * own_mass)
        table.put(own_at, np.inf)
        best = table.min(axis=0)
        # The last term covers the rounding error and the underflow of float32.
        slack = best - leaving - (4e-6 * (points.norms / points.unit**2 + leaving) + 1e-30)
        movers = int(np.count_nonzero(slack < 0))
        wanted = max(4 * movers, n // 32)
        if movers == 0 or wanted >= n:
            return everyone[: n if movers else 0]
        return np.sort(np.argpartition(slack / np.sqrt(np.abs(best) + 1e-30), wanted)[:wanted])

    def improve(self, rows: Array) -> tuple[float, bool]:
        """Move some of `rows`. Returns the gain, and whether none of them is left to move."""
        X, weights, norms = self.points.X[rows], self.points.weights[rows], self.points.norms[rows]
        columns, gain = np.arange(len(rows)), 0.0
        for _ in range(_MOVES_PER_SCREEN):
            labels, masses = self.labels[rows], self.masses[:, None]
            D = (-2 * self.centroids) @ X.T
            D += norms
            D += squared_norms(self.centroids)[:, None]
            own, own_mass = D[labels, columns], self.masses[labels]
            leaving = own * own_mass / np.maximum(own_mass - weights, _NOISE * own_mass)
            joining = D * (masses / (masses + weights))
            joining[labels, columns] = np.inf
            profit = leaving - joining.min(axis=0)
            movers = np.flatnonzero((profit > _NOISE * (own + norms)) & (self.counts[labels] > 1))
            movers = movers[np.argsort(-(weights * profit)[movers], kind="stable")]
            targets = joining[:, movers].argmin(axis=0)
            raised = weights[movers] * (D[targets, movers] - own[movers])
            step = self._move(rows[movers], targets, raised)
            if step == 0:
                return gain, True
            gain += step
        return gain, False

    def _move(self, rows: Array, targets: Array, raised: Array) -> float:
        """Make these moves, best first, or as many of them as gain when made together.

        `raised` is what each move would add to the cost if the centroids stood still.
        """
        K, count = len(self.masses), len(rows)
        while count:
            rows, targets = rows[:count], targets[:count]
            X, weights, sources = self.points.X[rows], self.points.weights[rows], self.labels[rows]
            counts = self.counts + np.bincount(targets, None, K) - np.bincount(sources, None, K)
            inflow = np.bincount(targets, weights, K) - np.bincount(sources, weights, K)
            masses = self.masses + inflow
            if counts.min() > 0 and masses.min() > 0:
                pull = group_sums(X, weights, targets, K) - group_sums(X, weights, sources, K)
                pull -= inflow[:, None] * self.centroids
                gain = float((squared_norms(pull) / masses).sum() - raised[:count].sum())
                if gain > 0:
                    self.labels[rows], self.counts, self.masses = targets, counts, masses
                    self.centroids += pull / masses[:, None]
                    return gain
            count //= 2
        return 0.0
