"""Hierarchical K-means with resampling, after Vo and others (2024, arXiv 2405.15613).

K-means spends its centroids on dense regions, though less than in proportion. Clustering them
again, without their weights, flattens that further, and so does each round of resampling.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms

# Clusters the points at some rows into so many groups. Gives the centroids and every point's label.
Cluster = Callable[[Array, Array | slice, int], tuple[Array, Array]]


def grow(
    points: Array,
    levels: Sequence[int],
    resamples: int,
    on_sphere: bool,
    cluster: Cluster,
    rng: np.random.Generator,
) -> Iterator[tuple[Array, Array]]:
    """For each level, its centroids, and the parent of each point of the level below."""
    for count in levels:
        points = _unit(points) if on_sphere else points
        centroids, parents = cluster(points, slice(None), count)
        most = max(2, round(len(points) / count / 2))
        for _ in range(resamples):
            centroids, parents = cluster(points, _resample(parents, most, rng), count)
        yield centroids, parents
        points = centroids


def _resample(labels: Array, most: int, rng: np.random.Generator) -> Array:
    """Up to `most` points of each cluster, at random.

    Vo and others take those nearest to its centroid. But these lie so close together that the next
    clustering tends to find them again, which left their simulation a third further from uniform.
    """
    order = np.lexsort((rng.random(len(labels)), labels))
    ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return np.sort(order[ranks < most])


def _unit(points: Array) -> Array:
    """The mean of unit rows is shorter the more they differ.

    So all the varied clusters lie together near the origin. Left there they would share one node,
    and each tight cluster of repeated rows would get a node, and a full quota, of its own.
    """
    lengths = np.sqrt(squared_norms(points))
    return points / np.where(lengths > 0, lengths, 1)[:, None]
