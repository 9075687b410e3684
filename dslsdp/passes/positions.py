"""Ways to give rows positions. A block is the rows in a run of positions."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from dslsdp.core.batch import Batch
from dslsdp.core.randomness import Permutation
from dslsdp.passes.job import Job
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned


class Placement(Protocol):
    def __call__(self, wanted: range, chunk: Chunk) -> Batch:
        """The chunk's rows that fall in `wanted`, numbered and ordered by position."""


@dataclass(frozen=True)
class Shuffled:
    """A random order, whatever the order and chunking of the file."""

    order: Permutation

    def __call__(self, wanted: range, chunk: Chunk) -> Batch:
        positions = self.order.position_of(np.arange(chunk.start, chunk.start + len(chunk)))
        indices = np.flatnonzero((positions >= wanted.start) & (positions < wanted.stop))
        indices = indices[np.argsort(positions[indices])]
        kept, batch = chunk.take(indices)
        return replace(batch, rows=positions[indices[kept]])


def gather(job: Job, placement: Placement, wanted: range, labels: Aligned | None = None) -> Batch:
    """One pass that brings the rows at the `wanted` positions to the driver."""
    return Batch.joined(
        list(job.each_chunk("gather", partial(placement, wanted), labels))
    ).in_order()
