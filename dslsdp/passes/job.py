"""What every pass needs: the data, the engine and, if there is an `out`, its workspace."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dslsdp.core.arrays import Array
from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Cached, Kept, Pass
from dslsdp.errors import InputError
from dslsdp.results.journal import Journal
from dslsdp.results.workspace import Workspace
from dslsdp.sources.chunk import Chunk, Layout
from dslsdp.sources.graphs import Call
from dslsdp.sources.packing import Packing
from dslsdp.sources.per_row import Aligned, unpacked
from dslsdp.sources.rows import Source

# The function that a pass applies to a chunk, given the chunk's number.
Work = Callable[[int], Callable[[Chunk], Any]]

# Holding less of the data than this saves too little to be worth the memory.
_WORTH_CACHING = 0.25
# A scheduler keeps the task of a cached chunk, and so a copy of any values that travel in it.
_MOST_CACHED_IN_TASKS = 2**29


@dataclass(frozen=True)
class Job:
    """Every pass multiplies the columns by `scales`. A job of one pass need not `hold` chunks."""

    source: Source
    engine: Engine
    workspace: Workspace | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    hold: bool = False
    scales: Array | None = None
    _caching: dict[str, list[Cached]] = field(default_factory=dict, repr=False)

    def journal(self, name: str, record: Any) -> Journal | None:
        return self.workspace.journal(name, record) if self.workspace else None

    def call_on(self, number: int, work: Any, labels: Aligned | None = None) -> Call:
        """The call that applies `work` to one chunk."""
        if number >= len(self._cached):
            return chunk_call(self.source, self.scales, lambda _: work, labels, number)
        return _on_chunk, work, self.scales, *_aligned(labels, number), self._cached[number]

    def chunk_pass(
        self, title: str, work: Work, labels: Aligned | None = None, result_bytes: int = 0
    ) -> Pass:
        """One task for each chunk."""

        def call(number: int) -> Call:
            return self.call_on(number, work(number), labels)

        return Pass(title, len(self.source.grid), call, result_bytes + self.carried_bytes)

    @property
    def carried_bytes(self) -> int:
        """What the driver must send with each chunk's task."""
        travels = self.source.reader.travels and self.engine.backend.remote
        return self.source.task_bytes if travels and not self._all_loaded else 0

    def each_chunk(
        self,
        title: str,
        work: Callable[[Chunk], Any],
        labels: Aligned | None = None,
        result_bytes: int = 0,
    ) -> Iterator[Any]:
        """`work` of every chunk, in order."""
        shared = self.engine.broadcast(work)
        return self.engine.run(self.chunk_pass(title, lambda _: shared, labels, result_bytes))

    def reduce_chunks(
        self,
        title: str,
        work: Callable[[Chunk], Any],
        combine: Callable[..., Any],
        part_bytes: int,
        labels: Aligned | None = None,
        journal: Journal | None = None,
        kept: Kept = (),
    ) -> Any:
        """`work` of every chunk, combined on the workers in a fixed order."""
        shared = self.engine.broadcast(work)
        tasks = self.chunk_pass(title, lambda _: shared, labels)
        return self.engine.reduce(tasks, combine, part_bytes, journal, kept)

    @property
    def all_cached(self) -> bool:
        return len(self._cached) == len(self.source.grid)

    @property
    def _all_loaded(self) -> bool:
        return self.all_cached and self._cached[-1].future is not None

    @property
    def _cached(self) -> list[Cached]:
        """The first chunks, as many as there is room for. Copies of a job share them."""
        if not self._caching:
            source, room = self.source, self.engine.room if self.hold else 0
            if source.reader.travels and self.engine.backend.remote:
                room = min(room, _MOST_CACHED_IN_TASKS)
            count = min(room // source.task_bytes, len(source.grid))
            numbers = range(count if count >= _WORTH_CACHING * len(source.grid) else 0)
            chunks = [Cached("chunk", partial(_load_call, source, number)) for number in numbers]
            self._caching["chunks"] = chunks
        return self._caching["chunks"]


def chunk_call(
    source: Source, scales: Array | None, work: Work, labels: Aligned | None, number: int
) -> Call:
    """The call that reads a chunk and works on it, without holding it."""
    return (
        _read_and_work,
        work(number),
        scales,
        *_aligned(labels, number),
        *_load_call(source, number)[1:],
    )


def _aligned(column: Aligned | None, number: int) -> tuple[Packing | None, Any]:
    return (column.packing, column.piece(number)) if column else (None, None)


def _load_call(source: Source, number: int) -> Call:
    rows, weights = source.grid.rows(number), _aligned(source.weights, number)
    return _load, rows, source.stored_p, source.layout, source.piece(number), *weights


def _load(
    rows: range, p: int, layout: Layout, piece: Any, packing: Packing | None, weights: Any
) -> Chunk:
    values = piece() if callable(piece) else piece
    chunk = Chunk(
        rows.start, layout, values, None if weights is None else unpacked(packing, weights)
    )
    if chunk.shape != (len(rows), p):
        raise InputError(
            f"The block at row {rows.start} is {len(chunk)} x {chunk.shape[1]}, but its array "
            f"declares {len(rows)} x {p}. Give Dask the right chunks= where the array is made."
        )
    return chunk


def _on_chunk(
    work: Callable[[Chunk], Any],
    scales: Array | None,
    packing: Packing | None,
    labels: Any,
    chunk: Chunk,
) -> Any:
    return work(chunk.for_pass(scales, None if labels is None else unpacked(packing, labels)))


def _read_and_work(
    work: Callable[[Chunk], Any],
    scales: Array | None,
    packing: Packing | None,
    labels: Any,
    *loading: Any,
) -> Any:
    return _on_chunk(work, scales, packing, labels, _load(*loading))
