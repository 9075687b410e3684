"""Each row's three nearest centroids, by the fastest of three kinds of arithmetic.

They are products in 8 bits, products by BLAS, and differences. Each is more exact than the one
before it, and takes over the rows that the other has blurred.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels import scoring
from dslsdp.core.quantised import BLURRED, Quantised, quantised
from dslsdp.core.threads import parallel_map

# One thread ranks rows until it has done about this many multiplications: about a millisecond.
_RANKING_WORK = 2**25
# Fewer rows would not repay the making of an 8-bit table of the centroids.
_QUANTISED_ROWS = 1024
# With no more centroids, or no more columns, BLAS spends too long on arranging its operands.
_FEW_CENTROIDS, _FEW_COLUMNS = 32, 16


class Ranking(NamedTuple):
    """(n, 3) squared distances, the centroids that they are to, and each row's to its own."""

    least: Array
    which: Array
    own: Array

    @classmethod
    def empty(cls, X: Array) -> "Ranking":
        n = len(X)
        return cls(np.empty((n, 3), X.dtype), np.empty((n, 3), np.int32), np.empty(n))


def three_nearest(
    X: Array, centroids: Array, labels: Array | None = None, factors: Array | None = None
) -> Ranking:
    """Rough distances, in 8 bits or in the precision of X. Centre X first.

    A row passes over the centroid of its label. Distances to centroid k count `factors[k]` times.
    """
    (n, p), K, dtype = X.shape, len(centroids), X.dtype
    factors = np.ones(K, dtype) if factors is None else factors.astype(dtype)
    skipped, found = np.full(n, -1) if labels is None else labels, Ranking.empty(X)
    rank = partial(rank_in_floats, np.ascontiguousarray(centroids, dtype), factors)
    if dtype == np.float32 and n >= _QUANTISED_ROWS and (table := quantised(centroids, factors)):
        rank = partial(_rank_in_integers, table, rank)
    step = max(512, _RANKING_WORK // ((K + 16) * (p + 16)) // 512 * 512)

    def part(start: int) -> None:
        at = slice(start, start + step)
        rank(X[at], skipped[at], Ranking(found.least[at], found.which[at], found.own[at]))

    parallel_map(part, range(0, n, step))
    return found


def rank_in_floats(
    centroids: Array, factors: Array, X: Array, skipped: Array, found: Ranking
) -> None:
    """Fill `found` as `scoring.by_differences` describes. All are in the precision of X."""

    def by_differences(X: Array, skipped: Array, found: Ranking) -> None:
        scoring.by_differences(X, centroids, factors, skipped, *found)

    if len(centroids) <= _FEW_CENTROIDS or X.shape[1] <= _FEW_COLUMNS:
        return by_differences(X, skipped, found)
    noise = np.empty(len(X))
    scoring.by_products(X, centroids, factors, skipped, *found, noise)
    _again(by_differences, found.least[:, 0] < noise, X, skipped, found)


def _rank_in_integers(
    table: Quantised, in_floats: Callable[..., None], X: Array, skipped: Array, found: Ranking
) -> None:
    noise = table.rank(X, skipped, *found)
    _again(in_floats, ~(noise <= BLURRED * found.least[:, 0]), X, skipped, found)


def _again(
    rank: Callable[..., None], blurred: Array, X: Array, skipped: Array, found: Ranking
) -> None:
    if blurred.any():
        better = Ranking.empty(rows := X[blurred])
        rank(rows, skipped[blurred], better)
        for whole, part in zip(found, better, strict=True):
            whole[blurred] = part
