"""Each row's nearest centroids among the groups that it visits, as in `core/scoring/routes.py`.

The centroids lie group after group, each padded to whole blocks. `names` has the number of the
centroid in each place, or -1. Visit v is to the group `v % groups`, by the rows
`visitors[starts[v]:starts[v + 1]]`, so each product is of dense blocks.
"""

import numpy as np

from dslsdp.core.kernels.compiling import (
    Indices,
    IndicesOut,
    Matrix,
    MatrixOut,
    Rows,
    Singles,
    SinglesOut,
    SingleVector,
    SingleVectorOut,
    Table,
    TableOut,
    Vector,
    VectorOut,
    index,
    inner,
    kernel,
    unsigned,
)
from dslsdp.core.kernels.fetching import AHEAD, prefetch
from dslsdp.core.kernels.integer_scoring import (
    BLOCK,
    STRIP,
    row_codes,
    score_codes,
    strip_codes,
    take,
)
from dslsdp.core.kernels.scoring import distance
from dslsdp.core.kernels.simd import least_lane

# For each place in a row's list. Measuring more centroids takes as long as BLAS on all of them.
_MOST_TAKEN = 32


@kernel
def sort_visits(chosen: Table, starts: IndicesOut, visitors: IndicesOut) -> None:
    """Row i visits the groups `chosen[i]`. Its first comes before the rest, to set a high bar."""
    groups = (len(starts) - 1) // 2
    starts[:] = 0
    for i in range(len(chosen)):
        for slot in range(chosen.shape[1]):
            starts[chosen[i, slot] + groups * (slot > 0) + 1] += 1
    for visit in range(2 * groups):
        starts[visit + 1] += starts[visit]
    filled = starts.copy()
    for i in range(len(chosen)):
        for slot in range(chosen.shape[1]):
            visit = chosen[i, slot] + groups * (slot > 0)
            visitors[filled[visit]] = i
            filled[visit] += 1


@inner
def insert(score: float, k: int, least: MatrixOut, which: TableOut, row: int) -> None:
    """Put centroid k in its place in a row's list, if it has one. A tie goes to the lower k."""
    met = False  # in another group
    for place in range(least.shape[1]):
        met |= which[row, place] == k
    # No branch here depends on a score, since the CPU could not predict it.
    for place in range(0 if met else least.shape[1]):
        old, name = least[row, place], index(which[row, place])
        ahead = (score < old) | ((score == old) & (k < name))
        least[row, place], which[row, place] = (score, k) if ahead else (old, name)
        score, k = (old, name) if ahead else (score, k)


@inner
def _recode(
    kind: int,
    X: Rows,
    rows: Indices,
    centre: SingleVector,
    space: SingleVectorOut,
    codes: TableOut,
    sizes: SinglesOut,
) -> None:
    for i in range(len(rows)):
        prefetch(X, rows[min(i + AHEAD, len(rows) - 1)])
        row_codes(kind, X[rows[i]], centre, space, codes, i, sizes)


