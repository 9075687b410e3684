"""CSV or TSV files as a source: parsed once, into a temporary Arrow file."""

import mmap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dslsdp.errors import DslsdpWarning, InputError
from dslsdp.location import Location
from dslsdp.sources.columns import Column, Table, bare_name, listing
from dslsdp.sources.parts import Parts
from dslsdp.sources.protocol import Reading
from dslsdp.sources.staging import staged_file
from dslsdp.sources.tables.arrow import ArrowTable
from dslsdp.sources.tables.choices import Choices
from dslsdp.sources.tables.sniffing import NoRowsError
from dslsdp.sources.tables.text import TextTable
from dslsdp.storage.ranges import each


def open_text(parts: Parts, reading: Reading) -> Table:
    """Only the features and weights become numbers, so ids keep their spelling."""
    reading.refuse_key(parts)
    texts = each(
        parts.files[0], partial(_sniffed, reading.encoding, not parts.files[1:]), parts.files
    )
    texts = parts.filled(texts, [text is not None for text in texts])
    first = texts[0]
    # A part whose only marks are as in 1.234 is spelled like the parts that have decimal commas.
    if with_commas := next((text for text in texts if text.spelling.decimal == ","), None):
        for text in (text for text in texts if text.spelling.assumed):
            text.spelling = with_commas.spelling
    wanted, columns = reading.columns if first.header or not reading.fitted else None, []
    bare = set(map(bare_name, wanted or ()))
    for j, name in enumerate(first.names):
        # A column that is empty in one part is what it is in another.
        whys = [text.unfit.get(j, "") for text in texts]
        why = next((why for why in whys if not why.startswith("empty")), whys[0])
        column = Column(
            "index" if (index := "row index" in why) else name, np.dtype(float), index=index
        )
        usual = not why and not column.is_id and not any(j in text.codes for text in texts)
        holds = "text" if why.startswith("text") else "kept text"
        feature = usual if wanted is None else bare_name(name) in bare and holds != "text"
        needed = feature or reading.is_weight(name)
        columns.append(column if needed else replace(column, dtype=None, holds=holds))
    schema = pa.schema((c.name, pa.string() if c.dtype is None else pa.float64()) for c in columns)
    numeric = [j for j, column in enumerate(columns) if column.dtype]
    with staged_file() as file:
        with pa.ipc.new_file(file, schema) as writer:
            for location, text in zip(parts.files, texts, strict=True):
                if text.names != first.names:
                    raise InputError(
                        f"{location} has the columns {listing(text.names)}, and {parts.files[0]} "
                        f"has {listing(first.names)}. Give every file the same."
                    )
                with _naming(location):
                    for cells in text.columns(numeric, rest=True):
                        writer.write(pa.record_batch([*map(_with_nulls, cells)], schema=schema))
        file.flush()
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    table = pa.ipc.open_file(pa.py_buffer(mapped)).read_all()
    for j, why in first.unfit.items() if wanted is None else ():
        if (
            why.startswith("empty")
            and j not in numeric
            and pc.any(pc.match_substring_regex(table.column(j), r"^\s*[-+]?\.?\d")).as_py()
        ):
            raise InputError(
                f"The column {first.names[j]!r} of {parts} is {why}, and has numbers later. Say "
                "whether it is a feature, by naming the features with columns= (--columns)."
            )
    return _Staged(parts.name, columns, len(table), table, named=bool(first.header))


@contextmanager
def _naming(location: Location) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        flags = " These are flags of dslsdp convert, which makes a zarr array to fit."
        raise InputError(f"{location}: {error}{flags * (' --' in str(error))}") from None


def _sniffed(encoding: str | None, alone: bool, location: Location) -> Any:
    """Its `TextTable`, or None for one of several parts that has no rows."""
    with _naming(location), suppress(*[NoRowsError] * (not alone)):
        text = TextTable(location, Choices(encoding=encoding))
        for note in (note for note in text.notes if note.startswith("Skipped")):
            warnings.warn(f"{location}: {note}", DslsdpWarning, stacklevel=2)
        return text
    return None


@dataclass(eq=False)
class _Staged(ArrowTable):
    """Columns that are not features are text, and come back as numbers if that loses nothing."""

    _types: dict[int, pa.DataType] = field(default_factory=dict)

    def cells(self, j: int, rows: slice) -> Any:
        column = self.table.column(j)
        if column.type != pa.string():
            return column[rows]
        if j not in self._types:
            kinds = [pa.int64()] if self.columns[j].is_id else [pa.int64(), pa.float64()]
            fitting = (k for k in kinds if all(_survives(part, k) for part in column.chunks))
            self._types[j] = next(fitting, pa.string())
        return column[rows].cast(self._types[j])


def _with_nulls(cells: Any) -> pa.Array:
    """An empty cell is null in any column, so that a filter drops its row as it does in a frame."""
    if isinstance(cells, np.ndarray):
        return pa.array(cells, from_pandas=True)
    # Not `if_else` with a null, which garbles a slice of strings in pyarrow 16.
    empty = np.asarray(pc.equal(cells, ""))
    return cells.take(pa.array(np.arange(len(cells)), mask=empty))


def _survives(cells: pa.Array, kind: pa.DataType) -> bool:
    """Not with leading zeros, a plus sign, or more digits than the type has."""
    pattern = r"^(0|-?[1-9]\d{0,17})$" if kind == pa.int64() else r"^-?(0|[1-9]\d{0,14})(\.\d+)?$"
    return pc.all(pc.match_substring_regex(cells, pattern)).as_py() is not False
