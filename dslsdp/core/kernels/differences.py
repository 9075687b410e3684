"""Distances by differences, for a tile of rows at once, in LLVM's portable vectors.

Each lane of a vector is a row, so a row's three least distances stay in registers. With few
centroids or few columns this is faster than BLAS, and it loses no digits.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from dslsdp.core.arrays import Array
from dslsdp.core.kernels.simd import AVX512, SUPPORTED

# A tile has as many rows as make a vector of this many bytes. No distance depends on that.
TILE_BYTES = 64 if AVX512 in SUPPORTED else 32
# The lines of a tile's state: three scores, their centroids, the skipped centroid and its distance.
# A line for each of the rows' columns follows, as working space.
LEAST, WHICH, SKIPPED, OWN, COLUMNS = 0, 3, 6, 7, 8
# Centroids that share each load of a column.
_AT_ONCE = 8
_INT = ir.IntType(32)


def rank_tile(rows: Array, centroids: Array, factors: Array, state: Array) -> None:
    """Fill a lane of `state` for each row, as `scoring.by_differences` describes.

    This body runs only if numba is turned off. Compiled code has `_Tile` in its place.
    """
    state = state[:, : len(rows)]
    distances = ((rows - centroids[:, None]) ** 2).sum(axis=2)
    skipped = np.arange(len(centroids))[:, None] == state[SKIPPED]
    scores = np.where(skipped, np.inf, distances * factors[:, None])
    scores = np.vstack([scores, np.full_like(state[LEAST:WHICH], np.inf)])
    order = np.argsort(scores, axis=0, kind="stable")[:3]
    state[LEAST:WHICH] = np.take_along_axis(scores, order, axis=0)
    state[WHICH:SKIPPED] = order * (state[LEAST:WHICH] < np.inf)
    state[OWN] = np.where(skipped, distances, 0).sum(axis=0)


class _Tile:
    """Writes the instructions of `rank_tile`."""

    def __init__(self, builder: Any, rows: Any, centroids: Any, factors: Any, state: Any) -> None:
        self._builder, self._rows, self._state = builder, rows, state
        self._centroids, self._factors = centroids, factors
        self._K, self._p = cgutils.unpack_tuple(builder, centroids.shape)
        self._number, self._real = self._K.type, state.data.type.pointee
        self._lanes = TILE_BYTES // (4 if self._real == ir.FloatType() else 8)
        self._vector = ir.VectorType(self._real, self._lanes)

    def emit(self) -> None:
        builder, number, zero = self._builder, self._number, self._constant(0)
        self._transpose()
        skipped = builder.load(self._line(SKIPPED), align=4)
        at_first = [*[self._constant(np.inf)] * 3, *[zero] * 3, skipped, zero]
        kept = [cgutils.alloca_once_value(builder, value) for value in at_first]
        with cgutils.for_range_slice(builder, number(0), self._K, number(_AT_ONCE)) as (first, _):
            numbers = [builder.add(first, number(step)) for step in range(_AT_ONCE)]
            distances = self._distances(self._starts(self._centroids, numbers))
            for k, distance in zip(numbers, distances, strict=True):
                with builder.if_then(builder.icmp_signed("<", k, self._K), likely=True):
                    self._keep(kept, k, distance)
        for at, value in enumerate(kept):
            builder.store(builder.load(value), self._line(at), align=4)

    def _transpose(self) -> None:
        """Copy the rows into the state's columns: by square blocks, and the rest one by one."""
        builder, number, lanes = self._builder, self._number, self._lanes
        starts = self._starts(self._rows, [number(i) for i in range(lanes)])
        whole = builder.and_(self._p, number(-lanes))
        with cgutils.for_range_slice(builder, number(0), whole, number(lanes)) as (j, _):
            block = [builder.load(self._vector_at(start, j), align=4) for start in starts]
            for bit in (bit for bit in (1, 2, 4, 8) if bit < lanes):
                block = [self._exchanged(block, i, bit) for i in range(lanes)]
            for i, column in enumerate(block):
                builder.store(column, self._line(COLUMNS + i, j), align=4)
        with cgutils.for_range_slice(builder, whole, self._p, number(1)) as (j, _):
            column = self._constant(0)
            for i, start in enumerate(starts):
                column = builder.insert_element(column, self._value(start, j), _INT(i))
            builder.store(column, self._line(COLUMNS, j), align=4)

    def _exchanged(self, block: list[Any], i: int, bit: int) -> Any:
        """Line i of the block, once `bit` has been swapped between the numbers of line and lane."""
        lanes = self._lanes
        picks = [j if (j ^ i) & bit == 0 else lanes + (j ^ bit) for j in range(lanes)]
        mask = ir.VectorType(_INT, lanes)(picks)
        return self._builder.shuffle_vector(block[i], block[i ^ bit], mask)

    def _distances(self, starts: list[Any]) -> list[Any]:
        builder, fused = self._builder, ["contract"]
        sums = [cgutils.alloca_once_value(builder, self._constant(0)) for _ in starts]
        with cgutils.for_range(builder, self._p) as loop:
            column = builder.load(self._line(COLUMNS, loop.index), align=4)
            for start, total in zip(starts, sums, strict=True):
                apart = builder.fsub(column, self._spread(self._value(start, loop.index)))
                square = builder.fmul(apart, apart, flags=fused)
                builder.store(builder.fadd(builder.load(total), square, flags=fused), total)
        return [builder.load(total) for total in sums]

    def _keep(self, kept: list[Any], k: Any, distance: Any) -> None:
        builder = self._builder
        old, name = (
            [builder.load(each) for each in kept],
            self._spread(builder.sitofp(k, self._real)),
        )
        is_own = builder.fcmp_ordered("==", name, old[SKIPPED])
        builder.store(builder.select(is_own, distance, old[OWN]), kept[OWN])
        score = builder.fmul(distance, self._spread(self._value(self._factors.data, k)))
        score = builder.select(is_own, self._constant(np.inf), score)
        beats = [builder.fcmp_ordered("<", score, least) for least in old[LEAST:WHICH]]
        for first, new in ((LEAST, score), (WHICH, name)):
            for slot in range(3):
                value = builder.select(beats[slot], new, old[first + slot])
                if slot:
                    value = builder.select(beats[slot - 1], old[first + slot - 1], value)
                builder.store(value, kept[first + slot])

    def _starts(self, matrix: Any, numbers: list[Any]) -> list[Any]:
        """Where these rows of a matrix start. One beyond its end is its first again."""
        builder, starts = self._builder, []
        for i in numbers:
            exists = builder.icmp_signed("<", i, builder.extract_value(matrix.shape, 0))
            offset = builder.select(exists, builder.mul(i, self._p), self._number(0))
            starts.append(builder.gep(matrix.data, [offset]))
        return starts

    def _line(self, line: int, further: Any = None) -> Any:
        at = self._builder.add(self._number(line), further or self._number(0))
        return self._vector_at(self._state.data, self._builder.mul(at, self._number(self._lanes)))

    def _vector_at(self, start: Any, offset: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(start, [offset]), self._vector.as_pointer())

    def _value(self, start: Any, offset: Any) -> Any:
        return self._builder.load(self._builder.gep(start, [offset]))

    def _constant(self, value: float) -> Any:
        return self._vector([float(value)] * self._lanes)

    def _spread(self, value: Any) -> Any:
        first = self._builder.insert_element(self._constant(0), value, _INT(0))
        return self._builder.shuffle_vector(first, first, ir.VectorType(_INT, self._lanes)(None))


@intrinsic
def _in_vectors(_: Any, rows: Any, centroids: Any, factors: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        typed = zip(signature.args, arguments, strict=True)
        _Tile(builder, *(context.make_array(t)(context, builder, each) for t, each in typed)).emit()

    return types.void(rows, centroids, factors, state), generate


@overload(rank_tile, inline="always", strict=False)
def _compiled(*_: Any) -> Any:
    emitted: Any = _in_vectors
    return lambda rows, centroids, factors, state: emitted(rows, centroids, factors, state)
