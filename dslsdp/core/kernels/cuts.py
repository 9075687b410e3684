"""The loops over cutting planes, which `sdp/cuts.py` describes."""

import numpy as np

from dslsdp.core.kernels.compiling import (
    Singles,
    SinglesOut,
    Table,
    TableOut,
    Vector,
    VectorOut,
    index,
    inner,
    kernel,
)


@inner
def _push(M: SinglesOut, i: int, j: int, h: int, scales: Vector, amount: float) -> None:
    """Add `amount` times the symmetric matrix of the cut (i, j, h)."""
    half = amount * scales[j] / 2
    M[i, i] += amount * scales[i] ** 2
    M[i, j] -= half * scales[i]
    M[j, i] = M[i, j]
    if h >= 0:
        M[i, h] -= amount * scales[h] * scales[i] / 2
        M[j, h] += half * scales[h]
        M[h, i], M[h, j] = M[i, h], M[j, h]


@kernel
def add_cuts(M: SinglesOut, cuts: Table, scales: Vector, multipliers: Vector) -> None:
    """Add the matrix of each cut, times its multiplier."""
    for c in range(len(cuts)):
        if multipliers[c] > 0:
            i, j, h = index(cuts[c, 0]), index(cuts[c, 1]), index(cuts[c, 2])
            _push(M, i, j, h, scales, multipliers[c])


@kernel
def hildreth(V: SinglesOut, cuts: Table, scales: Vector, multipliers: VectorOut) -> None:
    """One sweep of coordinate ascent towards the projection onto the cuts."""
    for c in range(len(cuts)):
        i, j, h = index(cuts[c, 0]), index(cuts[c, 1]), index(cuts[c, 2])
        own, pair = scales[i] ** 2, scales[i] * scales[j]
        room, length = own * max(V[i, i], 0) - pair * max(V[i, j], 0), own**2 + pair**2 / 2
        if h >= 0:
            other, across = scales[i] * scales[h], scales[j] * scales[h]
            room += across * max(V[j, h], 0) - other * max(V[i, h], 0)
            length += (other**2 + across**2) / 2
        step = max(-multipliers[c], -room / length)
        if step != 0:
            multipliers[c] += step
            _push(V, i, j, h, scales, step)


@kernel
def worst_cuts(Y: Singles, found: TableOut, violations: SinglesOut) -> None:
    """For each pair (i, j), the most violated cut that has it, and by how much.

    `found[i, j]` is the h that makes Y_ij + Y_ih - Y_ii - Y_jh largest, or -1 for Y_ij - Y_ii.
    """
    m = len(Y)
    near, heights = np.empty(m, np.int64), np.empty(m, np.float32)
    for i in range(m):
        count = 0
        for j in range(m):
            violations[i, j] = 0
            if j != i and Y[i, j] > 0.05 * Y[i, i]:
                near[count], heights[count] = j, Y[i, j]
                count += 1
        for a in range(count):
            j, best, third = near[a], np.float32(0), -1
            # In a violated triangle, one of Y_ij and Y_ih is above half of Y_ii.
            for b in range(count if 2 * heights[a] > Y[i, i] else 0):
                if heights[b] - Y[j, near[b]] > best and a != b:
                    best, third = heights[b] - Y[j, near[b]], near[b]
            found[i, j], violations[i, j] = third, heights[a] + best - Y[i, i]
