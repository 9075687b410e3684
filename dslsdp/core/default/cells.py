"""Stand-ins for many points: a few weighted cells, or a weighted sample."""

from typing import NamedTuple

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import residual_squares, squared_norms
from dslsdp.core.kernels import grouping
from dslsdp.core.points import Partition, Points, by_cluster, fill_empty
from dslsdp.core.sampling import coreset_rows
from dslsdp.core.seeding import draw
from dslsdp.core.threads import check_cancelled

# The batches in which cells' centres are drawn.
_STEPS = 4
# A smaller share of a cluster's weight is lost in the rounding of the whole.
_LEAST_SHARE = 1e-9


def micro_clusters(points: Points, centres: Array, count: int, rng: np.random.Generator) -> Array:
    """Labels of about `count` cells, grown from `centres` by draws in proportion to cost."""
    if len(points) <= count:
        return np.arange(len(points))
    labels, distances = points.nearest(centres)
    for batch in range(_STEPS):
        wanted = (count - len(centres)) // (_STEPS - batch)
        if wanted < 1:
            continue
        added = points.X[np.unique(draw(points.weights * distances, wanted, rng))]
        new_labels, new_distances = points.nearest(added)
        closer = new_distances < distances
        labels[closer], distances[closer] = new_labels[closer] + len(centres), new_distances[closer]
        centres = np.vstack([centres, added])
    means, masses = points.means(labels, len(centres))
    return points.nearest(means[masses > 0])[0]


def merge(points: Points, cells: Array) -> Points:
    """One point for each non-empty cell, at its mean and with its weight."""
    means, masses = points.means(cells, int(cells.max()) + 1)
    return Points(means[masses > 0], masses[masses > 0])


def coreset(points: Points, centroids: Array, size: int, rng: np.random.Generator) -> Points:
    """About `size` rows, reweighted so that costs stay unbiased."""
    if len(points) <= size:
        return points
    kept, weights = coreset_rows(points.weights, *points.nearest(centroids), size, rng)
    return Points(points.X[kept], weights)


class Splits(NamedTuple):
    """A cut of cluster k takes rows that weigh `masses[k]`, and gains `gains[k]`.

    Their w (x - c) add up to `sums[k]`, and their `sides` are 1.
    """

    sides: Array
    gains: Array
    sums: Array
    masses: Array


def halve(points: Points, partition: Partition, rng: np.random.Generator) -> Splits:
    """Cut every cluster in two by a few Lloyd steps. Any further rows that it has stay behind.

    The first cut is across the line from the centroid to a row drawn in proportion to what
    it would gain as a cluster of its own. A row that gains more than the cut is cut off alone.
    """
    X, weights, labels, centroids = points.X, points.weights, partition.labels, partition.centroids
    K, sides = len(centroids), np.zeros(len(X), dtype=np.int64)
    share_of_rest = 1 - weights / partition.masses[labels]
    alone = (
        weights * residual_squares(X, labels, centroids) / np.maximum(share_of_rest, _LEAST_SHARE)
    )
    alone *= share_of_rest > _LEAST_SHARE
    keys = alone / rng.exponential(size=len(X))
    drawn, costliest = _highest(keys, labels, K), _highest(alone, labels, K)
    sums, masses, clusters = np.empty_like(centroids), np.empty(K), by_cluster(labels, K)
    check_cancelled()
    grouping.cut(X, weights, *clusters, centroids, partition.masses, drawn, sides, sums, masses)
    rest = partition.masses - masses
    both = (masses > 0) & (rest > _LEAST_SHARE * masses)
    gains = squared_norms(sums) * (1 / np.where(both, [masses, rest], np.inf)).sum(axis=0)
    # A cluster of equal rows has only rounding for its cost, and is never cut.
    cut_off = both & (alone[costliest] > gains)
    sides *= (both & ~cut_off)[labels]
    sides[lone := costliest[cut_off]] = 1
    masses[cut_off], gains[cut_off] = weights[lone], alone[lone]
    sums[cut_off] = weights[lone, None] * (X[lone] - centroids[cut_off])
    return Splits(sides, gains, sums, masses)


def _highest(keys: Array, labels: Array, K: int) -> Array:
    """The row with the highest key in each cluster."""
    highest, rows = np.zeros(K), np.zeros(K, dtype=np.int64)
    np.maximum.at(highest, labels, keys)
    winners = np.flatnonzero(keys == highest[labels])
    rows[labels[winners]] = winners
    return rows


def best_cuts(gains: Array, most: int) -> Array:
    """A cut that gains far less than the usual one can wait for the halves of the best."""
    ranked = np.argsort(-gains, kind="stable")[: min(most, np.count_nonzero(gains))]
    return ranked[gains[ranked] >= gains[ranked].mean() / 4] if len(ranked) else ranked


def subdivide(
    points: Points, labels: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Halve the clusters that gain most by it, again and again, until there are `count` cells.

    Returns each row's cell, and each cell's cluster. Equal rows are never parted, so there may be
    fewer cells.
    """
    labels, parents = labels.copy(), np.arange(labels.max() + 1)
    while (K := len(parents)) < count:
        sides, gains, *_ = halve(points, points.partition(labels, K), rng)
        if not len(chosen := best_cuts(gains, count - K)):
            break
        numbers = np.arange(K)
        numbers[chosen] = K + np.arange(len(chosen))
        labels, parents = (
            np.where(sides, numbers[labels], labels),
            np.append(parents, parents[chosen]),
        )
    return labels, parents


def bisect(points: Points, K: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """As `LocalSolver.divide`, but by halving alone, all the way to K clusters."""
    labels = subdivide(points, np.zeros(len(points), np.int64), K, rng)[0]
    return fill_empty(labels, points.norms, K), np.ones(K)


def shared_out(needs: Array, sizes: Array, K: int) -> Array:
    """Each group's share of K clusters: by its need, at least one, and never more than its rows."""
    wanted, least = needs * (K / needs.sum()), np.minimum(sizes, 1)
    shares = np.clip(wanted.astype(int), least, sizes)
    while left := min(K, int(sizes.sum())) - int(shares.sum()):
        able = np.flatnonzero(shares < sizes if left > 0 else shares > least)
        order = np.argsort(np.sign(left) * (shares - wanted)[able], kind="stable")
        shares[able[order[: abs(left)]]] += np.sign(left)
    return shares
