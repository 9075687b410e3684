"""Centroids in 8 bits, whose products with rows take a quarter of the time of float32's.

Rows and centroids are measured from a common centre, and each is scaled by its own largest value.
The kernels are compiled when first needed, and checked against NumPy. If that fails, or the CPU has
neither AVX-512 VNNI nor AVX2, BLAS does the work.
"""

from functools import cache
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array

# Smaller problems spend more on quantising and choosing than on the product. Wider ones could
# overflow a sum.
_LEAST_CENTROIDS, _LEAST_NUMBERS, _COLUMNS = 48, 2**14, range(32, 2**13 + 1)
# Squares of lengths in this range neither overflow nor vanish in float32.
FLOAT32_LENGTHS = (1e-14, 1e15)
# A distance is blurred if its usual error is above this share of it. The table is not used if that
# goes for more than the second share of a probe, since those rows would be scored twice.
BLURRED, _MOST_BLURRED, _PROBE_CENTROIDS = 0.01, 0.25, 48


def quantised(centroids: Array, factors: Array | None = None) -> "Quantised | None":
    """The table for these centroids, if integer products would pay."""
    K, p = centroids.shape
    if K < _LEAST_CENTROIDS or K * p < _LEAST_NUMBERS or p not in _COLUMNS:
        return None
    kinds = working_kinds()
    table = Quantised(centroids, kinds[0], factors) if kinds else None
    return table if table and table.sharp else None


class Quantised:
    """`kind` names the instructions. Distances to centroid k count `factors[k]` times."""

    def __init__(self, centroids: Array, kind: int, factors: Array | None = None) -> None:
        from dslsdp.core.kernels import integer_scoring, simd

        (K, p), lanes = centroids.shape, simd.TILE_CENTROIDS
        self._kernels, self._kind = integer_scoring, kind
        with np.errstate(all="ignore"):
            centre = np.median(centroids[:: -(-K // 63)], axis=0).astype(np.float32)
            moved = np.subtract(centroids, centre, out=np.empty((K, p), np.float32))
            largest = np.maximum(moved.max(axis=1), -moved.min(axis=1))
        self.sharp = bool(FLOAT32_LENGTHS[0] < largest.max() < FLOAT32_LENGTHS[1])
        if not self.sharp:
            return
        squares = np.einsum("ij,ij->i", moved, moved)
        scales = np.maximum(largest, 1e-30) / 127
        moved /= scales[:, None]
        rounded = np.rint(moved)
        moved -= rounded
        blocks, words = -(-K // lanes), -(-p // kind)
        codes = np.zeros((blocks * lanes, (1 + words) * kind), f"i{4 // kind}")
        codes[:K, kind : kind + p] = rounded
        lines = codes.view(np.int32)
        if kind == simd.VNNI:  # a row's codes are 128 too high
            lines[:K, 0] = -128 * rounded.sum(axis=1)
        table = lines.reshape(blocks, lanes, -1).transpose(0, 2, 1).reshape(blocks, -1)
        terms = np.zeros((5, blocks * lanes), np.float32)
        terms[integer_scoring.SQUARE], terms[integer_scoring.FACTOR] = np.inf, 1
        terms[integer_scoring.SQUARE, :K], terms[integer_scoring.SCALE, :K] = squares, scales
        terms[integer_scoring.LENGTH, :K] = np.sqrt(squares)
        terms[integer_scoring.ERROR, :K] = scales * np.sqrt(np.einsum("ij,ij->i", moved, moved))
        terms[integer_scoring.FACTOR, :K] = 1 if factors is None else factors
        self._table = centre, np.ascontiguousarray(table), terms
        probe = np.arange(0, K, -(-K // _PROBE_CENTROIDS))
        self.sharp = self._tells_apart(centroids[probe].astype(np.float32), probe)

    def _tells_apart(self, some: Array, numbers: Array) -> bool:
        """Whether the rounding is small beside the distance from most centroids to the next."""
        least, which = np.empty((len(some), 1), np.float32), np.empty((len(some), 1), np.int32)
        noise = self.rank(some, numbers, np.empty(len(some)), least, which)
        return bool(np.mean(noise > BLURRED * least[:, 0]) <= _MOST_BLURRED)

    def rank(self, X: Array, skipped: Array, own: Array, least: Array, which: Array) -> Array:
        """Fill the last three as `scoring.rank` does. Returns each row's usual error."""
        noise = np.empty(len(X))
        self._kernels.rank(self._kind, X, *self._table, skipped, own, least, which, noise)
        return noise

    def nearest(self, X: Array, centroids: Array, within: float, *found: Any) -> int:
        """Fill `found` as `scoring.settle` does. Returns how many rows are left unlabelled."""
        return self._kernels.nearest(self._kind, X, *self._table, centroids, within, *found)


@cache
def working_kinds() -> tuple[int, ...]:
    """The instruction sets that compile here and give NumPy's answer, fastest first."""
    try:
        from dslsdp.core.kernels.simd import SUPPORTED

        return tuple(filter(_agrees_with_numpy, SUPPORTED))
    except Exception:  # llvmlite or LLVM has changed
        return ()


def _agrees_with_numpy(kind: int) -> bool:
    rng = np.random.default_rng(0)
    X, centroids = rng.standard_normal((50, 37), np.float32), rng.standard_normal((70, 37))
    exact = ((X[:, None] - centroids) ** 2).sum(axis=2)
    least, which = np.empty((50, 3), np.float32), np.empty((50, 3), np.int32)
    Quantised(centroids, kind).rank(X, np.full(50, -1), np.empty(50), least, which)
    return bool(np.allclose(least, np.sort(exact)[:, :3], rtol=0.03))
