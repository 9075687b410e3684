"""The nearest matrix of {Z psd, Z e = e, tr Z = K} to one that changes a little at each step.

Only the leading eigenvectors are needed, so they are tracked. A basis is orthonormal rows of
float32, the first of which is e.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.subspace import orthonormal

# Eigenvectors tracked beyond the rank of the iterate, which is also how fast the rank can grow.
SPARE = 4


def projected(W: Array, basis: Array, K: int) -> tuple[Array, Array]:
    """The new basis, and the rows F of Z = F^T F: e, and then the largest first.

    It takes one Rayleigh-Ritz step on the span of the basis and its image, without e.
    """
    image = basis @ W
    span = orthonormal(np.vstack([basis, image[1:]]).T).T[1:]
    old, new = span[: len(basis) - 1], span[len(basis) - 1 :]  # the first lie in the basis
    values, vectors = np.linalg.eigh(np.vstack([old @ basis.T @ image, new @ W]) @ span.T)
    shares = _capped_simplex(values[::-1].astype(float), K - 1)
    rank = np.count_nonzero(shares)
    basis = np.vstack([basis[:1], vectors.T[::-1][: rank + SPARE] @ span])
    factor = basis[: rank + 1].copy()
    factor[1:] *= np.sqrt(shares[:rank, None], dtype=np.float32)
    return basis, factor


def _capped_simplex(values: Array, total: int) -> Array:
    """The nearest shares in [0, 1] that sum to `total`: the values less one threshold, clipped."""
    corners = np.sort(np.append(values, values - 1))[::-1]
    sums = (values - corners[:, None]).clip(0, 1).sum(axis=1)
    return (values - np.interp(total, sums, corners)).clip(0, 1)