@kernel
def in_integers(
    kind: int,
    X: Rows,
    centres: Singles,
    centre_of: Indices,
    table: Table,
    terms: Singles,
    names: Indices,
    edges: Indices,
    visitors: Indices,
    starts: Indices,
    centroids: Matrix,
    factors: Vector,
    exact: int,
    least: MatrixOut,
    which: TableOut,
    noise: VectorOut,
) -> None:
    """Fill the lists `least` and `which`, which start as infinite, from 8-bit products.

    If `exact`, the products are lower bounds, and a centroid that they cannot rule out is measured
    in float64. `noise` is a row's usual error otherwise, and infinite if float32 cannot hold it,
    or if the products rule out so few centroids that BLAS would be quicker.
    """
    (n, p), panels = X.shape, len(table) // len(terms)  # in a block
    # The last strip of these is for the visitors of a group that has its own centre.
    codes, sizes = np.empty((n + STRIP, (p + 3) // 4), np.int32), np.empty((n + STRIP, 3), "f4")
    space, places = np.zeros(4 * codes.shape[1], np.float32), np.zeros(STRIP, np.int64)
    strip_codes(kind, X, centres[0], space, codes, sizes)
    products, lanes = np.empty((STRIP, BLOCK), np.float32), np.empty((STRIP, BLOCK), np.float32)
    widest, last, turns = 0, least.shape[1] - 1, np.empty(STRIP, np.int64)
    for group in range(len(edges) - 1):
        widest = max(widest, edges[group + 1] - edges[group])
    scores, taken = np.empty((STRIP, widest), np.float32), np.zeros(n, np.int32)
    for i in range(n):
        noise[i] = 0 if sizes[i, 1] < 1e34 else np.inf
    for visit in range(len(starts) - 1):
        group = visit % (len(edges) - 1)
        own = names[edges[group] : edges[group + 1]]
        low, high = edges[group] // BLOCK, edges[group + 1] // BLOCK
        blocks, lines = table[low * panels : high * panels], terms[low:high]
        for first in range(starts[visit], starts[visit + 1], STRIP):
            rows = visitors[first : min(first + STRIP, starts[visit + 1])]
            for i in range(len(rows)):
                places[i], turns[i] = n + i if centre_of[group] else rows[i], i
            if centre_of[group]:
                _recode(kind, X, rows, centres[centre_of[group]], space, codes[n:], sizes[n:])
            used = lanes[: len(rows)]
            score_codes(kind, codes, sizes, places, blocks, lines, exact, products, scores, used)
            # The rows take turns, since each step of one row must wait for its last.
            left = len(rows)
            while left:
                count, left = left, 0
                for turn in range(count):
                    i = turns[turn]
                    row, lane = unsigned(rows[i]), least_lane(lanes, i)
                    if not lanes[i, lane] <= min(least[row, last], 1e37):
                        continue
                    taken[row] += 1
                    if taken[row] > _MOST_TAKEN * (last + 1):
                        noise[row] = np.inf
                        continue
                    usual = 4 * (1 - exact) * sizes[places[i], 2] * np.sqrt(sizes[places[i], 1] / p)
                    rough, noise[row] = np.float64(lanes[i, lane]), max(noise[row], usual)
                    k = own[take(scores, lanes, i, lane, len(own))]
                    if k >= 0:
                        score = distance(X, row, centroids, k) * factors[k] if exact else rough
                        insert(score, k, least, which, row)
                    turns[left], left = i, left + 1


@kernel
def in_floats(
    X: Rows,
    centres: Matrix,
    moved: Rows,
    names: Indices,
    edges: Indices,
    visitors: Indices,
    starts: Indices,
    centroids: Matrix,
    factors: Vector,
    least: MatrixOut,
    which: TableOut,
) -> None:
    """As `in_integers` when it is exact, by BLAS. `moved` is the centroids less their `centres`.

    Each group has its own, so that float32 tells even close centroids apart.
    """
    p = X.shape[1]
    trusted = 1 - 4 * (p + 4) * np.finfo(X.dtype).eps  # the share of |x|^2 + |c|^2 that is sure
    strip, squares = np.empty((STRIP, p), X.dtype), np.empty(STRIP)
    for visit in range(len(starts) - 1):
        group = visit % (len(edges) - 1)
        if starts[visit] == starts[visit + 1]:
            continue
        own = names[edges[group] : edges[group + 1]]
        members = moved[edges[group] : edges[group] + np.count_nonzero(own >= 0)]
        lengths = np.zeros(len(members))
        for place in range(len(members)):
            for j in range(p):
                lengths[place] += trusted * np.float64(members[place, j]) ** 2
        for first in range(starts[visit], starts[visit + 1], STRIP):
            rows = visitors[first : min(first + STRIP, starts[visit + 1])]
            for i in range(len(rows)):
                square = 0.0
                for j in range(p):
                    strip[i, j] = X[rows[i], j] - centres[group, j]
                    square += np.float64(strip[i, j]) ** 2
                squares[i] = trusted * square
            products = np.dot(strip[: len(rows)], members.T)
            for i in range(len(rows)):
                row, bar = rows[i], least[rows[i], -1]
                for place in range(len(members)):
                    k = own[place]
                    if (
                        not (squares[i] + lengths[place] - 2 * products[i, place]) * factors[k]
                        > bar
                    ):
                        insert(distance(X, row, centroids, k) * factors[k], k, least, which, row)
                        bar = least[row, -1]
