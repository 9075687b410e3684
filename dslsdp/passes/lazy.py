"""Labels and distances as Dask arrays, which outlive the fit and its cluster."""

import copy
import math
import uuid
from typing import TYPE_CHECKING, Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.engine.process import single_thread
from dslsdp.errors import OtherDataError
from dslsdp.passes.job import chunk_call, read_and_work
from dslsdp.passes.labeller import Labeller
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call, GraphBlock, build_graph, grid_array
from dslsdp.sources.grid import Grid, region_shape
from dslsdp.sources.rows import Source

if TYPE_CHECKING:
    import dask.array as da

_BLOCK_BYTES = 2**26


def cached_labels(grid: Grid, cached: Array) -> "da.Array":
    import dask.array as da

    chunks = (1,) * grid.axis + ("auto",) + (-1,) * (len(grid.shape) - grid.axis - 1)
    return da.from_array(cached.reshape(grid.shape), chunks, name=False).astype(np.int32)


def partitioned(array: "da.Array", partitions: tuple[tuple[int, ...], ...] | None) -> "da.Array":
    """With the chunks of the Dask collection that it describes, so that it can be put back."""
    if partitions is None:
        return array
    return array.rechunk((*partitions, *array.chunks[len(partitions) :]), method="tasks")


def lazy_labels(
    source: Source, scales: Array | None, labeller: Labeller, chunk_hashes: Array | None = None
) -> "da.Array":
    """A graph that reads the data again, and refuses a chunk that has lost its hash."""

    # The labeller is a task of its own, so that the graph holds the centroids once.
    name = f"labeller-{uuid.uuid4().hex}"
    shared = GraphBlock(name, build_graph({name: (copy.copy, labeller)}))

    def call(number: int) -> Call:
        _, _, *reading = chunk_call(source, scales, lambda _: copy.copy, None, number)
        fitted = None if chunk_hashes is None else int(chunk_hashes[number, 0])
        return _checked_labels, shared, region_shape(source.grid.region(number)), fitted, *reading

    return grid_array(source.grid, np.int32, call)


def _checked_labels(
    labeller: Labeller, shape: tuple[int, ...], fitted: int | None, *reading: Any
) -> Array:
    chunk = read_and_work(Chunk.hashing, *reading)
    labels = chunk_labels(labeller, shape, chunk)
    if fitted not in (None, chunk.fingerprint().rows):
        raise OtherDataError(
            f"The rows from {chunk.start:,} on have changed since the fit, whose labels were too "
            "many to keep. Label them anew with predict, or fit with out= to store the labels."
        )
    return labels


def distance_array(source: Source, scales: Array | None, centroids: Array) -> "da.Array":
    """Each row's distance to each centroid, as a lazy array with the clusters on the last axis.

    A chunk is read once, and measured in blocks of bounded size.
    """
    import dask.array as da

    grid, K, name = source.grid, len(centroids), f"dslsdp-{uuid.uuid4().hex}"
    dtype = np.dtype(np.float32 if source.reader.dtype == np.float32 else np.float64)
    slab = math.prod(grid.shape[grid.axis + 1 :])
    step = min(max(_BLOCK_BYTES // (slab * K * dtype.itemsize), 1), grid.step)
    blocks_per_cell = -(-grid.step // step)
    # The centroids are a task of their own, so that the graph holds them once.
    shared = GraphBlock(f"centroids-{name}", {})
    calls: dict[Any, Call] = {shared.key: (Scorer, centroids)}
    for number in range(len(grid)):
        chunk, index = GraphBlock((f"chunk-{name}", number), {}), list(grid.index(number))
        calls[chunk.key] = chunk_call(source, scales, lambda _: copy.copy, None, number)
        shape, first = list(region_shape(grid.region(number))), index[grid.axis] * blocks_per_cell
        for block, start in enumerate(range(0, along := shape[grid.axis], step), first):
            index[grid.axis], shape[grid.axis] = block, min(step, along - start)
            calls[name, *index, 0] = _block, shared, (*shape, K), dtype, start * slab, chunk
    chunks = [*da.core.normalize_chunks(grid.cell, grid.shape), (K,)]
    chunks[grid.axis] = tuple(
        min(step, cell - start) for cell in chunks[grid.axis] for start in range(0, cell, step)
    )
    largest = math.prod(map(max, source.partitions or ())) * K * dtype.itemsize
    distances = da.Array(build_graph(calls), name, chunks, dtype=dtype)
    return partitioned(distances, source.partitions if largest <= _BLOCK_BYTES else None)


def _block(scorer: Scorer, shape: tuple[int, ...], dtype: Any, start: int, chunk: Chunk) -> Array:
    distances = np.empty((math.prod(shape[:-1]), shape[-1]), dtype)
    with single_thread():
        fill_distances(scorer, chunk.part(start, start + len(distances)), distances)
    return distances.reshape(shape)


def fill_distances(scorer: Scorer, chunk: Chunk, distances: Array) -> None:
    """With NaN for a skipped row."""
    filled = np.zeros(len(chunk), dtype=bool)
    for at, tile in chunk.tiles(distances.shape[1]):
        squares, filled[at] = scorer.distance_table(tile), True
        if at[-1] - at[0] < len(at):
            np.sqrt(squares, out=distances[at[0] : at[-1] + 1], casting="same_kind")
        else:
            distances[at] = np.sqrt(squares)
    distances[~filled] = np.nan


def chunk_labels(labeller: Labeller, shape: tuple[int, ...], chunk: Chunk) -> Array:
    labels = np.full(len(chunk), -1, dtype=np.int32)
    with single_thread():
        rows, found = labeller.in_chunk(chunk)
    labels[rows] = found.labels
    return labels.reshape(shape)
