"""Passes over labelled rows: the size and mean of each cluster, then the moments about them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.moments import Census, Clusters, Moments
from dslsdp.errors import InputError
from dslsdp.passes.job import Job, chunk_pass
from dslsdp.passes.labels import Labels, whole_numbers
from dslsdp.sources.chunk import Chunk

# More clusters than this are row identifiers or measurements given by mistake.
_MOST_CLUSTERS = 2**16


def tile_rows(p: int) -> int:
    """Long tiles, so that each cluster's part of one is worth a matrix product."""
    return int(np.clip(2**19 // p, 1024, 8192))


def _labelled_tiles(chunk: Chunk) -> Iterator[tuple[Array, Array]]:
    for at, tile in chunk.tiles(rows=tile_rows(chunk.columns)):
        yield tile, whole_numbers(chunk.labels[at], at + chunk.start)


def census(job: Job, labels: Labels) -> tuple[Clusters, Array]:
    """The clusters, and the (chunks, K) count of each one's rows in each chunk."""
    total, counts = Census(), []
    for part in job.engine.run(chunk_pass(job.source, "means", lambda _: _census, labels)):
        total.merge(part)
        _check_count(total)
        counts.append({label: cluster[0] for label, cluster in part.clusters.items()})
    if not total.clusters:
        raise InputError(f"Every row of {job.source.name} has a missing value.")
    clusters = total.result()
    values = clusters.values.tolist()
    return clusters, np.array([[count.get(value, 0) for value in values] for count in counts])


def _census(chunk: Chunk) -> Census:
    part = Census()
    for tile, labels in _labelled_tiles(chunk):
        part.add(tile, labels)
        _check_count(part)
    return part


def _check_count(found: Census) -> None:
    if len(found.clusters) > _MOST_CLUSTERS:
        raise InputError(
            f"The labels take more than {_MOST_CLUSTERS:,} values. Pass one cluster number a row."
        )


def moments(job: Job, labels: Labels, clusters: Clusters) -> Moments:
    total, work = Moments(clusters), partial(_moments, clusters)
    for part in job.engine.run(
        chunk_pass(job.source, "moments", lambda _: work, labels, total.nbytes)
    ):
        total.merge(part)
    return total


def _moments(clusters: Clusters, chunk: Chunk) -> Moments:
    part = Moments(clusters)
    for tile, labels in _labelled_tiles(chunk):
        part.add(clusters, tile, labels)
    return part
