"""Nearest centroids from 8-bit products. `core/quantised.py` describes the table.

Rows are quantised a strip at a time, so their scores never leave the cache. A row's scores are seen
as TILE_CENTROIDS lanes, and the least of each lane is kept, so that taking the next best centroid
looks at only one lane.
"""

import numpy as np

from dslsdp.core.kernels.compiling import (
    Indices,
    IndicesOut,
    Matrix,
    Rows,
    Singles,
    SinglesOut,
    SingleVector,
    SingleVectorOut,
    Table,
    TableOut,
    VectorOut,
    index,
    inner,
    kernel,
)
from dslsdp.core.kernels.simd import (
    AVX2,
    LARGEST_CODE,
    LONGEST_HALF,
    SEGMENT_WORDS,
    TILE_CENTROIDS,
    TILE_ROWS,
    multiply_tile,
)

# The lines of `terms`, each with a number for every centroid. Padding has an infinite SQUARE.
SQUARE, SCALE, LENGTH, ERROR, FACTOR = range(5)
# Rows in a strip. They share each block of the table while that is in the nearest cache.
_STRIP = 8 * TILE_ROWS
# A row with more close calls than this is left to floating point.
_MOST_CALLS = 24
# Covers the rounding of float32 in sums of up to 2^13 squares, and in each score.
_SAFETY = 1e-4


