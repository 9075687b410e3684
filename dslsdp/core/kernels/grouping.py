"""Make groups of rows: by seeding, by splitting, and by merging."""

import numpy as np

from dslsdp.core.kernels.compiling import (
    Indices,
    IndicesOut,
    Matrix,
    MatrixOut,
    Rows,
    Vector,
    VectorOut,
    kernel,
)

_CUTTING_STEPS = 4
# The first cut is this far along its line. A very heavy row is at its centroid, and must fall
# behind the cut, or it would hide the rest.
_FIRST_CUT = 2**-10


@kernel
def seed(X: Matrix, weights: Vector, uniforms: Matrix, chosen: IndicesOut) -> None:
    """Greedy K-means++: centre k is the best of the rows that the uniform `uniforms[k]` draw."""
    n, p = X.shape
    closest, options = np.ones(n), np.empty((uniforms.shape[1], n))
    for k in range(len(chosen)):
        total, lowest, winner = 0.0, np.inf, 0
        for i in range(n):
            total += weights[i] * closest[i]
        for attempt in range(uniforms.shape[1] if k else 1):
            pick, left = 0, uniforms[k, attempt] * total - weights[0] * closest[0]
            while left >= 0 and pick < n - 1:
                pick += 1
                left -= weights[pick] * closest[pick]
            cost = 0.0
            for i in range(n):
                apart = 0.0
                for j in range(p):
                    apart += (X[i, j] - X[pick, j]) ** 2
                options[attempt, i] = min(apart, closest[i]) if k else apart
                cost += weights[i] * options[attempt, i]
            if cost < lowest:
                lowest, winner, chosen[k] = cost, attempt, pick
        for i in range(n):
            closest[i] = options[winner, i]


@kernel
def cut(
    X: Rows,
    weights: Vector,
    members: Indices,
    ends: Indices,
    centroids: Matrix,
    totals: Vector,
    towards: Indices,
    sides: IndicesOut,
    sums: MatrixOut,
    masses: VectorOut,
) -> None:
    """Halve each cluster by Lloyd's steps, which come one after another while its rows are cached.

    Cluster k has the `members` up to `ends[k]`, and weighs `totals[k]` with any further rows. Its
    first cut is across the line `towards` a row. The rows ahead of its last get `sides` of 1, and
    add up their weights and their w (x - c).
    """
    p = X.shape[1]
    axis = np.empty(p)
    for k in range(len(ends)):
        centroid, total, middle = centroids[k], sums[k], _FIRST_CUT
        for j in range(p):
            total[j] = X[towards[k], j] - centroid[j]
        for _ in range(_CUTTING_STEPS):
            square, mass, changes = 0.0, 0.0, 0
            for j in range(p):
                square += total[j] ** 2
            length = np.sqrt(square)
            for j in range(p):
                axis[j], total[j] = total[j] * (1 / max(length, 1e-300)), 0.0
            for i in members[ends[k - 1] if k else 0 : ends[k]]:
                row, weight, along = X[i], weights[i], 0.0
                for j in range(p):
                    along += (row[j] - centroid[j]) * axis[j]
                ahead = along > middle * length
                changes, sides[i] = changes + (ahead != sides[i]), ahead
                if ahead:
                    mass += weight
                    for j in range(p):
                        total[j] += weight * (row[j] - centroid[j])
            masses[k] = mass
            if not (changes and totals[k] > mass > 0):
                break
            middle = (1 / mass - 1 / (totals[k] - mass)) / 2


@kernel
def ward(costs: MatrixOut, masses: VectorOut, K: int, groups: IndicesOut) -> None:
    """Make the cheapest merge until K groups are left. `costs[i, j]` is that of merging i and j.

    Each group is named after one of its rows. The update is Lance and Williams'.
    """
    m = len(masses)
    partner, cheapest = np.empty(m, np.int64), np.empty(m)
    for i in range(m):
        groups[i], costs[i, i], partner[i] = i, np.inf, -1
    a = b = -1
    for _ in range(m - K):
        lowest, next_a = np.inf, 0
        for i in range(m):
            if groups[i] != i:
                continue
            if partner[i] == a or partner[i] == b:
                cheapest[i] = np.inf
                for j in range(m):
                    if costs[i, j] < cheapest[i]:
                        cheapest[i], partner[i] = costs[i, j], j
            if cheapest[i] < lowest:
                lowest, next_a = cheapest[i], i
        a, b = next_a, partner[next_a]
        for i in range(m):
            joint = (masses[a] + masses[i]) * costs[a, i] + (masses[b] + masses[i]) * costs[b, i]
            costs[a, i] = (joint - masses[i] * lowest) / (masses[a] + masses[b] + masses[i])
            costs[i, a], costs[i, b] = costs[a, i], np.inf
            if groups[i] == b:
                groups[i] = a
        masses[a] += masses[b]
