"""Write rows to Parquet or CSV, a run of them at a time."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from dslsdp.core.threads import check_cancelled
from dslsdp.sources.columns import Table
from dslsdp.sources.readers import is_number
from dslsdp.sources.tables.arrow import common_type, is_numeric, without_views

PARQUET = (".parquet", ".pq")
FORMATS = (*PARQUET, ".csv", ".tsv")
# Runs are joined into row groups of up to this many rows, but only until they have these bytes.
_ROW_GROUP, _JOINED_BYTES = 2**17, 2**24
# A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
_FORMULA, _NUMBER = r"^\s*[=+\-@]|^[\t\r]", r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def encode(ending: str, table: pa.Table, first_row: int) -> Any:
    """What `write_table` takes for a run of rows: their text, or for Parquet the table itself."""
    if ending in PARQUET:
        return table
    names, sink = _inert(pa.array(table.column_names)).to_pylist(), pa.BufferOutputStream()
    delimiter = "\t" if ending == ".tsv" else ","
    options = pyarrow.csv.WriteOptions(include_header=first_row == 0, delimiter=delimiter)
    pyarrow.csv.write_csv(pa.table([*map(_for_text, table.columns)], names=names), sink, options)
    return sink.getvalue().to_pybytes()


def write_table(file: IO[bytes], ending: str, runs: Iterator[Any]) -> None:
    if ending not in PARQUET:
        file.writelines(runs)
        return
    first = next(runs)
    with pq.ParquetWriter(file, first.schema) as writer:
        for table in _joined(run.cast(first.schema) for run in chain([first], runs)):
            writer.write_table(table, _ROW_GROUP)


def _joined(runs: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """A sample has a few rows from each chunk, which would make as many tiny row groups."""
    waiting, size = [], 0
    for run in filter(len, runs):
        waiting.append(run)
        if (size := size + run.nbytes) >= _JOINED_BYTES:
            yield pa.concat_tables(waiting)
            waiting, size = [], 0
    yield from [pa.concat_tables(waiting)] if waiting else []


def take_rows(table: pa.Table, rows: Any) -> pa.Table:
    """Arrow cannot take rows from its types of view, at any depth."""
    plain = pa.schema([field.with_type(without_views(field.type)) for field in table.schema])
    return table.cast(plain).take(rows)


def settled_cells(table: Table, chosen: Sequence[int], step: int) -> Callable[[slice], list[Any]]:
    """Reads the cells of those columns, each with one type, even if it holds Python objects."""
    runs = [slice(start, min(start + step, table.n)) for start in range(0, table.n, step)]
    untyped = filter(table.is_untyped, chosen)
    types = {j: _type_of_objects(partial(table.cells, j), runs) for j in untyped}
    return partial(_settled, table, chosen, types)


def _settled(
    table: Table, chosen: Sequence[int], types: dict[int, pa.DataType], rows: slice
) -> list[Any]:
    def read(j: int) -> Any:
        cells = table.cells(j, rows)
        if j not in types or (found := as_arrow(cells)).type == types[j]:
            return found if j in types else cells
        if types[j] == pa.string():
            return _strings(_objects(cells))
        return _typed(_objects(cells), types[j])

    return [read(j) for j in chosen]


def _type_of_objects(read: Callable[[slice], Any], runs: list[slice]) -> pa.DataType:
    """One that holds them all exactly, which may have to be text."""
    kinds: dict[pa.DataType, None] = {}
    for rows in runs:
        check_cancelled()
        found = as_arrow(read(rows))
        kinds |= {found.type: None} if found.null_count < len(found) else {}
    kind = (common_type([*kinds]) if kinds else None) or pa.string()
    try:
        for rows in runs if len(kinds) > 1 and kind != pa.string() else ():
            check_cancelled()
            _typed(_objects(read(rows)), kind)
    except (pa.ArrowException, OverflowError):
        return pa.string()
    return kind


def _objects(cells: Any) -> list[Any]:
    """With None for what pandas calls missing."""
    values = np.array(cells, dtype=object)
    if hasattr(cells, "isna"):
        values[np.asarray(cells.isna())] = None
    return values.tolist()


def as_arrow(cells: Any) -> Any:
    if hasattr(getattr(cells, "array", None), "sp_values"):  # pandas' sparse columns
        cells = np.asarray(cells)
    if hasattr(cells, "to_arrow"):  # polars, which has types that Arrow lacks
        foreign = str(cells.dtype) in ("Int128", "UInt128", "Object")
        cells = _strings(cells.to_list()) if foreign else cells.to_arrow()
    if not isinstance(cells, pa.Array | pa.ChunkedArray):
        given = cells
        try:
            cells = pa.array(given, from_pandas=not isinstance(given, np.ma.MaskedArray))
        except (pa.ArrowException, OverflowError, TypeError):  # as for objects of several types
            cells = _strings(_objects(given))
        if pa.types.is_date(cells.type) and any(isinstance(cell, datetime) for cell in given):
            cells = _strings(_objects(given))  # Arrow would drop the times
        elif getattr(cells.type, "unit", "") == "us" and given.dtype == object:
            cells = _times(_objects(given), cells.type)
    if pa.types.is_run_end_encoded(cells.type):
        cells = pc.run_end_decode(cells)
    # Categories and nulls would have another type in each run.
    if pa.types.is_dictionary(cells.type):
        if cells.type.value_type == pa.string_view():  # which `take` cannot do
            return _strings(cells.to_pylist())
        parts = [part.dictionary.take(part.indices) for part in getattr(cells, "chunks", [cells])]
        cells = pa.chunked_array(parts, cells.type.value_type)
    if getattr(cells.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        cells = pa.chunked_array(getattr(cells, "chunks", [cells]))
        present = iter(cells.drop_null().to_pandas())  # a null has no place among integer intervals
        return _strings(
            [next(present) if valid else None for valid in cells.is_valid().to_pylist()]
        )
    return cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells


def _times(given: list[Any], kind: pa.DataType) -> pa.Array:
    """Arrow takes pandas' times and durations for Python's, which have no nanoseconds."""
    given = [cell if cell == cell else None for cell in given]  # NaT has no time zone
    if any(map(is_number, given)):  # which Arrow would take for microseconds
        return _strings(given)
    if any(getattr(cell, "nanosecond", getattr(cell, "nanoseconds", 0)) for cell in given):
        kind = pa.timestamp("ns", kind.tz) if pa.types.is_timestamp(kind) else pa.duration("ns")
    try:
        return _typed(given, kind)
    except (pa.ArrowException, OverflowError):
        return _strings(given)


def _typed(given: list[Any], kind: pa.DataType) -> pa.Array:
    if pa.types.is_duration(kind):  # Arrow reads those of pandas' coarser units as 0
        coarse = ("s", "ms")
        given = [c.as_unit("us") if getattr(c, "unit", "") in coarse else c for c in given]
    return pa.array(given, kind)


def _strings(cells: list[Any]) -> pa.Array:
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _for_text(cells: Any) -> Any:
    kind = cells.type
    if is_numeric(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return cells
    plain = kind in (pa.string(), pa.large_string())
    return _inert(cells.cast(pa.string()) if plain else _strings(cells.to_pylist()))


def _inert(cells: Any) -> Any:
    """With an apostrophe before any text that a spreadsheet would run."""
    risky = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", cells, ""), cells)
