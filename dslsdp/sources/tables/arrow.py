"""Arrow's tables and types."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.columns import Column, Table, ragged
from dslsdp.sources.protocol import Reading
from dslsdp.sources.vectors import from_cells

_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
_LISTS = (
    pa.types.is_list,
    pa.types.is_large_list,
    pa.types.is_fixed_size_list,
    pa.types.is_list_view,
    pa.types.is_large_list_view,
)
_UNNAMED_LEVEL = re.compile(r"__index_level_(\d+)__")
_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_VIEWS = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
_NARROW = (pa.float16(), pa.float32(), pa.bool_(), pa.int8(), pa.uint8(), pa.int16(), pa.uint16())


def open_arrow(data: Any, reading: Reading) -> Table:
    reading.refuse_key("a table")
    return arrow_table("The table", pa.table(data))


def arrow_table(name: str, table: pa.Table) -> "ArrowTable":
    columns = describe(table.schema, table.schema)
    for level, steps in evenly_spaced(table.schema, len(table)).items():
        columns.append(Column(level, None, "an index", index=True))
        table = table.append_column(level, pa.array(np.arange(steps.start, steps.stop, steps.step)))
    return ArrowTable(name, columns, len(table), table)


@dataclass(eq=False)
class ArrowTable(Table):
    table: pa.Table

    def cells(self, j: int, rows: slice) -> Any:
        cells = self.table.column(j)[rows]
        return cells.cast(without_views(cells.type))

    def numbers(self, j: int, rows: slice) -> Array:
        return as_numbers(self.columns[j], self.cells(j, rows), rows.start)


def is_numeric(kind: pa.DataType) -> bool:
    return any(test(kind) for test in _NUMERIC)


def describe(schema: pa.Schema, written: pa.Schema | None) -> list[Column]:
    """`written` has the types from before Parquet stored them, if those are known."""
    index, columns = (schema.pandas_metadata or {}).get("index_columns", []), []
    coded = _coded(schema, written) | dict.fromkeys(_class_labels(schema), "categories")
    for field in schema:
        kind, width = getattr(field.type, "storage_type", field.type), None
        if _is_packed(kind):
            kind = kind.value_type
        elif any(test(kind) for test in _LISTS):
            kind, width = kind.value_type, getattr(kind, "list_size", 0)
        period = getattr(field.type, "extension_name", "") == "pandas.period"
        numeric = is_numeric(kind) and not period
        numeric &= field.name not in coded
        dtype = np.dtype("f4" if kind in _NARROW else "f8") if numeric else None
        holds = "text" if field.type in _TEXT else coded.get(field.name, str(field.type))
        name = field.name
        if level := _UNNAMED_LEVEL.fullmatch(name):  # or its name is also that of a column
            entries = (schema.pandas_metadata or {}).get("columns", [])
            given = next((e["name"] for e in entries if e.get("field_name") == name), None)
            unnamed = f"level_{level[1]}" if index[1:] else "index"
            name = unnamed if given in (None, name) else str(given)
        columns.append(Column(name, dtype, holds, width, field.name in index))
    return columns


def index_fields(schema: pa.Schema) -> set[str]:
    """The columns that store a pandas index."""
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    return {name for name in schema.names if name in levels or _UNNAMED_LEVEL.fullmatch(name)}


def evenly_spaced(schema: pa.Schema, n: int) -> dict[str, range]:
    """The levels of a pandas index that are kept only in the metadata, unless they number rows."""
    levels, found = (schema.pandas_metadata or {}).get("index_columns", []), {}
    for i, level in enumerate(levels):
        if isinstance(level, dict):
            steps = range(level["start"], level["stop"], level["step"])
            if len(steps) == n and (level["name"] or levels[1:] or steps != range(n)):
                found[str(level["name"] or (f"level_{i}" if levels[1:] else "index"))] = steps
    return found


def without_views(kind: pa.DataType) -> pa.DataType:
    """Arrow can neither take nor compare views of text, which polars writes at any depth."""

    def plain(field: pa.Field) -> pa.Field:
        return field.with_type(without_views(field.type))

    if pa.types.is_struct(kind):
        return pa.struct([*map(plain, kind)])
    if pa.types.is_map(kind):
        return pa.map_(plain(kind.key_field), plain(kind.item_field), kind.keys_sorted)
    if pa.types.is_large_list(kind):
        return pa.large_list(plain(kind.value_field))
    if pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(plain(kind.value_field), getattr(kind, "list_size", -1))
    return _VIEWS.get(str(kind), kind)


def common_type(kinds: list[pa.DataType]) -> pa.DataType | None:
    """One that holds the values of them all, if there is one."""
    if len(kinds) == 1:
        return kinds[0]
    coded = all(map(pa.types.is_dictionary, kinds))
    kinds = [without_views(k.value_type if pa.types.is_dictionary(k) else k) for k in kinds]
    try:
        schemas = [pa.schema([("", kind)]) for kind in kinds]
        common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return None
    if coded and pa.types.is_integer(common):  # or these categories would become features
        return pa.dictionary(pa.int32(), common)
    rounds = pa.types.is_floating(common) and any(map(pa.types.is_decimal, kinds))
    return pa.float64() if rounds else common


def in_type(cells: Any, kind: pa.DataType, name: str) -> Any:
    """The same values in the type of the column's other rows."""
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), kind)
    try:
        return cells.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(
            f"The column {name!r} is {kind} in some rows, which cannot hold the {cells.type} "
            "values of others. Give it one type."
        ) from None


