"""Apply a function to many blocks, a bucket of them in each task.

Blocks take rows from every chunk. They go through the driver when the rows are few, and otherwise
through a shuffle. Only workers that share no storage need a pass for each load of the driver.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.serialisation import from_bytes, to_bytes
from dslsdp.engine.tasks import Pass
from dslsdp.errors import DslsdpWarning
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.passes.positions import Placement, gather
from dslsdp.passes.scratch import scratch
from dslsdp.passes.shuffle import Codec, Shuffle
from dslsdp.results.journal import Journal
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call
from dslsdp.sources.per_row import Aligned

# From the (number, rows) of each block in a bucket to one record.
BucketWork = Callable[[list[tuple[int, Batch]]], Any]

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
        even = -(-len(self.numbers) // _LEAST_BUCKETS)
        return max(1, min(_BUCKET_NUMBERS // self.numbers_per_block, even))

    @property
    def buckets(self) -> int:
        return -(-len(self.numbers) // self.bucket)

    def positions(self, first: int, count: int = 1) -> range:
        """The positions that `count` buckets cover, from bucket `first`."""
        numbers = self.numbers[first * self.bucket : (first + count) * self.bucket]
        return range(numbers.start * self.stride, numbers.stop * self.stride)


def solve_from_batch(
    job: Job, blocks: Blocks, batch: Batch, work: BucketWork, journal: Journal | None
) -> Iterator[Any]:
    """The record of each bucket, whose rows are among the `batch`, numbered by position."""
    return job.engine.run(_batch_pass(blocks, work, lambda _: batch), journal)


def solve_from_data(
    job: Job,
    blocks: Blocks,
    placement: Placement,
    work: BucketWork,
    journal: Journal | None,
    labels: Aligned | None = None,
) -> Iterator[Any]:
    """The record of each bucket, whose rows are fetched from the data."""
    done = journal.done if journal else 0
    bucket_numbers = blocks.bucket * blocks.numbers_per_block
    if (blocks.buckets - done) * bucket_numbers > _DRIVER_NUMBERS:
        with scratch(job) as folder:
            if folder is not None:
                read = _shuffled(job, blocks, placement, labels, folder)

                def call(bucket: int) -> Call:
                    return _apply_to_files, work, blocks.stride, read(bucket)

                yield from job.engine.run(Pass("solve", blocks.buckets, call), journal)
                return
    at_once = max(1, _DRIVER_NUMBERS // bucket_numbers)
    if (passes := -(-(blocks.buckets - done) // at_once)) > 2:
        warnings.warn(
            f"The workers share no scratch storage, so gathering the blocks takes {passes:,} "
            "passes over the data. Set the Dask config key dslsdp.scratch (--scratch) to avoid it.",
            DslsdpWarning,
            stacklevel=2,
        )
    fetched: dict[int, Batch] = {}

    def fetch(bucket: int) -> Batch:
        first = bucket - (bucket - done) % at_once
        if first not in fetched:
            fetched.clear()
            fetched[first] = gather(job, placement, blocks.positions(first, at_once), labels)
        return fetched[first]

    yield from job.engine.run(_batch_pass(blocks, work, fetch), journal)


def _batch_pass(blocks: Blocks, work: BucketWork, fetch: Callable[[int], Batch]) -> Pass:
    def call(bucket: int) -> Call:
        batch, wanted = fetch(bucket), blocks.positions(bucket)
        part = slice(*np.searchsorted(batch.rows, [wanted.start, wanted.stop]))
        return _apply, work, blocks.stride, batch[part]

    return Pass("solve", blocks.buckets, call, 8 * blocks.bucket * blocks.numbers_per_block)


def numbered_blocks(batch: Batch, stride: int) -> list[tuple[int, Batch]]:
    numbers, starts = np.unique(batch.rows // stride, return_index=True)
    parts = (batch[start:stop] for start, stop in pairwise([*starts, len(batch)]))
    return list(zip(numbers.tolist(), parts, strict=True))


def _apply(work: BucketWork, stride: int, batch: Batch) -> Any:
    return work(numbered_blocks(batch, stride))


def _shuffled(
    job: Job, blocks: Blocks, placement: Placement, labels: Aligned | None, folder: Location
) -> Callable[[int], Callable[[], Batch]]:
    edges = [blocks.positions(b).start for b in range(blocks.buckets)]
    edges.append(blocks.numbers.stop * blocks.stride)
    shuffle = Shuffle(len(job.source.grid), np.array(edges), folder, Codec(_split, _join))
    place = partial(placement, range(edges[0], edges[-1]))
    scatter = job.chunk_pass(
        "shuffle", lambda i: partial(_scatter, place, shuffle.writer(i)), labels
    )
    return shuffle.merge(job, list(job.engine.run(scatter)))


def _scatter(
    place: Callable[[Chunk], Batch], write: Callable[[Batch], Array], chunk: Chunk
) -> Array:
    return write(place(chunk))


def _split(batch: Batch, cuts: Array) -> list[bytes]:
    starts = [*np.searchsorted(batch.rows, cuts), len(batch)]
    return [to_bytes(batch[a:b]) if a < b else b"" for a, b in pairwise(starts)]


def _join(contents: list[bytes]) -> Batch:
    if not contents:
        return Batch(np.empty(0, np.int64), np.empty((0, 0)), np.empty(0))
    return Batch.joined([from_bytes(Batch, content) for content in contents]).in_order()


def _apply_to_files(work: BucketWork, stride: int, read: Callable[[], Batch]) -> Any:
    return _apply(work, stride, read())
