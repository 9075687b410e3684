"""The nearest centroids, and sums by cluster."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels.compiling import (
    Indices,
    IndicesOut,
    Matrix,
    MatrixOut,
    Reals,
    Rows,
    RowsOut,
    Table,
    TableOut,
    Vector,
    VectorOut,
    index,
    inner,
    kernel,
)
from dslsdp.core.kernels.differences import (
    COLUMNS,
    LEAST,
    OWN,
    SKIPPED,
    TILE_BYTES,
    WHICH,
    rank_tile,
)

# Rows and centroids in one product, whose scores then stay in the cache.
_ROWS, _CENTROIDS = 512, 192
# A score below this many units in the last place of the row's squared length is mostly rounding.
_CANCELLED = 32


@inner
def _keep_three(products: Reals, k: float, square: float, factor: float, state: Array) -> None:
    """`state` is eight runs of `_ROWS`: three scores, their centroids, the norm and the skipped.

    With one array at fixed offsets the compiler sees that nothing overlaps, and vectorises.
    """
    for i in range(min(len(products), _ROWS)):
        x, y, z = state[i], state[i + _ROWS], state[i + 2 * _ROWS]
        kx, ky, kz = state[i + 3 * _ROWS], state[i + 4 * _ROWS], state[i + 5 * _ROWS]
        score = (square - products[i] - products[i] + state[i + 6 * _ROWS]) * factor
        score = z if state[i + 7 * _ROWS] == k else score
        kz, z = (k if score < z else kz), (score if score < z else z)
        ky, kz, y, z = (kz, ky, z, y) if z < y else (ky, kz, y, z)
        kx, ky, x, y = (ky, kx, y, x) if y < x else (kx, ky, x, y)
        state[i], state[i + _ROWS], state[i + 2 * _ROWS] = x, y, z
        state[i + 3 * _ROWS], state[i + 4 * _ROWS], state[i + 5 * _ROWS] = kx, ky, kz


@kernel
def by_differences(
    X: Rows,
    centroids: Rows,
    factors: Reals,
    skipped: Indices,
    least: RowsOut,
    which: TableOut,
    own: VectorOut,
) -> None:
    """The three least of |x_i - c_k|^2 * factors[k], for each row i.

    Row i passes over k = `skipped[i]`, whose distance goes to `own[i]`. `least` and `which` are
    (n, 3), least first, and a tie goes to the lower k. Where there are not three, the rest are
    infinite and name k = 0.
    """
    lanes = TILE_BYTES // X.itemsize
    state = np.empty((COLUMNS + X.shape[1], lanes), X.dtype)
    for start in range(0, len(X), lanes):
        tile = X[start : start + lanes]
        for i in range(len(tile)):
            state[SKIPPED, i] = skipped[start + i]
        rank_tile(tile, centroids, factors, state)
        for i in range(len(tile)):
            own[start + i] = state[OWN, i]
            for s in range(3):
                least[start + i, s], which[start + i, s] = state[LEAST + s, i], state[WHICH + s, i]


@inner
def _square(row: Reals) -> float:
    total = row.dtype.type(0)
    for j in range(len(row)):
        total += row[j] * row[j]
    return total


@kernel
def by_products(
    X: Rows,
    centroids: Rows,
    factors: Reals,
    skipped: Indices,
    least: RowsOut,
    which: TableOut,
    own: VectorOut,
    noise: VectorOut,
) -> None:
    """As `by_differences`, but by BLAS. A score of row i below `noise[i]` is mostly rounding."""
    space = np.empty(min(_CENTROIDS, len(centroids)) * min(_ROWS, len(X)), X.dtype)
    state, squares = np.empty(8 * _ROWS, X.dtype), np.empty(len(centroids), X.dtype)
    for k in range(len(centroids)):
        squares[k] = _square(centroids[k])
    for start in range(0, len(X), _ROWS):
        tile = X[start : start + _ROWS]
        for i in range(len(tile)):
            for s in range(3):
                state[i + s * _ROWS], state[i + (s + 3) * _ROWS] = np.inf, 0
            state[i + 6 * _ROWS], state[i + 7 * _ROWS] = _square(tile[i]), skipped[start + i]
        for first in range(0, len(centroids), _CENTROIDS):
            part = centroids[first : first + _CENTROIDS]
            products = space[: len(part) * len(tile)].reshape(len(part), len(tile))
            np.dot(part, tile.T, products)
            for k in range(first, first + len(part)):
                _keep_three(products[k - first], X.dtype.type(k), squares[k], factors[k], state)
            for i in range(len(tile)):
                at = skipped[start + i] - first
                if 0 <= at < len(part):
                    own[start + i] = (
                        squares[first + at] - 2 * products[at, i] + state[i + 6 * _ROWS]
                    )
        for i in range(len(tile)):
            noise[start + i] = _CANCELLED * np.finfo(X.dtype).eps * state[i + 6 * _ROWS]
            for s in range(3):
                least[start + i, s] = state[i + s * _ROWS]
                which[start + i, s] = state[i + (s + 3) * _ROWS]


@inner
def distance(X: Rows, i: int, centroids: Matrix, k: int) -> float:
    """The squared distance from row i to centroid k, in float64."""
    total = 0.0
    for j in range(X.shape[1]):
        total += (X[i, j] - centroids[k, j]) ** 2
    return total


@kernel
def settle(
    tile: Rows,
    centroids: Matrix,
    least: Rows,
    which: Table,
    reach: Vector,
    noise: float,
    labels: IndicesOut,
    distances: VectorOut,
    margins: VectorOut,
) -> None:
    """Each row's nearest centroid, its squared distance, and its margin over the runner-up.

    The scores of a row at distance d from centroid k are wrong by under noise * (reach[k] + 3 d)^2.
    Close calls are measured again in float64, and any other margin is a lower bound. A row with
    three contenders gets the label -1.
    """
    for i in range(len(tile)):
        label = index(which[i, 0])
        best = distance(tile, i, centroids, label)
        error = noise * (reach[label] + 3 * np.sqrt(best)) ** 2
        margin = (least[i, 1] - least[i, 0]) * (1 - 4 * noise) - error
        if not margin > 0:
            runner_up = index(which[i, 1])
            other = distance(tile, i, centroids, runner_up)
            if other < best or (other == best and runner_up < label):
                label, best, other = runner_up, other, best
            margin = min(other - best, (least[i, 2] - least[i, 0]) * (1 - 4 * noise) - error)
            if not least[i, 2] - least[i, 0] > error:
                label = -1
        labels[i], distances[i], margins[i] = label, best, max(margin, 0.0)


@kernel
def complete_distances(
    X: Rows, moved: Rows, centroids: Matrix, bias: Reals, cancelled: float, scores: RowsOut
) -> None:
    """Turn x . c, for the `moved` rows, into squared distances. `bias` is each |c|^2.

    One that comes to less than the share `cancelled` of |x|^2 is measured again, by differences.
    """
    for i in range(len(X)):
        norm, row, doubtful = _square(moved[i]), scores[i], 0
        least = X.dtype.type(cancelled * norm)
        for k in range(len(row)):
            row[k] = norm + bias[k] - row[k] - row[k]
            doubtful += not row[k] > least
        for k in range(len(row) if doubtful else 0):
            if not row[k] > least:
                row[k] = distance(X, i, centroids, k)


@kernel
def add_residuals(
    X: Rows, weights: Vector, labels: Indices, centroids: Matrix, sums: MatrixOut
) -> None:
    """Add w (x - c) to each cluster's sum, in float64."""
    for i in range(len(X)):
        k, weight = labels[i], weights[i]
        for j in range(X.shape[1]):
            sums[k, j] += weight * (X[i, j] - centroids[k, j])


