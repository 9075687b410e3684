"""A Parquet file, a folder of them or a pattern, with the rows in the order that pyarrow has."""

import base64
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dslsdp.core.arrays import Array
from dslsdp.core.threads import check_cancelled
from dslsdp.errors import DslsdpWarning, InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.columns import Column, Table, side_by_side
from dslsdp.sources.grid import Region
from dslsdp.sources.numpy_files import natural
from dslsdp.sources.protocol import Reading
from dslsdp.sources.readers import JoinedReader, Reader
from dslsdp.sources.tables.arrow import (
    as_numbers,
    common_type,
    describe,
    evenly_spaced,
    in_type,
    index_fields,
)

# Decoded at a time, so that a row group of any size takes little memory.
_BATCH_NUMBERS, _BUFFER_BYTES = 2**19, 2**20
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _File:
    """`ends` has the row at which each row group ends."""

    location: Location
    ends: tuple[int, ...]

    @property
    def n(self) -> int:
        return self.ends[-1] if self.ends else 0

    def batches(self, names: list[str], rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        first, last = np.searchsorted(self.ends, [rows.start, rows.stop - 1], side="right")
        at = self.ends[first - 1] if first else 0
        with _opened(self.location) as file:
            if file.metadata.num_rows != self.n:
                raise StorageError(f"{self.location} changed while it was being read.")
            for group in range(first, last + 1):
                for batch in file.iter_batches(size, [group], names, use_threads=False):
                    check_cancelled()
                    if at + len(batch) > rows.start:
                        yield batch[max(rows.start - at, 0) : rows.stop - at]
                    if (at := at + len(batch)) >= rows.stop:
                        return
                if at != self.ends[group]:  # pyarrow passes over a page with a spoilt header
                    raise StorageError(
                        f"Row group {group} of {self.location} has lost rows, so the file is "
                        "damaged. Copy or write it again."
                    )


@contextmanager
def _opened(location: Location) -> Iterator[pq.ParquetFile]:
    with pa.OSFile(location.url) if location.local else location.open() as file:
        yield pq.ParquetFile(
            file, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )


class _FileReader(Reader):
    location: Location

    def __init__(
        self, file: _File, columns: dict[str, Column], p: int, dtype: np.dtype[Any]
    ) -> None:
        self._file, self._columns, self.location = file, columns, file.location
        self.shape, self.dtype, self.chunks = (file.n, p), dtype, (max((*file.ends[:1], 1)), p)

    @property
    def chunk_bytes(self) -> int:
        return _BUFFER_BYTES

    def check(self) -> None:
        with self.location.explained("open"), _opened(self.location):
            pass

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
        return _BUFFER_BYTES


@dataclass(eq=False)
class ParquetTable(Table):
    """After the `stored` columns come those in folders' names, as `key=value`, then `steps`."""

    files: list[_File]
    stored: list[str]
    types: list[pa.DataType]
    steps: list[range]

    def __post_init__(self) -> None:
        self._starts = [0, *accumulate(file.n for file in self.files)]
        # For each column, the next row of a read that is under way, its file and its batches.
        self._reads: dict[int, tuple[int, _File, Any, Iterator[pa.RecordBatch]]] = {}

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
                    parts += self._stored_cells(j, file, own)
        kind, name = self.types[j], self.columns[j].name
        return pa.chunked_array([in_type(part, kind, name) for part in parts], kind)

    def _stored_cells(self, j: int, file: _File, rows: slice) -> list[pa.Array]:
        """Goes on from the last read if it can, since a row group is decoded from its start."""
        at, current, left, batches = self._reads.get(j, (0, None, None, iter(())))
        group = np.searchsorted(file.ends, [at + len(left or ()), rows.start], side="right")
        if current is not file or at > rows.start or group[0] < group[1]:
            size = max(_BATCH_NUMBERS // (self.columns[j].width or 64), 1)
            at, left = rows.start, None
            batches = file.batches([self.stored[j]], slice(rows.start, file.n), size)
        parts = []
        while at < rows.stop:
            left = left if left is not None and len(left) else next(batches)[self.stored[j]]
            taken = min(len(left), rows.stop - at)
            parts.append(left[max(rows.start - at, 0) : taken])
            at, left = at + taken, left[taken:]
        self._reads[j] = at, file, left, batches
        return parts


def _partition(file: Location, top: str) -> dict[str, str | None]:
    below = repr(file).removeprefix(top.partition("*")[0].rpartition("/")[0] if "*" in top else top)
    pairs = re.findall(r"([^/=]+)=([^/]*)/", below)
    return {unquote(k): None if v == _NULL_PARTITION else unquote(v) for k, v in pairs}


def open_parquet(location: Location, reading: Reading) -> Table:
    reading.refuse_key(location)
    files, schema, written, alike = [], None, None, True
    if not (parts := location.parts()):
        raise InputError(f"{location} is a folder with no Parquet files. Name a table.")
    for part in parts:
        with part.explained("read the Parquet file"), _opened(part) as file:
            groups = (file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))
            files.append(_File(part, tuple(accumulate(groups))))
            schema = file.schema_arrow if schema is None else schema
            alike &= schema.equals(file.schema_arrow)
            written = written or _written_schema(file)
    assert schema is not None
    schema = schema if alike else _agreed(parts)
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{location} has several columns of one name. Rename them.")
    n = sum(file.n for file in files)
    if (
        not location.is_pattern
        and parts != [location]
        and (summary := location / "_metadata").is_file()
    ):
        with summary.explained("read"), _opened(summary) as file:
            if file.metadata.num_rows > n:
                raise StorageError(
                    f"{summary} counts {file.metadata.num_rows:,} rows, and the parts have {n:,}. "
                    "Copy the missing ones, or delete it if they were removed on purpose."
                )
    if parts != sorted(parts, key=natural):
        warnings.warn(
            f"The files of {location} are read in the order of their names as text, as pyarrow and "
            "pandas read them, so part 10 comes before part 2. Dask has the other order; pad the "
            "numbers with zeros to make the two agree.",
            DslsdpWarning,
            stacklevel=2,
        )

    def head(j: int) -> Iterator[Any]:
        for file in (file for file in files if file.n):
            with file.location.explained("read"):
                for batch in file.batches([schema.names[j]], slice(0, file.n), 64):
                    yield from batch[schema.names[j]]

    columns, types = describe(schema, head, written), list(schema.types)
    paths = [_partition(part, repr(location)) for part in parts]
    for key in {key: None for path in paths for key in path if key not in schema.names}:
        columns.append(Column(key, None, "a part of the path"))
        values = {value for path in paths if (value := path.get(key)) is not None}
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]*", v) and abs(int(v)) < 2**31 for v in values)
        types.append(pa.int32() if whole else pa.string())
    steps = evenly_spaced(schema, n)
    columns += [Column(name, None, "an index", index=True) for name in steps]
    return ParquetTable(repr(location), columns, n, files, schema.names, types, [*steps.values()])


