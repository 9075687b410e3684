"""Anyone's labels, cut to line up with the chunks of the data."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.results.store import read_result, read_root
from dslsdp.sources.grid import Grid, Region
from dslsdp.sources.kinds import open_array
from dslsdp.sources.packing import Packing
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import DaskReader, HeldReader, Piece, Reader
from dslsdp.sources.rows import Source


@dataclass(frozen=True)
class Labels:
    reader: Reader
    grid: Grid

    @cached_property
    def _pieces(self) -> Callable[[Region], Piece]:
        return self.reader.pieces(self.grid.cell)

    def piece(self, number: int) -> Piece:
        if self.reader.shape == self.grid.shape:
            return self._pieces(self.grid.region(number))
        rows = self.grid.rows(number)
        return self._pieces((slice(rows.start, rows.stop),))


class _Unpacked(Reader):
    """Labels with a fill value, which reads as -1."""

    def __init__(self, stored: Reader, packing: Packing) -> None:
        self._stored, self._packing = stored, packing
        self.shape, self.dtype, self.chunks = stored.shape, np.dtype(np.float64), stored.chunks
        self.location, self.travels = stored.location, stored.travels

    def check(self) -> None:
        self._stored.check()

    def pieces(self, cell: tuple[int, ...]) -> Callable[[Region], Piece]:
        stored = self._stored.pieces(cell)
        return lambda region: partial(_load_unpacked, self._packing, stored(region))


def _load_unpacked(packing: Packing, piece: Any) -> Array:
    return _unpack(packing, piece())


def _unpack(packing: Packing, stored: Any) -> Array:
    return np.nan_to_num(packing.unpack(np.asarray(stored)), nan=-1)


def open_label_array(labels: Any, options: Mapping[str, Any] | None) -> Opened:
    """A result, the path of one, or any array of labels. Names in memory become numbers."""
    if isinstance(getattr(labels, "labels", None), da.Array):
        labels = labels.labels
    elif isinstance(labels, str | os.PathLike):
        location = Location.of(labels, options)
        if not location.is_file() and read_root(location) is not None:
            labels = read_result(location).labels
    opened = open_array(labels, Reading(storage_options=options))
    reader = opened.reader
    if reader.dtype.kind not in "biuf":
        reader = _numbered(reader)
    elif packing := Packing.of(opened.attrs, reader.dtype):
        if isinstance(reader, DaskReader):
            reader = DaskReader(reader.array.map_blocks(partial(_unpack, packing), dtype=float))
        else:
            reader = _Unpacked(reader, packing)
    return replace(opened, reader=reader)


def _numbered(reader: Reader) -> Reader:
    if isinstance(reader, DaskReader) or reader.dtype.kind not in "OSUT":
        raise InputError(f"The labels have dtype {reader.dtype}. Convert them to integers.")
    names = np.asarray(reader.read(tuple(slice(0, size) for size in reader.shape)))
    codes: dict[Any, int] = {}
    # NaN is not equal to itself, and pandas' NA will not say.
    numbers = [
        -1 if name is None or str(name == name) != "True" else codes.setdefault(name, len(codes))
        for name in names.ravel().tolist()
    ]
    return HeldReader(np.reshape(numbers, names.shape))


def open_labels(labels: Any, source: Source, options: Mapping[str, Any] | None) -> Labels:
    return line_up(open_label_array(labels, options), source.grid, source.dimensions)


def line_up(opened: Opened, grid: Grid, dimensions: tuple[str, ...] | None) -> Labels:
    """One label for each row of `grid`, in its shape or flat."""
    reader, own = opened.reader, opened.dimensions
    if own and dimensions and own != dimensions and set(own) == set(dimensions):
        raise InputError(f"The labels have the dimensions {own}. Transpose them to {dimensions}.")
    if reader.shape not in (grid.shape, (math.prod(grid.shape),)):
        raise InputError(
            f"The labels have shape {reader.shape}, but the data needs {grid.shape}: one label "
            "for each row, in the same order."
        )
    if isinstance(reader, DaskReader) and reader.shape != grid.shape:
        reader = DaskReader(reader.array.reshape(grid.shape))
    return Labels(reader, grid)


def whole_numbers(labels: Array, rows: Array) -> Array:
    """The labels of these rows as int64, or an error that names a row without a proper one."""
    with np.errstate(invalid="ignore"):
        numbers = labels.astype(np.int64)
    wrong = (numbers != labels) | (numbers < 0)
    if wrong.any():
        at = wrong.argmax()
        raise InputError(
            f"Row {rows[at]} has the label {labels[at]}, but a cluster's label must be a whole "
            "number, 0 or more. Give every row a cluster, or drop the unlabelled rows."
        )
    return numbers
