"""Vectors that are kept one to a cell, in any form that means just one thing."""

import io
import re
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.columns import Column, ragged
from dslsdp.sources.readers import is_number, unmasked

# What Python, NumPy, torch, JSON and PostgreSQL print around the numbers of a vector.
_AROUND = re.compile(r"np\.\w+\(|^\s*(array|tensor)\(|,\s*(dtype|device)=.*")
_TO_SPACES = str.maketrans("[](){},", "       ")
_NO_VALUE = ("", "na", "n/a", "nan", "null", "none", r"\n", "[]", "{}")
_SPARK = {"type", "size", "indices", "values"}


def is_gap(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) < 9 and value.strip().lower() in _NO_VALUE
    marker = value is None or value is np.ma.masked or type(value).__name__ == "NAType"
    return marker or (is_number(value) and value != value)


def objects(cells: Any) -> list[Any]:
    """Arrow's own way to a list would make an object of every number in every vector."""
    try:
        return cells.to_list() if hasattr(cells, "to_list") else list(np.asanyarray(cells))
    except NotImplementedError:
        return cells.to_pylist()


def numbers_in(cell: Any) -> Array:
    """In the shape that they have. It raises ValueError or TypeError for any other cell."""
    if isinstance(cell, str):
        text = _AROUND.sub("", cell) if "(" in cell else cell
        if re.match(r"\s*\(\d+,\s*\[", text):
            raise ValueError("Spark prints a sparse vector as its size, indices and values")
        if re.fullmatch(r"\s*\([\d.]+\)\s*", cell):
            raise ValueError("in accounts, that is a negative number")
        words = text.translate(_TO_SPACES).replace("None", "nan").replace("null", "nan").split()
        return np.array(words, float).reshape(max(text.count("[") - 1, 1), -1)
    if isinstance(cell, bytes):  # no other bytes say what type their numbers have
        return np.lib.format.read_array(io.BytesIO(cell), allow_pickle=False)
    if isinstance(cell, dict) and cell.keys() == _SPARK:
        if cell["type"] == 1:
            return numbers_in(cell["values"])
        values = np.zeros(int(cell["size"]))
        values[np.asarray(cell["indices"], int)] = cell["values"]
        return values
    values = unmasked(cell.toArray() if hasattr(cell, "toArray") else cell)
    if values.dtype == object and values.ndim:
        return np.array([np.nan if is_gap(part) else numbers_in(part) for part in values], float)
    if values.dtype.kind in "mMcSU" or (values.dtype == object and not is_number(cell)):
        raise TypeError("these are no real numbers")
    return values


def from_cells(column: Column, cells: Any, first_row: int, excused: Array | None = None) -> Array:
    """Cells of any of those forms as (rows, width), with NaN for one that is missing or empty.

    So has one of another length, if its row is `excused`.
    """
    values = np.full((len(cells), column.width or 1), np.nan, column.dtype)
    for row, cell in enumerate(objects(cells)):
        if is_gap(cell):
            continue
        try:
            found = numbers_in(cell)
        except (TypeError, ValueError, IndexError):
            raise InputError(
                f"Row {first_row + row} of the column {column.name!r} has a value that is not a "
                "number. Correct it."
            ) from None
        if found.size == values.shape[1]:
            values[row] = found.ravel()
        elif found.size and (excused is None or not excused[row]):
            raise ragged(column, first_row + row, found.size)
    return values
