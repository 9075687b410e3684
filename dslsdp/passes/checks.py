"""Before any work: the workers can see the paths and hold a task, and the rows stay in order."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.utils import format_bytes

from dslsdp.core.arrays import Array
from dslsdp.core.scoring.device import checked_device
from dslsdp.engine.tasks import Pass
from dslsdp.errors import ClusterError, InputError
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.passes.scratch import chosen_scratch, unshared
from dslsdp.sdp.solver import largest_block
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned

# The most chunks of a computed source that are read twice, to see that they come out the same.
COMPARED_CHUNKS = 64


def check_job(job: Job, labels: Aligned | None = None, briefly: bool = False) -> None:
    """If `briefly`, it reads too little to count as a pass."""
    _check_memory(job)
    readers = [part.reader for part in (job.source, labels, job.source.weights) if part]
    if job.engine.backend.remote:
        _check_paths(job, [r.check for r in readers if r.location and not r.travels])
    if any(reader.computed for reader in readers):
        _check_order(
            job, labels, min(COMPARED_CHUNKS, len(job.source.grid) // (16 if briefly else 1))
        )


def check_device(job: Job) -> None:
    """Wherever tasks run. The driver of a cluster scores nothing on it, so it needs none."""
    if job.device is None:
        return
    if job.engine.backend.in_process:
        checked_device(job.device)
    elif complaints := job.engine.complaints(partial(_has_device, job.device)):
        worker, complaint = min(complaints.items())
        raise ClusterError(f"On {len(complaints):,} of the workers, such as {worker}: {complaint}")


def _has_device(name: str) -> None:
    checked_device(name)


def check_block(job: Job, rows: int, solver: str, at_once: int, cure: str) -> None:
    check_block_fits(rows, solver, job.engine.backend.memory_per_task(at_once), cure)


def check_block_fits(rows: int, solver: str, memory: int, cure: str) -> None:
    if rows > (limit := largest_block(memory, solver)):
        raise InputError(
            f"An SDP of {rows:,} rows does not fit in memory: the limit here is {limit:,} rows "
            f"with solver={solver!r}. {cure}"
        )


def _check_memory(job: Job) -> None:
    source = job.source
    # A task holds its rows, and one stored chunk both compressed and decoded.
    need = source.task_bytes + (0 if source.reader.travels else 2 * source.chunk_bytes)
    if source.chunk_bytes >= source.task_bytes:
        need -= source.task_bytes // 2
    if need > (have := job.engine.backend.memory_per_task(len(source.grid))):
        raise ClusterError(
            f"Reading {source.name}, stored in chunks of {source.reader.chunks}, needs about "
            f"{format_bytes(need)} for each task, and a worker thread has {format_bytes(have)}."
            " Store it in smaller chunks, or use more memory or fewer threads for each worker."
        )


def check_shared(job: Job, folder: Location) -> None:
    _refuse_unseen(unshared(job, folder))


def _check_paths(job: Job, checks: list[Callable[[], None]]) -> None:
    for check in checks:
        _refuse_unseen(job.engine.complaints(check))
    for folder in (job.workspace and job.workspace.out, chosen_scratch(job)):
        if folder:
            check_shared(job, folder)


def _refuse_unseen(complaints: dict[str, str]) -> None:
    for address, complaint in complaints.items():
        raise ClusterError(
            f"Worker {address} cannot see a path that this process can. {complaint} Use "
            "storage that every worker shares, at the same path."
        )


def _check_order(job: Job, labels: Aligned | None, count: int) -> None:
    if not count:
        return
    grid = job.source.grid
    numbers = np.unique(np.linspace(0, len(grid) - 1, count).round().astype(int)).tolist()

    def read(through: Job) -> Array:
        whole = through.chunk_pass("compare", lambda _: _fingerprint, labels)
        some = Pass(whole.title, len(numbers), lambda i: whole.call(numbers[i]), whole.task_bytes)
        return np.array(list(job.engine.run(some)))

    first, second = read(job), read(replace(job, hold=False, hold_all=False, _caching={}))
    moved = (np.abs(first - second)[..., 0] > first[..., 1]).any(axis=1)
    if moved.any():
        raise InputError(
            f"{job.source.name}, or its labels or weights, came out differently when computed "
            f"twice (from row {grid.rows(numbers[moved.argmax()]).start} on), as happens after a "
            "merge or a shuffle. Labels would be for no particular order. Persist it, or write it "
            "to Parquet or zarr."
        )


def _fingerprint(chunk: Chunk) -> Any:
    """Sums that change with the order of the rows, each with what rounding could change it by."""
    rng, along = np.random.default_rng(0), np.zeros(len(chunk))
    direction = None
    for at, tile in chunk.tiles():
        direction = rng.standard_normal(tile.shape[1]) if direction is None else direction
        along[at] = tile @ direction
    columns = [
        np.nan_to_num(column.astype(float), nan=-1)
        for column in (along, chunk.weights, chunk.labels)
    ]
    return [
        (
            c @ rng.standard_normal(len(c)),
            1e-3 * np.linalg.norm(c - c[:1]) + 1e-12 * np.linalg.norm(c),
        )
        for c in columns
    ]
