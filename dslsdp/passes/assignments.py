"""The pass behind `export`: each row's cluster, and its distance to that cluster's centroid."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.nearest import Assigner
from dslsdp.passes.job import Job
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned


@dataclass(frozen=True)
class Assigned:
    """One chunk. `strays` counts rows whose given label is not that of their nearest centroid."""

    labels: Array
    distances: Array
    spare: Array
    inertia: float
    strays: int


def assignments(job: Job, centroids: Array, labels: Aligned | None) -> Iterator[Assigned]:
    """By the given `labels`, or else by the nearest centroids."""
    spare = [j for _, j in job.source.spare]
    rows = job.source.task_bytes // job.source.row_bytes
    return job.each_chunk(
        "export", partial(_assign, centroids, spare), labels, rows * (12 + 8 * len(spare))
    )


def _assign(centroids: Array, spare: list[int], chunk: Chunk) -> Assigned:
    assigner, weights = Assigner(centroids), chunk.weights
    nearest, squares = np.full(len(chunk), -1, np.int32), np.full(len(chunk), np.nan)
    labels = chunk.labels.astype(np.int32) if len(chunk.labels) else nearest
    for at, tile in chunk.tiles():
        nearest[at] = assigner.nearest(tile).labels
        squares[at] = assigner.distances(tile, np.maximum(labels[at], 0).astype(np.int64))
    inertia, strays = float(np.nansum(weights * squares)), int((labels != nearest).sum())
    return Assigned(labels, np.sqrt(squares), chunk.stored_columns(spare), inertia, strays)