@inner
def _scale_of(kind: int, row: SingleVector) -> float:
    """What a code of 1 stands for: the least that keeps the codes within the limits of `simd`."""
    bits, largest = row.view(np.int32), np.int32(0)
    for j in range(len(row)):  # as integers, since a maximum of floats does not vectorise
        largest = max(largest, np.int32(bits[j] & np.int32(0x7FFFFFFF)))
    scale = max(np.float64(np.int32(largest).view(np.float32)), 1e-30) / LARGEST_CODE[kind]
    if kind == AVX2:
        longest, step = np.float32(0), 4 * SEGMENT_WORDS[AVX2]
        for first in range(0, len(row), step):
            segment, low, high = row[first : first + step], np.float32(0), np.float32(0)
            for word in range(len(segment) // 4):
                low += segment[4 * word] ** 2 + segment[4 * word + 1] ** 2
                high += segment[4 * word + 2] ** 2 + segment[4 * word + 3] ** 2
            longest = max(longest, low, high)
        scale = max(scale, np.sqrt(longest) / LONGEST_HALF)
    return scale


@inner
def _quantise(kind: int, row: SingleVector, codes: TableOut, i: int, sizes: SinglesOut) -> None:
    """Write `codes[i]`; and to `sizes[i]` the row's scale, squared length and length of error."""
    scale, bytes_ = np.float32(_scale_of(kind, row)), codes[i].view(np.uint8)
    inverse, square, error = np.float32(1) / scale, np.float32(0), np.float32(0)
    offset = np.int32(LARGEST_CODE[kind])
    for j in range(len(row)):
        square += row[j] * row[j]
        error += (row[j] * inverse - np.rint(row[j] * inverse)) ** 2
    for j in range(len(row)):
        bytes_[j] = np.int32(np.rint(row[j] * inverse)) + offset
    sizes[i, 0], sizes[i, 1], sizes[i, 2] = scale, square, scale * np.sqrt(error)


@inner
def _strip_codes(
    kind: int, X: Rows, centre: SingleVector, codes: TableOut, sizes: SinglesOut
) -> None:
    row = np.zeros(4 * codes.shape[1], np.float32)
    for i in range(len(X)):
        for j in range(X.shape[1]):
            row[j] = X[i, j] - centre[j]
        _quantise(kind, row, codes, i, sizes)


@kernel
def encode(kind: int, X: Singles, centre: SingleVector, codes: TableOut, sizes: SinglesOut) -> None:
    """The codes and sizes of every row of X, as `_quantise` gives them."""
    _strip_codes(kind, X, centre, codes, sizes)


@inner
def _multiply(kind: int, codes: Table, count: int, table: Table, scores: SinglesOut) -> None:
    for block in range(len(table)):
        for i in range(0, count, TILE_ROWS):
            multiply_tile(kind, codes, i, table, block, scores)  # type: ignore[call-arg]


@inner
def _score(
    scores: SingleVectorOut, terms: Singles, size: SingleVector, sure: int, lanes: SingleVectorOut
) -> None:
    """Turn a row's products into squared distances; or, if `sure`, into lower bounds on them.

    With rounding errors dx and dc, a product is wrong by at most |dx| |c| + (|x| + |dx|) |dc|.
    """
    squares, scales, lengths = terms[SQUARE], terms[SCALE], terms[LENGTH]
    errors, factors, length = terms[ERROR], terms[FACTOR], np.sqrt(size[1])
    scale, square, shrink = np.float32(-2) * size[0], size[1], np.float32(1 - sure * _SAFETY)
    by_length = np.float32(2 * sure * (size[2] + _SAFETY * length))
    by_error = np.float32(2 * sure * (size[2] + length))
    for k in range(len(scores)):
        score = (square + squares[k]) * shrink + scale * scales[k] * scores[k]
        scores[k] = (score - by_length * lengths[k] - by_error * errors[k]) * factors[k]
    for lane in range(len(lanes)):
        lanes[lane] = np.inf
    for first in range(0, len(scores), len(lanes)):
        block = scores[first:]
        for lane in range(len(lanes)):
            lanes[lane] = block[lane] if block[lane] < lanes[lane] else lanes[lane]


@inner
def _take_least(scores: SingleVectorOut, lanes: SingleVectorOut) -> tuple[int, float]:
    """The centroid with the least score, and that score, which is then struck out."""
    lane, least = index(0), lanes[0]
    for other in range(1, TILE_CENTROIDS):
        if lanes[other] < least:
            lane, least = other, lanes[other]
    found = lane
    for k in range(lane, len(scores), TILE_CENTROIDS):
        if scores[k] == least:
            found = k
            break
    scores[found], rest = np.inf, np.float32(np.inf)
    for k in range(lane, len(scores), TILE_CENTROIDS):
        rest = scores[k] if scores[k] < rest else rest
    lanes[lane] = rest
    return found, np.float64(least)


@kernel
def rank(
    kind: int,
    X: Singles,
    centre: SingleVector,
    table: Table,
    terms: Singles,
    skipped: Indices,
    least: SinglesOut,
    which: TableOut,
    own: VectorOut,
    noise: VectorOut,
) -> None:
    """As `scoring.by_differences`, for as many as `least` has columns. `noise` is a usual error."""
    p = X.shape[1]
    codes = np.zeros((_STRIP, (p + 3) // 4), np.int32)
    scores = np.empty((_STRIP, terms.shape[1]), np.float32)
    sizes = np.empty((_STRIP, 3), np.float32)
    lanes = np.empty(TILE_CENTROIDS, np.float32)
    for start in range(0, len(X), _STRIP):
        count = min(_STRIP, len(X) - start)
        _strip_codes(kind, X[start : start + count], centre, codes, sizes)
        _multiply(kind, codes, count, table, scores)
        for i in range(count):
            at, slot = start + i, 0
            _score(scores[i], terms, sizes[i], index(0), lanes)
            if skipped[at] >= 0:
                own[at] = scores[i, skipped[at]] / terms[FACTOR, skipped[at]]
            while slot < least.shape[1]:
                k, score = _take_least(scores[i], lanes)
                if k != skipped[at] or not score < np.inf:
                    least[at, slot], which[at, slot] = score, k
                    slot += 1
            k = index(which[at, 0])
            worst = sizes[i, 2] * terms[LENGTH, k] + np.sqrt(sizes[i, 1]) * terms[ERROR, k]
            noise[at] = 2 * worst / np.sqrt(p)


@kernel
def nearest(
    kind: int,
    X: Rows,
    centre: SingleVector,
    table: Table,
    terms: Singles,
    centroids: Matrix,
    within: float,
    labels: IndicesOut,
    distances: VectorOut,
    margins: VectorOut,
) -> int:
    """As `scoring.settle`: centroids are measured in float64 until a bound rules out the rest."""
    p, unsure = X.shape[1], 0
    codes = np.zeros((_STRIP, (p + 3) // 4), np.int32)
    scores = np.empty((_STRIP, terms.shape[1]), np.float32)
    sizes = np.empty((_STRIP, 3), np.float32)
    lanes = np.empty(TILE_CENTROIDS, np.float32)
    for start in range(0, len(X), _STRIP):
        count = min(_STRIP, len(X) - start)
        _strip_codes(kind, X[start : start + count], centre, codes, sizes)
        _multiply(kind, codes, count, table, scores)
        for i in range(count):
            at, label, best, second = start + i, -1, np.inf, np.inf
            _score(scores[i], terms, sizes[i], index(1), lanes)
            labels[at] = -1
            for _ in range(_MOST_CALLS if sizes[i, 1] < 1e34 else 0):
                k, bound = _take_least(scores[i], lanes)
                if bound > min(second, best * (1 + within)):
                    labels[at], distances[at], margins[at] = label, best, min(second, bound) - best
                    break
                apart = 0.0
                for j in range(p):
                    apart += (X[at, j] - centroids[k, j]) ** 2
                if apart < best or (apart == best and k < label):
                    label, best, second = k, apart, best
                else:
                    second = min(second, apart)
            unsure += labels[at] < 0
    return unsure
