"""Readers: each turns a region of an array into a piece that a task can load."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import accumulate
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.location import Location
from dslsdp.sources.graphs import GraphBlock
from dslsdp.sources.grid import Region, rows_by_part
from dslsdp.sources.internals.of_dask import fused_graph, values_in_graph
from dslsdp.sources.internals.of_xarray import behind_variable, innermost
from dslsdp.storage.ranges import each

if TYPE_CHECKING:
    import dask.array as da

Piece = Callable[[], Any] | GraphBlock
_NUMBERS = (Real, Decimal, np.bool_)


def is_real(dtype: np.dtype[Any]) -> bool:
    """NumPy's real numbers, and the short floats of ml_dtypes."""
    return dtype.kind in "biuf" or dtype.name.startswith(("bfloat", "float"))


def is_number(cell: Any) -> bool:
    """Whether an object is one. NumPy's durations claim to be integers."""
    value = cell[()] if isinstance(cell, np.ndarray) else cell
    return isinstance(value, _NUMBERS) and not isinstance(value, np.timedelta64)


def unmasked(values: Any) -> Array:
    """A plain dense array, with NaN for what was masked."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.asarray(values.todense() if hasattr(values, "todense") else values)


def decoded(value: Any) -> Any:
    """Text as text, since HDF5 and netCDF keep it as bytes."""
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def as_names(labels: Array) -> tuple[str, ...]:
    return tuple(str(decoded(label)) for label in labels.tolist())


class Reader:
    """An array of `shape` and `dtype`, stored in units of `chunks`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    location: Location | None = None
    # Whether the values travel inside the tasks, for want of an address that workers can open.
    travels = False
    # Whether the values are computed anew for each pass, and so could differ between passes.
    computed = False
    # For a sparse matrix, the mean number of values stored in a row.
    stored_per_row: float | None = None
    # How many of its files were never written, and how many it would have in all.
    unwritten = (0, 0)
    # The chunks of a Dask collection, which labels must have too if they are to be put back in it.
    partitions: tuple[tuple[int, ...], ...] | None = None

    @property
    def locations(self) -> list[Location]:
        """The places that it reads."""
        return [self.location] if self.location else []

    @property
    def bytes_per_value(self) -> int:
        """In a task's memory, where sparse and narrow values become dense floats."""
        return max(self.dtype.itemsize, 4)

    @property
    def chunk_bytes(self) -> int:
        """The size of what must be decoded to get at any one value."""
        sides = (min(side, size) for side, size in zip(self.chunks, self.shape, strict=True))
        return math.prod(sides) * self.bytes_per_value

    def pieces(self, cell: tuple[int, ...]) -> Callable[[Region], Piece]:
        """A function from a cell of the regular grid `cell` to its piece."""
        if self.travels:
            return partial(_Region, Sliced(self.shape, self.dtype, self.read))
        return lambda region: partial(self.read, region)

    def read(self, region: Region) -> Any:
        raise NotImplementedError

    def check(self) -> None:
        """Raise if the array at `location` cannot be opened from this process."""


