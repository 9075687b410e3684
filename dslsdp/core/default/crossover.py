"""The best of two partitions of the same rows, region by region.

A region is a set of rows that is made of whole clusters in both partitions, so its cost in either
does not depend on the rest. A new arrangement that loses overall may still win in a region.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import residual_squares
from dslsdp.core.points import Partition, Points


def crossed(points: Points, old: Partition, new: Partition) -> Partition:
    """The new clusters in some regions and the old in the others; or `new`, if none gains."""
    of_old, of_new = _regions(old.labels, new.labels, K := len(old.masses))
    if not of_old.any():
        return new
    before, after = (residual_squares(points.X, own.labels, own.centroids) for own in (old, new))
    gains = np.bincount(of_old[old.labels], points.weights * (before - after), K)
    surpluses = np.bincount(of_new, minlength=K) - np.bincount(of_old, minlength=K)
    # Where the two agree, the gain is only rounding.
    differ = np.bincount(of_old, minlength=K) * np.bincount(of_new, minlength=K) > 1
    if not (chosen := _best_balanced(np.flatnonzero(differ), gains, surpluses)):
        return new
    freed, numbers = np.isin(of_old, chosen), np.zeros(K, np.int64)
    numbers[np.isin(of_new, chosen)] = np.flatnonzero(freed)
    return points.partition(np.where(freed[old.labels], numbers[new.labels], old.labels), K)


def _regions(old: Array, new: Array, K: int) -> tuple[Array, Array]:
    """That of each old cluster and of each new one, named by its first old cluster."""
    overlap = np.zeros((K, K))
    overlap[old, new] = 1
    linked = overlap @ overlap.T > 0
    for _ in range(K.bit_length()):
        linked = linked @ linked
    regions = linked.argmax(axis=0)
    return regions, regions[overlap.argmax(axis=0)]


def _best_balanced(regions: Array, gains: Array, surpluses: Array) -> list[int]:
    """Those that gain most together while they keep their number of clusters: a knapsack."""
    best = {0: (0.0, list[int]())}
    for region in regions.tolist():
        for surplus, (gain, chosen) in list(best.items()):
            total, option = surplus + surpluses[region], (gain + gains[region], [*chosen, region])
            best[total] = max(best.get(total, option), option)
    return best[0][1]
