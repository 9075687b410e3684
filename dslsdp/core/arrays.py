"""The array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Rows of floats: a NumPy array, or a SciPy CSR array.
Values: TypeAlias = Any

# Rows are put in order by so many first columns in turn, for as long as they tie.
_SORTING_COLUMNS = 1, 16, 256, 4096


def dense(values: Values) -> Array:
    return values.toarray() if hasattr(values, "toarray") else values


def rough_median(X: Array) -> Array:
    """A point among the rows. One wild value would drag their mean far enough to erase the rest."""
    columns = X[:: -(-len(X) // 63)].T.copy()
    columns.sort()  # far quicker than np.median
    return columns[:, columns.shape[1] // 2].copy()


def lexical_order(X: Array) -> Array:
    order, tied = np.arange(len(X)), np.arange(len(X))
    for width in _SORTING_COLUMNS:
        order[tied] = order[tied][np.lexsort(X[order[tied], :width].T[::-1])]
        same = ~np.diff(X[order[tied], :width], axis=0).any(axis=1)
        tied = np.union1d(tied[1:][same], tied[:-1][same])
    return order
