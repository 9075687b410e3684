"""Each row's nearest among the rows of a higher rank."""

import numpy as np

from dslsdp.core.kernels.compiling import Indices, IndicesOut, Shorts, Singles, VectorOut, kernel

# So many bounds are looked at together, in vector instructions.
_RUN = 64


@kernel
def keep_nearest(
    X: Shorts,
    bounds: Singles,
    lines: Indices,
    columns: Indices,
    squares: VectorOut,
    partners: IndicesOut,
) -> None:
    """Rows `lines[i]` and `columns[j]` of X are at a squared distance of `bounds[i, j]` or more.

    Of each pair, the later row keeps the earlier, if it has none as near yet. The distances
    that it goes by are exact.
    """
    bars = np.empty(len(columns), np.float32)
    for j in range(len(columns)):
        bars[j] = squares[columns[j]]
    for i in range(len(lines)):
        line = lines[i]
        for first in range(0, len(columns), _RUN):
            run, theirs, own, close = bounds[i, first:], bars[first:], np.float32(squares[line]), 0
            for j in range(min(_RUN, len(theirs))):
                close += run[j] <= max(own, theirs[j])
            for j in range(min(_RUN, len(theirs)) if close else 0):
                earlier, later = min(line, columns[first + j]), max(line, columns[first + j])
                if run[j] > squares[later] or earlier == later:
                    continue
                square = 0.0
                for column in range(X.shape[1]):
                    square += np.float64(np.int32(X[earlier, column]) - X[later, column]) ** 2
                if (square, earlier) < (squares[later], partners[later]):
                    squares[later], partners[later] = square, earlier
                    theirs[j] = squares[columns[first + j]]
