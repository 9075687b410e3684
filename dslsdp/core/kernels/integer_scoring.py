"""Nearest centroids from 8-bit products. `core/scoring/quantised.py` describes the table.

Rows are quantised a strip at a time, and scored against a block of centroids at a time, so their
products never leave the nearest cache. Each place in a block is a lane. A row keeps the least score
of each lane, so that taking the next best centroid looks at only one lane.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels.compiling import (
    Indices,
    IndicesOut,
    Matrix,
    Reals,
    Rows,
    Singles,
    SinglesOut,
    SingleVector,
    SingleVectorOut,
    Table,
    TableOut,
    VectorOut,
    allocating,
    index,
    inner,
    kernel,
    unsigned,
)
from dslsdp.core.kernels.fetching import AHEAD, prefetch
from dslsdp.core.kernels.simd import (
    BLOCK,
    LARGEST_CODE,
    LONGEST_HALF,
    PANEL,
    SEGMENT_WORDS,
    TILE_ROWS,
    VNNI,
    least_lane,
    multiply_tile,
)

# Where each term starts, in a block's line of `terms`. Padding has an infinite square.
_SQUARE, _SCALE, _LENGTH, _ERROR, _FACTOR = range(0, 5 * BLOCK, BLOCK)
# Rows in a strip. They share each panel of the table while that is in the nearest cache.
STRIP = 8 * TILE_ROWS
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
    if kind != VNNI:
        longest, step = np.float32(0), 4 * SEGMENT_WORDS[kind]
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
def row_codes(
    kind: int,
    values: Reals,
    centre: SingleVector,
    space: SingleVectorOut,
    codes: TableOut,
    i: int,
    sizes: SinglesOut,
) -> None:
    """Quantise one row about the centre. `space` is as long as its codes, and ends in zeros."""
    for j in range(len(values)):
        space[j] = values[j] - centre[j]
    _quantise(kind, space, codes, i, sizes)


@inner
def strip_codes(
    kind: int,
    X: Rows,
    centre: SingleVector,
    space: SingleVectorOut,
    codes: TableOut,
    sizes: SinglesOut,
) -> None:
    for i in range(len(X)):
        prefetch(X, i + AHEAD)
        row_codes(kind, X[i], centre, space, codes, i, sizes)


@kernel
def encode(
    kind: int,
    centroids: Matrix,
    names: Indices,
    centres: Singles,
    origins: Indices,
    codes: TableOut,
    sizes: SinglesOut,
) -> None:
    """Place i gets the codes and sizes of centroid `names[i]`, about centre `origins[i]`."""
    space = np.zeros(4 * codes.shape[1], np.float32)
    for i in range(len(names)):
        row_codes(kind, centroids[names[i]], centres[origins[i]], space, codes, i, sizes)


@inner
def _score_block(
    products: Singles,
    terms: SingleVector,
    sizes: Singles,
    rows: Indices,
    sure: int,
    first: int,
    scores: SinglesOut,
    lanes: SinglesOut,
) -> None:
    """Turn products into squared distances; or, if `sure`, into lower bounds on them.

    With rounding errors dx and dc, a product is wrong by at most |dx| |c| + (|x| + |dx|) |dc|.
    """
    shrink = np.float32(1 - sure * _SAFETY)
    for i in range(len(lanes)):
        own = sizes[unsigned(rows[i])]
        scale, square, length = np.float32(-2) * own[0], own[1], np.sqrt(own[1])
        by_length = np.float32(2 * sure) * (own[2] + np.float32(_SAFETY) * length)
        by_error = np.float32(2 * sure) * (own[2] + length)
        for k in range(BLOCK):
            score = (square + terms[k + _SQUARE]) * shrink
            score += scale * terms[k + _SCALE] * products[i, k]
            score -= by_length * terms[k + _LENGTH] + by_error * terms[k + _ERROR]
            score *= terms[k + _FACTOR]
            lowest = score if score < lanes[i, k] else lanes[i, k]
            scores[i, unsigned(first + k)], lanes[i, k] = score, lowest


@inner
def score_codes(
    kind: int,
    codes: Table,
    sizes: Singles,
    rows: Indices,
    table: Table,
    terms: Singles,
    sure: int,
    products: SinglesOut,
    scores: SinglesOut,
    lanes: SinglesOut,
) -> None:
    """Fill the `scores` of some quantised rows, and the least of each of their `lanes`.

    They are as many as the lanes have lines, though `rows` must name a whole strip.
    """
    for i in range(len(lanes)):
        for k in range(BLOCK):
            lanes[i, k] = np.inf
    for block in range(len(terms)):
        first = block * BLOCK
        for column in range(0, BLOCK, PANEL[kind]):
            panel = table[(first + column) // PANEL[kind]]
            for i in range(0, len(lanes), TILE_ROWS):
                multiply_tile(kind, codes, rows[i:], panel, products[i:], column)
        _score_block(products, terms[block], sizes, rows, sure, first, scores, lanes)


@allocating
def _score_strip(
    kind: int,
    X: Rows,
    centre: SingleVector,
    table: Table,
    terms: Singles,
    sure: int,
    scores: SinglesOut,
) -> tuple[Array, Array]:
    """Fill the `scores` of a strip of rows. Returns their sizes, and the least of each lane."""
    codes = np.zeros((STRIP, (X.shape[1] + 3) // 4), np.int32)
    sizes, lanes = np.empty((len(X), 3), np.float32), np.empty((len(X), BLOCK), np.float32)
    products, rows = np.empty((STRIP, BLOCK), np.float32), np.arange(STRIP)
    strip_codes(kind, X, centre, np.zeros(4 * codes.shape[1], np.float32), codes, sizes)
    score_codes(kind, codes, sizes, rows, table, terms, sure, products, scores, lanes)
    return sizes, lanes


@kernel
def bounds(
    kind: int, X: Singles, centre: SingleVector, table: Table, terms: Singles, scores: SinglesOut
) -> None:
    """A lower bound on every squared distance."""
    for start in range(0, len(X), STRIP):
        _score_strip(kind, X[start : start + STRIP], centre, table, terms, index(1), scores[start:])


@inner
def _term(terms: Singles, start: int, k: int) -> float:
    return terms[k // BLOCK, start + k % BLOCK]


@inner
def take(scores: SinglesOut, lanes: SinglesOut, i: int, lane: int, width: int) -> int:
    """The centroid with the least score in one of a row's lanes, which is then struck out."""
    found, least, rest = lane, np.float32(np.inf), np.float32(np.inf)
    for k in range(lane, width, BLOCK):
        score = scores[i, unsigned(k)]
        beaten = least if score < least else score
        found, least = (k, score) if score < least else (found, least)
        rest = beaten if beaten < rest else rest
    scores[i, found], lanes[i, lane] = np.inf, rest
    return found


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
    scores = np.empty((STRIP, len(terms) * BLOCK), np.float32)
    for start in range(0, len(X), STRIP):
        strip = X[start : start + STRIP]
        sizes, lanes = _score_strip(kind, strip, centre, table, terms, index(0), scores)
        for i in range(len(strip)):
            k = index(skipped[start + i])
            if k >= 0:
                own[start + i] = scores[i, k] / _term(terms, index(_FACTOR), k)
                scores[i, k] = -np.inf
                take(scores, lanes, i, k % BLOCK, scores.shape[1])
        # The rows take turns, since each step of one row must wait for its last.
        for slot in range(least.shape[1]):
            for i in range(len(strip)):
                lane = least_lane(lanes, i)
                least[start + i, slot] = lanes[i, lane]
                which[start + i, slot] = take(scores, lanes, i, lane, scores.shape[1])
        for i in range(len(strip)):
            at = start + i
            k = index(which[at, 0])
            length, error = _term(terms, index(_LENGTH), k), _term(terms, index(_ERROR), k)
            worst = sizes[i, 2] * length + np.sqrt(sizes[i, 1]) * error
            noise[at] = 2 * worst / np.sqrt(p)


