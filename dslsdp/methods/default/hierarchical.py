"""First centroids for many clusters: SDPs divide the rows into groups, and those into groups."""

from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.points import members
from dslsdp.core.randomness import generator
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.parallel_descent import means

# The start looks at a quarter of the rows that the search will have, or at fewer if they are wide:
# this many numbers for each of those rows. It never has fewer rows, or fewer for each cluster.
_NUMBERS_PER_ROW, _LEAST_ROWS, _LEAST_ROWS_PER_CLUSTER = 32, 4096, 16
# The first division is one task, which every worker waits for, so it sees only this many numbers.
_FIRST_NUMBERS = 2**21
# The search starts from rough labels if exact ones would take more than this share of its work.
_ROUGH_FROM = 0.4


def hierarchical_start(setup: Setup) -> Estimate:
    rows, K, wanted = setup.rows, setup.K, setup.effort.rows_per_cluster
    per_cluster = min(wanted // 4, wanted * _NUMBERS_PER_ROW // rows.columns)
    count = max(_LEAST_ROWS, K * max(per_cluster, _LEAST_ROWS_PER_CLUSTER))
    used = generator(setup.settings.seed, "start").permutation(len(rows))[:count]
    first = groups = _first_division(setup, used)
    clusters = list[Array]()
    while groups:
        clusters += [own for own, share in groups if share == 1]
        groups = _divided(setup, [(own, share) for own, share in groups if share > 1])
    labeller = Labeller(_means_of(setup, clusters))
    if len(first) == 1 or rows.work < setup.effort.descent_work * _ROUGH_FROM:
        return Estimate(labeller)
    return Estimate(labeller, labels=_labels_by_group(setup, first, clusters, labeller.centroids))


def _labels_by_group(
    setup: Setup, groups: list[tuple[Array, int]], clusters: list[Array], centroids: Array
) -> Array:
    """Rough labels for all the rows, each of which looks only at its nearest group's centroids."""
    rows, group_of_row = setup.rows, np.empty(len(setup.rows), np.int64)
    for number, (own, _) in enumerate(groups):
        group_of_row[own] = number
    group_of_cluster = group_of_row[[own[0] for own in clusters]]
    nearest_group = rows.nearest(_means_of(setup, [own for own, _ in groups])).labels
    work = partial(_nearest_in_group, centroids - rows.origin, group_of_cluster)
    labels = rows.by_row(rows.each("assign", work, nearest_group))
    for k, own in enumerate(clusters):
        labels[own] = k
    return labels


def _nearest_in_group(centroids: Array, of_cluster: Array, part: Batch, of_row: Array) -> Array:
    labels = np.empty(len(part), np.int64)
    for group in np.unique(of_row):
        own, numbers = np.flatnonzero(of_row == group), np.flatnonzero(of_cluster == group)
        labels[own] = numbers[part[own].nearest(centroids[numbers]).labels]
    return labels


def _first_division(setup: Setup, used: Array) -> list[tuple[Array, int]]:
    rows, divide = setup.rows, setup.effort.local_solver.divide
    few = used[: max(_LEAST_ROWS, _FIRST_NUMBERS // rows.columns)]
    if len(few) == len(used):
        return [(used, setup.K)]
    ((labels, needs),) = setup.subproblems.each("divide", divide, rows, [(few, setup.K)])
    centroids = _means_of(setup, [few[own] for own in members(labels, len(needs))])
    labels = np.append(labels, rows.nearest(centroids).labels[used[len(few) :]])
    return _shared_out(setup, used, labels, needs, setup.K)


def _divided(setup: Setup, groups: list[tuple[Array, int]]) -> list[tuple[Array, int]]:
    if not groups:
        return []
    divide = setup.effort.local_solver.divide
    found = setup.subproblems.each("divide", divide, setup.rows, [*groups])
    return [
        part
        for (own, share), (labels, needs) in zip(groups, found, strict=True)
        for part in _shared_out(setup, own, labels, needs, share)
    ]


def _shared_out(
    setup: Setup, own: Array, labels: Array, needs: Array, K: int
) -> list[tuple[Array, int]]:
    """Each group's rows, and its share of K clusters: by its need, but never more than its rows."""
    sizes, shares = np.bincount(labels), np.ones(len(needs), dtype=np.int64)
    wanted = needs * (K / needs.sum())
    if limits := setup.rows.limits:
        at_mean_size, mean = sizes * (K / len(own)), len(setup.rows) / setup.K
        wanted = np.clip(
            wanted, *(at_mean_size * mean / size for size in (limits.most, limits.least))
        )
        wanted *= K / wanted.sum()
    for _ in range(K - len(needs)):
        shares[np.where(shares < sizes, wanted - shares, -np.inf).argmax()] += 1
    parts = members(labels, len(needs))
    return [(own[part], int(share)) for part, share in zip(parts, shares, strict=True)]


def _means_of(setup: Setup, clusters: list[Array]) -> Array:
    labels = np.full(len(setup.rows), len(clusters))  # the other rows make one more cluster
    for k, own in enumerate(clusters):
        labels[own] = k
    return means(setup.rows, labels, int(labels.max()) + 1)[: len(clusters)]
