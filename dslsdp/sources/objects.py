"""Arrays that the user has open: NumPy, SciPy, Dask, and whatever NumPy can make an array of."""

import math
from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.internals.of_h5py import behind_view
from dslsdp.sources.packing import OWN_DTYPE
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import DaskReader, InMemoryReader, Reader, decoded, is_number

_COUNTED_ROWS = 4096


def open_dask_array(array: Any, reading: Reading) -> Opened:
    import dask.array as da
    from dask.array.utils import meta_from_array

    reading.refuse_key("a Dask array")
    array = array.to_dask_array() if hasattr(array, "to_dask_array") else array
    if any(math.isnan(size) for size in array.shape):
        assert reading.compute
        blocks = array.to_delayed()
        shapes = reading.compute(*map(dask.delayed(np.shape), blocks.ravel()))
        sizes = np.reshape(shapes, (*blocks.shape, array.ndim))
        edges = (
            tuple(slice(None) if b == a else 0 for b in range(array.ndim))
            for a in range(array.ndim)
        )
        chunks = tuple(tuple(sizes[(*edge, a)].tolist()) for a, edge in enumerate(edges))
        array = da.Array(array.dask, array.name, chunks, meta=meta_from_array(array))
    stored = _stored_per_row(array, reading) if sparse.issparse(meta_from_array(array)) else None
    return Opened(_whole(DaskReader(array, stored)), "The Dask array")


def _stored_per_row(array: Any, reading: Reading) -> float:
    """Counted in the first rows. The size of the sample follows from it, so chunks must not."""
    first = array[:_COUNTED_ROWS]
    counts = map(dask.delayed(_stored), first.to_delayed().ravel())
    return float(sum((reading.compute or dask.compute)(*counts)) / max(first.shape[0], 1))


def _stored(block: Any) -> int:
    return int(block.count_nonzero() if sparse.issparse(block) else np.count_nonzero(block))


def open_object(data: Any, reading: Reading) -> Opened:
    reading.refuse_key(f"a {type(data).__name__}")
    if sparse.issparse(data):
        if data.ndim > 2:
            raise InputError(f"The sparse array has shape {data.shape}. Reshape it to two axes.")
        return Opened(InMemoryReader(sparse.csr_array(data)), "The sparse matrix")
    if type(data) is np.ndarray and data.dtype == object:  # as a column of vectors gives, too
        vectors = data.ndim == 1 and all(np.ndim(cell) == 1 for cell in data[:1])
        data = data.tolist() if vectors else _as_floats(data) if data.ndim > 1 else data
    dataset = behind_view(data)
    attrs = {}
    if type(dataset).__module__.startswith("h5py") and hasattr(dataset, "dtype"):
        attrs = {name: decoded(value) for name, value in dataset.attrs.items()}
        attrs[OWN_DTYPE] = dataset.dtype
    series = (
        hasattr(data, "to_numpy") and getattr(data, "ndim", 1) == 1 and not hasattr(data, "dims")
    )
    if hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype) and not series:
        return Opened(_whole(InMemoryReader(data)), "The array", attrs)
    try:
        masked = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
        array = np.ma.array(data) if masked else np.asarray(data)
    except ValueError:
        raise InputError("The rows differ in length, so they do not form an array.") from None
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"NumPy cannot read these rows ({error}). Stack them into one array or tensor."
        ) from None
    if array.ndim == 0 or isinstance(data, Mapping):  # NumPy makes an array of the keys
        raise InputError(
            f"Cannot read a {type(data).__name__} as data. Pass a path or URL, an array (zarr, "
            "NumPy, SciPy, Dask or xarray) or a data frame."
        )
    return Opened(
        InMemoryReader(_as_floats(array) if array.ndim > 1 else array), "The array", attrs
    )


def _whole(reader: DaskReader | InMemoryReader) -> Reader:
    """The reader, unless a zarr array behind it has a truncated chunk."""
    for array in (array for array in reader.wrapped if hasattr(array, "store")):
        from dslsdp.sources.damage import check_files

        check_files(array)
    return reader


def _as_floats(array: Array) -> Array:
    """Python's numbers, as a frame of mixed types gives them. Text is never converted."""
    if array.dtype == object and all(is_number(cell) or cell is None for cell in array.flat):
        return array.astype(np.float64)
    return array
