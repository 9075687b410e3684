"""Distances and sums of dense rows."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels import scoring

# A squared distance below this share of a squared length has few digits left in float64.
_CANCELLED = 1e-11


def squared_norms(X: Array) -> Array:
    return np.einsum("ij,ij->i", X, X)


def squared_distances(A: Array, B: Array) -> Array:
    """All squared distances by the expanded formula. Centre A and B first."""
    D = A @ (-2 * B.T)
    D += squared_norms(A)[:, None]
    D += squared_norms(B)
    return np.maximum(D, 0, out=D)


def pairwise_squares(X: Array) -> Array:
    """All squared distances among centred rows, by differences where products would cancel."""
    X = np.ascontiguousarray(X, np.float64)
    D, norms = squared_distances(X, X), squared_norms(X)
    np.fill_diagonal(D, np.inf)
    for i in np.flatnonzero(D.min(axis=1) < _CANCELLED * norms):
        D[i] = D[:, i] = residual_squares(X, np.zeros(len(X), np.int64), X[i : i + 1])
    np.fill_diagonal(D, 0)
    return D


def residual_squares(X: Array, labels: Array, centroids: Array) -> Array:
    """Each row's squared distance to its own centroid, in float64."""
    distances = np.empty(len(X))
    scoring.measure(X, labels, np.ascontiguousarray(centroids), distances)
    return distances


def group_means(X: Array, weights: Array, labels: Array, K: int) -> tuple[Array, Array]:
    """The mean and the weight of each of K groups, in float64. An empty one is at the origin.

    Rows are measured from a member of their group, so that a far group costs no digits.
    """
    masses, members = np.bincount(labels, weights, K), np.zeros(K, np.intp)
    members[labels] = np.arange(len(labels))
    anchors, sums = X[members] * (masses > 0)[:, None].astype(float), np.zeros((K, X.shape[1]))
    scoring.add_residuals(np.ascontiguousarray(X), weights, labels, anchors, sums)
    return anchors + sums / np.where(masses > 0, masses, 1)[:, None], masses
