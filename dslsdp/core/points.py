"""Weighted points held in memory, and partitions of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array

# Up to this many entries, a dense indicator matrix beats building a sparse one.
_DENSE_INDICATOR = 2**14
# Rows scored at a time, so that the table of scores stays in the cache.
_SCORE_ROWS = 2048


def group_sums(X: Array, weights: Array, labels: Array, K: int) -> Array:
    """The weighted sum of the rows of X in each of K groups, in float64."""
    n = len(labels)
    if n * K <= _DENSE_INDICATOR:
        indicator = np.zeros((K, n))
        indicator[labels, np.arange(n)] = weights
        return indicator @ X
    return np.asarray(sparse.csc_array((weights, labels, np.arange(n + 1)), shape=(K, n)) @ X)


def squared_norms(X: Array) -> Array:
    return np.einsum("ij,ij->i", X, X)


def squared_distances(A: Array, B: Array) -> Array:
    """All squared distances by the expanded formula. Centre A and B first."""
    D = A @ (-2 * B.T)
    D += squared_norms(A)[:, None]
    D += squared_norms(B)
    return np.maximum(D, 0, out=D)


@dataclass(frozen=True)
class Partition:
    """K non-empty clusters of some points, with their K-means cost."""

    labels: Array
    centroids: Array
    masses: Array
    cost: float


@dataclass(frozen=True)
class Points:
    """Rows near the origin, in float64, each with a positive weight."""

    X: Array
    weights: Array

    @classmethod
    def centred(cls, X: Array, weights: Array | None = None) -> tuple["Points", Array]:
        """The points moved to their weighted mean, and that mean."""
        weights = np.ones(len(X)) if weights is None else np.asarray(weights, dtype=np.float64)
        first = X[0].astype(np.float64)
        moved = X - first
        mean = weights @ moved / weights.sum()
        moved -= mean
        return cls(moved, weights), first + mean

    def __len__(self) -> int:
        return len(self.X)

    @cached_property
    def norms(self) -> Array:
        """Squared length of each row."""
        return squared_norms(self.X)

    @cached_property
    def total(self) -> float:
        """Weighted sum of squares about the origin."""
        return float(self.weights @ self.norms)

    @cached_property
    def unit(self) -> float:
        """A length that brings every row into the range of float32."""
        return float(np.sqrt(self.norms.max())) or 1.0

    @cached_property
    def _lifted(self) -> Array:
        """Rows (x, |x|^2, 1) in float32: one product then gives squared distances."""
        n, p = self.X.shape
        lifted = np.ones((n, p + 2), dtype=np.float32)
        np.multiply(self.X, 1 / self.unit, out=lifted[:, :p], casting="same_kind")
        lifted[:, p] = self.norms / self.unit**2
        return lifted

    def rough_distances(self, centroids: Array, factors: Array) -> Array:
        """(K, n) squared distances in float32 and in units of `unit`, each row times a factor."""
        C = centroids / self.unit
        table = np.column_stack([-2 * C, np.ones(len(C)), squared_norms(C)]) * factors[:, None]
        return table.astype(np.float32) @ self._lifted.T

    def nearest(self, centroids: Array) -> tuple[Array, Array]:
        """Each row's nearest centroid, and its squared distance."""
        labels, best = np.empty(len(self), dtype=np.intp), np.empty(len(self))
        table, lengths = -2 * centroids.T, squared_norms(centroids)
        for start in range(0, len(self), _SCORE_ROWS):
            rows = slice(start, start + _SCORE_ROWS)
            scores = self.X[rows] @ table
            scores += lengths
            labels[rows] = scores.argmin(axis=1)
            best[rows] = scores[np.arange(len(scores)), labels[rows]]
        return labels, np.maximum(best + self.norms, 0)

    def means(self, labels: Array, K: int) -> tuple[Array, Array]:
        """Centroid and total weight of each cluster. An empty cluster sits at the origin."""
        masses = np.bincount(labels, self.weights, K)
        sums = group_sums(self.X, self.weights, labels, K)
        return sums / np.where(masses > 0, masses, 1)[:, None], masses

    def assign(self, centroids: Array) -> Array:
        """Nearest-centroid labels, with the costliest rows moved into any empty cluster."""
        labels, distances = self.nearest(centroids)
        return fill_empty(labels, self.weights * distances, len(centroids))

    def partition(self, labels: Array, K: int) -> Partition:
        centroids, masses = self.means(labels, K)
        cost = self.total - float(masses @ squared_norms(centroids))
        if cost < 1e-4 * self.total:  # the subtraction has lost digits: sum the residuals
            cost = float(self.weights @ squared_norms(self.X - centroids[labels]))
        return Partition(labels, centroids, masses, cost)


def fill_empty(labels: Array, costs: Array, K: int) -> Array:
    """Give each empty cluster the costliest row that is not alone in its own."""
    counts = np.bincount(labels, minlength=K)
    for k in np.flatnonzero(counts == 0):
        row = np.where(counts[labels] > 1, costs, -1).argmax()
        counts[labels[row]] -= 1
        labels[row], counts[k] = k, 1
    return labels
