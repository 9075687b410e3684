"""The leading eigenvectors of a matrix that changes a little at each step of ADMM.

Bases are rows of float32. The first is always e, and the others lie in its complement.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels.compiling import SinglesOut, routine

# A unit row is dropped if the square of what it adds to the rows before it is below this.
_DEPENDENT = 1e-5
# If the span would have this share of all the dimensions, it is quicker to take them all.
_WHOLE_SPACE = 0.7


@routine
def product(A: Array, B: Array) -> Array:
    found = np.empty((A.shape[0], B.shape[1]), np.float32)
    np.dot(A, B, found)
    return found


@routine
def _whitening(gram: SinglesOut) -> Array:
    """W such that W A is orthonormal, from the `gram` of A, by Cholesky's method.

    It has no row for a row of A that adds nothing new.
    """
    r, kept = len(gram), 0
    inverse, lower = np.zeros((r, r), np.float32), np.empty((r, r), np.float32)
    sources = np.empty(r, np.int64)
    for i in range(r):
        own, line, left = lower[kept], inverse[kept], gram[i, i]
        for k in range(kept):
            other, total = lower[k], gram[i, sources[k]]
            for j in range(k):
                total -= own[j] * other[j]
            own[k] = total / other[k]
            left -= own[k] * own[k]
        if left > _DEPENDENT * gram[i, i] and left > 1e-30:
            own[kept], line[i], sources[kept] = np.sqrt(left), 1, i
            for k in range(kept):
                other, amount = inverse[k], own[k]
                for j in range(i):
                    line[j] -= amount * other[j]
            for j in range(i + 1):
                line[j] /= own[kept]
            kept += 1
    return inverse[:kept]


@routine
def complement(Q: SinglesOut, rows: SinglesOut) -> Array:
    """An orthonormal basis for what `rows` add to the orthonormal Q."""
    for again in range(2):  # the second time mends what cancellation has cost the first
        if not len(rows):
            break
        rest = product(product(rows, Q.T), Q)
        for i in range(len(rows)):
            square = np.float32(0)
            for j in range(rows.shape[1]):
                rest[i, j] = rows[i, j] - rest[i, j]
                square += rest[i, j] * rest[i, j]
            if again and square < _DEPENDENT:  # it was only rounding error
                for j in range(rows.shape[1]):
                    rest[i, j] = 0
        whitening = _whitening(product(rest, rest.T))
        rows = product(whitening, rest) if len(whitening) else rest[:0]
    return rows


@routine
def _stacked(top: SinglesOut, bottom: SinglesOut) -> Array:
    found = np.empty((len(top) + len(bottom), top.shape[1]), np.float32)
    for i in range(len(found)):
        source = top[i] if i < len(top) else bottom[i - len(top)]
        for j in range(len(source)):
            found[i, j] = source[j]
    return found


@routine
def ritz(W: SinglesOut, Q: SinglesOut) -> tuple[Array, Array, Array]:
    """One Rayleigh-Ritz step on the span of Q and Q W, inside the complement of e.

    Returns the eigenvalues, rising; the eigenvectors as columns; and the span that they are in
    terms of, which has no rows if they are in terms of the whole space. W may be overwritten.
    """
    m, span = len(W), Q[:0]
    if 2 * len(Q) < _WHOLE_SPACE * m:
        image = product(Q[1:], W)
        added = complement(Q, image)
        span = _stacked(Q[1:], added)
        image = _stacked(image, product(added, W)) if len(added) else image
        W = product(span, image.T)
    else:
        e, image, along, square = Q[0], product(Q[:1], W), np.float32(0), np.float32(1)
        for i in range(m):
            along += image[0, i] * e[i]
            for j in range(m):
                square += W[i, j] * W[i, j]
        # Project e out, and park its eigenvalue below all the others.
        for i in range(m):
            image[0, i] -= (along - 2 * np.sqrt(square)) / 2 * e[i]
        for i in range(m):
            for j in range(m):
                W[i, j] -= image[0, i] * e[j] + e[i] * image[0, j]
    values, vectors = np.linalg.eigh(W)
    return values[0 if len(span) else 1 :], vectors, span


@routine
def leading(e: SinglesOut, vectors: Array, span: SinglesOut, count: int, mend: bool) -> Array:
    """The basis of e and the `count` leading vectors of `ritz`. `mend` clears rounding error."""
    size = len(vectors)
    rows = np.empty((count, size), np.float32)
    for i in range(count):
        for j in range(size):
            rows[i, j] = vectors[j, size - 1 - i]
    rows = product(rows, span) if len(span) else rows
    return _stacked(e, complement(e, rows) if mend and len(span) else rows)
