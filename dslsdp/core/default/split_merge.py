"""What one centroid more or fewer is worth in each cluster, and where that says to search."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import halve
from dslsdp.core.neighbours import nearest_others
from dslsdp.core.points import Partition, Points, squared_norms

# Clusters are clear when no split would gain this share of the cheapest merge.
_CLEAR = 0.2
_NEIGHBOURS = 32


@dataclass(frozen=True)
class SplitMergeCosts:
    """Splitting cluster k saves `split_gains[k]`.

    Merging it with `partners[k]` costs `merge_costs[k]`.
    """

    split_gains: Array
    merge_costs: Array
    partners: Array
    near: Array

    @classmethod
    def of(
        cls, points: Points, partition: Partition, rng: np.random.Generator
    ) -> "SplitMergeCosts":
        centroids, masses = partition.centroids, partition.masses
        near = nearest_others(centroids, _NEIGHBOURS)
        merges = np.array([squared_norms(centroids - centroids[others]) for others in near.T]).T
        merges /= 1 / masses[:, None] + 1 / masses[near]
        partners = near[np.arange(len(near)), merges.argmin(axis=1)]
        return cls(halve(points, partition, rng)[1], merges.min(axis=1), partners, near)

    @property
    def clear(self) -> bool:
        """Whether the clusters are so far apart that no other arrangement is worth a look."""
        return bool(self.split_gains.max() <= _CLEAR * self.merge_costs.min())

    def swaps(self, size: int, least: float = 0.0) -> list[Array]:
        """Disjoint groups of about `size` clusters, each merge and split in which gains `least`."""
        free, found = np.ones(len(self.split_gains), dtype=bool), []
        splits = iter(np.argsort(-self.split_gains, kind="stable"))
        for k in np.argsort(self.merge_costs, kind="stable"):
            pair = [k, self.partners[k]]
            if free[pair].all():
                free[pair] = False
                split = next((j for j in splits if free[j]), None)
                if split is None or self.split_gains[split] <= self.merge_costs[k] + least:
                    break
                free[split] = False
                found.append([*pair, split])
        step = max(1, size // 3)
        return [np.ravel(found[i : i + step]) for i in range(0, len(found), step)]

    def neighbourhoods(self, size: int, paired: bool, rng: np.random.Generator) -> list[Array]:
        """Disjoint groups of up to `size` clusters that are near each other.

        If `paired`, half of each group lies around a cluster that could spare its centroid, and
        half around one that could use another, so that a centroid can move any distance.
        """
        K = len(self.split_gains)
        if size >= K:
            return [np.arange(K)]
        free = np.ones(K, dtype=bool)

        def around(seeds: list[int], count: int) -> list[int]:
            while seeds and not free[seeds[-1]]:
                seeds.pop()
            if not seeds:
                return []
            near = self.near[seeds[-1]]
            group = [seeds[-1], *near[free[near]][: count - 1]]
            free[group] = False
            return group

        jitter = rng.lognormal(0, 0.5, (2, K))
        spare = (
            np.argsort(-self.merge_costs * jitter[0]).tolist()
            if paired
            else rng.permutation(K).tolist()
        )
        needy = np.argsort(self.split_gains * jitter[1]).tolist()
        groups = []
        while group := around(spare, (size + 1) // 2 if paired else size):
            group += around(needy, size - len(group)) if paired else []
            if 2 * len(group) >= size:
                groups.append(np.array(group))
        return groups
