"""`filters=`: which rows of a table match, and which runs of rows need not be read."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.chunk import Filtered
from dslsdp.sources.columns import RaggedError, Table, find_columns, side_by_side
from dslsdp.sources.grid import Region
from dslsdp.sources.readers import DaskReader, InMemoryReader, Piece, Reader
from dslsdp.sources.tables.arrow import as_numbers, in_type
from dslsdp.sources.tables.files import PAGE_BYTES
from dslsdp.sources.tables.writing import as_arrow
from dslsdp.sources.vectors import from_cells

# Python objects show their type in this many rows.
_TYPED_ROWS = 10_000
_GROUP_ROWS = 2**20  # the most that pyarrow writes into a row group
# Statistics leave out NaN and may have -0.0 for 0, which misleads any other operator on floats.
_ORDERS = ("<", "<=", "=", "==", ">=", ">")
_SHARED = "shape dtype chunks location travels computed stored_per_row unwritten partitions"


@dataclass(frozen=True)
class Filter:
    """An expression of Arrow's, and where in its table the columns are that it needs.

    `coarse` matches those rows and perhaps more, and is safe to judge by Parquet's statistics.
    """

    expression: Any
    coarse: Any
    columns: list[int]
    schema: pa.Schema

    def __call__(self, table: Table, rows: slice) -> Array:
        """Whether each row matches, as one column."""
        kept = np.zeros((rows.stop - rows.start, 1), bool)
        cells = {
            field.name: in_type(as_arrow(table.cells(j, rows)), field.type, field.name)
            for j, field in zip(self.columns, self.schema, strict=True)
        }
        numbered = pa.table(cells | {"": np.arange(len(kept))})
        kept[numbered.filter(self.expression)[""].to_numpy()] = True
        return kept


class Selection:
    """The rows of a table that match. Making it tells the table which they are."""

    def __init__(self, table: Table, filters: Any) -> None:
        self._table, self._matches = table, (matches := _bind(table, filters))
        self._kept, self._spans = table.derived(matches, 1, bool), table.spans(matches)
        if self._kept.travels:  # this process would work it out anyway, and again for each pass
            self._kept = InMemoryReader(found := self._kept.read((slice(0, table.n),)))
            self._spans = self._spans[: int(found.any())]
        if not len(self._spans):
            raise InputError(f"No row of {table.name} matches the filters. Check their values.")
        table.first_row, stop = self._spans[0].tolist()
        first = slice(table.first_row, min(stop, table.first_row + _GROUP_ROWS))
        # Where the first rows all match, a file's own statistics can tell the length of a vector.
        table.matches = None if self._kept.location and matches(table, first).all() else matches

    def of(self, reader: Reader, read_dropped: bool, chosen: Sequence[int] = ()) -> Reader:
        """`reader` has the rows of the table, and perhaps the columns that are `chosen`."""
        spans = np.array([[0, reader.shape[0]]]) if read_dropped else self._spans
        values = reader
        if any(self._table.columns[j].width for j in chosen):
            make = partial(_vectors, self._matches, [*chosen])
            values = self._table.derived(make, reader.shape[1], reader.dtype)
        return _FilteredReader(reader, values, self._kept, spans)


def _vectors(matches: Filter, chosen: list[int], table: Table, rows: slice) -> Array:
    """Those columns, in which a row that does not match may have a vector of any length."""
    reader = table.reader(chosen)
    with suppress(RaggedError):
        return reader.read((rows, slice(0, reader.shape[1])))
    dropped, parts = ~matches(table, rows)[:, 0], []
    for j in chosen:
        column, cells = table.columns[j], table.cells(j, rows)
        _refuse_uncountable(table, j, rows)
        in_arrow = isinstance(cells, pa.ChunkedArray) or hasattr(cells, "to_arrow")
        convert = as_numbers if in_arrow else from_cells
        parts.append(convert(column, as_arrow(cells) if in_arrow else cells, rows.start, dropped))
    return side_by_side(parts, reader.dtype)


def _refuse_uncountable(table: Table, j: int, rows: slice) -> None:
    """Other tasks find their pages by counting values, if the mean length is the wanted one."""
    column = table.columns[j]
    if table.travels or table.n * (column.width or 0) * 8 <= PAGE_BYTES:
        return
    for row in rows.start, rows.stop - 1:
        if replace(table, first_row=row).likely_width(j) == column.width:
            raise InputError(
                f"The vectors in the column {column.name!r} of {table.name} differ in length but "
                f"average {column.width}, which hides where their rows begin. Write the rows that "
                "match to a file of their own."
            )


def _bind(table: Table, filters: Any) -> Filter:
    """`filters` is an expression, or what `settings.plain_filters` gives."""
    names = [column.name for column in table.columns]
    if isinstance(filters, list):
        needed = list({name: None for group in filters for name, _, _ in group})
    else:
        needed = [name for name in names if name and name in str(filters)]
    columns = find_columns(table.name, names, needed, False)
    first = slice(0, min(table.n, _TYPED_ROWS) * table.travels)  # files declare their types
    types = (as_arrow(table.cells(j, first)).type for j in columns)
    schema = pa.schema(zip(needed, types, strict=True))
    floats = {field.name for field in schema if re.search("float|double", str(field.type))}
    try:
        coarse = pc.scalar(True) if floats else filters
        if isinstance(filters, list):
            groups = [[_typed(schema, condition) for condition in group] for group in filters]
            safe = [[c for c in own if c[0] not in floats or c[1] in _ORDERS] for own in groups]
            filters = pq.filters_to_expression(groups)
            coarse = pq.filters_to_expression(safe) if all(safe) else coarse
        schema.empty_table().filter(filters)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(
            f"filters does not fit the columns of {table.name}: {str(error).splitlines()[0]:.200}."
        ) from None
    return Filter(filters, coarse, columns, schema)


def _typed(schema: pa.Schema, condition: list[Any]) -> tuple[Any, ...]:
    """Times and decimals are text on a command line and in a stored result."""
    name, operator, value = condition
    kind = schema.field(name).type
    if pa.types.is_temporal(kind) or pa.types.is_decimal(kind):
        given = pa.array(value) if isinstance(value, list) else pa.scalar(value)
        if given.type == pa.string():
            timed = pa.types.is_date(kind) and ":" in str(value)
            value = given.cast(pa.timestamp("us") if timed else kind)
    return name, operator, value


class _FilteredReader(Reader):
    """Its regions are `Filtered`. Only the rows in `spans`, of starts and stops, are read.

    `values` gives those of `stored`, but forgives the rows that are not `kept`.
    """

    def __init__(self, stored: Reader, values: Reader, kept: Reader, spans: Array) -> None:
        self._stored, self._values, self._kept, self._spans = stored, values, kept, spans
        for name in _SHARED.split():
            setattr(self, name, getattr(stored, name))

    @property
    def locations(self) -> list[Any]:
        return self._stored.locations

    @property
    def chunk_bytes(self) -> int:
        return self._stored.chunk_bytes

    def check(self) -> None:
        self._stored.check()

    def read(self, region: Region) -> Filtered:
        values, kept = (partial(partial, reader.read) for reader in (self._values, self._kept))
        return self._piece(values, kept, region)()

    def pieces(self, cell: tuple[int, ...]) -> Callable[[Region], Piece]:
        if not isinstance(self._values, DaskReader):
            return partial(self._piece, self._values.pieces(cell), self._kept.pieces((cell[0], 1)))
        import dask.array as da

        kept = getattr(self._kept, "array", None)
        kept = da.from_array(self._kept.read((slice(None),))) if kept is None else kept
        both = (a.rechunk((cell[0], -1), method="tasks") for a in (self._values.array, kept))
        return DaskReader(da.map_blocks(Filtered, *both, meta=np.empty((0, 0)))).pieces(cell)

    def _piece(self, values: Any, kept: Any, region: Region) -> Callable[[], Filtered]:
        start, stop = region[0].start, region[0].stop
        spans = self._spans[(self._spans[:, 1] > start) & (self._spans[:, 0] < stop)]
        runs = []
        for first, last in spans.clip(start, stop).tolist():
            rows, own = slice(first, last), slice(first - start, last - start)
            runs.append((own, values((rows, *region[1:])), kept((rows, slice(0, 1)))))
        return partial(_load, (stop - start, self.shape[1]), self.dtype, runs)


def _load(shape: tuple[int, int], dtype: Any, runs: list[tuple[slice, Any, Any]]) -> Filtered:
    if len(runs) == 1 and runs[0][0] == slice(0, shape[0]):
        return Filtered(runs[0][1](), runs[0][2]())
    # Zeros that are never written take no memory.
    values, kept = np.zeros(shape, dtype), np.zeros((shape[0], 1), bool)
    for rows, read, matching in runs:
        values[rows], kept[rows] = read(), matching()
    return Filtered(values, kept)
