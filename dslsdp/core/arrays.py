"""The array types that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Rows of floats: a NumPy array, or a SciPy CSR array.
Values: TypeAlias = Any


def dense(values: Values) -> Array:
    return values.toarray() if hasattr(values, "toarray") else values


def rough_median(X: Array) -> Array:
    """A point among the rows. One wild value would drag their mean far enough to erase the rest."""
    columns = X[:: -(-len(X) // 63)].T.copy()
    columns.sort()  # far quicker than np.median
    return columns[:, columns.shape[1] // 2].copy()
