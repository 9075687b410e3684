"""Weighted points held in memory, and partitions of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import group_means, residual_squares, squared_norms
from dslsdp.core.scoring.scorer import Scorer


@dataclass(frozen=True)
class Partition:
    """K non-empty clusters of some points, with their K-means cost."""

    labels: Array
    centroids: Array
    masses: Array
    cost: float


@dataclass(frozen=True)
class Points:
    """Rows near the origin, in float32 or float64, each with a positive float64 weight."""

    X: Array
    weights: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "X", np.ascontiguousarray(self.X))

    @classmethod
    def centred(cls, X: Array, weights: Array | None = None) -> tuple["Points", Array]:
        """The points in float64, moved to their weighted mean; and that mean."""
        weights = np.ones(len(X)) if weights is None else np.array(weights, dtype=np.float64)
        first = X[weights.argmax()].astype(np.float64)  # so that the heavy rows are not rounded
        moved = X - first
        mean = weights @ moved / weights.sum()
        moved -= mean
        return cls(moved, weights), first + mean

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Array | slice) -> "Points":
        X = self.X[rows] if isinstance(rows, slice) else self.X.take(rows, axis=0)
        return Points(X, self.weights[rows])

    def __sizeof__(self) -> int:
        return int(self.X.nbytes + self.weights.nbytes)

    @cached_property
    def norms(self) -> Array:
        """Squared length of each row, in float64."""
        origin = np.zeros((1, self.X.shape[1]))
        return residual_squares(self.X, np.zeros(len(self), dtype=np.int64), origin)

    @cached_property
    def total(self) -> float:
        """Weighted sum of squares about the origin."""
        return float(self.weights @ self.norms)

    @cached_property
    def unit(self) -> float:
        """The length of the longest row."""
        return float(np.sqrt(self.norms.max())) or 1.0

    def nearest(self, centroids: Array) -> tuple[Array, Array]:
        """Each row's nearest centroid and its squared distance, to within rounding error."""
        least, which, _ = Scorer(centroids).top(self.X, 1, exact=False)
        return which[:, 0].astype(np.int64), np.maximum(least[:, 0], 0, dtype=np.float64)

    def means(self, labels: Array, K: int) -> tuple[Array, Array]:
        """Centroid and total weight of each cluster. An empty cluster sits at the origin."""
        return group_means(self.X, self.weights, labels, K)

    def assign(self, centroids: Array) -> Array:
        """Nearest-centroid labels, with the costliest rows moved into any empty cluster."""
        labels, distances = self.nearest(centroids)
        return fill_empty(labels, self.weights * distances, len(centroids))

    def partition(self, labels: Array, K: int) -> Partition:
        centroids, masses = self.means(labels, K)
        cost = self.total - float(masses @ squared_norms(centroids))
        if cost < 1e-4 * self.total:  # the subtraction has lost digits: sum the residuals
            cost = float(self.weights @ residual_squares(self.X, labels, centroids))
        return Partition(labels, centroids, masses, cost)


def by_cost(costs: Array) -> Array:
    """The order in which rows fill empty clusters: the costliest first."""
    order = np.argsort(-costs, kind="stable")
    # Rows of equal cost are most often equal rows, which two centroids could not share out.
    repeated = np.diff(costs[order], prepend=np.inf) == 0
    return order[np.lexsort((repeated, costs[order] == 0))]


def fill_empty(labels: Array, costs: Array, K: int) -> Array:
    """Give each empty cluster the costliest row that is not alone in its own."""
    counts = np.bincount(labels, minlength=K)
    costliest = iter(() if counts.all() else by_cost(costs))
    for k in np.flatnonzero(counts == 0):
        row = next(row for row in costliest if counts[labels[row]] > 1)
        counts[labels[row]] -= 1
        labels[row], counts[k] = k, 1
    return labels


def compacted(labels: Array) -> tuple[Array, Array]:
    """The clusters that have a row, in order, and the labels as places among those."""
    present = np.bincount(labels.ravel()) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[labels]


def by_cluster(labels: Array, K: int) -> tuple[Array, Array]:
    """The rows cluster by cluster, and where each cluster's end."""
    order = np.argsort(labels.astype(np.min_scalar_type(K)), kind="stable")
    return order, np.cumsum(np.bincount(labels, minlength=K))


def members(labels: Array, K: int) -> list[Array]:
    """The rows of each cluster, in order."""
    order, ends = by_cluster(labels, K)
    return np.split(order, ends[:-1])
