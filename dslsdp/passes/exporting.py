"""The pass behind `export`: each task makes the table of its own rows, and encodes or stores it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dslsdp.core.arrays import Array
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.errors import InputError
from dslsdp.passes.fingerprint import Evidence
from dslsdp.passes.job import Job
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call
from dslsdp.sources.per_row import Aligned
from dslsdp.sources.rows import Source
from dslsdp.sources.tables.arrow import in_type
from dslsdp.sources.tables.writing import as_arrow, settled_cells, take_rows

# Columns of Python objects are looked through this many rows at a time. The types of the other
# columns, and the bytes of a row, are those of fewer first rows, since each may be a long text.
_RUN_ROWS, _FIRST_ROWS = 2**14, 2**10
_NOT_FLOATS = re.compile(r"(?i)int|bool|decimal|half|float16")

# For a chunk's number, what its task does with its table and its first row; or a task for that.
Finish = Callable[[int], Any]


@dataclass(frozen=True)
class Exported:
    """One chunk, which gave `lines`."""

    output: Any
    lines: int
    evidence: Evidence


class Lines(Protocol):
    """Our part of a table, whose columns have these `names`."""

    @property
    def names(self) -> list[str]: ...

    def __call__(self, chunk: Chunk, given: Any, /) -> tuple[Array | None, list[Any], Evidence]:
        """The chunk's rows to write, or None for all in order; and our columns for those."""


class Export:
    """The table of a source's rows: where each is, its other columns, any features, and ours.

    With `vectors`, features that have no names are one column of lists. With `verbatim`, a table's
    features keep their own columns and types.
    """

    def __init__(
        self, source: Source, lines: Lines, features: bool, vectors: bool, verbatim: bool = False
    ) -> None:
        if features and source.layout.sparse:
            raise InputError(
                f"{source.name} has wide sparse rows, which a table cannot hold. Leave out "
                "features=True, and find the rows by their numbers."
            )
        self._lines, table = lines, source.beside
        places = _places(source)
        if features and verbatim and (converted := _converted(source, vectors)):
            source, features = replace(source, others=(*source.others, *converted)), False
        self._cells = settled_cells(table, source.others, _RUN_ROWS) if table else None
        first = _cells_of(self._cells, slice(0, min(source.n, _FIRST_ROWS)))
        named = _feature_names(source, vectors) if features else ()
        ours = lines.names
        self._columns = _Columns(
            _unique([*places, *source.other_columns, *named], ours),
            source.grid.shape[: len(places)],
            [cells.type for cells in first],
            [j for _, j in source.spare],
            [*(source.layout.picked or range(source.p))] if features else [],
            vectors and not source.columns,
        )
        columns = self._columns
        self.row_bytes = int(
            sum(cells.nbytes // max(len(cells), 1) for cells in first)
            + 8 * (len(columns.shape) + len(columns.spare) + len(ours))
            + source.reader.bytes_per_value * len(columns.features)
        )

    def run(
        self,
        job: Job,
        labels: Aligned | None,
        given: Callable[[int], Cached] | None,
        finish: Finish,
        returned: bool,
    ) -> Iterator[Exported]:
        """Each chunk's table, by the `labels` or by what is `given` for it, if either is.

        `returned` says that the rows then come to the driver.
        """
        source, table = job.source, job.source.beside
        work = job.engine.broadcast(partial(_exported, self._columns, self._lines))
        on_workers = table is not None and not table.travels
        read = job.engine.broadcast(self._cells) if on_workers else None

        def call(number: int) -> Call:
            rows = source.grid.rows(number)
            own = slice(rows.start, rows.stop)
            cells: Any = _cells_of(None if on_workers else self._cells, own)
            cells = (
                Cached.of("cells", _cells_of, read, own, transient=True) if on_workers else cells
            )
            parts = finish(number), cells, given and given(number)
            bound = Cached.of("bind", partial, work, *parts, transient=True)
            return job.call_on(number, bound, None if given else labels)

        carried = job.carried_bytes
        carried += len(source.grid.rows(0)) * self.row_bytes * (returned or not on_workers)
        with job.engine.writing():
            yield from job.engine.run(Pass("export", len(source.grid), call, carried))


@dataclass(frozen=True)
class _Columns:
    """`shape` gives a row's place. `types` are those of the columns that lie beside the array."""

    names: list[str]
    shape: tuple[int, ...]
    types: list[pa.DataType]
    spare: list[int]
    features: list[int]
    as_vectors: bool

    def table(
        self, chunk: Chunk, cells: list[Any], rows: Array | None, ours: list[Any]
    ) -> pa.Table:
        theirs = [*map(as_arrow, self._theirs(chunk, cells))]
        table = pa.table(theirs, names=self.names[: len(theirs)])
        table = table if rows is None else take_rows(table, rows)
        return pa.table([*table.columns, *map(as_arrow, ours)], names=self.names)

    def _theirs(self, chunk: Chunk, cells: list[Any]) -> list[Any]:
        rows = np.arange(chunk.start, chunk.start + len(chunk))
        columns: list[Any] = [*np.unravel_index(rows, self.shape)] if self.shape else []
        columns += map(in_type, cells, self.types, self.names[len(columns) :])
        columns += [*chunk.stored_columns(self.spare).T]
        if self.features:
            values = chunk.stored_columns(self.features)
            plain = values.dtype.kind in "biu" or values.dtype in (np.float32, np.float64)
            values = values if plain else values.astype(np.result_type(values.dtype, np.float32))
            lists = partial(pa.FixedSizeListArray.from_arrays, list_size=values.shape[1])
            columns += [lists(values.ravel())] if self.as_vectors else [*values.T]
        return columns


def _exported(
    columns: _Columns, lines: Lines, finish: Any, cells: list[Any], given: Any, chunk: Chunk
) -> Exported:
    rows, ours, evidence = lines(chunk.hashing(), given)
    table = columns.table(chunk, cells, rows, ours)
    return Exported(finish(table, chunk.start), len(table), evidence)


def _cells_of(read: Callable[[slice], list[Any]] | None, rows: slice) -> list[Any]:
    return [as_arrow(cells) for cells in read(rows)] if read else []


def _places(source: Source) -> tuple[str, ...]:
    """The columns that say where a row is, for a source that has nothing else to name it by."""
    if len(source.grid.shape) > 1:
        return source.dimensions or tuple(f"axis_{a}" for a in range(len(source.grid.shape)))
    return () if source.other_columns else ("row",)


def _converted(source: Source, vectors: bool) -> list[int]:
    """The features' columns in a table, if reading them as rows may join or convert them.

    They are then read twice, which the usual single column of floats is spared.
    """
    columns = source.beside.columns if source.beside else []
    own = sorted({*range(len(columns))} - {*source.others})
    lists = any(columns[j].width for j in own)
    changed = len(own) > 1 or any(_NOT_FLOATS.search(columns[j].holds) for j in own)
    return own if changed and (vectors or not lists) else []


def _feature_names(source: Source, vectors: bool) -> tuple[str, ...]:
    if source.columns:
        return source.columns
    name = source.selected[0] if source.selected and len(source.selected) == 1 else "features"
    return (name,) if vectors else tuple(f"{name}[{j}]" for j in range(source.p))


def _unique(given: list[str], ours: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for name in given:
        while name in ours or name in names:
            name += "_source"
        names[name] = None
    return [*names, *ours]
