"""Passes over labelled rows: the size and mean of each cluster, then the moments about them."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array, Values
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.proofs.moments import ClusterMeans, ClusterStatistics, Moments
from dslsdp.errors import InputError
from dslsdp.passes.job import Job
from dslsdp.settings import LARGEST_K
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned, whole_numbers


def tile_rows(p: int, K: int = 1) -> int:
    """Long tiles, so that each cluster's part of one is worth a matrix product."""
    return int(np.clip(max(2**19 // p, min(16 * K, 2**22 // p)), 1024, 8192))


def _labelled_tiles(chunk: Chunk, K: int = 1) -> Iterator[tuple[Values, Array, Array]]:
    """The values, weights and labels of the rows that count."""
    weights = chunk.weights
    for at, tile in chunk.tiles(rows=tile_rows(chunk.shape[1], K)):
        if not weights[at].all():
            at, tile = at[weights[at] > 0], tile[weights[at] > 0]
        if len(at):
            yield tile, weights[at], whole_numbers(chunk.labels[at], at + chunk.start)


def cluster_statistics(job: Job, labels: Aligned) -> tuple[ClusterMeans, Fingerprint]:
    total, rows = job.reduce_chunks("means", _statistics, _merged_with_fingerprints, 0, labels)
    _check_count(total)
    if not total.clusters:
        raise job.source.no_rows()
    return total.result(), rows


def _merged(first: Any, *others: Any) -> Any:
    total = copy.deepcopy(first)
    for part in others:
        total.merge(part)
    return total


def _merged_with_fingerprints(*parts: Any) -> tuple[ClusterStatistics, Fingerprint]:
    statistics, fingerprints = zip(*parts, strict=True)
    return _merged(*statistics), sum(fingerprints, Fingerprint())


def _statistics(chunk: Chunk) -> tuple[ClusterStatistics, Fingerprint]:
    part, chunk = ClusterStatistics(), chunk.hashing()
    for labelled in _labelled_tiles(chunk):
        part.add(*labelled)
        _check_count(part)
    return part, chunk.fingerprint()


def _check_count(found: ClusterStatistics) -> None:
    if len(found.clusters) > LARGEST_K:
        raise InputError(
            f"The labels take more than {LARGEST_K:,} values. Pass one cluster number a row."
        )


def moments(job: Job, labels: Aligned, clusters: ClusterMeans) -> Moments:
    work = partial(_moments, clusters, job.source.layout.sparse)
    part_bytes = Moments(clusters, job.source.layout.sparse).nbytes
    return job.reduce_chunks("moments", work, _merged, part_bytes, labels)


def _moments(clusters: ClusterMeans, only_inertia: bool, chunk: Chunk) -> Moments:
    part = Moments(clusters, only_inertia)
    for labelled in _labelled_tiles(chunk, len(clusters.sizes)):
        part.add(clusters, *labelled)
    return part
