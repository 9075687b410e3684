"""The array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Rows of floats: a NumPy array, or a SciPy CSR array.
Values: TypeAlias = Any

# Rows are put in order by their first columns, up to this many.
_SORTING_COLUMNS = 4096


def dense(values: Values) -> Array:
    return values.toarray() if hasattr(values, "toarray") else values


def rough_median(X: Array) -> Array:
    """A point among the rows. One wild value would drag their mean far enough to erase the rest."""
    columns = X[:: -(-len(X) // 63)].T.copy()
    columns.sort()  # far quicker than np.median
    return columns[:, columns.shape[1] // 2].copy()


def lexical_order(X: Array) -> Array:
    """The rows by their first column. Only those that tie there need any other."""
    order = np.argsort(X[:, 0], kind="stable")
    same = np.diff(X[order, 0]) == 0
    tied = order[at := np.flatnonzero(np.append(same, False) | np.append(False, same))]
    order[at] = tied[np.lexsort(X[tied, :_SORTING_COLUMNS].T[::-1])]
    return order
