"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Rows of floats: a NumPy array, or a SciPy CSR array.
Values: TypeAlias = Any


def dense(values: Values) -> Array:
    return values.toarray() if hasattr(values, "toarray") else values
