"""How well clusters stand apart, by the mean silhouette of a sample (Rousseeuw, 1987)."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.descent import descend
from dslsdp.core.points import Points, squared_distances
from dslsdp.core.seeding import seed_centroids


class Silhouettes:
    def __init__(self, points: Points) -> None:
        self._points = points
        X = points.X.astype(np.float64) / points.unit
        self._apart = np.sqrt(squared_distances(X, X), dtype=np.float32)
        np.fill_diagonal(self._apart, 0)

    def of(self, labels: Array) -> float:
        """The mean of (b - a) / max(a, b): a is a row's mean distance to its own cluster, and b to
        the nearest other. A row that is alone in its cluster counts as 0."""
        labels = np.unique(labels, return_inverse=True)[1]
        weights, rows = self._points.weights / self._points.weights.max(), np.arange(len(labels))
        if not labels.any():
            return 0.0
        members = np.zeros((len(labels), labels.max() + 1), dtype=np.float32)
        members[rows, labels] = weights
        sums, masses = (members.T @ self._apart).T, np.bincount(labels, weights)
        others = masses[labels] - weights
        own = sums[rows, labels] / np.maximum(others, 1e-30)
        sums[rows, labels] = np.inf
        nearest = (sums / masses).min(axis=1)
        scores = (nearest - own) / np.maximum(np.maximum(own, nearest), 1e-30)
        return float(np.average(scores * (others > 1e-9 * weights), weights=weights))

    def without_clusters(self, K: int, rng: np.random.Generator) -> float:
        """What K-means scores on one Gaussian with the covariance of these points."""
        centred, _ = Points.centred(self._points.X, self._points.weights)
        rows = centred.X / centred.unit * np.sqrt(centred.weights / centred.weights.max())[:, None]
        deviations = np.sqrt(np.maximum(np.linalg.eigvalsh(rows.T @ rows), 0))
        blob = Points(rng.standard_normal(rows.shape) * deviations, np.ones(len(rows)))
        K = min(K, len(rows) - 1)
        return Silhouettes(blob).of(
            descend(blob, blob.assign(seed_centroids(blob, K, rng)), K, 1e-4).labels
        )
