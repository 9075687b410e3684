"""Labels and distances as Dask arrays, which outlive the fit and its cluster."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
from scipy.spatial.distance import cdist

from dslsdp.core.arrays import Array
from dslsdp.engine.process import single_thread
from dslsdp.passes.job import chunk_call
from dslsdp.passes.lift import Labeller, Request, lift_chunk
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import grid_array
from dslsdp.sources.grid import region_shape
from dslsdp.sources.rows import Source


def label_array(source: Source, labeller: Labeller, held: Array | None) -> da.Array:
    """Labels that need no cluster: those `held`, or else a graph that reads the data again."""
    grid = source.grid
    if held is not None:
        chunks = (1,) * grid.axis + ("auto",) + (-1,) * (len(grid.shape) - grid.axis - 1)
        return da.from_array(held.reshape(grid.shape), chunks, name=False).astype(np.int32)

    def work(number: int) -> partial[Array]:
        return partial(_labels, labeller, region_shape(grid.region(number)))

    return grid_array(grid, np.int32, partial(chunk_call, source, work, None))


def distance_array(source: Source, centroids: Array) -> da.Array:
    """Each row's distance to each centroid, as a lazy array with the clusters on the last axis."""
    grid = replace(source.grid, shape=(*source.grid.shape, len(centroids)))

    def work(number: int) -> partial[Array]:
        return partial(_distances, centroids, region_shape(grid.region(number)))

    return grid_array(grid, np.float64, partial(chunk_call, source, work, None))


def _distances(centroids: Array, shape: tuple[int, ...], chunk: Chunk) -> Array:
    distances = np.full((len(chunk), len(centroids)), np.nan)
    for at, tile in chunk.tiles():
        distances[at] = cdist(tile, centroids)
    return distances.reshape(shape)


def _labels(labeller: Labeller, shape: tuple[int, ...], chunk: Chunk) -> Array:
    with single_thread():
        return (
            lift_chunk(Request(labeller), None, True, chunk).labels.astype(np.int32).reshape(shape)
        )
