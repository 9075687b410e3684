"""What every pass needs: the data, the engine and, if there is an `out`, its workspace."""

import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
from dask.utils import format_bytes

from dslsdp.engine.runner import Engine, Pass
from dslsdp.errors import ClusterError, InputError, StorageError
from dslsdp.location import Location
from dslsdp.passes.labels import Labels
from dslsdp.results.journal import Journal
from dslsdp.results.workspace import Workspace, digest
from dslsdp.sdp.solver import largest_block
from dslsdp.sources.chunk import Chunk, Layout
from dslsdp.sources.graphs import Call
from dslsdp.sources.rows import Source

# The function that a pass applies to a chunk, given the chunk's number.
Work = Callable[[int], Callable[[Chunk], Any]]


def chunk_call(source: Source, work: Work, labels: Labels | None, number: int) -> Call:
    pieces = [source.piece(number), *([labels.piece(number)] if labels else [])]
    return _on_chunk, work(number), source.grid.rows(number), source.p, source.layout, *pieces


def _on_chunk(
    work: Callable[[Chunk], Any], rows: range, p: int, layout: Layout, *pieces: Any
) -> Any:
    chunk = Chunk(rows.start, layout, *(piece() if callable(piece) else piece for piece in pieces))
    if (len(chunk), chunk.columns) != (len(rows), p):
        raise InputError(
            f"The block at row {rows.start} is {len(chunk)} x {chunk.columns}, but its array "
            f"declares {len(rows)} x {p}. Give Dask the right chunks= where the array is made."
        )
    return work(chunk)


def chunk_pass(
    source: Source, title: str, work: Work, labels: Labels | None = None, result_bytes: int = 0
) -> Pass:
    """One task for each chunk."""
    carried = source.task_bytes if source.reader.travels else 0
    call = partial(chunk_call, source, work, labels)
    return Pass(title, len(source.grid), call, result_bytes + carried)


def check_block_fits(rows: int, solver: str, memory: int, cure: str) -> None:
    if rows > (limit := largest_block(memory, solver)):
        raise InputError(
            f"An SDP of {rows:,} rows does not fit in memory: the limit here is {limit:,} rows "
            f"with solver={solver!r}. {cure}"
        )


@dataclass(frozen=True)
class Job:
    source: Source
    engine: Engine
    workspace: Workspace | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def journal(self, name: str, record: type) -> Journal | None:
        return self.workspace.journal(name, record) if self.workspace else None

    def check(self, labels: Labels | None = None) -> None:
        """Before any work: the workers can see the paths, and can hold a chunk."""
        backend, source = self.engine.backend, self.source
        # A task holds its rows, and one stored chunk both compressed and decoded.
        need = source.task_bytes + (0 if source.reader.travels else 2 * source.reader.chunk_bytes)
        if source.reader.chunk_bytes >= source.task_bytes:
            need -= source.task_bytes // 2
        if need > (have := backend.memory_per_task(len(source.grid))):
            raise ClusterError(
                f"Reading {source.name}, stored in chunks of {source.reader.chunks}, needs about "
                f"{format_bytes(need)} for each task, and a worker thread has {format_bytes(have)}."
                " Store it in smaller chunks, or use more memory or fewer threads for each worker."
            )
        if not backend.remote:
            return
        readers = [source.reader, *([labels.reader] if labels else [])]
        problems = [self.engine.complaints(r.check) for r in readers if r.location is not None]
        if self.workspace:
            problems.append(self._unshared(self.workspace.out))
        if self._chosen_scratch:
            problems.append(self._unshared(self._chosen_scratch))
        for address, complaint in (item for found in problems for item in found.items()):
            raise ClusterError(
                f"Worker {address} cannot see a path that this process can. {complaint} Use "
                "storage that every worker shares, at the same path."
            )

    def check_block(self, rows: int, solver: str, at_once: int, cure: str) -> None:
        check_block_fits(rows, solver, self.engine.backend.memory_per_task(at_once), cure)

    def _unshared(self, folder: Location) -> dict[str, str]:
        """The workers that cannot read and write a file that the driver puts in `folder`."""
        marker = folder / f"{uuid.uuid4().hex}.probe"
        marker.write(b"")
        try:
            return self.engine.complaints(partial(_touch, marker))
        finally:
            marker.remove()

    @property
    def _chosen_scratch(self) -> Location | None:
        chosen = dask.config.get("dslsdp.scratch", None)
        return Location.of(chosen, self.storage_options) if chosen else None

    @contextmanager
    def scratch(self) -> Iterator[Location | None]:
        """An empty folder that every worker shares, if there is one. It is removed afterwards."""
        if chosen := self._chosen_scratch:
            # Named after `out`, so that a resumed job clears what a killed one left.
            name = digest(repr(self.workspace.out).encode()) if self.workspace else uuid.uuid4().hex
            folder = chosen / f"dslsdp-{name}"
            folder.remove()
        elif self.workspace:
            folder = self.workspace.scratch / uuid.uuid4().hex
        else:
            parent = Location.of(dask.config.get("temporary-directory") or tempfile.gettempdir())
            with parent.explained("make a scratch folder in"):  # one that only this user can read
                folder = Location.of(tempfile.mkdtemp(prefix="dslsdp-", dir=parent.url))
        try:
            yield None if self._unshared(folder) else folder
        finally:
            with suppress(StorageError):  # must not hide the error that ended the job
                folder.remove()


def _touch(marker: Location) -> None:
    if not marker.exists():
        raise StorageError(f"It does not find {marker}.")
    marker.write(b"")
