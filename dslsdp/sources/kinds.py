"""Recognise what a user passed as data. Optional libraries are used only if already imported."""

import math
import os
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from scipy import sparse

from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import DaskReader, HeldReader, NpyReader
from dslsdp.sources.zarrs.finding import choose, open_node, open_store

_TABLES = {".csv", ".tsv", ".txt", ".tab", ".parquet", ".pq"}


def open_array(data: object, reading: Reading) -> Opened:
    if isinstance(data, str | os.PathLike):
        return _open_path(Location.of(data, reading.storage_options), reading)
    if isinstance(data, zarr.Array | zarr.Group):
        return open_node(data, reading)
    if _is(data, "xarray", "Dataset"):
        return _open_dataset(data, reading)
    if _is(data, "anndata", "AnnData"):
        return _open_anndata(data, reading.key or "X")
    if reading.key is not None:
        raise InputError(f"key= picks an array from a group, but this is a {type(data).__name__}.")
    return _open_object(data)


def _is(data: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name, ()))


def _open_object(data: Any) -> Opened:
    if _is(data, "xarray", "DataArray"):
        return _open_data_array(data)
    if _is(data, "pandas", "DataFrame") or _is(data, "dask.dataframe", "DataFrame"):
        return _open_frame(data)
    if _is(data, "dask.dataframe", "Series"):
        data = data.to_dask_array()
    if isinstance(data, da.Array):
        if any(math.isnan(size) for size in data.shape):
            data = data.copy().compute_chunk_sizes()
        return Opened(DaskReader(data), "The Dask array")
    if sparse.issparse(data):
        return Opened(HeldReader(sparse.csr_array(data)), "The sparse matrix")
    if hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype):
        sliceable = np.asarray(data) if _is(data, "pandas", "Series") else data
        return Opened(HeldReader(sliceable), "The array")
    try:
        array = np.asarray(data)
    except (ValueError, TypeError):
        raise InputError("The rows differ in length, so they do not form an array.") from None
    if array.ndim == 0:
        raise InputError(
            f"Cannot read a {type(data).__name__} as data. Pass a path or URL, an array (zarr, "
            "NumPy, SciPy, Dask or xarray) or a data frame."
        )
    return Opened(HeldReader(array), "The array")


def _open_path(location: Location, reading: Reading) -> Opened:
    suffixes = location.suffixes[-2:]
    last = suffixes[-1] if suffixes else ""
    if location.local and not location.exists():
        raise StorageError(f"There is no file or folder at {location}. Check the path.")
    if last in _TABLES or (last in (".gz", ".bz2", ".zst") and suffixes[0] in _TABLES):
        target = Path(repr(location)).name.partition(".")[0] + ".zarr"
        command = shlex.join(["dslsdp", "convert", repr(location), f"./{target}"])
        raise InputError(f"{location} is a table. Convert it to zarr first: {command}")
    if last == ".h5ad":
        raise InputError(
            f"{location} is HDF5. Save it as zarr first: anndata.read_h5ad(path).write_zarr(out)."
        )
    if last == ".npz":
        with location.explained("read"), location.open() as file, np.load(file) as archive:
            key = reading.key or choose(location, [k for k in archive if archive[k].ndim > 1])
            if key not in archive:
                raise InputError(f"{location} has no array {key!r}. It holds: {list(archive)}.")
            return Opened(HeldReader(archive[key]), f"{location}/{key}")
    if last == ".npy":
        if reading.key is not None:
            raise InputError(f"key= picks an array from a group, but {location} is one array.")
        if not location.local:
            raise InputError(f"{location} cannot be mapped. Download it, or store it as zarr.")
        return Opened(NpyReader(location), repr(location))
    return open_store(location, reading)


def _open_frame(frame: Any) -> Opened:
    others = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if others:
        raise InputError(
            f"These columns of the data frame are not numeric: {', '.join(others)}. Drop them, "
            'for example with frame.select_dtypes(["number", "bool"]).'
        )
    plain = len(frame.dtypes) and all(isinstance(dtype, np.dtype) for dtype in frame.dtypes)
    dtype = np.result_type(*frame.dtypes) if plain else np.dtype(np.float64)
    if _is(frame, "pandas", "DataFrame"):
        values = frame.to_numpy(dtype) if plain else frame.to_numpy(dtype, na_value=np.nan)
    else:
        values = frame.astype(dtype).to_dask_array()
    named = all(isinstance(name, str) for name in frame.columns)
    names = {1: tuple(frame.columns)} if named else {}
    return replace(_open_object(values), name="The data frame", names=names)


def _open_data_array(array: Any) -> Opened:
    # Slicing a variable is lazy, so one that is backed by a file is read a region at a time.
    opened = _open_object(array.variable if array.chunks is None else array.data)
    dimensions = tuple(map(str, array.dims))
    names = {
        axis: tuple(map(str, array[dimension].values))
        for axis, dimension in enumerate(array.dims)
        if dimension in array.indexes and array[dimension].dtype.kind in "OUT"
    }
    return Opened(opened.reader, "The DataArray", array.attrs, dimensions, names)


def _open_dataset(dataset: Any, reading: Reading) -> Opened:
    names = [str(k) for k, v in dataset.items() if v.ndim > 1 and v.dtype.kind in "biuf"]
    key = reading.key or choose("The Dataset", names)
    if key not in dataset:
        raise InputError(f"The Dataset has no variable {key!r}. Set key= to one of: {names}.")
    return _open_data_array(dataset[key])


def _open_anndata(cells: Any, key: str) -> Opened:
    matrices = {"X": cells.X} if cells.X is not None else {}
    for part in ("obsm", "layers"):
        matrices |= {f"{part}/{name}": m for name, m in getattr(cells, part).items() if name}
    if key not in matrices:
        raise InputError(f"The AnnData has no {key!r}. Set key= to one of: {list(matrices)}.")
    names = {} if key.startswith("obsm") else {1: tuple(cells.var_names)}
    return replace(_open_object(matrices[key]), names=names)
