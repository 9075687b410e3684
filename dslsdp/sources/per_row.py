"""One number for each row, such as a label or a weight, cut to line up with the data's chunks."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.chunk import Filtered
from dslsdp.sources.columns import Table
from dslsdp.sources.features import features
from dslsdp.sources.grid import Grid, Region
from dslsdp.sources.kinds import open_any
from dslsdp.sources.packing import Packing
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import DaskReader, InMemoryReader, Piece, Reader, is_real, unmasked


@dataclass(frozen=True)
class Aligned:
    reader: Reader
    grid: Grid
    packing: Packing | None

    @cached_property
    def _pieces(self) -> Callable[[Region], Piece]:
        return self.reader.pieces((*self.grid.cell, 1)[: len(self.reader.shape)])

    def piece(self, number: int) -> Piece:
        """Its value goes through `unpacked`."""
        return self.piece_at(self.grid.region(number), self.grid.rows(number))

    def piece_at(self, region: Region, rows: range) -> Piece:
        if self.reader.shape == self.grid.shape:
            return self._pieces(region)
        return self._pieces((slice(rows.start, rows.stop), slice(0, 1))[: len(self.reader.shape)])


def unpacked(packing: Packing | None, piece: Any) -> Array:
    """A piece as a flat array, with NaN where a value is masked or marked as missing."""
    piece = piece() if callable(piece) else piece
    values = unmasked(piece.values if isinstance(piece, Filtered) else piece).ravel()
    return packing.unpack(values) if packing else values


def open_column(data: Any, reading: Reading, what: str) -> Opened:
    """An array, or a table with one column."""
    plain = Reading(
        storage_options=reading.storage_options, compute=reading.compute, encoding=reading.encoding
    )
    try:
        found = open_any(data, plain, per_row=True)
    except StorageError:
        if (
            what == "weights"
            and isinstance(data, str | os.PathLike)
            and not Location.of(data, reading.storage_options).exists()
        ):
            raise InputError(
                f"weights is {Location.of(data).name!r}, which is neither a column of the data "
                "nor a file. Check the name."
            ) from None
        raise
    if not isinstance(found, Table):
        return found
    own = [j for j, column in enumerate(found.columns) if not column.index]
    named = [j for j in own if found.columns[j].name == "cluster" and what == "labels"]
    if len(own := named or own) != 1:
        raise InputError(f"The {what} are a table of {len(own)} columns. Give one column.")
    name = found.columns[own[0]].name
    if found.columns[own[0]].dtype is None:
        return Opened(
            InMemoryReader(np.asarray(found.cells(own[0], slice(0, found.n)))), found.name
        )
    return Opened(found.reader(features(found, replace(plain, columns=[name]))), found.name)


def numbered(opened: Opened) -> Opened:
    """Labels that are names become numbers."""
    reader = opened.reader
    if is_real(reader.dtype):
        return opened
    if isinstance(reader, DaskReader) or reader.dtype.kind not in "OSUT":
        raise InputError(f"The labels have dtype {reader.dtype}. Convert them to integers.")
    names = reader.read(tuple(slice(0, size) for size in reader.shape))
    names = names if isinstance(names, np.ma.MaskedArray) else np.asarray(names)
    codes: dict[Any, int] = {}
    # NaN is not equal to itself, and pandas' NA will not say.
    numbers = [
        -1
        if name is None
        or str(name == name) != "True"
        or (isinstance(name, int | float) and name < 0)
        else codes.setdefault(name, len(codes))
        for name in names.ravel().tolist()
    ]
    return replace(opened, reader=InMemoryReader(np.reshape(numbers, names.shape)), attrs={})


def line_up(opened: Opened, grid: Grid, dimensions: tuple[str, ...] | None, what: str) -> Aligned:
    """One value for each row of `grid`: in its shape, flat, or as one column."""
    reader, own, n = opened.reader, opened.dimensions, math.prod(grid.shape)
    if own and dimensions and own != dimensions and set(own) == set(dimensions):
        raise InputError(f"The {what}s have the dimensions {own}. Transpose them to {dimensions}.")
    if reader.shape not in (grid.shape, (n,), (n, 1)):
        raise InputError(
            f"The {what}s have shape {reader.shape}, but the data needs {grid.shape}: one {what} "
            "for each row, in the same order."
        )
    if isinstance(reader, DaskReader) and reader.shape != grid.shape:
        reader = DaskReader(reader.array.reshape(grid.shape))
    attrs = opened.attrs if isinstance(opened.attrs, Mapping) else {}
    return Aligned(reader, grid, Packing.of(attrs, reader.dtype))


def whole_numbers(labels: Array, rows: Array) -> Array:
    """The labels of these rows as int64, or an error that names a row without a proper one."""
    with np.errstate(invalid="ignore"):
        numbers = labels.astype(np.int64)
    wrong = (numbers != labels) | (numbers < 0)
    if wrong.any():
        at = wrong.argmax()
        has = "a missing or masked label" if np.isnan(labels[at]) else f"the label {labels[at]}"
        raise InputError(
            f"Row {rows[at]} has {has}, but a cluster's label must be a whole number, 0 or more. "
            "Give every row a cluster, or drop the unlabelled rows."
        )
    return numbers
