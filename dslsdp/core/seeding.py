"""K-means++ seeding and Lloyd steps on points in memory."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import Points


def draw(scores: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices drawn with replacement in proportion to `scores`."""
    ladder = np.cumsum(scores)
    picks = np.searchsorted(ladder, rng.random(count) * ladder[-1], side="right")
    return np.minimum(picks, len(scores) - 1)


def seed_centroids(points: Points, K: int, rng: np.random.Generator) -> Array:
    """Greedy K-means++: each new centre is the best of a few drawn by squared distance."""
    X, weights, norms = points.X, points.weights, points.norms
    tries = 2 + int(np.log(K))
    chosen, closest = [], np.full(len(X), np.inf)
    for k in range(K):
        picks = draw(weights * closest, tries, rng) if k else draw(weights, 1, rng)
        options = np.clip(norms[picks, None] + norms - 2 * (X[picks] @ X.T), 0, closest)
        best = (options @ weights).argmin()
        chosen.append(picks[best])
        closest = options[best]
    return X[chosen]


def lloyd(points: Points, centroids: Array, steps: int) -> Array:
    """Labels after at most `steps` Lloyd steps from `centroids`."""
    labels = points.assign(centroids)
    for _ in range(steps):
        previous, labels = labels, points.assign(points.means(labels, len(centroids))[0])
        if np.array_equal(previous, labels):
            break
    return labels
