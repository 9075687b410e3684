"""Cheap low-dimensional views of a matrix of rows."""

import numpy as np
from scipy.linalg import lapack

from dslsdp.core.arrays import Array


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


def compact(X: Array) -> Array:
    """Rows with the same inner products as those of X, and no more columns than rows."""
    m, p = X.shape
    if p <= m:
        return X
    factor, pivots, rank, _ = lapack.dpstrf(X @ X.T, lower=True)
    rows = np.zeros((m, max(rank, 1)))
    rows[pivots - 1, :rank] = np.tril(factor)[:, :rank]
    return rows
