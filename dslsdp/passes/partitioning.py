"""Write rows to a Parquet folder for each cluster, through a shuffle.

A bucket is either several whole clusters, or a random share of one large cluster. One task writes
each bucket, a file at a time, so neither memory nor open files grow with n or K.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import uniform
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.location import Location
from dslsdp.passes.cluster_lines import CLUSTER
from dslsdp.passes.job import Job
from dslsdp.passes.shuffle import Codec, Shuffle
from dslsdp.sources.tables.writing import take_rows

# Hadoop's mark of a complete folder, which readers pass over.
COMPLETE = "_SUCCESS"
OWN_FILE = re.compile(rf"({CLUSTER}=-?\d+/)?dslsdp-\d+\.parquet|{COMPLETE}")
# A bucket has about this many bytes. Small clusters are shared among at least this many buckets.
_BUCKET_BYTES, _LEAST_BUCKETS = 2**26, 32
# A task writes its files one by one, so more than this would leave the other workers idle.
_MOST_FILES = 256


class Partitioning:
    """`sizes` counts the skipped rows, whose cluster is -1, and then each cluster."""

    def __init__(self, job: Job, sizes: Array, row_bytes: int, scratch: Location) -> None:
        most = max(1, _BUCKET_BYTES // row_bytes)
        shared = max(1, min(most, int(sizes.sum()) // _LEAST_BUCKETS))
        parts = np.maximum(-(-sizes // most), 1)
        loads = np.where(sizes > 0, np.maximum(sizes, shared / _MOST_FILES), 0)
        first, used, filled = [], 0, 0.0
        for load, own in zip(loads.tolist(), parts.tolist(), strict=True):
            if filled + load > shared or not used:
                used, filled = used + own, 0
            first.append(used - own)
            filled = filled + load if own == 1 else shared + 1
        self._job, self._count = job, used
        self._buckets = job.engine.broadcast(_Buckets(np.array(first), parts))
        edges, codec = np.arange(used + 1), Codec(_split, _join)
        self._shuffle = Shuffle(len(job.source.grid), edges, scratch, codec)

    def scatter(self, number: int) -> Cached:
        """A task that gives what a chunk's task does with its table."""
        write = self._shuffle.writer(number)
        return Cached.of("scatter", partial, _Buckets.scatter, self._buckets, write, transient=True)

    def write(self, offsets: list[Array], folder: Location) -> None:
        """`offsets` is what each chunk's `scatter` gave."""
        readers = self._shuffle.merge(self._job, offsets)
        work = Pass("write", self._count, lambda b: (_write, readers(b), folder, b))
        for _ in self._job.engine.run(work):
            pass


@dataclass(frozen=True)
class _Buckets:
    """Cluster k has `parts[k + 1]` buckets, from `first[k + 1]` on."""

    first: Array
    parts: Array

    def scatter(self, write: Callable[[pa.Table], Array], table: pa.Table, start: int) -> Array:
        """The bucket goes in front, as the first column."""
        own, rows = table[CLUSTER].to_numpy() + 1, np.arange(start, start + len(table))
        buckets = self.first[own] + (uniform(rows, 0) * self.parts[own]).astype(np.int64)
        return write(_in_order(table.add_column(0, "", pa.array(buckets)), buckets))


def _in_order(table: pa.Table, keys: Array) -> pa.Table:
    return take_rows(table, np.argsort(keys, kind="stable"))


def _split(table: pa.Table | None, cuts: Array) -> list[bytes]:
    if table is None:
        return [b""] * len(cuts)
    starts = [*np.searchsorted(table[0].to_numpy(), cuts), len(table)]
    return [_encoded(table[a:b]) if a < b else b"" for a, b in pairwise(starts)]


def _encoded(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def _join(contents: list[bytes]) -> pa.Table | None:
    if not contents:
        return None
    table = pa.concat_tables(pa.ipc.open_stream(content).read_all() for content in contents)
    return _in_order(table, table[0].to_numpy())


def _write(read: Callable[[], pa.Table | None], folder: Location, bucket: int) -> None:
    if (table := read()) is None:
        return
    table = _in_order(table.remove_column(0), table[CLUSTER].to_numpy())
    clusters, starts = np.unique(table[CLUSTER].to_numpy(), return_index=True)
    table = table.drop_columns(CLUSTER)
    for k, (start, stop) in zip(clusters, pairwise([*starts, len(table)]), strict=True):
        write_parquet(folder / f"{CLUSTER}={k}/dslsdp-{bucket:08}.parquet", table[start:stop])


def write_parquet(file: Location, table: pa.Table) -> None:
    # Vectors hardly ever repeat a value, so a dictionary of them would only take time.
    coded = [field.name for field in table.schema if not pa.types.is_nested(field.type)]
    pq.write_table(table, sink := pa.BufferOutputStream(), use_dictionary=coded)
    file.write(memoryview(sink.getvalue()))
