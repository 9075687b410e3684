"""Hartigan's rule, a row at a time. `core/descent.py` gives the formula."""

import numpy as np

from dslsdp.core.kernels.compiling import (
    Indices,
    IndicesOut,
    MatrixOut,
    Rows,
    RowsOut,
    TableOut,
    Vector,
    VectorOut,
    index,
    inner,
    kernel,
    unsigned,
)
from dslsdp.core.kernels.fetching import AHEAD, prefetch


@inner
def _distance(X: Rows, i: int, centroids: Rows, k: int) -> float:
    total = X.dtype.type(0)
    for j in range(X.shape[1]):
        step = X[i, j] - centroids[k, j]
        total += step * step
    return np.float64(total)


@inner
def _shift(X: Rows, i: int, share: float, centroids: MatrixOut, rounded: RowsOut, k: int) -> None:
    for j in range(X.shape[1]):
        centroids[k, j] += share * (X[i, j] - centroids[k, j])
    for j in range(X.shape[1]):
        rounded[k, j] = centroids[k, j]


@kernel
def slack(
    least: Rows,
    candidates: TableOut,
    own: VectorOut,
    labels: Indices,
    weights: Vector,
    norms: Vector,
    masses: Vector,
    factors: Vector,
    error: float,
    reach: float,
) -> None:
    """Turn `own`, from a ranking, into how far each row is from preferring its first candidate.

    A candidate that is infinitely far gives way to the row's own cluster. A product is off by
    `error` for each unit of squared length, and the centroids' are the `norms`. Annealing may raise
    the cost of staying by the share `reach`.
    """
    for i in range(len(own)):
        a, weight = unsigned(labels[i]), weights[i]
        for s in range(candidates.shape[1]):
            candidates[i, s] = candidates[i, s] if least[i, s] < np.inf else labels[i]
        b, norm = unsigned(candidates[i, 0]), 2 * (own[i] + norms[a])  # no less than the row's own
        leaving = own[i] * masses[a] / max(masses[a] - weight, 1e-12 * masses[a])
        joining = least[i, 0] * masses[b] / (factors[b] * (masses[b] + weight)) - error * norm
        own[i] = np.sqrt(max(joining, 0.0)) - np.sqrt(max(leaving, 0.0) * (1 + reach))


@kernel
def sweep(
    X: Rows,
    weights: Vector,
    labels: IndicesOut,
    candidates: TableOut,
    slack: VectorOut,
    centroids: MatrixOut,
    rounded: RowsOut,
    masses: VectorOut,
    counts: IndicesOut,
    caution: float,
    noise: float,
    enough: float,
    sweeps: int,
    shakes: Vector,
    reach: float,
    key: int,
) -> float:
    """Move rows to their `candidates` until a sweep gains under `enough`. Returns the gain.

    Each of a row's options is cheaper by one of the 256 `shakes`, times the cost of staying. They
    are drawn by the `key`, and seldom differ by more than `reach`.

    `rounded` is `centroids` in the precision of X. A row is passed over until `caution` times the
    way that its own centroid and its first candidate have travelled has used up its `slack`.
    """
    K, p = centroids.shape
    travelled, before, changed = np.zeros(K), np.empty((K, p)), np.zeros(K, np.bool_)
    total, least_rest = 0.0, np.sqrt(noise)
    state = np.uint64(key)
    for _ in range(sweeps):
        gain = 0.0
        for i in range(len(X)):
            if slack[i] > travelled[unsigned(labels[i])] + travelled[unsigned(candidates[i, 0])]:
                continue
            prefetch(X, i + AHEAD)
            a, weight = labels[i], weights[i]
            rest = masses[a] - weight
            if counts[a] == 1 or rest < least_rest * masses[a]:  # only rounding would be left
                continue
            leaving = _distance(X, i, rounded, a) * masses[a] / rest
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            draws = index(state >> np.uint64(32))  # the high bits of Knuth's generator
            staying, shaken, joining, slot = leaving * (1 - shakes[draws & 255]), np.inf, np.inf, 0
            for s in range(candidates.shape[1]):
                k = index(candidates[i, s])
                cost = _distance(X, i, rounded, k) * masses[k] / (masses[k] + weight)
                seeming = cost - leaving * shakes[(draws >> (8 * (s % 3 + 1))) & 255]
                if seeming < shaken:
                    shaken, joining, slot = seeming, cost, s
            b = index(candidates[i, slot])
            candidates[i, slot], candidates[i, 0] = candidates[i, 0], b
            if staying - shaken > noise * leaving and a != b:
                for k in (a, b):
                    for j in range(0 if changed[k] else p):
                        before[k, j] = centroids[k, j]
                    changed[k] = True
                gain += weight * (leaving - joining)
                masses[a], masses[b] = rest, masses[b] + weight
                counts[a], counts[b] = counts[a] - 1, counts[b] + 1
                _shift(X, i, -weight / masses[a], centroids, rounded, a)
                _shift(X, i, weight / masses[b], centroids, rounded, b)
                labels[i], candidates[i, 0] = b, a
            if caution > 0:
                own, other = (leaving, joining) if labels[i] == a else (joining, leaving)
                slack[i] = np.sqrt(other) - np.sqrt(own * (1 + reach)) + travelled[a] + travelled[b]
        total += gain
        if gain <= enough:
            break
        for k in range(K):
            step = 0.0
            for j in range(p if changed[k] else 0):
                step += (centroids[k, j] - before[k, j]) ** 2
            travelled[k], changed[k] = travelled[k] + caution * np.sqrt(step), False
    return total


@kernel
def sweep_sparse(
    values: Vector,
    columns: Indices,
    starts: Indices,
    weights: Vector,
    labels: IndicesOut,
    sums: MatrixOut,
    squares: VectorOut,
    masses: VectorOut,
    counts: IndicesOut,
) -> float:
    """One sweep over the rows of a CSR matrix, against every cluster. Returns the gain.

    `sums` is (p, K), the weighted sum of each cluster's rows, and `squares` their squared lengths.
    """
    K, gain = len(masses), 0.0
    products = np.empty(K)
    for i in range(len(labels)):
        a, weight, norm = labels[i], weights[i], 0.0
        rest = masses[a] - weight
        if counts[a] == 1 or rest < 1e-7 * masses[a]:  # as in `sweep`, for float64
            continue
        for k in range(K):
            products[k] = 0.0
        for at in range(starts[i], starts[i + 1]):
            value, column = values[at], columns[at]
            norm += value * value
            for k in range(K):
                products[k] += value * sums[column, k]
        leaving, joining, b = 0.0, np.inf, a
        for k in range(K):
            cost = norm * masses[k] - 2 * products[k] + squares[k] / masses[k]
            if k == a:
                leaving = cost / rest
            elif cost / (masses[k] + weight) < joining:
                joining, b = cost / (masses[k] + weight), k
        if leaving - joining > 1e-10 * (leaving + norm):
            gain += weight * (leaving - joining)
            squares[a] += weight * (weight * norm - 2 * products[a])
            squares[b] += weight * (weight * norm + 2 * products[b])
            masses[a], masses[b] = rest, masses[b] + weight
            counts[a], counts[b], labels[i] = counts[a] - 1, counts[b] + 1, b
            for at in range(starts[i], starts[i + 1]):
                sums[columns[at], a] -= weight * values[at]
                sums[columns[at], b] += weight * values[at]
    return gain
