"""The CPU's part in scoring on a device, which `core/scoring/device.py` describes."""

import numpy as np

from dslsdp.core.kernels.compiling import (
    Matrix,
    MatrixOut,
    Rows,
    SinglesOut,
    Table,
    TableOut,
    Vector,
    VectorOut,
    index,
    kernel,
)
from dslsdp.core.kernels.routing import insert
from dslsdp.core.kernels.scoring import distance

# No score of two rows of this length overflows in half precision.
LONGEST = 100.0


@kernel
def augment(X: Rows, centre: Vector, unit: float, out: SinglesOut, shrunk: VectorOut) -> None:
    """Write s (x, |x|^2, 1) and zeros, for each row x as measured from the centre in that unit.

    s goes to `shrunk`. It is 1 unless the row is longer than `LONGEST`.
    """
    p, inverse = X.shape[1], 1 / unit
    for i in range(len(X)):
        row, own, square = X[i], out[i], 0.0
        for j in range(p):
            square += ((row[j] - centre[j]) * inverse) ** 2
        shrunk[i] = share = 1 / max(square / LONGEST**2, 1)
        for j in range(p):
            own[j] = (row[j] - centre[j]) * inverse * share
        own[p], own[p + 1], own[p + 2 :] = min(square, LONGEST**2), share, 0


@kernel
def measure(
    X: Rows,
    centroids: Matrix,
    factors: Vector,
    lower: Matrix,
    proposed: Table,
    least: MatrixOut,
    which: TableOut,
    rest: VectorOut,
) -> None:
    """Fill the lists `least` and `which`, by measuring centroids until a bound rules out the rest.

    `rest` is a lower bound on any other distance, or NaN where too few centroids were proposed.
    """
    for i in range(len(X)):
        rest[i], other = np.nan, np.inf
        for place in range(lower.shape[1]):
            if not np.isfinite(lower[i, place]):
                break
            if lower[i, place] > least[i, -1]:
                rest[i] = min(other, lower[i, place])
                break
            k = index(proposed[i, place])
            score = distance(X, i, centroids, k) * factors[k]
            other = min(other, max(score, least[i, -1]))
            insert(score, k, least, which, i)
            if place + 1 == len(centroids):
                rest[i] = other