def _coded(schema: pa.Schema, written: pa.Schema | None) -> dict[str, str]:
    """pandas' categories and periods, which Parquet stores as plain numbers.

    pandas' word for it is not enough, since that outlives a column that Arrow has replaced.
    """
    replaced = {
        field.name
        for field in written or ()
        if is_numeric(field.type)
        and b"ARROW:extension:name" not in (field.metadata or {})  # until pandas registers it
    }
    return {
        name: "categories" if entry["pandas_type"] == "categorical" else "periods"
        for entry in (schema.pandas_metadata or {}).get("columns", [])
        if entry["pandas_type"] == "categorical" or str(entry["numpy_type"]).startswith("period")
        if (name := entry.get("field_name")) not in replaced
    }


def _class_labels(schema: pa.Schema) -> list[str]:
    """Hugging Face stores its categories as plain integers too."""
    notes = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
    declared = notes.get("info", {}).get("features") or {}
    whole = (field.name for field in schema if pa.types.is_integer(field.type))
    return [name for name in whole if declared.get(name, {}).get("_type") == "ClassLabel"]


def _is_packed(kind: pa.DataType) -> bool:
    """Values stored once for many rows. A dictionary of anything but floats holds categories."""
    if pa.types.is_dictionary(kind):
        return pa.types.is_floating(kind.value_type)
    return pa.types.is_run_end_encoded(kind)


def as_numbers(column: Column, cells: Any, first_row: int, excused: Array | None = None) -> Array:
    """Cells of a numeric column as `from_cells` gives them, but faster."""
    if column.encoded:
        return from_cells(column, cells, first_row, excused)
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    if cells.null_count == len(cells):
        return np.full((len(cells), column.width or 1), np.nan, "f4")
    if getattr(tensor := cells.type, "permutation", None):
        order = np.arange(column.width or 1).reshape(tensor.shape).transpose(tensor.permutation)
        return as_numbers(column, cells.storage, first_row)[:, order.ravel()]
    if getattr(cells.type, "extension_name", "") == "arrow.bool8":
        cells = pc.not_equal(cells.storage, 0)
    cells = getattr(cells, "storage", cells)
    cells = pc.run_end_decode(cells) if pa.types.is_run_end_encoded(cells.type) else cells
    kind = pa.float32() if column.dtype == np.float32 else pa.float64()
    if column.width is None:
        return cells.cast(kind, safe=False).to_numpy(zero_copy_only=False)[:, None]
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    whole = lengths == column.width
    if (odd := ~whole & (lengths > 0) & (True if excused is None else ~excused)).any():
        raise ragged(column, first_row + int(odd.argmax()), lengths[odd.argmax()])
    cells = cells if whole.all() else cells.filter(whole)
    present = cells.flatten().cast(kind, safe=False).to_numpy(zero_copy_only=False)
    if whole.all():
        return present.reshape(-1, column.width)
    values = np.full((len(whole), column.width), np.nan, column.dtype)
    values[whole] = present.reshape(-1, column.width)
    return values