def _written_schema(file: pq.ParquetFile) -> pa.Schema | None:
    encoded = (file.metadata.metadata or {}).get(b"ARROW:schema")
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded))) if encoded else None


def _agreed(parts: list[Location]) -> pa.Schema:
    """One schema for files whose own differ."""
    kinds: dict[str, dict[pa.DataType, Location]] = {}
    for part in parts:
        with part.explained("read the Parquet file"), _opened(part) as file:
            own, empty = file.schema_arrow, _empty_columns(file.metadata)
        if part is parts[0]:
            first, names = own, own.names
        # pandas stores an index only in the files where it is not evenly spaced.
        odd = set(own.names) ^ set(names)
        if needed := sorted(odd - index_fields(own) - index_fields(first)):
            raise InputError(
                f"{part} and {parts[0]} differ in the columns {needed}. Give every file the same "
                "columns."
            )
        names = [name for name in names if name not in odd]
        for field in own:
            if field.name not in empty:
                kinds.setdefault(field.name, {}).setdefault(field.type, part)
    fields = [field for field in first if field.name in names]
    for j, field in enumerate(fields):
        found = kinds.get(field.name) or {field.type: parts[0]}
        if (kind := common_type(list(found))) is None:
            where = ", ".join(f"{kind} in {part}" for kind, part in found.items())
            raise InputError(f"The column {field.name!r} is {where}. Give it one type.")
        fields[j] = field.with_type(kind)
    return pa.schema(fields, first.metadata)


def _empty_columns(metadata: pq.FileMetaData) -> set[str]:
    """Those that are all null, whose type pandas had to guess."""
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    return {
        metadata.schema.column(j).path
        for j in range(metadata.num_columns)
        if metadata.schema.column(j).path == metadata.schema.column(j).name
        and all(getattr(g.column(j).statistics, "null_count", None) == g.num_rows for g in groups)
    }
