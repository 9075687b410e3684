"""Which clusters are near each other."""

import numpy as np

from dslsdp.core.arrays import Array, rough_median
from dslsdp.core.points import squared_norms
from dslsdp.core.quantised import BLURRED, quantised
from dslsdp.core.subspace import principal_axes
from dslsdp.core.threads import parallel_map

# One product has about this many scores, but enough rows to run at the speed of BLAS.
_TABLE_NUMBERS, _LEAST_ROWS = 2**20, 256
# A distance below this many units in the last place of a squared length is mostly rounding.
_CANCELLED = 32
# Among many centroids, the nearest are first narrowed down to runs of this many.
_RUN = 16
# The axis across which a region is halved comes from this many of its centroids.
_AXIS_CENTROIDS = 512


def nearest_others(centroids: Array, count: int, of: Array | None = None) -> Array:
    """For each centroid, or each that `of` numbers, up to `count` others, nearest first."""
    K, lengths = len(centroids), squared_norms(centroids)
    of = np.arange(K) if of is None else of
    count, step = min(count, K - 1), max(_LEAST_ROWS, _TABLE_NUMBERS // K)
    cancelled = _CANCELLED * np.finfo(centroids.dtype).eps
    integers = quantised(centroids) if centroids.dtype == np.float32 and 8 * count < K else None

    def part(start: int) -> Array:
        own = of[start : start + step]
        if not integers:
            return by_floats(own)
        least, near = np.empty((len(own), count), np.float32), np.empty((len(own), count), np.int32)
        noise = integers.rank(centroids[own], own, least, near, np.empty(len(own)))
        if (blurred := ~(noise <= BLURRED * least[:, -1])).any():
            near[blurred] = by_floats(own[blurred])
        return near.astype(np.int64)

    def by_floats(own: Array) -> Array:
        scores = (-2 * centroids[own]) @ centroids.T
        scores += lengths
        scores[np.arange(len(own)), own] = np.inf
        for i in np.flatnonzero(scores.min(axis=1) < (cancelled - 1) * lengths[own]):
            scores[i] = squared_norms(centroids - centroids[own[i]])
            scores[i, own[i]] = np.inf
        return _least(scores, count)

    return np.concatenate(parallel_map(part, range(0, len(of), step)))


def _least(scores: Array, count: int) -> Array:
    """The columns of each row's `count` least scores, least first."""
    n, K = scores.shape
    columns, runs = np.broadcast_to(np.arange(K), (n, K)), K // _RUN
    if runs > 4 * count:  # they all lie in the runs whose own least scores are least
        lowest = scores[:, : runs * _RUN].reshape(n, _RUN, runs).min(axis=1)
        chosen = np.argpartition(lowest, count - 1, axis=1)[:, :count]
        in_runs = (chosen[:, :, None] + runs * np.arange(_RUN)).reshape(n, -1)
        columns = np.hstack([in_runs, columns[:, runs * _RUN :]])
        scores = np.take_along_axis(scores, columns, axis=1)
    least = np.argpartition(scores, count - 1, axis=1)[:, :count]
    order = np.argsort(np.take_along_axis(scores, least, axis=1), axis=1, kind="stable")
    return np.take_along_axis(columns, np.take_along_axis(least, order, axis=1), axis=1)


def regions(centroids: Array, sizes: Array, count: int) -> Array:
    """For each cluster, one of `count` compact regions that have about equally many rows."""
    if count == 1 or len(centroids) < 2:
        return np.zeros(len(centroids), dtype=np.int64)
    centred = centroids - rough_median(centroids)
    # Directions alone, so that one far cluster does not decide the axis.
    probe = centred[:: -(-len(centred) // _AXIS_CENTROIDS)]
    probe = probe / np.maximum(np.abs(probe).max(axis=1, keepdims=True), 1e-300)
    along = centred @ principal_axes(probe, 1, np.random.default_rng(0))[:, 0]
    order, first = np.argsort(along, kind="stable"), count // 2
    cut = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() * first / count)
    low, high = np.split(order, [np.clip(cut, 1, len(order) - 1)])
    found = np.empty(len(centroids), dtype=np.int64)
    found[low] = regions(centroids[low], sizes[low], first)
    found[high] = first + regions(centroids[high], sizes[high], count - first)
    return found
