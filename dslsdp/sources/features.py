"""The one rule for which columns of a table are its features."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from operator import length_hint
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.columns import IN_PATH, LISTS_OF, Column, Table, find_columns, listing
from dslsdp.sources.protocol import Reading
from dslsdp.sources.vectors import is_gap, numbers_in, objects

# So many cells show what a column holds. They are sought among the second number of rows.
_SEEN_CELLS, _SEARCHED_ROWS = 64, 10_000
_DECIMAL = re.compile(r"(?<![\d.])[-+]?\d*\.\d+(?:e[-+]?\d+)?(?![\d.])")
# A decimal, perhaps with a short unit; or any number of money or per cent.
_MEASUREMENT = re.compile(
    r"\s*[-+]?(\d*[.,]\d+(e[-+]?\d+)?( ?°?[a-zA-Z/]{1,4})?|[$€£¥] ?-?[\d., ]+|[\d., ]+[%$€£¥])\s*"
)
_VECTOR_NAME = re.compile(r"(?i)(.*[\W_])?(emb|embed|embedding|vec|vector)s?")
_EXPORTED = re.compile(r"(row|axis_\d+|level_\d+|copy|(cluster|distance)(_\d+)?)(_source)*")
_OPAQUE = re.compile(r"(?i)text|string|binary|object|list|array|struct|map<|categor")
# Two numbers with a round bracket are a place or a bin.
_BRACKETED = re.compile(r"(?s)\s*(\[.*\]|\{.*\}|\w+\(.*\)|\(([^,]*,){2}.*\))\s*")
# One number with a decimal comma or with marks between its thousands, which would read as several.
_ONE_NUMBER = re.compile(r"\s*[-+]?(\d+([. ]\d{3})*,\d+|\d{1,3}([, ]\d{3}){1,2}(\.\d+)?)\s*")
_LONGEST_HASH, _SHORTEST_EMBEDDING = 128, 16
# Bytes in base 64, in hexadecimal or as Python prints them.
_PACKED = re.compile(rf"""[\w+/\\]{{{_LONGEST_HASH + 1},}}=*|b['"].{{{_LONGEST_HASH},}}""")
_MATRICES = "matrices"
_CHOOSE = "name the features with columns= (--columns)"


def features(table: Table, reading: Reading) -> list[int]:
    """The columns that are asked for; else the one column of vectors; else those of numbers.

    A chosen column whose type does not show its numbers is described anew in `table.columns`.
    """
    columns = table.columns
    if reading.columns is not None and (table.named or not reading.fitted):
        levels = set(reading.columns) - {column.name for column in columns if not column.index}
        own = [j for j, column in enumerate(columns) if not column.index or column.name in levels]
        names = [columns[j].name for j in own]
        found = find_columns(table.name, names, reading.columns, reading.fitted)
        return _as_numbers(table, [own[i] for i in found], "leave it out of columns= (--columns)")
    able = [j for j, c in enumerate(columns) if not c.index and not reading.is_weight(c.name)]
    if not reading.every_column:
        labels = _exported(table)
        able = [j for j in able if not columns[j].is_id and columns[j].name not in labels]
    _measure(table, able)
    numeric = [j for j in able if columns[j].dtype is not None]
    vectors = [j for j in numeric if columns[j].width is not None]
    # Other columns cost much to look into, and are no rivals to a long list of floats.
    sure = any(_is_embedding(columns[j]) for j in vectors)
    other = [] if sure else [j for j in able if columns[j].dtype is None]
    other = [j for j in other if _OPAQUE.search(columns[j].holds)]
    heads = {j: _head(table, j) for j in other}
    vectors += [j for j in other if _holds_vectors(table, j, heads[j], len(numeric))]
    if len(vectors) > 1:
        raise InputError(
            f"{table.name} has several columns of vectors. Choose with columns= (--columns): "
            f"{listing([columns[j].name for j in sorted(vectors)])}."
        )
    if vectors:
        return vectors
    if reading.every_column and able:
        stored = [j for j in able if columns[j].holds != IN_PATH]
        return _as_numbers(table, stored, f"{_CHOOSE}, since KMeans uses every column")
    # One stray word makes a column of measurements text, which must not quietly drop it.
    for j in (j for j in other if columns[j].holds == "text"):
        if 2 * sum(bool(_MEASUREMENT.fullmatch(str(cell))) for cell in heads[j]) > len(heads[j]):
            raise _refusal(table, j, "is not numeric, but looks like measurements kept as text")
    if not numeric:
        raise InputError(
            f"{table.name} has no features: its columns ({listing([c.name for c in columns])}) "
            f"are ids, come from an export or are not numeric. Convert them, or {_CHOOSE}."
        )
    return numeric


def _is_embedding(column: Column) -> bool:
    long = (column.width or 0) >= _SHORTEST_EMBEDDING and "int" not in column.holds.lower()
    return long or bool(_VECTOR_NAME.fullmatch(column.name))


def _exported(table: Table) -> set[str]:
    """The columns that `export` added, if it wrote the table, or the cluster that this is."""
    found = {c.name: c for c in table.columns if _EXPORTED.fullmatch(c.name)}
    labelled = "cluster" in found and found["cluster"].dtype is not None
    in_path = re.search(r"/cluster=[-\d*]", table.name) or found.get("cluster") == Column(
        "cluster", None, IN_PATH
    )
    return set(found) if "distance" in found and (labelled or in_path) else set()


def _refusal(table: Table, j: int, fault: str, cure: str = _CHOOSE) -> InputError:
    name = table.columns[j].name
    return InputError(f"The column {name!r} of {table.name} {fault}. Convert it, or {cure}.")


def _head(table: Table, j: int, searched: int = _SEARCHED_ROWS) -> list[Any]:
    """The first cells of wanted rows that are neither missing nor empty, read in growing runs."""
    start, count = table.first_row, _SEEN_CELLS
    while start < min(table.first_row + searched, table.n):
        rows = slice(start, min(start + count, table.n))
        if (wanted := _wanted(table, rows)).any():
            cells = compress(objects(table.cells(j, rows)), wanted)
            if present := [c for c in cells if not is_gap(c) and length_hint(c, 1)]:
                return present[:_SEEN_CELLS]
        elif start == table.first_row:
            table.first_row = rows.stop
        start, count = rows.stop, min(4 * count, _SEARCHED_ROWS)
    return []


def _wanted(table: Table, rows: slice) -> Array:
    return table.matches(table, rows)[:, 0] if table.matches else np.ones(rows.stop - rows.start)


def _measure(table: Table, chosen: list[int]) -> None:
    """Find the lengths of lists. Rows that are not wanted may have any."""
    for j, column in ((j, table.columns[j]) for j in chosen):
        stale = table.matches and column.holds.startswith(LISTS_OF)
        if (column.width == 0 or stale) and column.dtype is not None:
            width = None if table.matches else table.likely_width(j)
            width = width or next(map(len, _head(table, j, table.n)), column.width or None)
            table.columns[j] = replace(column, width=width, dtype=column.dtype if width else None)


def _decoded(column: Column, head: list[Any]) -> Column | None:
    """The column as numbers, if most of these cells hold as many as each other."""
    found = []
    for cell in head if not re.search("period|map<", column.holds) else ():
        with suppress(TypeError, ValueError, IndexError):
            found.append(numbers_in(cell))
    sizes = [values.size for values in found]
    width = max(sizes, key=sizes.count, default=0)
    if not width or sizes.count(width) < 0.9 * len(head):
        return None
    if width > 1 and all(isinstance(cell, str) and _ONE_NUMBER.fullmatch(cell) for cell in head):
        return None
    dtype = np.result_type(np.float32, *{values.dtype for values in found})
    if np.squeeze(found[0]).ndim > 1:
        column = replace(column, holds=_MATRICES)
    return replace(column, dtype=dtype, width=width if width > 1 else None, encoded=True)


def _as_numbers(table: Table, chosen: list[int], cure: str) -> list[int]:
    _measure(table, chosen)
    for j in (j for j in chosen if table.columns[j].dtype is None):
        if (column := _decoded(table.columns[j], _head(table, j))) is None:
            raise _refusal(table, j, f"is not numeric: it holds {table.columns[j].holds}", cure)
        table.columns[j] = column
    return chosen


def _holds_vectors(table: Table, j: int, head: list[Any], numeric: int) -> bool:
    """It raises if they only seem to be, since the `numeric` other columns may not be meant."""
    column = _decoded(table.columns[j], head)
    bare = sum(isinstance(cell, str) and not _BRACKETED.fullmatch(cell) for cell in head)
    if column and column.width and 2 * bare < len(head):
        # A matrix could be several vectors, and a few numbers could be a box.
        if column.holds != _MATRICES and (not numeric or column.width > max(numeric, 2)):
            table.columns[j] = column
            return True
    elif not (head and _seem_vectors(table.columns[j].name, head)):
        return False
    if column and column.width:
        raise _refusal(table, j, "could be the vectors, or be something else")
    raise _refusal(table, j, "looks like vectors, but is no list of numbers of one length")


def _seem_vectors(name: str, head: list[Any]) -> bool:
    """By their name; by being mostly numbers; or by being bytes that no hash would give."""
    texts = [str(cell)[:1000] for cell in head]
    named = _VECTOR_NAME.fullmatch(name) and any(sum(map(str.isdigit, t)) > 4 for t in texts)
    if named or 2 * sum(map(_is_mostly_numbers, texts)) > len(head):
        return True
    if all(isinstance(cell, str) and _PACKED.fullmatch(cell) for cell in head):
        return len(set(map(len, head))) == 1 or texts[0].startswith(("b'", 'b"'))
    if not all(isinstance(cell, bytes) and len(cell) == len(head[0]) >= 16 for cell in head):
        return False
    floats = (np.frombuffer(b"".join(head), f"<f{k}") for k in (2, 4, 8) if len(head[0]) % k == 0)
    with np.errstate(invalid="ignore"):
        return len(head[0]) > _LONGEST_HASH or any((np.abs(v) < 1e3).all() for v in floats)


def _is_mostly_numbers(text: str) -> bool:
    decimals = _DECIMAL.findall(text)
    listed = (
        not re.search(r"[^\W\d]|:", text) and len(re.findall(r"\d+", text)) >= _SHORTEST_EMBEDDING
    )
    return listed or (len(decimals) > 2 and 3 * len("".join(decimals)) > len(text))
