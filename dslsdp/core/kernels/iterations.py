"""The iterations of ADMM. `sdp/admm.py` describes the state, and `sdp/cuts.py` the cuts."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels.compiling import (
    Matrix,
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
from dslsdp.core.kernels.eigenspace import leading, ritz

OVER_RELAXATION = 1.6
# Eigenvectors tracked beyond the rank of the iterate, which is also how fast the rank can grow.
SPARE = 4
_HILDRETH_SWEEPS = 2


@inner
def _capped_simplex(values: Array, total: int, shares: VectorOut) -> int:
    """The nearest `shares` in [0, 1] that sum to `total`, and how many are positive."""
    low, high, rank = values[0] - 1.0, values[-1] + 0.0, 0
    for _ in range(50):
        threshold, filled, rank = (low + high) / 2, 0.0, 0
        for i in range(len(values)):
            shares[i] = min(max(values[i] - threshold, 0.0), 1.0)
            filled += shares[i]
            rank += shares[i] > 0
        low, high = (threshold, high) if filled > total else (low, threshold)
    return rank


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


@inner
def _hildreth(V: SinglesOut, cuts: Table, scales: Vector, multipliers: VectorOut) -> None:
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
def iterate(
    V: SinglesOut,
    gain: Singles,
    basis: Singles,
    K: int,
    steps: int,
    cuts: Table,
    scales: Vector,
    multipliers: VectorOut,
    diagonal: Matrix,
    diagonal_multipliers: VectorOut,
) -> tuple[Array, Array, float, float]:
    """Take `steps` steps. The rows of `basis` are orthonormal, and the first is e.

    Returns the new basis, the rows F of Z = F^T F (e, then the largest first), and the last
    step's primal and dual residuals.
    """
    m, zero, over = len(V), np.float32(0), np.float32(OVER_RELAXATION)
    work, tracked = np.empty((m, m), np.float32), basis.copy()
    factor, primal, dual = tracked, 0.0, 0.0
    for step in range(steps):
        for i in range(m):
            for j in range(m):
                work[i, j] = abs(V[i, j]) + gain[i, j]
        for c in range(len(cuts)):
            if multipliers[c] > 0:
                _push(
                    work,
                    index(cuts[c, 0]),
                    index(cuts[c, 1]),
                    index(cuts[c, 2]),
                    scales,
                    multipliers[c],
                )
        for i in range(len(diagonal)):
            work[i, i] += diagonal_multipliers[i]
        values, vectors, span = ritz(work, tracked)
        shares = np.empty(len(values))
        rank = _capped_simplex(values, K - 1, shares)
        tracked = leading(
            tracked[:1], vectors, span, min(rank + SPARE, len(values)), step % 16 == 7
        )
        factor = np.empty((rank + 1, m), np.float32)
        for i in range(rank + 1):
            root = np.float32(np.sqrt(shares[len(shares) - i]) if i else 1.0)
            for j in range(m):
                factor[i, j] = root * tracked[i, j]
        np.dot(factor.T, factor, work)
        primal = dual = 0.0
        for i in range(m):
            apart = moved = zero
            for j in range(m):
                old = V[i, j]
                kept_part = old if old > zero else zero
                change = work[i, j] - kept_part
                new = old + over * change
                V[i, j] = new
                apart += change * change
                moved += ((new if new > zero else zero) - kept_part) ** 2
            primal, dual = primal + float(apart), dual + float(moved)
        for _ in range(_HILDRETH_SWEEPS):
            _hildreth(V, cuts, scales, multipliers)
            for i in range(len(diagonal)):
                free = V[i, i] - diagonal_multipliers[i]
                V[i, i] = min(max(free, diagonal[i, 0]), diagonal[i, 1])
                diagonal_multipliers[i] = V[i, i] - free
    return tracked, factor, np.sqrt(primal), np.sqrt(dual)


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
