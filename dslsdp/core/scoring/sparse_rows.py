"""Distances and sums for CSR rows, which keep their digits beside a very large column.

|x|^2 - 2 x.c + |c|^2 needs only the stored values, but a column of Unix times makes its terms
1e18 times the answer. Each function here either avoids that difference, or notices the loss.
"""

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values

# A difference below this share of its terms has lost four digits, and is computed again.
_CANCELLED = 1e-4
_DENSE_NUMBERS = 2**20


def centred(X: Values) -> tuple[Values, Array]:
    """X in float64 less an origin, and that origin. Only columns that every row stores move."""
    X, origin = X.astype(np.float64), np.zeros(X.shape[1])
    full = np.flatnonzero(np.bincount(X.indices, minlength=X.shape[1]) == X.shape[0])
    if len(full):
        origin[full] = np.median(X[:63][:, full].toarray(), axis=0)
        X = sparse.csr_array((X.data - origin[X.indices], X.indices, X.indptr), shape=X.shape)
    return X, origin


def own_distances(X: Values, labels: Array, centroids: Array, lengths: Array) -> Array:
    """Each row's squared distance to its centroid. `lengths` are the centroids' squared norms."""
    rows = np.repeat(np.arange(len(labels)), np.diff(X.indptr))
    own = centroids[labels[rows], X.indices]
    stored = np.bincount(rows, (X.data - own) ** 2, len(labels))
    absent = lengths[labels] - np.bincount(rows, own**2, len(labels))
    doubtful = np.flatnonzero(stored + absent < _CANCELLED * lengths[labels])
    for k in np.unique(labels[doubtful]):
        at = doubtful[labels[doubtful] == k]
        absent[at] = _absent_squares(X[at], centroids[k] ** 2)
    return stored + absent


def _absent_squares(X: Values, squares: Array) -> Array:
    """For each row, the sum of `squares` over the columns that it does not store.

    The largest are summed directly. There are more of those than a row stores, so the sum has a
    term as large as any of the rest, and the difference over the rest loses next to nothing.
    """
    count = min(int(np.diff(X.indptr).max()) + 1, len(squares))
    largest, rest = np.argpartition(-squares, count - 1)[:count], squares.copy()
    rest[largest] = 0
    pattern = sparse.csr_array((np.ones(len(X.data)), X.indices, X.indptr), shape=X.shape)
    among_largest, step = pattern[:, largest], max(1, _DENSE_NUMBERS // count)
    direct = [
        (1 - among_largest[at : at + step].toarray()) @ squares[largest]
        for at in range(0, X.shape[0], step)
    ]
    return np.concatenate(direct) + np.maximum(rest.sum() - pattern @ rest, 0)


def all_distances(X: Values, centroids: Array, table: Array, lengths: Array) -> Array:
    """The (rows, K) squared distances. `table` is -2 times the transpose of the centroids."""
    X = X.astype(np.float64, copy=False)
    terms = lengths + X.power(2).sum(axis=1)[:, None]
    distances = X @ table + terms
    doubtful = distances < _CANCELLED * terms
    for k in np.flatnonzero(doubtful.any(axis=0)):
        at = np.flatnonzero(doubtful[:, k])
        distances[at, k] = own_distances(X[at], np.full(len(at), k), centroids, lengths)
    return distances


def residual_sums(X: Values, weights: Array, labels: Array, centroids: Array) -> Array:
    """Each cluster's sum of w (x - c)."""
    counts = np.diff(X.indptr)
    places, each = np.repeat(labels * X.shape[1], counts) + X.indices, np.repeat(weights, counts)
    stored = np.bincount(places, each * (X.data - centroids.ravel()[places]), centroids.size)
    # Both sums of weights run in the rows' order, so a column that all store leaves exactly 0.
    present = np.bincount(places, each, centroids.size).reshape(centroids.shape)
    absent = np.bincount(labels, weights, len(centroids))[:, None] - present
    return stored.reshape(centroids.shape) - absent * centroids
