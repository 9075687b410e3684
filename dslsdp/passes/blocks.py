"""Apply a function to many blocks, a bucket of them in each task.

Blocks take rows from every chunk, so this is a shuffle. It goes through the driver when the rows
are few, and otherwise through one scratch file for each chunk, sorted by position, of which each
bucket reads its own range. Either way the tasks number chunks plus buckets, never their product.
Only workers that share no storage at all need a pass for each load of the driver.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.engine.runner import Pass
from dslsdp.errors import DslsdpWarning, StorageError
from dslsdp.location import Location
from dslsdp.passes.deal import Dealer, Placing, gather, in_order, select
from dslsdp.passes.job import Job, chunk_pass
from dslsdp.results.journal import Journal
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call

# From the (number, rows) of each block in a bucket to one record.
BucketWork = Callable[[list[tuple[int, Array]]], Any]

# A bucket holds at most this many numbers (32 MB as float32); fewer if that is needed to make...
_BUCKET_NUMBERS = 2**23
# ...this many tasks. Neither depends on the cluster, so saved work resumes on any cluster.
_LEAST_BUCKETS = 64
# The most numbers that the driver gathers at a time.
_DRIVER_NUMBERS = 2**23


@dataclass(frozen=True)
class Blocks:
    """Block b, for b in `numbers`, is the rows at positions b * stride up to (b + 1) * stride."""

    numbers: range
    stride: int
    numbers_per_block: int

    @property
    def bucket(self) -> int:
        spread = -(-len(self.numbers) // _LEAST_BUCKETS)
        return max(1, min(_BUCKET_NUMBERS // self.numbers_per_block, spread))

    @property
    def buckets(self) -> int:
        return -(-len(self.numbers) // self.bucket)

    def positions(self, first: int, count: int = 1) -> range:
        """The positions that `count` buckets cover, from bucket `first`."""
        numbers = self.numbers[first * self.bucket : (first + count) * self.bucket]
        return range(numbers.start * self.stride, numbers.stop * self.stride)


def solve_held(
    job: Job, blocks: Blocks, held: tuple[Array, Array], work: BucketWork, journal: Journal | None
) -> Iterator[Any]:
    """The record of each bucket, whose rows are among the `held` positions and values."""
    return job.engine.run(_held_pass(blocks, work, lambda _: held), journal)


def solve_dealt(
    job: Job, blocks: Blocks, dealer: Dealer, work: BucketWork, journal: Journal | None
) -> Iterator[Any]:
    """The record of each bucket, whose rows are fetched from the data."""
    done = journal.done if journal else 0
    bucket_numbers = blocks.bucket * blocks.numbers_per_block
    if (blocks.buckets - done) * bucket_numbers > _DRIVER_NUMBERS:
        with job.scratch() as folder:
            if folder is not None:
                scatter, solve = shuffle_passes(job, blocks, dealer, work, folder)
                for _ in job.engine.run(scatter):
                    pass
                yield from job.engine.run(solve, journal)
                return
    at_once = max(1, _DRIVER_NUMBERS // bucket_numbers)
    if (passes := -(-(blocks.buckets - done) // at_once)) > 2:
        warnings.warn(
            f"The workers share no scratch storage, so gathering the blocks takes {passes:,} "
            "passes over the data. Set the Dask config key dslsdp.scratch (--scratch) to avoid it.",
            DslsdpWarning,
            stacklevel=2,
        )
    fetched: dict[int, tuple[Array, Array]] = {}

    def fetch(bucket: int) -> tuple[Array, Array]:
        first = bucket - (bucket - done) % at_once
        if first not in fetched:
            fetched.clear()
            fetched[first] = gather(job, dealer, blocks.positions(first, at_once))
        return fetched[first]

    yield from job.engine.run(_held_pass(blocks, work, fetch), journal)


def _held_pass(
    blocks: Blocks, work: BucketWork, fetch: Callable[[int], tuple[Array, Array]]
) -> Pass:
    def call(bucket: int) -> Call:
        (positions, values), wanted = fetch(bucket), blocks.positions(bucket)
        part = slice(*np.searchsorted(positions, [wanted.start, wanted.stop]))
        return _apply, work, blocks.stride, positions[part], values[part]

    return Pass("solve", blocks.buckets, call, 8 * blocks.bucket * blocks.numbers_per_block)


def _apply(work: BucketWork, stride: int, positions: Array, values: Array) -> Any:
    numbers, starts = np.unique(positions // stride, return_index=True)
    return work(list(zip(numbers.tolist(), np.split(values, starts[1:]), strict=False)))


def shuffle_passes(
    job: Job, blocks: Blocks, dealer: Dealer, work: BucketWork, folder: Location
) -> tuple[Pass, Pass]:
    """The pass that writes the scratch files, and the pass that solves from them."""
    files = _Files(folder, len(job.source.grid), job.source.p, blocks)

    def write(number: int) -> Callable[[Chunk], None]:
        return partial(files.write, number, dealer.placing(number))

    def call(bucket: int) -> Call:
        return files.solve, work, bucket

    scatter = chunk_pass(job.source, "shuffle", write, dealer.labels)
    return scatter, Pass("solve", blocks.buckets, call)


@dataclass(frozen=True)
class _Files:
    """Each file is a table of (first row, bytes per value) for every bucket, then the rows."""

    folder: Location
    count: int
    p: int
    blocks: Blocks

    def _row(self, itemsize: int) -> np.dtype[Any]:
        return np.dtype([("position", "<i8"), ("values", f"<f{itemsize}", (self.p,))])

    @property
    def _table_bytes(self) -> int:
        return 16 * (self.blocks.buckets + 1)

    def write(self, number: int, placing: Placing, chunk: Chunk) -> None:
        blocks = self.blocks
        wanted = blocks.positions(0, blocks.buckets)
        positions, values = select(placing, wanted, chunk)
        row = self._row(values.itemsize)
        content = np.empty(self._table_bytes + len(values) * row.itemsize, dtype=np.uint8)
        table = content[: self._table_bytes].view("<i8").reshape(-1, 2)
        edges = wanted.start + blocks.bucket * blocks.stride * np.arange(len(table))
        table[:, 0], table[:, 1] = np.searchsorted(positions, edges), values.itemsize
        rows = content[self._table_bytes :].view(row)
        rows["position"], rows["values"] = positions, values
        (self.folder / str(number)).write(content.data)

    def solve(self, work: BucketWork, bucket: int) -> Any:
        parts = in_order([self._read(number, bucket) for number in range(self.count)])
        return _apply(work, self.blocks.stride, *parts)

    def _read(self, number: int, bucket: int) -> tuple[Array, Array]:
        file = self.folder / str(number)
        entries = file.read(16 * bucket, 16 * bucket + 32)
        if entries is None:
            raise StorageError(
                f"The scratch file {file} is gone, or a worker cannot see it. Set the Dask config "
                "key dslsdp.scratch (--scratch) to storage that every worker shares."
            )
        first, itemsize, end, _ = np.frombuffer(entries, "<i8").tolist()
        row = self._row(itemsize)
        start, stop = (self._table_bytes + at * row.itemsize for at in (first, end))
        with file.explained("read the scratch file"):
            rows = np.frombuffer((end > first and file.read(start, stop)) or b"", row, end - first)
        return rows["position"], rows["values"]
