"""Data frames of pandas and polars."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.columns import LISTS_OF, Column, Table
from dslsdp.sources.protocol import Reading
from dslsdp.sources.readers import is_number, is_real
from dslsdp.sources.vectors import from_cells, is_gap

NOTHING = "no values"


def open_pandas(frame: Any, reading: Reading) -> Table:
    reading.refuse_key("a data frame")
    columns, index = pandas_columns(frame), frame.index
    if (getattr(index, "start", None), getattr(index, "step", None), index.name) == (0, 1, None):
        columns.pop()  # it only numbers the rows
    return PandasTable("The data frame", columns, len(frame), frame, named=is_named(frame))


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
            kind, width = kind.inner, 0
        holds = "text" if series.dtype == pl.String else str(series.dtype)
        if not (kind.is_numeric() or kind == pl.Boolean):
            return Column(series.name, None, holds)
        narrow = kind in (pl.Float32, pl.Boolean, pl.Int8, pl.UInt8, pl.Int16, pl.UInt16)
        return Column(series.name, np.dtype("f4" if narrow else "f8"), holds, width)

    return _PolarsTable(
        "The data frame", list(map(describe, frame.get_columns())), len(frame), frame
    )


def is_named(frame: Any) -> bool:
    return list(frame.columns) != list(range(len(frame.columns)))


def pandas_columns(frame: Any) -> list[Column]:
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
    if first is None:  # vectors of NaN still tell their width
        first = next((cell for cell in present if any(map(is_number, cell))), None)
    if first is None and dtype.name != "category":
        return Column(name, None, NOTHING)
    if _is_list(first) and all(is_number(value) or is_gap(value) for value in first):
        kinds = {getattr(cell, "dtype", np.float64) for cell in present}
        narrow = all(np.can_cast(kind, np.float32) for kind in kinds)
        holds = f"{LISTS_OF} {type(first[0]).__name__}"
        return Column(name, np.dtype("f4" if narrow else "f8"), holds, len(first))
    if is_number(first) and all(map(is_number, present)):
        return Column(name, np.dtype(np.float64))
    return Column(name, None, "text" if isinstance(first, str) or is_number(first) else str(dtype))


def _has_value(cell: Any) -> bool:
    return not _is_list(cell) or not all(map(is_gap, cell))


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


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

    def is_untyped(self, j: int) -> bool:
        return bool(self.cells(j, slice(0, 1)).dtype == object)

    def numbers(self, j: int, rows: slice) -> Array:
        column, cells = self.columns[j], self.cells(j, rows)
        if column.width is not None or column.encoded:
            return from_cells(column, cells, rows.start)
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
        if column.encoded:
            return from_cells(column, cells, rows.start)
        kind = pl.Float32 if column.dtype == np.float32 else pl.Float64
        if column.width is None:
            return cells.cast(kind).to_numpy()[:, None]
        cells = cells.cast(pl.List(kind))
        if cells.null_count() or (cells.list.len() != column.width).any():
            return from_cells(column, cells, rows.start)
        return cells.explode().to_numpy().reshape(-1, column.width)
