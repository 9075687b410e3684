"""Cheap low-dimensional views of a matrix of rows."""

import numpy as np
from scipy.linalg import lapack

from dslsdp.core.arrays import Array, Values, dense
from dslsdp.core.threads import check_cancelled


def orthonormal(B: Array) -> Array:
    """An orthonormal basis whose first j columns span those of B, for every j."""
    # LAPACK directly: at these sizes the wrappers of NumPy and SciPy cost as much as the work.
    factor, expand = lapack.get_lapack_funcs(("geqrf", "orgqr"), (B,))
    work = 64 * B.shape[1]
    packed, reflectors, _, _ = factor(B, lwork=work)
    return expand(packed[:, : min(B.shape)], reflectors, lwork=work, overwrite_a=True)[0]


def principal_axes(X: Array, count: int, rng: np.random.Generator, steps: int = 3) -> Array:
    """Approximate top right singular vectors of X, largest first, as (p, at most count)."""
    width = min(count + 3, *X.shape)
    axes = rng.standard_normal((X.shape[1], width))
    for _ in range(steps):
        axes = orthonormal(X.T @ (X @ axes))
    scores = X @ axes
    return axes @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1][:, :count]


def compact(X: Values) -> Array:
    """Dense rows with the same inner products as those of X, and no more columns than rows."""
    m, p = X.shape
    if p <= m:
        return dense(X)
    factor, pivots, rank, _ = lapack.dpstrf(dense(X @ X.T), lower=True)
    rows = np.zeros((m, max(rank, 1)))
    rows[pivots - 1, :rank] = np.tril(factor)[:, :rank]
    return rows


def leading_scores(X: Values, count: int, rng: np.random.Generator, steps: int = 3) -> Array:
    """The rows of a sparse X on about its top `count` principal axes. X is never centred."""
    shared = np.flatnonzero(np.bincount(X.indices, minlength=X.shape[1]) > 1)
    X = X[:, shared] if len(shared) > count else X  # a column with one value groups no rows
    across = X.T.tocsr()
    scores = rng.standard_normal((X.shape[0], min(count, X.shape[0]))).astype(X.dtype)
    for _ in range(steps + 1):
        check_cancelled()
        basis = orthonormal(scores - scores.mean(axis=0))
        scores = X @ (across @ (basis - basis.mean(axis=0)))
    values, vectors = np.linalg.eigh(basis.T @ (scores - scores.mean(axis=0)))
    return basis @ (vectors * np.sqrt(np.maximum(values, 0)))
