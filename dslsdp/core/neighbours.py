"""Which clusters are near each other."""

import numpy as np

from dslsdp.core.arrays import Array, rough_median
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.subspace import principal_axes

# Regions are cut on so many principal axes of the centroids.
_REGION_AXES = 64


def nearest_others(scorer: Scorer, count: int, of: Array) -> Array:
    """For each centroid that `of` numbers, up to `count` others, nearest first.

    If its routes lead to fewer, the nearest is repeated.
    """
    K = len(scorer.centroids)
    near = scorer.top(scorer.centroids[of], min(count, K - 1), False, labels=of).which
    first = np.where(near[:, 0] < 0, (of + 1) % K, near[:, 0])
    return np.where(near < 0, first[:, None], near).astype(np.int32)


def regions(centroids: Array, sizes: Array, count: int) -> Array:
    """For each cluster, one of `count` compact regions that have about equally many rows."""
    return _halved(centroids @ _leading_axes(centroids, _REGION_AXES), sizes, count)


def _halved(centroids: Array, sizes: Array, count: int) -> Array:
    if count == 1 or len(centroids) < 2:
        return np.zeros(len(centroids), dtype=np.int64)
    along = centroids @ _leading_axes(centroids, 1)[:, 0]
    order, first = np.argsort(along, kind="stable"), count // 2
    cut = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() * first / count)
    low, high = np.split(order, [np.clip(cut, 1, len(order) - 1)])
    found = np.empty(len(centroids), dtype=np.int64)
    found[low] = _halved(centroids[low], sizes[low], first)
    found[high] = first + _halved(centroids[high], sizes[high], count - first)
    return found


def _leading_axes(centroids: Array, count: int) -> Array:
    """Of their directions alone, so that one far cluster does not decide them."""
    probe = centroids[:: -(-len(centroids) // 512)] - rough_median(centroids)
    probe = probe / np.maximum(np.abs(probe).max(axis=1, keepdims=True), 1e-300)
    return principal_axes(probe, count, np.random.default_rng(0))
