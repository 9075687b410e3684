"""What one centroid more or fewer is worth in each cluster, and where that says to search."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import halve
from dslsdp.core.neighbours import nearest_others
from dslsdp.core.points import Partition, Points, residual_squares

# Clusters are clear when no split would gain this share of the cheapest merge.
_CLEAR = 0.2
# Even ranges of a smooth line reach an eighth, with no gap between them.
_CLEAR_ON_A_LINE = 0.05
# A cluster is worth arranging afresh with its partner if a split gains this many times their merge.
_MUCH_MORE = 8
# Among few clusters there may be no other merge to make room, and such a try costs little.
_MUCH_MORE_AMONG_FEW = 1.2
# A merge is looked for among this many neighbours, which float32 finds for large tables.
_NEIGHBOURS, _FLOAT32_FROM = 32, 2**16


def cheapest_merges(centroids: Array, masses: Array, of: Array) -> tuple[Array, Array, Array]:
    """For the clusters that `of` numbers: the cost, the partner, and the neighbours considered."""
    narrow = (centroids / (np.abs(centroids).max() or 1)).astype(np.float32)
    near = nearest_others(narrow if centroids.size > _FLOAT32_FROM else centroids, _NEIGHBOURS, of)
    own, merges = centroids[of], np.empty(near.shape[::-1])
    for others, distances in zip(np.ascontiguousarray(near.T), merges, strict=True):
        distances[:] = residual_squares(own, others, centroids)
    merges = merges.T / (1 / masses[of, None] + 1 / masses[near])
    return merges.min(axis=1), near[np.arange(len(near)), merges.argmin(axis=1)], near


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
        everyone = np.arange(len(partition.masses))
        merges = cheapest_merges(partition.centroids, partition.masses, everyone)
        return cls(halve(points, partition, rng)[1], *merges)

    def clear(self, columns: int) -> bool:
        """Whether the clusters are so far apart that no other arrangement is worth a look."""
        share = _CLEAR if columns > 1 else _CLEAR_ON_A_LINE
        return bool(self.split_gains.max() <= share * self.merge_costs.min())

    def swaps(self, size: int, least: float = 0.0) -> list[Array]:
        """Disjoint groups of about `size` clusters, each merge and split in which gains `least`."""
        free, found = np.ones(len(self.split_gains), dtype=bool), []
        # A cluster that hides a glitch may itself be in the cheapest merge.
        much = _MUCH_MORE if len(free) > size else _MUCH_MORE_AMONG_FEW
        for k in np.flatnonzero(self.split_gains > much * self.merge_costs + least):
            if free[pair := [k, self.partners[k]]].all():
                free[pair] = False
                found.append(np.array(pair))
        triples = []
        splits = iter(np.argsort(-self.split_gains, kind="stable"))
        for k in np.argsort(self.merge_costs, kind="stable"):
            pair = [k, self.partners[k]]
            if free[pair].all():
                free[pair] = False
                split = next((j for j in splits if free[j]), None)
                if split is None or self.split_gains[split] <= self.merge_costs[k] + least:
                    break
                free[split] = False
                triples.append([*pair, split])
        step = max(1, size // 3)
        return found + [np.ravel(triples[i : i + step]) for i in range(0, len(triples), step)]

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
