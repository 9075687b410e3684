"""Spread rows over the corners of a lattice. `core/proofs/lattice.py` says why."""

import numpy as np

from dslsdp.core.kernels.compiling import Matrix, MatrixOut, Vector, kernel


@kernel
def spread(X: Matrix, weights: Vector, spacing: float, table: MatrixOut) -> float:
    """Share each row's weight among the p + 1 corners of its simplex, so that it is their mean.

    `table` is a hash table, with a power of two of lines. Each is a corner and then its weight,
    which is 0 if the line is free. Returns the variance that was added, or -1 if half the lines
    would not do.
    """
    p, mask, variance, free = X.shape[1], len(table) - 1, 0.0, len(table) // 2
    for slot in range(len(table)):
        free -= table[slot, p] > 0
    corner, fractions = np.empty(p), np.empty(p)
    bits = corner.view(np.uint64)
    for i in range(len(X)):
        for j in range(p):
            below = np.floor(X[i, j] / spacing)
            fractions[j], corner[j] = X[i, j] / spacing - below, below * spacing
            if corner[j] == 0:
                bits[j] = 0  # and not minus zero
            variance += weights[i] * fractions[j] * (1 - fractions[j])
        # The simplex is Kuhn's: step along the columns in the order of their fractions.
        above = 1.0
        while above > 0:
            largest = 0
            for j in range(p):
                if fractions[j] > fractions[largest]:
                    largest = j
            share = weights[i] * (above - fractions[largest])
            if share > 0:
                code = np.uint64(0)
                for j in range(p):
                    code = (code ^ bits[j] ^ (bits[j] >> np.uint64(32))) * np.uint64(
                        0x9E3779B97F4A7C15
                    )
                    code ^= code >> np.uint64(29)
                slot = int(np.int64(code >> np.uint64(32))) & mask
                while table[slot, p] > 0:
                    same = True
                    for j in range(p):
                        same &= table[slot, j] == corner[j]
                    if same:
                        break
                    slot = (slot + 1) & mask
                if table[slot, p] == 0:
                    free -= 1
                    if free < 0:
                        return -1.0
                    for j in range(p):
                        table[slot, j] = corner[j]
                table[slot, p] += share
            above, fractions[largest] = fractions[largest], 0.0
            corner[largest] += spacing
    return variance * spacing * spacing
