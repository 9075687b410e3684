"""A value for each row as an integer that sorts in the same way, with a missing one lowest."""

from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.columns import Table, listing
from dslsdp.sources.per_row import Aligned, line_up
from dslsdp.sources.protocol import Opened
from dslsdp.sources.readers import InMemoryReader
from dslsdp.sources.rows import Source

_LOWEST, _HIGHEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max - 1


def open_keys(source: Source, keep: Any) -> Aligned:
    """`keep` names a column beside the features, or else has the values."""
    table = source.beside
    if not isinstance(keep, str):
        values = np.asarray(keep)
        keys = _of_objects(values) if values.dtype == object else _keys(values, "keep")
        masked = isinstance(keep, np.ma.MaskedArray)
        reader: Any = InMemoryReader(np.where(keep.mask, _LOWEST, keys) if masked else keys)
    elif table is None or keep not in source.other_columns:
        raise InputError(
            f"keep is {keep!r}, which is not among the columns beside the features of "
            f"{source.name}: {listing(source.other_columns) or 'it has none'}. Name the features "
            "with columns= (--columns), or give keep an array."
        )
    else:
        j = source.others[source.other_columns.index(keep)]
        reader = table.derived(partial(_of_cells, j, table.is_untyped(j)), 1, np.int64)
        if not reader.computed:
            reader.read((slice(0, min(source.n, 16)), slice(0, 1)))  # a wrong type shows at once
    return line_up(Opened(reader, "keep"), source.grid, None, "keep value")


def _of_objects(values: Array) -> Array:
    """Such as dates with a time zone, or numbers with None among them."""
    from dslsdp.sources.tables.writing import as_arrow

    return _of_arrow(as_arrow(values.ravel()), "keep").reshape(values.shape)


def _of_cells(j: int, untyped: bool, table: Table, rows: slice) -> Array:
    """Integers and floats have keys that do not compare, so `untyped` numbers are all floats."""
    import pyarrow as pa

    from dslsdp.sources.tables.writing import as_arrow

    cells, column = as_arrow(table.cells(j, rows)), table.columns[j]
    numeric = column.dtype is not None and not column.width
    if numeric and (untyped or not pa.types.is_integer(cells.type)):
        cells = cells.cast(pa.float64(), safe=False)
    return _of_arrow(cells, f"The column {column.name!r}")[:, None]


def _of_arrow(cells: Any, what: str) -> Array:
    import pyarrow as pa

    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        cells = pa.array(_instants(cells), mask=np.asarray(cells.is_null()))
    if not pa.types.is_integer(cells.type):
        return _keys(np.asarray(cells), what)
    keys = _keys(np.asarray(cells.fill_null(0)), what)
    return np.where(np.asarray(cells.is_null()), _LOWEST, keys)


def _instants(cells: Any) -> Array:
    """One order for every unit: nanoseconds within 146 years of 1970, and microseconds beyond."""
    import pyarrow as pa

    def counted(unit: str) -> Array:
        stamps = cells.cast(pa.timestamp(unit, getattr(cells.type, "tz", None)), safe=False)
        return np.asarray(stamps.cast(pa.int64()).fill_null(0))

    half = _HIGHEST // 2
    coarse = counted("us").clip(-half, half)
    return np.where(abs(coarse) < half // 1000, counted("ns"), coarse + np.sign(coarse) * half)


def _keys(values: Array, what: str) -> Array:
    if values.dtype.kind in "Mm":  # NaT is the lowest already
        return values.view(np.int64)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold numbers or dates to rank rows by. Convert it.")
    if values.dtype.kind != "f":
        keys = (values ^ np.uint64(2**63)).view(np.int64) if values.dtype == np.uint64 else values
        return np.minimum(keys.astype(np.int64), _HIGHEST)
    bits = (values.astype(np.float64) + 0.0).view(np.int64)
    return np.where(np.isnan(values), _LOWEST, np.where(bits < 0, _LOWEST - bits, bits))
