"""Blocks that stand for labelled rows: stratified so as to cover them all, or drawn at random."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.nearest import Assigner
from dslsdp.core.proofs.moments import Clusters
from dslsdp.core.proofs.stratification import share_counts, stratify
from dslsdp.core.randomness import generator
from dslsdp.passes.job import Job
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned

# How a row's probability of being drawn is made up: its shares of the cost, its cluster and the
# weight.
_BY_COST, _BY_CLUSTER, _BY_WEIGHT = 0.7, 0.15, 0.15


def _measured(clusters: Clusters, chunk: Chunk) -> tuple[Batch, Array, Array]:
    """The rows that count, the index of each one's cluster, and its squared distance to that."""
    _, batch = chunk.take(np.arange(len(chunk)))
    own = np.searchsorted(clusters.values, chunk.labels[batch.rows - chunk.start].astype(np.int64))
    return batch, own, Assigner(clusters.means).distances(batch.values, own)


@dataclass(frozen=True)
class Stratified:
    """Places rows at the numbers of their blocks. See `core/proofs/stratification.py`."""

    clusters: Clusters
    inertia: float
    blocks: int

    def __call__(self, wanted: range, chunk: Chunk) -> Batch:
        batch, own, distances = _measured(self.clusters, chunk)
        if not len(batch):
            return batch
        costs = batch.weights * distances * (self.clusters.sizes.sum() / (self.inertia or 1))
        counts = share_counts(costs, self.clusters.sizes[own], self.blocks)
        rng = generator(0, "deal", chunk.start)
        rows, places = stratify(batch.points.X, batch.weights, own, counts, self.blocks, rng)
        kept = np.flatnonzero((places >= wanted.start) & (places < wanted.stop))
        kept = kept[np.argsort(places[kept], kind="stable")]
        rows = rows[kept]
        return Batch(places[kept], batch.values[rows], batch.weights[rows] / counts[rows])


def random_blocks(
    job: Job, labels: Aligned, clusters: Clusters, inertia: float, m: int, count: int, seed: int
) -> list[Batch]:
    """About `count` blocks of m independent draws, each weighted to stand for all the data."""
    work = partial(_draw, clusters, inertia, m * (count + 1), seed)
    pool = Batch.joined(list(job.each_chunk("draw", work, labels)))
    # Poisson counts in a random order are a sequence of independent draws.
    order = generator(seed, "pool").permutation(len(pool))
    blocks = (pool[order[at : at + m]] for at in range(0, len(pool) - m + 1, m))
    return [Batch(block.rows, block.values, block.weights / m) for block in blocks]


def _draw(clusters: Clusters, inertia: float, size: int, seed: int, chunk: Chunk) -> Batch:
    batch, own, distances = _measured(clusters, chunk)
    masses = clusters.masses
    density = _BY_COST * distances / inertia + _BY_CLUSTER / (len(masses) * masses[own])
    density += _BY_WEIGHT / masses.sum()
    counts = generator(seed, "draws", chunk.start).poisson(size * batch.weights * density)
    rows = np.repeat(np.arange(len(batch)), counts)
    return Batch(batch.rows[rows], batch.values[rows], 1 / density[rows])
