"""Which clusters are near each other."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import squared_norms
from dslsdp.core.threads import parallel_map

_TABLE_NUMBERS = 2**20


def nearest_others(centroids: Array, count: int) -> Array:
    """For each centroid, up to `count` others, nearest first."""
    K, lengths = len(centroids), squared_norms(centroids)
    count, step = min(count, K - 1), max(16, _TABLE_NUMBERS // K)

    def part(start: int) -> Array:
        scores = (-2 * centroids[start : start + step]) @ centroids.T
        scores += lengths
        np.fill_diagonal(scores[:, start:], np.inf)
        near = np.argpartition(scores, count - 1, axis=1)[:, :count]
        order = np.argsort(np.take_along_axis(scores, near, axis=1), axis=1, kind="stable")
        return np.take_along_axis(near, order, axis=1)

    return np.concatenate(parallel_map(part, range(0, K, step)))
