"""A quick partition for the certificate to prove, or for ADMM to start from."""

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from dslsdp.core.arrays import Array
from dslsdp.core.descent import descend
from dslsdp.core.points import Partition
from dslsdp.core.subspace import principal_axes
from dslsdp.sdp.problem import Problem


def guess(problem: Problem, rng: np.random.Generator) -> Partition:
    """Ward's clustering of the top principal components, then descent in the full space."""
    points, K = problem.points, problem.K
    if K == 1:
        return points.partition(np.zeros(len(points), dtype=np.intp), 1)
    view = points.X
    if view.shape[1] > K:
        view = view @ principal_axes(view * problem.roots[:, None], K - 1, rng)
    return descend(points, _ward(view, K), K)


def _ward(X: Array, K: int) -> Array:
    """Exactly K groups, even where merges tie."""
    m = len(X)
    merges = hierarchy.ward(pdist(X))[: m - K, :2].astype(np.intp)
    parent = np.arange(2 * m - K)
    parent[merges] = np.arange(m, 2 * m - K)[:, None]
    for _ in range(m.bit_length()):
        parent = parent[parent]
    return np.unique(parent[:m], return_inverse=True)[1]
