"""Centroids in 8 bits, whose products with rows take a half to a quarter of float32's time.

Rows and centroids are measured from a common centre, and each has a scale of its own. A tight group
of centroids far from there has its own centre, about which its visitors are quantised again.

The kernels are compiled when first needed, and checked against NumPy. If that fails, or the CPU has
neither AVX-512 nor AVX2, BLAS does the work.
"""

from functools import cache
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array, rough_median
from dslsdp.core.distances import residual_squares, squared_norms
from dslsdp.core.kernels.fetching import CACHE_LINE
from dslsdp.core.scoring.routes import Lists

# Smaller problems spend more on quantising and choosing than on the product. Wider ones could
# overflow a sum.
_LEAST_CENTROIDS, _LEAST_NUMBERS, _COLUMNS = 24, 2**13, range(32, 2**13 + 1)
# Squares of lengths in this range neither overflow nor vanish in float32.
FLOAT32_LENGTHS = (1e-14, 1e15)
# A distance is blurred if its usual error is above this share of it. The table is not used if that
# goes for the second share of a probe or more, since those rows would be scored twice.
BLURRED, _MOST_BLURRED, _PROBE_CENTROIDS = 0.01, 0.5, 48
# A group is tight if its mean squared radius is below this share of its squared distance.
_TIGHT = 1 / 4


def quantisable(K: int, p: int) -> bool:
    return K >= _LEAST_CENTROIDS and K * p >= _LEAST_NUMBERS and p in _COLUMNS


def quantised(
    centroids: Array, factors: Array | None = None, lists: Lists | None = None
) -> "Quantised | None":
    """The table for these centroids, if integer products would pay."""
    if not quantisable(*centroids.shape):
        return None
    kinds = working_kinds()
    table = Quantised(centroids, kinds[0], factors, lists) if kinds else None
    return table if table and table.sharp else None


class Quantised:
    """`kind` names the instructions. Distances to centroid k count `factors[k]` times.

    The table has the centroids in order, or in the places that the `lists` give. Group g is
    measured from `centres[centre_of[g]]`, and the first of those is the common one.
    """

    def __init__(
        self, centroids: Array, kind: int, factors: Array | None = None, lists: Lists | None = None
    ) -> None:
        from dslsdp.core.kernels import integer_scoring

        (K, p), block = centroids.shape, integer_scoring.BLOCK
        self._kernels, self.kind = integer_scoring, kind
        with np.errstate(all="ignore"):
            centre = rough_median(centroids).astype(np.float32)
            largest = np.abs([centroids.max(axis=0), centroids.min(axis=0)] - centre).max()
        self.sharp = bool(FLOAT32_LENGTHS[0] < largest < FLOAT32_LENGTHS[1])
        if not self.sharp:
            return
        names = lists.names if lists else np.append(np.arange(K), np.full(-K % block, -1))
        self.centres, self.centre_of = _centres(centroids, centre, lists)
        origins = self.centre_of.repeat(np.diff(lists.edges) if lists else len(names))
        codes = np.empty((len(names), -(-p // 4)), np.int32)
        sizes = np.empty((len(names), 3), np.float32)
        integer_scoring.encode(kind, centroids, names, self.centres, origins, codes, sizes)
        scales, squares, errors = sizes.T
        factors = np.ones(K) if factors is None else factors
        terms = np.column_stack([squares, scales, np.sqrt(squares), errors, factors[names]])
        terms[names < 0] = np.inf, 0, 0, 0, 1
        self.table = _packed(kind, codes), _interleaved(terms.astype(np.float32), block)
        if not lists:  # the kernel for groups measures what is blurred, which beats BLAS
            probe = np.arange(0, K, -(-K // _PROBE_CENTROIDS))
            self.sharp = self._tells_apart(centroids[probe].astype(np.float32), probe)

    def _tells_apart(self, some: Array, numbers: Array) -> bool:
        """Whether the rounding is small beside the distance from most centroids to the next."""
        least, which = np.empty((len(some), 1), np.float32), np.empty((len(some), 1), np.int32)
        noise = self.rank(some, numbers, least, which, np.empty(len(some)))
        return bool(np.mean(noise > BLURRED * least[:, 0]) < _MOST_BLURRED)

    def rank(self, X: Array, skipped: Array, least: Array, which: Array, own: Array) -> Array:
        """Fill the last three as `scoring.by_differences` does. Returns each row's usual error."""
        noise = np.empty(len(X))
        self._kernels.rank(
            self.kind, X, self.centres[0], *self.table, skipped, least, which, own, noise
        )
        return noise

    def bounds(self, X: Array) -> Array:
        """As `Scorer.lower_bounds`."""
        scores = np.empty((len(X), len(self.table[1]) * self._kernels.BLOCK), np.float32)
        self._kernels.bounds(self.kind, X, self.centres[0], *self.table, scores)
        return scores

    def nearest(self, X: Array, centroids: Array, *found: Any) -> None:
        """Fill `found` as `scoring.settle` does."""
        self._kernels.nearest(self.kind, X, self.centres[0], *self.table, centroids, *found)


def _centres(centroids: Array, common: Array, lists: Lists | None) -> tuple[Array, Array]:
    """The common centre and those of the tight groups, and the number of each group's."""
    if not lists:
        return common[None], np.zeros(1, np.int64)
    squares = residual_squares(centroids, lists.groups, lists.means)
    radii = np.bincount(lists.groups, squares) / np.bincount(lists.groups)
    tight = (radii > FLOAT32_LENGTHS[0] ** 2) & (
        radii < _TIGHT * squared_norms(lists.means - common)
    )
    return np.vstack([common, lists.means[tight]], dtype=np.float32), np.cumsum(tight) * tight


def _packed(kind: int, codes: Array) -> Array:
    """The panels that `simd.multiply_tile` reads, from codes that were made as a row's are."""
    from dslsdp.core.kernels import simd

    offset, step = simd.LARGEST_CODE[kind], simd.SEGMENT_WORDS[kind]
    signed = (codes.view(np.uint8) - np.uint8(offset)).view(np.int8)
    pairs = np.add(signed[:, ::2], signed[:, 1::2], dtype=np.int16)
    words, lines = signed.view(np.int32), []
    for first in range(0, words.shape[1], step):
        segment = pairs[:, 2 * first : 2 * (first + step)]
        halves = [-offset * segment[:, half::2].sum(axis=1, dtype=np.int32) for half in (0, 1)]
        in_16_bits = np.column_stack(halves).astype(np.int16).view(np.int32)
        start = np.add(*halves)[:, None] if kind == simd.VNNI else in_16_bits
        lines += [start, words[:, first : first + step]]
    return _interleaved(np.hstack(lines), simd.PANEL[kind])


def _interleaved(by_centroid: Array, count: int) -> Array:
    """A line for each `count` centroids: their first numbers, then their second, and so on."""
    groups = by_centroid.reshape(-1, count, by_centroid.shape[1]).transpose(0, 2, 1)
    # Aligned, so that no vector lies across two lines of the cache.
    space = np.empty(groups.nbytes + CACHE_LINE, np.uint8)
    aligned = space[-space.ctypes.data % CACHE_LINE :][: groups.nbytes].view(groups.dtype)
    aligned.reshape(groups.shape)[:] = groups
    return aligned.reshape(len(groups), -1)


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
