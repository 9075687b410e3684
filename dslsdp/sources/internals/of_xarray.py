"""What an xarray variable wraps. Its public `data` would load a file."""

from typing import Any

import numpy as np

_MOST_WRAPPERS = 12


def behind_variable(value: Any) -> Any:
    """The array behind an xarray variable; None for anything else."""
    return getattr(value, "_data", None) if type(value).__module__.startswith("xarray.") else None


def innermost(value: Any) -> list[Any]:
    """The zarr array or mapped file that `value` wraps as Dask and xarray do, if there is one."""
    for _ in range(_MOST_WRAPPERS):
        stored = type(value).__module__.startswith("zarr.") and hasattr(value, "store_path")
        if stored or (isinstance(value, np.memmap) and value.filename):
            return [value]
        inner = (getattr(value, a) for a in ("value", "array", "_array") if hasattr(value, a))
        value = next(inner, None)
    return []
