"""A table in one or more files of Arrow's record batches, which workers read for themselves."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain, groupby
from typing import Any, ClassVar
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.sources.columns import IN_PATH, Column, Table, side_by_side
from dslsdp.sources.grid import Region, rows_by_part
from dslsdp.sources.readers import JoinedReader, Reader
from dslsdp.sources.tables.arrow import (
    as_numbers,
    common_type,
    describe,
    evenly_spaced,
    in_type,
    index_fields,
    without_views,
)
from dslsdp.storage.ranges import each

# Columns by name, each with the length of its lists if the caller refuses any other.
Widths = Mapping[str, int | None]
# Decoded at a time, so that a row group of any size takes little memory.
_BATCH_NUMBERS, BUFFER_BYTES = 2**19, 2**20
# The least that can be fetched of a column, as Parquet's writers mostly have it.
PAGE_BYTES = 2**20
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

    def batches(self, widths: Widths, rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        """Those rows of the columns in `widths`, at most `size` at a time."""
        raise NotImplementedError

    def stored_bytes(self, name: str) -> list[int]:
        """Those of a column, in each row group or stored batch."""
        raise NotImplementedError

    @property
    def indivisible(self) -> bool:
        """Whether a whole row group or batch has to be fetched for any of its rows."""
        return False

    def empty_columns(self) -> set[str]:
        """Those that are known to be all null, whose type pandas had to guess."""
        return set()

    def likely_width(self, name: str, row: int) -> int | None:
        return None

    def may_match(self, matches: Any, known: dict[str, Any]) -> list[int]:
        """The row groups in which a `Filter` may find a row, given those values of columns."""
        return list(range(len(self.ends)))

    def runs_for(self, name: str, rows: Sequence[int]) -> tuple[list[list[slice]], int]:
        """For each row group, the runs to read for these sorted rows; and about their bytes."""
        sizes, runs, total = self.stored_bytes(name), [], 0
        for group, members in groupby(rows, partial(bisect_right, self.ends)):
            own = list(members)
            apart = len(own) * PAGE_BYTES < sizes[group] and not self.indivisible
            runs.append([slice(r, r + 1) for r in own] if apart else [slice(own[0], own[-1] + 1)])
            total += len(own) * PAGE_BYTES if apart else sizes[group]
        return runs, total


class _FileReader(Reader):
    location: Location

    def __init__(
        self, file: File, columns: dict[str, Column], p: int, dtype: np.dtype[Any]
    ) -> None:
        self._file, self._columns, self.location = file, columns, file.location
        self.shape, self.dtype, self.chunks = (file.n, p), dtype, (max((*file.ends[:1], 1)), p)

    @property
    def chunk_bytes(self) -> int:
        return super().chunk_bytes if self._file.indivisible else BUFFER_BYTES

    def check(self) -> None:
        with self.location.explained("open"):
            self._file.check()

    def read(self, region: Region) -> Array:
        return self.location.attempt("read", lambda: self._read(region[0]))

    def _read(self, rows: slice) -> Array:
        values, at = np.empty((rows.stop - rows.start, self.shape[1]), self.dtype), 0
        size = max(_BATCH_NUMBERS // self.shape[1], 4096 if len(self._columns) > 1 else 1)
        widths = {name: column.width for name, column in self._columns.items()}
        for batch in self._file.batches(widths, rows, size) if len(values) else ():
            parts = [
                as_numbers(c, batch[name], rows.start + at) for name, c in self._columns.items()
            ]
            values[at : at + len(batch)] = side_by_side(parts, self.dtype)
            at += len(batch)
        return values


class _Derived(Reader):
    def __init__(self, table: "FileTable", make: Any, p: int, dtype: Any) -> None:
        self._make, self.location = partial(make, table), table.files[0].location
        self.shape, self.dtype, self.chunks = (table.n, p), np.dtype(dtype), (1, p)

    def read(self, region: Region) -> Array:
        return self._make(region[0])


@dataclass(eq=False)
class FileTable(Table):
    """After the `stored` columns come the `partitions`, one value to a file, then `steps`."""

    files: Sequence[File]
    stored: list[str]
    types: list[pa.DataType]
    partitions: Mapping[str, Any]
    steps: list[range]
    travels: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._starts = [0, *accumulate(file.n for file in self.files)]

    def reader(self, chosen: list[int]) -> Reader:
        for j in (j for j in chosen if j >= len(self.stored)):
            raise InputError(
                f"The column {self.columns[j].name!r} of {self.name} is not stored in its files, "
                "so it cannot be a feature or a weight. Write it into them, or leave it out."
            )
        (_, p), dtype = self.describe(chosen)
        columns = {self.stored[j]: self.columns[j] for j in chosen}
        parts = [_FileReader(file, columns, p, dtype) for file in self.files]
        return JoinedReader(parts, end_to_end=True) if parts[1:] else parts[0]

    def derived(self, make: Callable[[Table, slice], Array], p: int, dtype: Any) -> Reader:
        """A task gets the tables of only its own files."""
        parts = [_Derived(self._of_file(k), make, p, dtype) for k in range(len(self.files))]
        return JoinedReader(parts, end_to_end=True)

    def _of_file(self, k: int) -> "FileTable":
        partitions = {name: values.take([k]) for name, values in self.partitions.items()}
        return replace(self, n=self.files[k].n, files=[self.files[k]], partitions=partitions)

    def likely_width(self, j: int) -> int | None:
        number = bisect_right(self._starts, self.first_row) - 1
        return self.files[number].likely_width(
            self.stored[j], self.first_row - self._starts[number]
        )

    def spans(self, matches: Any) -> Array:
        def of_file(number: int) -> list[tuple[int, int]]:
            file, start = self.files[number], self._starts[number]
            known = {name: values[number] for name, values in self.partitions.items()}
            edges = [start + end for end in (0, *file.ends)]
            return [(edges[g], edges[g + 1]) for g in file.may_match(matches, known)]

        found = each(self.files[0].location, of_file, range(len(self.files)))
        # Groups that follow each other are one run, whose bytes are fetched together.
        edges, counts = np.unique(np.array([*chain(*found)], int), return_counts=True)
        return edges[counts % 2 == 1].reshape(-1, 2)

    def cells(self, j: int, rows: slice) -> Any:
        if j >= len(self.types):
            return np.array(self.steps[j - len(self.types)][rows])
        spanned = rows_by_part(self._starts[1:], rows)

        def part(number: int) -> list[Any]:
            own = spanned[number]
            if j < len(self.stored):
                return self._cells(j, self.files[number], own)
            value = self.partitions[self.columns[j].name][number]
            return [pa.repeat(value, own.stop - own.start)]

        return self._joined(j, each(self.files[0].location, part, spanned))

    def cells_at(self, j: int, rows: list[int], most_bytes: int) -> list[Any] | None:
        place = self.files[0].location
        if j >= len(self.stored):
            return super().cells_at(j, rows, most_bytes)
        by_file = groupby(rows, lambda row: bisect_right(self._starts, row) - 1)
        wanted = [(self.files[k], [row - self._starts[k] for row in own]) for k, own in by_file]
        plans = each(place, lambda item: item[0].runs_for(self.stored[j], item[1]), wanted)
        if sum(size for _, size in plans) > most_bytes:
            return None

        def in_group(item: tuple[File, list[int], list[slice]]) -> list[Any]:
            file, own, runs = item

            def picked(run: slice) -> Any:
                within = own[bisect_left(own, run.start) : bisect_left(own, run.stop)]
                cells = self._joined(j, [self._cells(j, file, run)])
                return [cells[row - run.start].as_py() for row in within]

            last = picked(runs[-1])  # first, since the search for its page finds the others too
            return [cell for cells in [*each(place, picked, runs[:-1]), last] for cell in cells]

        groups = [
            (*item, own) for item, (runs, _) in zip(wanted, plans, strict=True) for own in runs
        ]
        return [cell for cells in each(place, in_group, groups) for cell in cells]

    def _cells(self, j: int, file: File, rows: slice) -> list[Any]:
        if rows.start >= rows.stop:
            return []
        name, size = self.stored[j], max(_BATCH_NUMBERS // (self.columns[j].width or 64), 1)
        kind = getattr(self.types[j], "storage_type", self.types[j])
        widths = {name: getattr(kind, "list_size", None)}
        with file.location.explained("read"):
            return [batch[name] for batch in file.batches(widths, rows, size)]

    def _joined(self, j: int, parts: list[list[Any]]) -> Any:
        kind, name = self.types[j], self.columns[j].name
        return pa.chunked_array(
            [in_type(cells, kind, name) for part in parts for cells in part], kind
        )


def _in_folder_names(top: str, files: Sequence[File]) -> dict[str, pa.Array]:
    """The values that Hive keeps as `key=value`: small whole numbers, or else text."""
    above = top.partition("*")[0].rpartition("/")[0] if "*" in top else top
    pairs = (re.findall(r"([^/=]+)=([^/]*)/", f.location.url.removeprefix(above)) for f in files)
    paths = [{unquote(key): unquote(value) for key, value in own} for own in pairs]
    found = {}
    for key in dict.fromkeys(chain(*paths)):
        values = [None if path.get(key) == _NULL_PARTITION else path.get(key) for path in paths]
        given = (value for value in values if value is not None)
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]*", v) and abs(int(v)) < 2**31 for v in given)
        found[key] = pa.array(values, pa.string()).cast(pa.int32() if whole else pa.string())
    return found


def merged_schema(files: Sequence[File], schemas: list[pa.Schema]) -> pa.Schema:
    """One for files whose own may differ."""
    first, home = schemas[0], files[0].location
    if all(map(first.equals, schemas)):
        return first
    kinds: dict[str, dict[pa.DataType, Location]] = {}
    names, empties = first.names, each(home, lambda file: file.empty_columns(), files)
    for file, own, empty in zip(files, schemas, empties, strict=True):
        # pandas stores an index only in the files where it is not evenly spaced.
        odd = set(own.names) ^ set(names)
        if needed := sorted(odd - index_fields(own) - index_fields(first)):
            raise InputError(
                f"{file.location} and {home} differ in the columns {needed}. Give every file the "
                "same columns."
            )
        names = [name for name in names if name not in odd]
        for field in own:
            if field.name not in empty:
                kinds.setdefault(field.name, {}).setdefault(field.type, file.location)
    fields = [field for field in first if field.name in names]
    for j, field in enumerate(fields):
        found = kinds.get(field.name) or {field.type: home}
        if (kind := common_type(list(found))) is None:
            where = ", ".join(f"{kind} in {part}" for kind, part in found.items())
            raise InputError(f"The column {field.name!r} is {where}. Give it one type.")
        fields[j] = field.with_type(kind)
    return pa.schema(fields, first.metadata)


def file_table(
    top: str,
    files: Sequence[File],
    schema: pa.Schema,
    written: pa.Schema | None,
    partitions: Mapping[str, Any] | None = None,
    rows_moved: bool = False,
) -> FileTable:
    """`written` is that of `arrow.describe`. By default, folders' names give the `partitions`.

    An index in pandas' metadata numbers the rows as they were in the frame. So it is dropped if
    they have since been moved, or dealt out to several files.
    """
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{top} has several columns of one name. Rename them.")
    if partitions is None:
        partitions = {
            k: v for k, v in _in_folder_names(top, files).items() if k not in schema.names
        }
    n = sum(file.n for file in files)
    steps = {} if rows_moved or len(files) > 1 else evenly_spaced(schema, n)
    columns = describe(schema, written) + [Column(key, None, IN_PATH) for key in partitions]
    columns += [Column(name, None, "an index", index=True) for name in steps]
    types = [*map(without_views, schema.types), *(values.type for values in partitions.values())]
    return FileTable(top, columns, n, files, schema.names, types, partitions, [*steps.values()])