@dataclass(frozen=True)
class Sliced:
    """An array in this process, whose regions `make` builds when they are wanted."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    make: Callable[[Region], Any]

    def __getitem__(self, region: Region) -> Any:
        return self.make(region)


class _Region:
    """A region of an array in this process. Pickling it sends that region alone."""

    def __init__(self, array: Any, region: Region | None) -> None:
        self._array, self._region = array, region

    def __call__(self) -> Any:
        return self._array if self._region is None else self._array[self._region]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Region, (self(), None)


class InMemoryReader(Reader):
    """Anything in this process that can be sliced: NumPy, SciPy CSR, a zarr array in memory."""

    travels = True

    def __init__(self, array: Any, chunks: tuple[int, ...] | None = None) -> None:
        self._array = array
        self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
        self.chunks = chunks or (1,) * len(self.shape)
        if sparse.issparse(array):
            self.stored_per_row = array.nnz / max(self.shape[0], 1)

    @property
    def wrapped(self) -> list[Any]:
        """The zarr arrays and mapped files that xarray reads for it."""
        inner = behind_variable(self._array)
        return DaskReader(inner).wrapped if hasattr(inner, "dask") else innermost(inner)

    def read(self, region: Region) -> Any:
        return self._array[region]


class JoinedReader(Reader):
    """Readers of one shape along a new last axis, or, with `end_to_end`, one below another."""

    def __init__(self, parts: Sequence[Reader], end_to_end: bool) -> None:
        self._parts, first = parts, parts[0]
        self.dtype = _holding({part.dtype for part in parts})
        self.location, self.travels = first.location, any(part.travels for part in parts)
        self._ends = [*accumulate(part.shape[0] for part in parts)] if end_to_end else None
        if self._ends is None:
            self.shape, self.chunks = (*first.shape, len(parts)), (*first.chunks, 1)
        else:
            self.shape, self.chunks = (self._ends[-1], *first.shape[1:]), first.chunks

    @property
    def locations(self) -> list[Location]:
        return [place for part in self._parts for place in part.locations]

    @property
    def chunk_bytes(self) -> int:
        return self._parts[0].chunk_bytes

    def check(self) -> None:
        self._parts[0].check()

    def pieces(self, cell: tuple[int, ...]) -> Callable[[Region], Piece]:
        if self.travels:
            return super().pieces(cell)
        return lambda region: partial(_join, self._needed(region), self.dtype, self._ends is None)

    def read(self, region: Region) -> Array:
        return _join(self._needed(region), self.dtype, self._ends is None)

    def _needed(self, region: Region) -> list[tuple[Reader, Region]]:
        if self._ends is None:
            return [(part, region[:-1]) for part in self._parts[region[-1]]]
        spanned = rows_by_part(self._ends, region[0])
        return [(self._parts[k], (own, *region[1:])) for k, own in spanned.items()]


def _holding(dtypes: set[np.dtype[Any]]) -> np.dtype[Any]:
    """One for the values of them all. ml_dtypes would have float8 hold any int8."""
    if len(dtypes) > 1 and any("float" in dtype.name for dtype in dtypes):
        return np.result_type(*(np.promote_types(dtype, "f4") for dtype in dtypes))
    return np.result_type(*dtypes)


def _join(needed: list[tuple[Reader, Region]], dtype: np.dtype[Any], stacked: bool) -> Array:
    def read(item: tuple[Reader, Region]) -> Array:
        return np.asarray(unmasked(item[0].read(item[1])), dtype)

    place = needed[0][0].location if needed else None
    values = each(place, read, needed) if place else list(map(read, needed))
    if stacked:
        return np.stack(values, axis=-1)
    return values[0] if len(values) == 1 else np.concatenate(values)


class DaskReader(Reader):
    """A Dask array with known chunks. Its own graph makes the pieces."""

    computed = True

    def __init__(self, array: "da.Array", stored_per_row: float | None = None) -> None:
        self.array, self.partitions = array, array.chunks
        self.shape, self.dtype = tuple(array.shape), array.dtype
        self.chunks = tuple(max(1, *sizes) for sizes in array.chunks)
        self.stored_per_row = stored_per_row

    @property
    def locations(self) -> list[Location]:
        return [place for array in self.wrapped if (place := place_of(array))]

    @property
    def wrapped(self) -> list[Any]:
        """The zarr arrays and mapped files that its graph holds, as far as they can be seen."""
        return [array for value in values_in_graph(self.array) for array in innermost(value)]

    def pieces(self, cell: tuple[int, ...]) -> Callable[[Region], Piece]:
        # Dask's other way to rechunk, P2P, works only while the cluster that planned it lives.
        array = self.array.rechunk(cell, method="tasks")
        keys = [(array.name, *index) for index in np.ndindex(array.numblocks)]
        graph = fused_graph(array, keys)

        def piece(region: Region) -> Piece:
            index = (part.start // step for part, step in zip(region, cell, strict=True))
            return GraphBlock((array.name, *index), graph)

        return piece


def place_of(array: Any) -> Location | None:
    if isinstance(array, np.memmap):
        return Location.of(array.filename)
    store, place = array.store, str(array.store_path)
    if hasattr(store, "fs"):  # fsspec's, perhaps wrapped so as to be asynchronous
        place = getattr(store.fs, "sync_fs", store.fs).unstrip_protocol(store.path)
    return Location.of(place) if place.startswith(("file://", "s3://")) else None
