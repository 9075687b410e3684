"""A quick partition for the certificate to prove, or for ADMM to start from."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.descent import descend
from dslsdp.core.distances import pairwise_squares
from dslsdp.core.kernels import grouping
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
    return descend(points, ward(view, points.weights, K), K)


def ward(X: Array, weights: Array, K: int) -> Array:
    """Labels of exactly K groups, even where merges tie."""
    costs = pairwise_squares(X)
    costs /= 1 / weights[:, None] + 1 / weights
    groups = np.empty(len(X), dtype=np.int64)
    grouping.ward(np.minimum(costs, costs.T), weights.copy(), K, groups)
    return np.unique(groups, return_inverse=True)[1]
