"""Centroids in 8 bits, whose products with rows take a half to a quarter of float32's time.

Rows and centroids are measured from a common centre, and each has a scale of its own.
The kernels are compiled when first needed, and checked against NumPy. If that fails, or the CPU has
neither AVX-512 VNNI nor AVX2, BLAS does the work.
"""

from functools import cache
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array, rough_median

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
            centre = rough_median(centroids).astype(np.float32)
            moved = np.subtract(centroids, centre, out=np.empty((K, p), np.float32))
            largest = max(moved.max(), -moved.min())
        self.sharp = bool(FLOAT32_LENGTHS[0] < largest < FLOAT32_LENGTHS[1])
        if not self.sharp:
            return
        codes, sizes = np.empty((K, -(-p // 4)), np.int32), np.empty((K, 3), np.float32)
        integer_scoring.encode(kind, moved, np.zeros_like(centre), codes, sizes)
        scales, squares, errors = sizes.T
        terms = np.zeros((5, -(-K // lanes) * lanes), np.float32)
        terms[integer_scoring.SQUARE], terms[integer_scoring.FACTOR] = np.inf, 1
        terms[integer_scoring.SQUARE, :K], terms[integer_scoring.SCALE, :K] = squares, scales
        terms[integer_scoring.LENGTH, :K] = np.sqrt(squares)
        terms[integer_scoring.ERROR, :K] = errors
        terms[integer_scoring.FACTOR, :K] = 1 if factors is None else factors
        self._table = centre, _packed(kind, codes), terms
        probe = np.arange(0, K, -(-K // _PROBE_CENTROIDS))
        self.sharp = self._tells_apart(centroids[probe].astype(np.float32), probe)

    def _tells_apart(self, some: Array, numbers: Array) -> bool:
        """Whether the rounding is small beside the distance from most centroids to the next."""
        least, which = np.empty((len(some), 1), np.float32), np.empty((len(some), 1), np.int32)
        noise = self.rank(some, numbers, least, which, np.empty(len(some)))
        return bool(np.mean(noise > BLURRED * least[:, 0]) <= _MOST_BLURRED)

    def rank(self, X: Array, skipped: Array, least: Array, which: Array, own: Array) -> Array:
        """Fill the last three as `scoring.by_differences` does. Returns each row's usual error."""
        noise = np.empty(len(X))
        self._kernels.rank(self._kind, X, *self._table, skipped, least, which, own, noise)
        return noise

    def nearest(self, X: Array, centroids: Array, within: float, *found: Any) -> int:
        """Fill `found` as `scoring.settle` does. Returns how many rows are left unlabelled."""
        return self._kernels.nearest(self._kind, X, *self._table, centroids, within, *found)


def _packed(kind: int, codes: Array) -> Array:
    """The table that `simd.multiply_tile` reads, from codes that were made as a row's are."""
    from dslsdp.core.kernels import simd

    offset, step, lanes = simd.LARGEST_CODE[kind], simd.SEGMENT_WORDS[kind], simd.TILE_CENTROIDS
    signed = np.pad(codes.view(np.uint8) - np.uint8(offset), ((0, -len(codes) % lanes), (0, 0)))
    words, lines = signed.view(np.int32), []
    for first in range(0, words.shape[1], step):
        segment = words[:, first : first + step]
        sums = segment.view(np.int8).reshape(len(words), -1, 4).sum(axis=1, dtype=np.int32)
        halves = -offset * (sums[:, ::2] + sums[:, 1::2])
        if kind == simd.VNNI:
            lines += [halves.sum(axis=1, dtype=np.int32, keepdims=True), segment]
        else:
            lines += [halves.astype(np.int16).view(np.int32), segment]
    blocks = np.hstack(lines).reshape(len(words) // lanes, lanes, -1)
    return np.ascontiguousarray(blocks.transpose(0, 2, 1)).reshape(len(blocks), -1)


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
    X, centroids = rng.standard_normal((50, 137), np.float32), rng.standard_normal((70, 137))
    exact = ((X[:, None] - centroids) ** 2).sum(axis=2)
    least, which = np.empty((50, 3), np.float32), np.empty((50, 3), np.int32)
    Quantised(centroids, kind).rank(X, np.full(50, -1), least, which, np.empty(50))
    return bool(np.allclose(least, np.sort(exact)[:, :3], rtol=0.03))
