"""What every pass needs: the data, the engine and, if there is an `out`, its workspace."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Cached, Kept, Pass, in_turn
from dslsdp.errors import InputError
from dslsdp.passes.runs import rows_decoded, within_cells
from dslsdp.results.journal import Journal
from dslsdp.results.workspace import Workspace
from dslsdp.sources.chunk import Chunk, Layout
from dslsdp.sources.graphs import Call
from dslsdp.sources.packing import Packing
from dslsdp.sources.per_row import Aligned, unpacked
from dslsdp.sources.rows import Source

# The function that a pass applies to a chunk, given the chunk's number.
Work = Callable[[int], Callable[[Chunk], Any]]

# So many chunks each get a task. Of more, a task streams several, so that the tasks grow only as
# the square root of the data.
_SINGLE_CHUNKS = 2**8
# A task combines the results of its chunks when it has more than this many.
_UNCOMBINED = 4
# Holding less of the data than this saves too little to be worth the memory.
_WORTH_CACHING = 0.25
# A scheduler keeps the task of a cached chunk, and so a copy of any values that travel in it.
_MOST_CACHED_IN_TASKS = 2**29


@dataclass(frozen=True)
class Job:
    """Every pass multiplies the columns by `scales`. A job of one pass need not `hold` chunks.

    With `runs`, a pass has a task for each of those, and reads no other row. With a
    `fingerprint`, a lift checks that the rows still have it. `reads` counts the rows that have been
    read from each chunk, and `visited` has the chunks that a reduction of this run has read whole.
    Copies of a job share both. Tasks score dense rows on any `device`.
    """

    source: Source
    engine: Engine
    workspace: Workspace | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    hold: bool = False
    scales: Array | None = None
    hold_all: bool = False
    runs: list[range] | None = None
    fingerprint: Fingerprint | None = None
    device: str | None = None
    visited: set[int] = field(default_factory=set, repr=False)
    reads: Counter[int] = field(default_factory=Counter, repr=False)
    _caching: dict[str, list[Cached]] = field(default_factory=dict, repr=False)

    def journal(self, name: str, record: Any) -> Journal | None:
        return self.workspace.journal(name, record) if self.workspace else None

    def saved(self, name: str, record: Any, make: Callable[[], Any]) -> Any:
        """The value of `make()`, which is a `record`, unless a stopped run has saved it."""
        if (journal := self.journal(name, record)) and journal.done:
            return next(journal.replay())
        value = make()
        if journal:
            journal.append([value])
        return value

    def on_runs(self, runs: list[range]) -> "Job":
        return replace(self, runs=within_cells(self.source, runs))

    @property
    def passes(self) -> int:
        """How many times the source has been read, to the nearest whole number."""
        return max(1, int(self.reads.total() / self.source.n + 0.5))

    @property
    def share_read(self) -> float:
        """Of the source, by a pass with nothing cached."""
        if self.runs is None:
            return 1.0
        return sum(rows_decoded(self.source, run) for run in self.runs) / self.source.n

    @cached_property
    def spans(self) -> list[range]:
        """The chunks, or the runs, that each task of a reduction streams."""
        count = len(self.runs or self.source.grid)
        step = span_length(self.source, count)
        return [range(start, min(start + step, count)) for start in range(0, count, step)]

    @property
    def row_count(self) -> int:
        return self.source.n if self.runs is None else sum(map(len, self.runs))

    def row_at(self, places: Array) -> Array:
        """The numbers of the rows at these places among those that a pass reads."""
        if self.runs is None:
            return places
        firsts = np.cumsum([0, *map(len, self.runs)])
        task = np.searchsorted(firsts, places, side="right") - 1
        return np.array([run.start for run in self.runs])[task] + places - firsts[task]

    def call_on(self, number: int, work: Any, labels: Aligned | None = None) -> Call:
        """The call that applies `work` to the rows of one task."""
        if run := self.runs and self.runs[number]:
            number = self.source.grid.number_of(run.start)
        span, place = divmod(number, span_length(self.source, len(self.source.grid)))
        if span < len(self._cached):
            beside = _aligned(labels, number)
            return _on_cached, work, self.scales, *beside, self._cached[span], place, run or None
        if run:
            self.reads[number] += rows_decoded(self.source, run)
            return _read_run, work, self.scales, run, *_load_call(self.source, number, run)[1:]
        self.reads[number] += len(self.source.grid.rows(number))
        return chunk_call(self.source, self.scales, lambda _: work, labels, number)

    def chunk_pass(
        self, title: str, work: Work, labels: Aligned | None = None, result_bytes: int = 0
    ) -> Pass:
        """One task for each chunk, or for each run."""

        def call(number: int) -> Call:
            return self.call_on(number, work(number), labels)

        count = len(self.runs or self.source.grid)
        return Pass(title, count, call, result_bytes + self.carried_bytes)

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
        """`work` of every chunk, combined on the workers in a fixed order.

        A value that is `kept` is a list, with what `work` gave for each chunk of a task's span.
        """
        shared, spans = self.engine.broadcast(work), self.spans

        def call(number: int) -> Call:
            self.visited.update(() if self.runs else spans[number])
            calls = [self.call_on(own, copy.copy, labels) for own in spans[number]]
            return _streamed, shared, combine, len(kept), [*map(len, calls)], *chain(*calls)

        tasks = Pass(title, len(spans), call, self.carried_bytes)
        return self.engine.reduce(tasks, combine, part_bytes, journal, kept)

    @property
    def all_cached(self) -> bool:
        return self.cached_share == 1 and bool(self._cached)

    @property
    def cached_share(self) -> float:
        """Of the chunks, once they have been read."""
        count = len(self._cached) if self._caching else self._cacheable
        return count / span_count(self.source)

    @property
    def _cacheable(self) -> int:
        if self.hold_all:
            return span_count(self.source)
        room = self.engine.room if self.hold else 0
        return cached_spans(self.source, room, self.engine.backend.remote)

    @property
    def _all_loaded(self) -> bool:
        return self.all_cached and self._cached[-1].future is not None

    @property
    def _cached(self) -> list[Cached]:
        """The first spans, as many as there is room for. Copies of a job share them."""
        if not self._caching:
            spans = replace(self, runs=None).spans[: self._cacheable]
            load = partial(_counted_loads, self.source, self.reads)
            self._caching["chunks"] = [Cached("chunk", partial(load, span)) for span in spans]
        return self._caching["chunks"]


def span_length(source: Source, chunks: int) -> int:
    """It follows from the shape alone. Values that travel in a task must all fit in its memory."""
    readers = [source.reader, *([source.weights.reader] if source.weights else [])]
    if any(reader.computed for reader in readers) or source.reader.travels:
        return 1
    return math.ceil(math.sqrt(chunks / _SINGLE_CHUNKS))


def span_count(source: Source) -> int:
    return -(-len(source.grid) // span_length(source, len(source.grid)))


def cached_spans(source: Source, room: int, remote: bool) -> int:
    """How many are kept in so many bytes."""
    if source.reader.travels and remote:
        room = min(room, _MOST_CACHED_IN_TASKS)
    span_bytes = source.task_bytes * span_length(source, len(source.grid))
    count = min(room // span_bytes, span_count(source))
    return count if count >= _WORTH_CACHING * span_count(source) else 0


def chunk_call(
    source: Source, scales: Array | None, work: Work, labels: Aligned | None, number: int
) -> Call:
    """The call that reads a chunk and works on it, without holding it."""
    return (
        read_and_work,
        work(number),
        scales,
        *_aligned(labels, number),
        *_load_call(source, number)[1:],
    )


def _aligned(column: Aligned | None, number: int) -> tuple[Packing | None, Any]:
    return (column.packing, column.piece(number)) if column else (None, None)


def _counted_loads(source: Source, reads: Counter[int], span: range) -> Call:
    reads.update({number: len(source.grid.rows(number)) for number in span})
    calls = [_load_call(source, number) for number in span]
    return _loaded, [*map(len, calls)], *chain(*calls)


def _loaded(lengths: list[int], *words: Any) -> list[Chunk]:
    return list(in_turn(lengths, words))


def _streamed(work: Any, combine: Any, keeps: int, lengths: list[int], *words: Any) -> Any:
    """It holds one chunk at a time, and the results of a few."""
    results, kept = list[Any](), [list[Any]() for _ in range(keeps)]
    for found in map(work, in_turn(lengths, words)):
        result, *values = found if keeps else (found,)
        results = [combine(*results, result)] if len(results) == _UNCOMBINED else [*results, result]
        for own, value in zip(kept, values, strict=True):
            own.append(value)
    result = combine(*results) if len(results) > 1 else results[0]
    return (result, *kept) if keeps else result


def _load_call(source: Source, number: int, run: range | None = None) -> Call:
    """For a `run` in that chunk, it loads as few other rows as the source allows."""
    grid, weights = source.grid, source.weights
    rows, region = grid.rows(number), list(grid.region(number))
    if run and not (source.reader.computed or (weights and weights.reader.computed)):
        slab, along = math.prod(grid.shape[grid.axis + 1 :]), region[grid.axis].start
        first, end = (run.start - rows.start) // slab, -((rows.start - run.stop) // slab)
        rows, region[grid.axis] = rows[first * slab : end * slab], slice(along + first, along + end)
    beside = (weights.packing, weights.piece_at((*region,), rows)) if weights else (None, None)
    return _load, rows, source.stored_p, source.layout, source.piece_at((*region,)), *beside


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
    run: range | None = None,
) -> Any:
    chunk = chunk.part(run.start - chunk.start, run.stop - chunk.start) if run else chunk
    return work(chunk.for_pass(scales, None if labels is None else unpacked(packing, labels)))


def _on_cached(
    work: Any, scales: Any, packing: Any, labels: Any, span: list[Chunk], place: int, run: Any
) -> Any:
    return _on_chunk(work, scales, packing, labels, span[place], run)


def _read_run(work: Callable[[Chunk], Any], scales: Array | None, run: range, *loading: Any) -> Any:
    return _on_chunk(work, scales, None, None, _load(*loading), run)


def read_and_work(
    work: Callable[[Chunk], Any],
    scales: Array | None,
    packing: Packing | None,
    labels: Any,
    *loading: Any,
) -> Any:
    return _on_chunk(work, scales, packing, labels, _load(*loading))
