"""Match the centroids of many blocks, and average those that match well."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.distances import squared_distances
from dslsdp.core.seeding import seed_centroids

# A block that merges two clusters puts a centroid half way between them. A third is still near.
_NEAR = 1 / 3
# In many dimensions a sound centroid can be farther than that from noise alone. Its squared error
# is then close to (cost per row) / (rows in the cluster); allow this multiple.
_NOISE = 2.0
_SEEDINGS = 3


@dataclass(frozen=True)
class Votes:
    """Well-matched centroids, summed as offsets from the reference.

    `matched[j]` counts the blocks in which exactly j of the K centroids matched well.
    """

    sums: Array
    counts: Array
    matched: Array

    def __add__(self, other: "Votes") -> "Votes":
        return Votes(
            self.sums + other.sums, self.counts + other.counts, self.matched + other.matched
        )


@dataclass(frozen=True)
class Reference:
    """The K centres that blocks are matched to, and the squared distance that counts as near."""

    centres: Array
    reach: Array

    @classmethod
    def of(
        cls, centroids: Array, sizes: Array, cost: float, rng: np.random.Generator
    ) -> "Reference":
        """Weighted K-means of the pooled (blocks, K, p) centroids, whose blocks cost `cost`."""
        blocks, K, p = centroids.shape
        batch = Batch(np.arange(blocks * K), centroids.reshape(-1, p), sizes.ravel().astype(float))
        pooled = batch.points
        starts = [*pooled.X.reshape(blocks, K, -1)[:_SEEDINGS]]
        starts += [seed_centroids(pooled, K, rng) for _ in range(_SEEDINGS)]
        best = min((descend(pooled, pooled.assign(c), K) for c in starts), key=lambda q: q.cost)
        apart = squared_distances(best.centroids, best.centroids)
        np.fill_diagonal(apart, np.inf)
        noise = cost / sizes.sum() * blocks / best.masses
        reach = np.maximum(_NEAR**2 * apart.min(axis=1), _NOISE * noise)
        return cls(batch.means(best.labels, K), reach)

    def vote(self, centroids: Array) -> Votes:
        """Match each block of (blocks, K, p) centroids one to one with the centres."""
        K = len(self.centres)
        origin = self.centres.mean(axis=0)
        sums, counts = np.zeros_like(self.centres), np.zeros(K, dtype=np.int64)
        matched = np.zeros(K + 1, dtype=np.int64)
        for block in centroids:
            D = squared_distances(self.centres - origin, block - origin)
            # With every bad match costing the same, a stray centroid cannot displace a good one.
            near = self.reach[:, None] >= D
            order = _match(np.where(near, D, 2 * K * D[near].max(initial=0) or 1), near)
            good = near[np.arange(K), order]
            sums[good] += block[order[good]] - self.centres[good]
            counts += good
            matched[good.sum()] += 1
        return Votes(sums, counts, matched)

    def average(self, votes: Votes) -> Array:
        """The mean of the votes. A centre that nothing matched stays where it is."""
        return self.centres + votes.sums / np.maximum(votes.counts, 1)[:, None]


def _match(costs: Array, near: Array) -> Array:
    """The cheapest one-to-one matching, as far as the pairs that are `near` go."""
    order = costs.argmin(axis=1)
    wanted = order[near.any(axis=1)]
    if len(np.unique(wanted)) == len(wanted):
        return order
    from scipy.optimize import linear_sum_assignment  # slower to import than a small fit is

    return linear_sum_assignment(costs)[1]
