"""A table in one or more files of Arrow's record batches, which workers read for themselves."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, ClassVar
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.sources.columns import Column, Table, side_by_side
from dslsdp.sources.grid import Region
from dslsdp.sources.readers import JoinedReader, Reader
from dslsdp.sources.tables.arrow import as_numbers, describe, evenly_spaced, in_type

# Decoded at a time, so that a row group of any size takes little memory.
_BATCH_NUMBERS, BUFFER_BYTES = 2**19, 2**20
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    """`ends` has the row at which each row group or stored batch ends."""

    location: Location
    ends: tuple[int, ...]

    @property
    def n(self) -> int:
        return self.ends[-1] if self.ends else 0

    def check(self) -> None:
        """Raise if it cannot be opened."""
        raise NotImplementedError

    def batches(self, names: list[str], rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        """Those rows of those columns, at most `size` at a time."""
        raise NotImplementedError


class _FileReader(Reader):
    location: Location

    def __init__(
        self, file: File, columns: dict[str, Column], p: int, dtype: np.dtype[Any]
    ) -> None:
        self._file, self._columns, self.location = file, columns, file.location
        self.shape, self.dtype, self.chunks = (file.n, p), dtype, (max((*file.ends[:1], 1)), p)

    @property
    def chunk_bytes(self) -> int:
        return BUFFER_BYTES

    def check(self) -> None:
        with self.location.explained("open"):
            self._file.check()

    def read(self, region: Region) -> Array:
        return self.location.attempt("read", lambda: self._read(region[0]))

    def _read(self, rows: slice) -> Array:
        values, at = np.empty((rows.stop - rows.start, self.shape[1]), self.dtype), 0
        size = max(_BATCH_NUMBERS // self.shape[1], 4096 if len(self._columns) > 1 else 1)
        for batch in self._file.batches([*self._columns], rows, size) if len(values) else ():
            parts = [
                as_numbers(c, batch[name], rows.start + at) for name, c in self._columns.items()
            ]
            values[at : at + len(batch)] = side_by_side(parts, self.dtype)
            at += len(batch)
        return values


class _PartsReader(JoinedReader):
    @property
    def chunk_bytes(self) -> int:
        return BUFFER_BYTES


@dataclass(eq=False)
class FileTable(Table):
    """After the `stored` columns come those in folders' names, as `key=value`, then `steps`."""

    files: list[File]
    stored: list[str]
    types: list[pa.DataType]
    steps: list[range]
    travels: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._starts = [0, *accumulate(file.n for file in self.files)]

    def reader(self, chosen: list[int]) -> Reader:
        (_, p), dtype = self.describe(chosen)
        columns = {self.stored[j]: self.columns[j] for j in chosen}
        parts = [_FileReader(file, columns, p, dtype) for file in self.files]
        return _PartsReader(parts, end_to_end=True) if parts[1:] else parts[0]

    def cells(self, j: int, rows: slice) -> Any:
        if j >= len(self.types):
            return np.array(self.steps[j - len(self.types)][rows])
        first, last = np.searchsorted(self._starts[1:], [rows.start, rows.stop - 1], side="right")
        parts = []
        for file, start in zip(self.files[first : last + 1], self._starts[first:], strict=False):
            own = slice(max(rows.start - start, 0), min(rows.stop - start, file.n))
            if j >= len(self.stored):
                value = _partition(file.location, self.name).get(self.columns[j].name)
                parts.append(pa.array([value] * (own.stop - own.start), pa.string()))
            elif own.start < own.stop:
                with file.location.explained("read"):
                    size = max(_BATCH_NUMBERS // (self.columns[j].width or 64), 1)
                    batches = file.batches([self.stored[j]], own, size)
                    parts += [batch[self.stored[j]] for batch in batches]
        kind, name = self.types[j], self.columns[j].name
        return pa.chunked_array([in_type(part, kind, name) for part in parts], kind)


def _partition(file: Location, top: str) -> dict[str, str | None]:
    below = repr(file).removeprefix(top.partition("*")[0].rpartition("/")[0] if "*" in top else top)
    pairs = re.findall(r"([^/=]+)=([^/]*)/", below)
    return {unquote(k): None if v == _NULL_PARTITION else unquote(v) for k, v in pairs}


def file_table(
    location: Location, files: list[File], schema: pa.Schema, written: pa.Schema | None
) -> FileTable:
    """`written` is that of `arrow.describe`."""
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{location} has several columns of one name. Rename them.")
    n = sum(file.n for file in files)

    def head(j: int) -> Iterator[Any]:
        for file in (file for file in files if file.n):
            with file.location.explained("read"):
                for batch in file.batches([schema.names[j]], slice(0, file.n), 64):
                    yield from batch[schema.names[j]]

    columns, types = describe(schema, head, written), list(schema.types)
    paths = [_partition(file.location, repr(location)) for file in files]
    for key in {key: None for path in paths for key in path if key not in schema.names}:
        columns.append(Column(key, None, "a part of the path"))
        values = {value for path in paths if (value := path.get(key)) is not None}
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]*", v) and abs(int(v)) < 2**31 for v in values)
        types.append(pa.int32() if whole else pa.string())
    steps = evenly_spaced(schema, n)
    columns += [Column(name, None, "an index", index=True) for name in steps]
    return FileTable(repr(location), columns, n, files, schema.names, types, [*steps.values()])
