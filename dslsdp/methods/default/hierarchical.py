"""First centroids for many clusters: SDPs divide the rows into groups, and those into groups."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import members
from dslsdp.core.randomness import generator
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.parallel_descent import means

# The start looks at a quarter of the rows that the search will have, or at fewer if they are wide:
# this many numbers for each of those rows. It never has fewer rows, or fewer for each cluster.
_NUMBERS_PER_ROW, _LEAST_ROWS, _LEAST_ROWS_PER_CLUSTER = 32, 4096, 16
# The first division is one task, which every worker waits for, so it sees only this many numbers.
_FIRST_NUMBERS = 2**22


def hierarchical_start(setup: Setup) -> Estimate:
    rows, K, wanted = setup.rows, setup.K, setup.effort.rows_per_cluster
    per_cluster = min(wanted // 4, wanted * _NUMBERS_PER_ROW // rows.columns)
    count = max(_LEAST_ROWS, K * max(per_cluster, _LEAST_ROWS_PER_CLUSTER))
    used = generator(setup.settings.seed, "start").permutation(len(rows))[:count]
    groups, clusters = _first_division(setup, used), list[Array]()
    while groups:
        clusters += [own for own, share in groups if share == 1]
        groups = _divided(setup, [(own, share) for own, share in groups if share > 1])
    return Estimate(Labeller(_means_of(setup, clusters)))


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
