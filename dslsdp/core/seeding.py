"""K-means++ seeding and Lloyd steps on points in memory."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels import grouping
from dslsdp.core.points import Points


def draw(scores: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices drawn with replacement in proportion to `scores`."""
    ladder = np.cumsum(scores)
    picks = np.searchsorted(ladder, rng.random(count) * ladder[-1], side="right")
    return np.minimum(picks, len(scores) - 1)


def seed_centroids(points: Points, K: int, rng: np.random.Generator) -> Array:
    """Greedy K-means++: each new centre is the best of a few drawn by squared distance."""
    chosen = np.zeros(K, dtype=np.int64)
    X = points.X.astype(np.float64, copy=False)
    grouping.seed(X, points.weights, rng.random((K, 2 + int(np.log(K)))), chosen)
    return X[chosen]


def lloyd(points: Points, centroids: Array, steps: int) -> Array:
    """Labels after at most `steps` Lloyd steps from `centroids`."""
    labels = points.assign(centroids)
    for _ in range(steps):
        previous, labels = labels, points.assign(points.means(labels, len(centroids))[0])
        if np.array_equal(previous, labels):
            break
    return labels
