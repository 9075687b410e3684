"""Labels and distances as Dask arrays, which outlive the fit and its cluster."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.nearest import Assigner
from dslsdp.engine.process import single_thread
from dslsdp.passes.job import chunk_call
from dslsdp.passes.lift import Labeller, nearest_in
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import grid_array
from dslsdp.sources.grid import Grid, region_shape
from dslsdp.sources.rows import Source

if TYPE_CHECKING:
    import dask.array as da


def cached_labels(grid: Grid, cached: Array) -> "da.Array":
    import dask.array as da

    chunks = (1,) * grid.axis + ("auto",) + (-1,) * (len(grid.shape) - grid.axis - 1)
    return da.from_array(cached.reshape(grid.shape), chunks, name=False).astype(np.int32)


def lazy_labels(source: Source, scales: Array | None, labeller: Labeller) -> "da.Array":
    """A graph that reads the data again."""

    def work(number: int) -> partial[Array]:
        return partial(_labels, labeller, region_shape(source.grid.region(number)))

    return grid_array(source.grid, np.int32, partial(chunk_call, source, scales, work, None))


def distance_array(source: Source, scales: Array | None, centroids: Array) -> "da.Array":
    """Each row's distance to each centroid, as a lazy array with the clusters on the last axis."""
    grid = replace(source.grid, shape=(*source.grid.shape, len(centroids)))

    def work(number: int) -> partial[Array]:
        return partial(_distances, centroids, region_shape(grid.region(number)))

    return grid_array(grid, np.float64, partial(chunk_call, source, scales, work, None))


def _distances(centroids: Array, shape: tuple[int, ...], chunk: Chunk) -> Array:
    distances, assigner = np.full((len(chunk), len(centroids)), np.nan), Assigner(centroids)
    for at, tile in chunk.tiles():
        distances[at] = np.sqrt(assigner.all_distances(tile))
    return distances.reshape(shape)


def _labels(labeller: Labeller, shape: tuple[int, ...], chunk: Chunk) -> Array:
    labels = np.full(len(chunk), -1, dtype=np.int32)
    with single_thread():
        rows, found = nearest_in(chunk, labeller, Assigner(labeller.centroids))
    labels[rows] = found.labels
    return labels.reshape(shape)
