"""Stand-ins for many points: a few weighted cells, or a weighted sample."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import Points
from dslsdp.core.seeding import draw

# Cell centres are drawn in this many batches; each batch sees the ground the last one covered.
_BATCHES = 4


def micro_clusters(points: Points, centres: Array, count: int, rng: np.random.Generator) -> Array:
    """Labels of about `count` cells, grown from `centres` by draws in proportion to cost."""
    if len(points) <= count:
        return np.arange(len(points))
    labels, distances = points.nearest(centres)
    for batch in range(_BATCHES):
        wanted = (count - len(centres)) // (_BATCHES - batch)
        if wanted < 1:
            continue
        added = points.X[np.unique(draw(points.weights * distances, wanted, rng))]
        new_labels, new_distances = points.nearest(added)
        closer = new_distances < distances
        labels[closer], distances[closer] = new_labels[closer] + len(centres), new_distances[closer]
        centres = np.vstack([centres, added])
    means, masses = points.means(labels, len(centres))
    return points.nearest(means[masses > 0])[0]


def overlay(partitions: list[Array], most: int) -> Array:
    """Cells whose rows are together in all of the first few `partitions`: as many as fit."""
    cells = partitions[0]
    for labels in partitions[1:]:
        codes, finer = np.unique(cells * (labels.max() + 1) + labels, return_inverse=True)
        if len(codes) <= most:
            cells = finer
    return cells


def merge(points: Points, cells: Array) -> Points:
    """One point for each non-empty cell, at its mean and with its weight."""
    means, masses = points.means(cells, int(cells.max()) + 1)
    return Points(means[masses > 0], masses[masses > 0])


def coreset(points: Points, centroids: Array, size: int, rng: np.random.Generator) -> Points:
    """About `size` rows, reweighted so that costs stay unbiased.

    A row's chance rises with its share of the cost and of its cluster, so far rows and small
    clusters are kept.
    """
    if len(points) <= size:
        return points
    labels, distances = points.nearest(centroids)
    costs = points.weights * distances
    shares = points.weights / np.bincount(labels, points.weights)[labels]
    sensitivity = sum(x / (x.sum() or 1.0) for x in (costs, shares, points.weights))
    chances = np.minimum(size * sensitivity / 3, 1.0)
    kept = rng.random(len(points)) < chances
    return Points(points.X[kept], points.weights[kept] / chances[kept])
