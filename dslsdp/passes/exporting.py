"""The pass behind `export`: each task makes the table of its own rows, and encodes or stores it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from dslsdp.core.arrays import Array
from dslsdp.core.nearest import Assigner
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.errors import InputError
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call
from dslsdp.sources.per_row import Aligned
from dslsdp.sources.rows import Source
from dslsdp.sources.tables.arrow import in_type
from dslsdp.sources.tables.writing import as_arrow, settled_cells

CLUSTER, DISTANCE = "cluster", "distance"
# Columns of Python objects are looked through this many rows at a time, and the types of the
# columns are those of as many first rows.
_RUN_ROWS = 2**17


@dataclass(frozen=True)
class Exported:
    """One chunk. `strays` counts rows whose given label is not that of their nearest centroid."""

    output: Any
    inertia: float
    strays: int


class Export:
    """The table of a source's rows: where each is, its other columns, any features, and ours.

    With `vectors`, features that have no names are one column of lists.
    """

    def __init__(self, source: Source, features: bool, vectors: bool) -> None:
        if features and source.layout.sparse:
            raise InputError(
                f"{source.name} has wide sparse rows, which a table cannot hold. Leave out "
                "features=True, and find the rows by their numbers."
            )
        self._source, table = source, source.beside
        self._cells = settled_cells(table, source.others, _RUN_ROWS) if table else None
        self._first = _cells_of(self._cells, slice(0, min(source.n, _RUN_ROWS)))
        named = _feature_names(source, vectors) if features else ()
        self._columns = _Columns(
            _unique([*_places(source), *source.other_columns, *named]),
            source.grid.shape[: len(_places(source))],
            [cells.type for cells in self._first],
            [j for _, j in source.spare],
            [*(source.layout.picked or range(source.p))] if features else [],
            vectors and not source.columns,
        )

    @property
    def row_bytes(self) -> int:
        columns = self._columns
        beside = sum(cells.nbytes // max(len(cells), 1) for cells in self._first)
        numbers = len(columns.shape) + len(columns.spare) + 2
        return int(
            beside + 8 * numbers + self._source.reader.bytes_per_value * len(columns.features)
        )

    def run(
        self,
        job: Job,
        labeller: Labeller,
        labels: Aligned | None,
        finish: Callable[[int], Callable[[pa.Table, int], Any]],
        returned: bool,
    ) -> Iterator[Exported]:
        """`finish(chunk's number)(its table, its first row)`, by the `labels` if they are given.

        `returned` says that the rows then come to the driver.
        """
        source, table = job.source, job.source.beside
        work = job.engine.broadcast(_Rows(self._columns, labeller))
        on_workers = table is not None and not table.travels
        read = job.engine.broadcast(self._cells) if on_workers else None

        def call(number: int) -> Call:
            rows = source.grid.rows(number)
            own = slice(rows.start, rows.stop)
            cells: Any = _cells_of(None if on_workers else self._cells, own)
            cells = (
                Cached.of("cells", _cells_of, read, own, transient=True) if on_workers else cells
            )
            bound = Cached.of("bind", partial, work, finish(number), cells, transient=True)
            return job.call_on(number, bound, labels)

        carried = job.carried_bytes
        carried += len(source.grid.rows(0)) * self.row_bytes * (returned or not on_workers)
        return job.engine.run(Pass("export", len(source.grid), call, carried))


@dataclass(frozen=True)
class _Columns:
    """`shape` gives a row's place. `types` are those of the columns that lie beside the array."""

    names: list[str]
    shape: tuple[int, ...]
    types: list[pa.DataType]
    spare: list[int]
    features: list[int]
    as_vectors: bool

    def table(self, chunk: Chunk, cells: list[Any], labels: Array, distances: Array) -> pa.Table:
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
        return pa.table([*map(as_arrow, [*columns, labels, distances])], names=self.names)


@dataclass(frozen=True)
class _Rows:
    columns: _Columns
    labeller: Labeller

    @cached_property
    def _assigner(self) -> Assigner:
        return Assigner(self.labeller.centroids)

    def __call__(
        self, finish: Callable[[pa.Table, int], Any], cells: list[Any], chunk: Chunk
    ) -> Exported:
        rows, found = self.labeller.in_chunk(self._assigner, chunk)
        nearest, squares = np.full(len(chunk), -1, np.int32), np.full(len(chunk), np.nan)
        nearest[rows], squares[rows] = found.labels, found.distances
        labels = chunk.labels.astype(np.int32) if len(chunk.labels) else nearest
        if strays := int((labels != nearest).sum()):
            for at, tile in chunk.tiles():
                own = np.maximum(labels[at], 0).astype(np.int64)
                squares[at] = self._assigner.distances(tile, own)
        table = self.columns.table(chunk, cells, labels, np.sqrt(squares))
        inertia = float(np.nansum(chunk.weights * squares))
        return Exported(finish(table, chunk.start), inertia, strays)


def _cells_of(read: Callable[[slice], list[Any]] | None, rows: slice) -> list[Any]:
    return [as_arrow(cells) for cells in read(rows)] if read else []


def _places(source: Source) -> tuple[str, ...]:
    """The columns that say where a row is, for a source that has nothing else to name it by."""
    if len(source.grid.shape) > 1:
        return source.dimensions or tuple(f"axis_{a}" for a in range(len(source.grid.shape)))
    return () if source.other_columns else ("row",)


def _feature_names(source: Source, vectors: bool) -> tuple[str, ...]:
    if source.columns:
        return source.columns
    name = source.selected[0] if source.selected and len(source.selected) == 1 else "features"
    return (name,) if vectors else tuple(f"{name}[{j}]" for j in range(source.p))


def _unique(given: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for name in given:
        while name in (CLUSTER, DISTANCE) or name in names:
            name += "_source"
        names[name] = None
    return [*names, CLUSTER, DISTANCE]
