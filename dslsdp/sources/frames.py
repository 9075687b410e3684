"""Data frames of pandas, Dask and polars."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.columns import Column, Table, ragged
from dslsdp.sources.protocol import Reading
from dslsdp.sources.readers import NUMBERS, DaskReader, Reader, is_real, unmasked

_NOTHING = "no values"


def open_pandas(frame: Any, reading: Reading) -> Table:
    reading.refuse_key("a data frame")
    columns, index = _pandas_columns(frame), frame.index
    if (getattr(index, "start", None), getattr(index, "step", None), index.name) == (0, 1, None):
        columns.pop()  # it only numbers the rows
    return PandasTable("The data frame", columns, len(frame), frame, named=_is_named(frame))


def open_dask_frame(frame: Any, reading: Reading) -> Table:
    reading.refuse_key("a data frame")
    assert reading.compute
    # Taken apart once, so that every later question is about the same partitions.
    in_order = _delayed(partial(_in_order, list(frame.columns)))
    parts = list(map(in_order, frame.to_delayed()))
    described = reading.compute(*(_delayed(_describe_part)(part) for part in parts))
    lengths = [length for length, _, _ in described]
    filled = [found for length, found, _ in described if length] or [described[0][1]]
    columns = [_common(each) for each in zip(*filled, strict=False)]
    starts = zip(described, accumulate(lengths, initial=0), strict=False)
    if all(not length or first in (0, start) for (length, _, first), start in starts):
        columns = [column for column in columns if not column.index]  # it only numbers the rows
    named = _is_named(frame)
    return _DaskTable("The data frame", columns, sum(lengths), parts, lengths, reading, named=named)


def open_polars(frame: Any, reading: Reading) -> Table:
    import polars as pl

    reading.refuse_key("a data frame")
    if isinstance(frame, pl.LazyFrame):
        raise InputError("A LazyFrame has no fixed rows. Call .collect(), or .sink_parquet(path).")
    if any(isinstance(kind, getattr(pl, "Extension", ())) for kind in frame.dtypes):
        from dslsdp.sources.tables.arrow import open_arrow  # which knows tensors and the like

        return open_arrow(frame, reading)

    def describe(series: Any) -> Column:
        kind, width = series.dtype, None
        if isinstance(kind, pl.List | pl.Array):
            present = series.drop_nulls()
            kind, width = kind.inner, next((len(cell) for cell in present if len(cell)), 0)
        if not (kind.is_numeric() or kind == pl.Boolean) or width == 0:
            return Column(series.name, None, "text" if series.dtype == pl.String else str(kind))
        narrow = kind in (pl.Float32, pl.Boolean, pl.Int8, pl.UInt8, pl.Int16, pl.UInt16)
        return Column(series.name, np.dtype("f4" if narrow else "f8"), width=width)

    return _PolarsTable(
        "The data frame", list(map(describe, frame.get_columns())), len(frame), frame
    )


def _is_named(frame: Any) -> bool:
    return list(frame.columns) != list(range(len(frame.columns)))


def _pandas_columns(frame: Any) -> list[Column]:
    """The frame's columns, and then the levels of its index."""
    found = [
        Column(str(name), dtype)
        if isinstance(dtype, np.dtype) and is_real(dtype)
        else _describe(str(name), frame.iloc[:, j])
        for j, (name, dtype) in enumerate(frame.dtypes.items())
    ]
    index = frame.index
    names = (f"level_{i}" if index.nlevels > 1 else "index" for i in range(index.nlevels))
    for given, default in zip(index.names, names, strict=True):
        found.append(Column(default if given is None else str(given), None, "an index", index=True))
    return found


def _describe(name: str, series: Any) -> Column:
    dtype = series.dtype
    if dtype.name.startswith("dictionary") and dtype.kind != "f":
        return Column(name, None, "categories")
    if dtype.kind in "biuf":  # nullable, sparse or backed by Arrow
        return Column(name, np.dtype(np.float64))
    present = series.dropna() if dtype.name != "category" else ()
    first: Any = next(filter(_has_value, present), None)
    if first is None and dtype.name == "object":
        return Column(name, None, _NOTHING)
    if _is_list(first) and all(_is_number(value) or _is_gap(value) for value in first):
        kinds = {getattr(cell, "dtype", np.float64) for cell in present}
        narrow = all(np.can_cast(kind, np.float32) for kind in kinds)
        return Column(name, np.dtype("f4" if narrow else "f8"), width=len(first))
    if _is_number(first) and all(map(_is_number, present)):
        return Column(name, np.dtype(np.float64))
    return Column(name, None, "text" if isinstance(first, (str, *NUMBERS)) else str(dtype))


def _has_value(cell: Any) -> bool:
    return not _is_list(cell) or any(value is not None for value in cell)


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def _is_number(value: Any) -> bool:
    return isinstance(value[()] if isinstance(value, np.ndarray) else value, NUMBERS)