@kernel
def nearest(
    kind: int,
    X: Rows,
    centre: SingleVector,
    table: Table,
    terms: Singles,
    centroids: Matrix,
    labels: IndicesOut,
    distances: VectorOut,
    margins: VectorOut,
) -> None:
    """As `scoring.settle`: centroids are measured in float64 until a bound rules out the rest."""
    p = X.shape[1]
    scores = np.empty((STRIP, len(terms) * BLOCK), np.float32)
    for start in range(0, len(X), STRIP):
        strip = X[start : start + STRIP]
        sizes, lanes = _score_strip(kind, strip, centre, table, terms, index(1), scores)
        for i in range(len(strip)):
            at, label, best, second = start + i, -1, np.inf, np.inf
            labels[at] = -1
            for _ in range(_MOST_CALLS if sizes[i, 1] < 1e34 else 0):
                lane = least_lane(lanes, i)
                bound = np.float64(lanes[i, lane])
                if bound > best:
                    labels[at], distances[at], margins[at] = label, best, min(second, bound) - best
                    break
                k, apart = take(scores, lanes, i, lane, scores.shape[1]), 0.0
                for j in range(p):
                    apart += (X[at, j] - centroids[k, j]) ** 2
                if apart < best or (apart == best and k < label):
                    label, best, second = k, apart, best
                else:
                    second = min(second, apart)