@kernel
def measure(X: Rows, labels: Indices, centroids: Matrix, distances: VectorOut) -> None:
    """Each row's squared distance to its own centroid, in float64."""
    for i in range(len(X)):
        distances[i] = distance(X, i, centroids, labels[i])


@kernel
def keep_closest(labels: Indices, distances: Vector, rows: Indices, closest: MatrixOut) -> None:
    """`closest[k]` is pairs of a distance and a row, nearest first. Offer it these rows too."""
    for i in range(len(labels)):
        k, at = labels[i], closest.shape[1] - 2
        if distances[i] < closest[k, at]:
            while at > 0 and distances[i] < closest[k, at - 2]:
                closest[k, at], closest[k, at + 1] = closest[k, at - 2], closest[k, at - 1]
                at -= 2
            closest[k, at], closest[k, at + 1] = distances[i], rows[i]


@kernel
def subtract(
    X: Rows, rows: Indices, centroids: Rows, labels: Indices, left: RowsOut, squares: VectorOut
) -> None:
    """What centroid `labels[i]` leaves of row `rows[i]`, and the squared length of that."""
    for i in range(len(left)):
        row, centroid, own = X[rows[i]], centroids[labels[i]], left[i]
        for j in range(len(own)):
            own[j] = row[j] - centroid[j]
        squares[i] = _square(own)


@kernel
def add_rows(values: Matrix, places: Indices, sums: MatrixOut) -> None:
    """`sums[places] += values`, with none of the copies that NumPy would make."""
    for i in range(len(values)):
        row, total = values[i], sums[places[i]]
        for j in range(len(row)):
            total[j] += row[j]
