"""How well clusters stand apart, by the mean silhouette of a sample of rows (Rousseeuw, 1987).

A row's silhouette needs its mean distance to each cluster. With many clusters a sample has few rows
of each, and the least of such noisy means is far too low. But the mean *squared* distance is known
exactly, from the cluster's mean and variance. So the sample gives only the ratio of the mean to the
root of that, which varies far less.
"""

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.core.descent import descend
from dslsdp.core.distances import squared_distances
from dslsdp.core.points import Points
from dslsdp.core.seeding import seed_centroids


class Silhouettes:
    def __init__(self, points: Points) -> None:
        self._points = points
        X = points.X.astype(np.float64) / points.unit
        self._squares = squared_distances(X, X).astype(np.float32)
        np.fill_diagonal(self._squares, 0)
        self._apart = np.sqrt(self._squares)

    def of(self, labels: Array, mean_squares: Array, shares: Array) -> float:
        """The mean of (b - a) / max(a, b). A row that is alone in its cluster counts as 0.

        a is a row's mean distance to the rest of its cluster, and b that to the nearest other. Row
        i has `shares[i]` of its cluster's weight, and the mean squared distance `mean_squares[i,
        k]` to all the rows of cluster k.
        """
        (n, K), weights = mean_squares.shape, self._points.weights / self._points.weights.max()
        own, alone = (np.arange(n), labels), shares > 1 - 1e-9
        members = sparse.csr_array((weights, (labels, np.arange(n))), shape=(K, n))
        masses = np.tile(np.bincount(labels, weights, K), (n, 1))
        masses[own] -= weights
        roots = np.sqrt(np.maximum(masses * (members @ self._squares).T, 0))
        ratios = np.divide((members @ self._apart).T, roots, np.ones((n, K)), where=roots > 0)
        means = np.minimum(ratios, 1) * np.sqrt(mean_squares)
        a = means[own] / np.sqrt(np.where(alone, 1, 1 - shares))
        means[own] = np.inf
        b = means.min(axis=1)
        scored = ~alone & np.isfinite(b) & (np.maximum(a, b) > 0)
        scores = (b - a)[scored] / np.maximum(a, b)[scored]
        return float(weights[scored] @ scores / weights.sum())

    def without_clusters(self, K: int, rng: np.random.Generator) -> float:
        """What K-means scores on one Gaussian with the covariance of these points."""
        centred, _ = Points.centred(self._points.X, self._points.weights)
        rows = centred.X / centred.unit * np.sqrt(centred.weights / centred.weights.max())[:, None]
        deviations = np.sqrt(np.maximum(np.linalg.eigvalsh(rows.T @ rows), 0))
        blob = Points(rng.standard_normal(rows.shape) * deviations, np.ones(len(rows)))
        K = min(K, len(rows) - 1)
        found = descend(blob, blob.assign(seed_centroids(blob, K, rng)), K, 1e-4)
        labels, squares = found.labels, squared_distances(blob.X, found.centroids)
        squares += np.bincount(labels, squares[np.arange(len(labels)), labels]) / found.masses
        return Silhouettes(blob).of(labels, squares, 1 / found.masses[labels])
