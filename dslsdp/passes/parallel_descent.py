"""Descent on shards, and the costs of splitting and merging their clusters.

One part descends in one task. With several, each moves its own rows against a copy of the
centroids, the changes to the clusters' sums are added up in a tree, and the step is kept only if
the cost fell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.default.cells import halve
from dslsdp.core.default.deserted import leave_deserted
from dslsdp.core.default.split_merge import SplitMergeCosts, cheapest_merges
from dslsdp.core.descent import NEAR, NEAR_FROM, Descent, descend, has_other_rows, near_will_do
from dslsdp.core.limits.descent import alternate, descend_within
from dslsdp.core.limits.offsets import Shortlist
from dslsdp.core.nearest import Assigner
from dslsdp.core.points import Partition, fill_empty, group_sums, residual_squares, squared_norms
from dslsdp.engine.tasks import Pass
from dslsdp.passes.shards import Shards
from dslsdp.settings import Limits
from dslsdp.sources.graphs import Call

T = TypeVar("T")

# Products with a few centroids at a time count this many times, since they run slower.
_SMALL_PRODUCTS = 3
# Within size limits they count this many times, since they are in floating point.
_WITHIN_LIMITS = 2


@dataclass(frozen=True)
class Clusters:
    """The centroids and masses of clusters, and the labels of those of their rows that may move."""

    rows: Shards
    labels: Array
    centroids: Array
    masses: Array


def means(rows: Shards, labels: Array, K: int) -> Array:
    """The centroids of K clusters that all have rows, in the data's units."""
    if len(rows.parts) == 1:
        return rows.each("means", partial(Batch.means, K=K), labels)[0] + rows.origin
    return _partition(rows, labels, K).centroids + rows.origin


def localise(rows: Shards, labels: Array, K: int, centroids: Array | None = None) -> None:
    """Part the rows by region, ready for descent."""
    if (count := rows.region_count(K)) > 1:
        rows.regroup(labels, means(rows, labels, K) if centroids is None else centroids, count)
    elif len(rows.parts) > 1:
        rows.regroup(labels, None, 1)


def iteration_work(rows: Shards, labels: Array, K: int, centroids: Array | None = None) -> int:
    """How many products of a row's value with a centroid's one iteration of descent makes."""
    if rows.limits:
        return _WITHIN_LIMITS * rows.work
    if K <= NEAR_FROM:
        return rows.work
    centroids = (means(rows, labels, K) if centroids is None else centroids) - rows.origin
    call = _near_will_do, rows.parts[0], labels[rows.members[0]], centroids
    (near,) = rows.run(Pass.of("probe", [call]))
    among_near = rows.work * NEAR * _SMALL_PRODUCTS // K + K * K * rows.columns
    return min(rows.work, among_near) if near else rows.work


def _near_will_do(part: Batch, labels: Array, centroids: Array) -> bool:
    if part.sparse or part.values.shape[1] > len(part):  # they are searched on fewer columns
        return True
    return near_will_do(
        part.points.X, labels, (centroids - part.origin).astype(part.points.X.dtype)
    )


def descend_all(rows: Shards, labels: Array, K: int, tolerance: float, max_iter: int) -> Partition:
    """As `core.descent.descend`, or within the limits of the rows."""
    if rows.limits:
        return _descend_within(rows, rows.limits, labels, K, tolerance, max_iter)
    if len(rows.parts) == 1:
        return rows.each("descent", partial(_descend, K, tolerance, max_iter), labels)[0]
    start = _partition(rows, labels, K)
    return _in_steps(rows, start, tolerance * start.cost, max_iter)


def _descend_within(
    rows: Shards, limits: Limits, labels: Array, K: int, tolerance: float, max_iter: int
) -> Partition:
    if len(rows.parts) == 1:
        work = partial(_all_within, limits, K, tolerance, max_iter)
        return rows.each("descent", work, labels)[0]

    def rank(work: Callable[..., Shortlist], labels: Array) -> Shortlist:
        found = rows.each("shortlist", partial(_on_points, work), labels)
        return Shortlist(*map(rows.by_row, zip(*found, strict=True)))

    means = partial(_partition, rows, K=K)
    return alternate(rank, means, rows.weights, means(labels), limits, tolerance, max_iter)


def _all_within(
    limits: Limits, K: int, tolerance: float, max_iter: int, part: Batch, labels: Array
) -> Partition:
    start = part.points.partition(labels, K)
    return descend_within(part.points, start, limits, tolerance, max_iter)


def _on_points(work: Callable[..., T], part: Batch, labels: Array) -> T:
    return work(part.points, labels)


def refill_deserted(rows: Shards, partition: Partition) -> Array:
    """Labels in which a cluster that all its rows would leave has a costly row instead."""
    work = partial(_on_points, partial(leave_deserted, Assigner(partition.centroids)))
    labels, costs = map(rows.by_row, zip(*rows.each("assign", work, partition.labels), strict=True))
    return fill_empty(labels, costs, len(partition.masses))


def descend_some(each: list[Clusters], enough: float, max_iter: int) -> list[tuple[Array, float]]:
    """As `Batch.descend`, for several sets of clusters: the new centroids, and the gain."""
    if all(len(clusters.rows.parts) == 1 for clusters in each):
        calls = [_descend_call(clusters, enough, max_iter) for clusters in each]
        furthest = min((clusters.rows for clusters in each), key=lambda rows: rows.here)
        found = furthest.run(Pass.of("descent", calls))
    else:
        found = []
        for clusters in each:
            centroids = clusters.centroids - clusters.rows.origin
            start = Partition(clusters.labels, centroids, clusters.masses, 0.0)
            end = _in_steps(clusters.rows, start, enough, max_iter)
            found.append((end.centroids, -end.cost))
    return [(moved + c.rows.origin, gain) for c, (moved, gain) in zip(each, found, strict=True)]


