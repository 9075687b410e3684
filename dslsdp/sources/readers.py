"""Readers: each turns a region of an array into a piece that a task can load."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.location import Location
from dslsdp.sources.grid import Region


@dataclass(frozen=True)
class GraphBlock:
    """A piece that is the output of a task in someone's Dask graph."""

    key: Hashable
    graph: Mapping[Any, Any] = field(repr=False)


Piece = Callable[[], Any] | GraphBlock


class Reader:
    """An array of `shape` and `dtype`, stored in units of `chunks`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    location: Location | None = None
    # Whether the values travel inside the tasks, for want of an address that workers can open.
    travels = False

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
        return lambda region: partial(self.read, region)

    def read(self, region: Region) -> Any:
        raise NotImplementedError

    def check(self) -> None:
        """Raise if the array at `location` cannot be opened from this process."""


class _Held:
    """A region of an array in this process. Pickling it sends that region alone."""

    def __init__(self, array: Any, region: Region | None) -> None:
        self._array, self._region = array, region

    def __call__(self) -> Any:
        return self._array if self._region is None else self._array[self._region]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Held, (self(), None)


class HeldReader(Reader):
    """Anything in this process that can be sliced: NumPy, SciPy CSR, a zarr array in memory."""

    travels = True

    def __init__(self, array: Any, chunks: tuple[int, ...] | None = None) -> None:
        self._array = array
        self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
        self.chunks = chunks or (1,) * len(self.shape)

    def pieces(self, cell: tuple[int, ...]) -> Callable[[Region], Piece]:
        return partial(_Held, self._array)

    def read(self, region: Region) -> Any:
        return self._array[region]


class NpyReader(Reader):
    """A .npy file, mapped by each task for itself."""

    location: Location

    def __init__(self, location: Location) -> None:
        self.location = location
        with location.explained("read the .npy file"):
            mapped = self._map()
        self.shape, self.dtype, self.chunks = mapped.shape, mapped.dtype, (1,) * mapped.ndim

    def _map(self) -> Array:
        return np.load(self.location.url, mmap_mode="r", allow_pickle=False)

    def check(self) -> None:
        with self.location.explained("open"):
            self._map()

    def read(self, region: Region) -> Array:
        return self.location.attempt("read", lambda: np.asarray(self._map()[region]))


class DaskReader(Reader):
    """A Dask array with known chunks. Its own graph makes the pieces."""

    def __init__(self, array: da.Array) -> None:
        self.array = array
        self.shape, self.dtype = tuple(array.shape), array.dtype
        self.chunks = tuple(max(1, *sizes) for sizes in array.chunks)

    def pieces(self, cell: tuple[int, ...]) -> Callable[[Region], Piece]:
        array = self.array.rechunk(cell)
        # Blockwise layers are still fused. Fusing task by task takes longer than it saves.
        with dask.config.set({"optimization.fuse.active": False}):
            graph = dict(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))

        def piece(region: Region) -> Piece:
            index = (part.start // step for part, step in zip(region, cell, strict=True))
            return GraphBlock((array.name, *index), graph)

        return piece
