"""Write rows to Parquet or CSV, a run of them at a time."""

from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

FORMATS = (".parquet", ".pq", ".csv", ".tsv")
# A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
_FORMULA, _NUMBER = r"^\s*[=+\-@]|^[\t\r]", r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def write_table(file: IO[bytes], ending: str, names: list[str], runs: Iterable[list[Any]]) -> None:
    """Each run has the cells of every column. Their types are those of the first."""
    text, writer = ending in (".csv", ".tsv"), None
    names = _inert(pa.array(names)).to_pylist() if text else names
    try:
        for run in runs:
            columns = list(map(_as_arrow, run))
            table = pa.table(list(map(_for_text, columns)) if text else columns, names=names)
            if writer is None:
                schema = table.schema
                options = pyarrow.csv.WriteOptions(delimiter="\t" if ending == ".tsv" else ",")
                writer = (
                    pyarrow.csv.CSVWriter(file, schema, write_options=options)
                    if text
                    else pq.ParquetWriter(file, schema)
                )
            writer.write_table(table.cast(schema))
    finally:
        if writer is not None:
            writer.close()


def _as_arrow(cells: Any) -> Any:
    if hasattr(cells, "to_arrow"):  # polars, which has types that Arrow lacks
        foreign = str(cells.dtype) in ("Int128", "UInt128", "Object")
        cells = _strings(cells.to_list()) if foreign else cells.to_arrow()
    if not isinstance(cells, pa.Array | pa.ChunkedArray):
        try:
            cells = pa.array(cells, from_pandas=not isinstance(cells, np.ma.MaskedArray))
        except (pa.ArrowException, OverflowError):  # such as Python objects of several types
            cells = _strings(np.asarray(cells, dtype=object).tolist())
    if pa.types.is_run_end_encoded(cells.type):
        cells = pc.run_end_decode(cells)
    # Categories and nulls would have another type in each run.
    if pa.types.is_dictionary(cells.type):
        parts = [part.dictionary.take(part.indices) for part in getattr(cells, "chunks", [cells])]
        cells = pa.chunked_array(parts, cells.type.value_type)
    if getattr(cells.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        cells = (
            cells.to_pandas()
            if isinstance(cells, pa.ChunkedArray)
            else pa.chunked_array([cells]).to_pandas()
        )
        return _strings(cells.astype(object).where(cells.notna(), None).tolist())
    return cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells


def _strings(cells: list[Any]) -> pa.Array:
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _for_text(cells: Any) -> Any:
    kind = cells.type
    if any(
        test(kind)
        for test in (
            pa.types.is_integer,
            pa.types.is_floating,
            pa.types.is_boolean,
            pa.types.is_decimal,
            pa.types.is_timestamp,
            pa.types.is_date,
        )
    ):
        return cells
    plain = kind in (pa.string(), pa.large_string())
    return _inert(cells.cast(pa.string()) if plain else _strings(cells.to_pylist()))


def _inert(cells: Any) -> Any:
    """With an apostrophe before any text that a spreadsheet would run."""
    risky = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", cells, ""), cells)