def _is_gap(value: Any) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def _vectors(column: Column, cells: Any, first: int) -> Array:
    values = np.full(
        (len(cells), column.width or 1), np.nan, np.result_type(column.dtype or float, "f4")
    )
    for row, cell in enumerate(cells):
        number = _is_number(cell)
        if cell == cell if number else hasattr(cell, "__len__"):
            length = 1 if number or isinstance(cell, str) else len(cell)
            if length != column.width:
                raise ragged(column, first + row, length)
            try:
                values[row] = _floats(cell)
            except (TypeError, ValueError):
                raise InputError(
                    f"Row {first + row} of the column {column.name!r} has a value that is not a "
                    "number. Correct it."
                ) from None
    return values


def _floats(cell: Any) -> Array:
    try:
        return np.asarray(unmasked(cell) if isinstance(cell, np.ma.MaskedArray) else cell, float)
    except TypeError:
        return np.array([np.nan if _is_gap(value) else value for value in cell], float)


@dataclass(eq=False)
class PandasTable(Table):
    frame: Any

    def cells(self, j: int, rows: slice) -> Any:
        level = j - self.frame.shape[1]
        return (
            self.frame.iloc[rows, j]
            if level < 0
            else self.frame.index[rows].get_level_values(level)
        )

    def numbers(self, j: int, rows: slice) -> Array:
        column, cells = self.columns[j], self.cells(j, rows)
        if column.width is not None:
            return _vectors(column, cells, rows.start)
        plain = isinstance(cells.dtype, np.dtype) and is_real(cells.dtype)
        return (cells.to_numpy() if plain else cells.to_numpy(float, na_value=np.nan))[:, None]


@dataclass(eq=False)
class _PolarsTable(Table):
    frame: Any

    def cells(self, j: int, rows: slice) -> Any:
        return self.frame.to_series(j)[rows]

    def numbers(self, j: int, rows: slice) -> Array:
        import polars as pl

        column, cells = self.columns[j], self.cells(j, rows)
        kind = pl.Float32 if column.dtype == np.float32 else pl.Float64
        if column.width is None:
            return cells.cast(kind).to_numpy()[:, None]
        cells = cells.cast(pl.List(kind))
        if cells.null_count() or (cells.list.len() != column.width).any():
            return _vectors(column, cells.to_list(), rows.start)
        return cells.explode().to_numpy().reshape(-1, column.width)


def _delayed(function: Any) -> Any:
    import dask

    return dask.delayed(function, traverse=False)


def _in_order(names: list[Any], part: Any) -> Any:
    """Dask matches the columns of partitions by name, and leaves each in its own order."""
    return part if list(part.columns) == names else part.reindex(columns=names)


def _common(parts: tuple[Column, ...]) -> Column:
    """What a column holds, given what it holds in each partition."""
    known = [column for column in parts if column.holds != _NOTHING] or parts
    return max(known, key=lambda column: np.inf if column.dtype is None else column.dtype.itemsize)


def _describe_part(part: Any) -> tuple[int, list[Column], int | None]:
    """Its rows, its columns, and where its index starts if that has no name and only counts."""
    index, n = part.index, len(part)
    plain = n and index.name is None and index.dtype.kind in "iu" and not index.hasnans
    counts = plain and (np.diff(index) == 1).all()
    return n, _pandas_columns(part), int(index[0]) if counts else None


def _part_values(columns: list[Column], chosen: list[int], part: Any) -> Array:
    reader = PandasTable("", columns, len(part), part).reader(chosen)
    return reader.read((slice(0, len(part)), slice(None)))


@dataclass(eq=False)
class _DaskTable(Table):
    parts: list[Any]
    lengths: list[int]
    reading: Reading

    @cached_property
    def _recent(self) -> dict[int, Any]:
        return {}

    def reader(self, chosen: list[int]) -> Reader:
        import dask.array as da

        (_, p), dtype = self.describe(chosen)
        values = _delayed(partial(_part_values, self.columns, chosen))
        pairs = zip(self.parts, self.lengths, strict=True)
        blocks = [
            da.from_delayed(values(part), (n, p), dtype) for part, n in pairs if n or not self.n
        ]
        return DaskReader(da.concatenate(blocks))

    def cells(self, j: int, rows: slice) -> Any:
        import pandas as pd

        assert self.reading.compute
        ends, found = np.cumsum(self.lengths), []
        first, last = np.searchsorted(ends, [rows.start, rows.stop - 1], side="right")
        for stale in self._recent.keys() - range(first, last + 1):
            del self._recent[stale]
        for i in range(first, last + 1):
            if i not in self._recent:
                (self._recent[i],) = self.reading.compute(self.parts[i])
            start = ends[i] - self.lengths[i]
            part = PandasTable("", self.columns, self.lengths[i], self._recent[i])
            found.append(
                pd.Series(part.cells(j, slice(max(rows.start - start, 0), rows.stop - start)))
            )
        return pd.concat(found, ignore_index=True)