def _descend_call(clusters: Clusters, enough: float, max_iter: int) -> Call:
    rows = clusters.rows
    state = clusters.labels[rows.members[0]], clusters.centroids - rows.origin, clusters.masses
    return Batch.descend, rows.parts[0], *state, enough, max_iter


def split_merge_costs(rows: Shards, partition: Partition, seed: int) -> SplitMergeCosts:
    if len(rows.parts) == 1:
        return rows.each("costs", partial(_costs, partition, seed))[0]
    K, work = len(partition.masses), partial(_part_of_costs, partition.centroids, partition.masses)
    shares = np.array_split(np.arange(K), len(rows.parts))
    calls = rows.calls(work, partition.labels)
    calls = [(*call, share, seed) for call, share in zip(calls, shares, strict=True)]
    gains, *merges = zip(*rows.run(Pass.of("costs", calls)), strict=True)
    return SplitMergeCosts(np.max(gains, axis=0), *map(np.concatenate, merges))


def _descend(K: int, tolerance: float, max_iter: int, part: Batch, labels: Array) -> Partition:
    return descend(part.points, labels, K, tolerance, max_iter)


def _costs(partition: Partition, seed: int, part: Batch) -> SplitMergeCosts:
    return SplitMergeCosts.of(part.points, partition, np.random.default_rng(seed))


def _part_of_costs(
    centroids: Array, masses: Array, part: Batch, labels: Array, share: Array, seed: int
) -> tuple[Array, ...]:
    """What splitting this part's rows of each cluster gains, and the merges of the `share`."""
    present, local = np.unique(labels, return_inverse=True)
    gains, own = np.zeros(len(masses)), Partition(local, *part.points.means(local, len(present)), 0)
    gains[present] = halve(part.points, own, np.random.default_rng(seed))[1]
    return gains, *cheapest_merges(centroids, masses, share)


@dataclass(frozen=True)
class _Change:
    """What some parts add to the clusters' sums of w (x - c), and to the cost about the c.

    Only the clusters in `touched` have a row of `sums`. `labels` has an array for each part.
    """

    touched: Array
    sums: Array
    cost: float
    labels: list[Array]

    def __sizeof__(self) -> int:
        return int(self.sums.nbytes)


def _added(*changes: _Change) -> _Change:
    touched = np.unique(np.concatenate([change.touched for change in changes]))
    sums = np.zeros((len(touched), changes[0].sums.shape[1]))
    for change in changes:
        sums[np.searchsorted(touched, change.touched)] += change.sums
    labels = [own for change in changes for own in change.labels]
    return _Change(touched, sums, sum(change.cost for change in changes), labels)


def _total(rows: Shards, title: str, calls: list[Call], K: int) -> _Change:
    return rows.engine.reduce(Pass.of(title, calls), _added, 8 * K * rows.columns // len(calls))


def _partition(rows: Shards, labels: Array, K: int) -> Partition:
    total = _total(rows, "means", rows.calls(_sums, labels), K)
    masses = np.bincount(labels, rows.weights, K)
    centroids = total.sums / masses[:, None]
    cost = total.cost - float(masses @ squared_norms(centroids))
    if cost < 1e-4 * total.cost:  # the subtraction has lost digits: sum the residuals
        cost = sum(rows.each("cost", partial(_cost, centroids), labels))
    return Partition(labels, centroids, masses, cost)


def _sums(part: Batch, labels: Array) -> _Change:
    present, local = np.unique(labels, return_inverse=True)
    sums = group_sums(part.points.X, part.weights, local, len(present))
    return _Change(present, sums, part.points.total, [])


def _cost(centroids: Array, part: Batch, labels: Array) -> float:
    return float(part.weights @ residual_squares(part.points.X, labels, centroids))


def _in_steps(rows: Shards, best: Partition, enough: float, max_iter: int) -> Partition:
    K = len(best.masses)
    others = has_other_rows(best.labels, rows.weights, best.masses)
    fixed_masses = others * (best.masses - np.bincount(best.labels, rows.weights, K))
    for _ in range(max_iter):
        # The part with the most rows of a cluster keeps one, so that no cluster can be emptied.
        keepers = np.argmax([np.bincount(best.labels[own], minlength=K) for own in rows.members], 0)
        work = partial(_step, best.centroids, best.masses, enough / len(rows.parts))
        calls = rows.calls(work, best.labels)
        calls = [(*call, others | (keepers != part)) for part, call in enumerate(calls)]
        change = _total(rows, "descent", calls, K)
        labels = rows.by_row(change.labels).astype(np.int64)
        masses = fixed_masses + np.bincount(labels, rows.weights, K)
        shift = change.sums / masses[change.touched, None]
        gain = float(masses[change.touched] @ squared_norms(shift)) - change.cost
        if gain > 0:
            centroids = best.centroids.copy()
            centroids[change.touched] += shift
            best = Partition(labels, centroids, masses, best.cost - gain)
        if gain <= enough:
            break
    return best


def _step(
    centroids: Array, masses: Array, enough: float, part: Batch, labels: Array, elsewhere: Array
) -> _Change:
    own = Partition(labels.copy(), centroids.copy(), masses.copy(), 0.0)
    gain = Descent(part.points, own, elsewhere).run(enough, 1)
    moved = own.labels != labels
    touched = np.union1d(labels[moved], own.labels[moved])
    shift, mass = own.centroids[touched] - centroids[touched], own.masses[touched]
    cost = float(mass @ squared_norms(shift)) - gain
    shift *= mass[:, None]
    return _Change(touched, shift, cost, [own.labels.astype(np.min_scalar_type(len(masses)))])
