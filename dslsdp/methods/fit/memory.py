"""The memory that a plan needs at its peak, apart from the libraries and any cached chunks."""

from dataclasses import dataclass

from dslsdp.engine.pool import MOST_BUNDLED
from dslsdp.methods.fit.stage import Plan
from dslsdp.passes.lift import SUMMED_NUMBERS, can_keep_labels
from dslsdp.sources.rows import Source

# The driver has the centroids that a stage began with, those that it gives, and their tables for
# the kernels. A scheduler has the first in a task, and passes on the second. A worker has those of
# two steps, and the tables.
_DRIVER_COPIES, _SCHEDULER_COPIES, _WORKER_COPIES = 2.5, 2, 3
# The numbers that go with a row of the sample in a task: its candidates and distances.
_BYTES_BESIDE_A_ROW = 96
# A cluster's totals, neighbours and named rows, and a chunk's hashes and count.
_BYTES_PER_CLUSTER, _BYTES_PER_CHUNK = 512, 64


def stored_row_bytes(source: Source) -> int:
    """Of a row that has been decompressed. Short numbers become floats only a tile at a time."""
    if source.reader.stored_per_row is None:
        return source.stored_p * source.reader.dtype.itemsize
    return source.row_bytes


@dataclass(frozen=True)
class Memory:
    """The bytes of the `driver`, a `scheduler`, each `worker`, and each of its threads' `task`.

    The workers hold the `sample` between them, and can spill it to their disks.
    """

    driver: int
    scheduler: int
    worker: int
    task: int
    sample: int

    @classmethod
    def of(cls, plan: Plan, source: Source, coded: bool = True) -> "Memory":
        """With `coded`, the sample of large data is in 8 bits, as it is unless that blurs it."""
        K, p, sparse = plan.shape.K, plan.shape.p, plan.shape.sparse
        rows = max(stage.rows for stage in plan.stages if stage.draws)
        row = source.row_bytes if sparse else p * min(source.reader.bytes_per_value, 8)
        shards, centroids = plan.shape.shards(rows), 8 * K * source.p
        held = p + 4 if coded and plan.shape.codable(rows) else row
        # A shard is decoded, and the rows of its groups are copied. A chunk is read, and then kept.
        searching = rows // shards * (2 * row + _BYTES_BESIDE_A_ROW) + 4 * centroids // shards
        searching += min(shards, MOST_BUNDLED) * (rows // shards) * held
        stored = 0 if source.reader.travels else 2 * source.chunk_bytes
        reading = (source.task_bytes * 3 // 2 + stored) * stored_row_bytes(source)
        reading = reading // source.row_bytes + 2 * min(centroids, 8 * SUMMED_NUMBERS)
        # The driver's rows are joined and put in order before there are any centroids.
        fetched = plan.fetched * row
        driver = fetched + max(2 * fetched, int(_DRIVER_COPIES * centroids))
        driver += _BYTES_PER_CLUSTER * K + _BYTES_PER_CHUNK * len(source.grid)
        driver += 8 * source.n * can_keep_labels(source)
        # While rows are exchanged, the old shards, the new ones and any between are all there.
        sample = (2 + (shards > 8)) * rows * (held + 24)
        # A shard has a sum for each cluster that its rows are in, or next to.
        sample += min(rows // 8, shards * K) * 8 * p * (shards > 1)
        return cls(
            driver,
            _SCHEDULER_COPIES * centroids,
            _WORKER_COPIES * centroids,
            max(searching, reading),
            sample,
        )

    def in_one_process(self, threads: int) -> int:
        return self.driver + self.worker + threads * self.task + self.sample

    def unspillable(self, threads: int) -> int:
        """What a worker with so many threads must have."""
        return self.worker + threads * self.task
