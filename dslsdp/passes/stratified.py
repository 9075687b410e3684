"""Place labelled rows in stratified blocks that cover them all."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.proofs.moments import ClusterMeans
from dslsdp.core.proofs.stratification import share_counts, stratify
from dslsdp.core.randomness import generator
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.sources.chunk import Chunk


@dataclass(frozen=True)
class Stratified:
    """Places rows at the numbers of their blocks, or at those blocks' places in an `order`.

    See `core/proofs/stratification.py`.
    """

    clusters: ClusterMeans
    inertia: float
    blocks: int
    order: Array | None = None

    def __call__(self, wanted: range, chunk: Chunk) -> Batch:
        _, batch = chunk.take(np.arange(len(chunk)))
        labels = chunk.labels[batch.rows - chunk.start].astype(np.int64)
        return self.place(batch, np.searchsorted(self.clusters.values, labels), wanted, chunk.start)

    def place(self, batch: Batch, own: Array, wanted: range, number: int = 0) -> Batch:
        """The shares of these rows in the `wanted` blocks. `own` indexes their clusters."""
        if not len(batch):
            return batch
        sizes, mass = self.clusters.sizes, self.clusters.masses.sum()
        distances = Scorer(self.clusters.means).distances(batch.values, own)
        counts = share_counts(
            batch.weights * (sizes.sum() / mass),
            distances * (mass / (self.inertia or 1)),
            sizes[own],
            self.blocks,
        )
        rng = generator(0, "deal", number)
        rows, places = stratify(batch.points.X, batch.weights, own, counts, self.blocks, rng)
        if self.order is not None:
            places = self.order[places]
        kept = np.flatnonzero((places >= wanted.start) & (places < wanted.stop))
        kept = kept[np.argsort(places[kept], kind="stable")]
        rows = rows[kept]
        return Batch(places[kept], batch.values[rows], batch.weights[rows] / counts[rows])
