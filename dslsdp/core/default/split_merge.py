"""What one centroid more or fewer is worth in each cluster, and where that says to search."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import residual_squares
from dslsdp.core.neighbours import nearest_others
from dslsdp.core.scoring.scorer import Scorer

# Clusters are well separated when no split would gain this share of the cheapest merge.
_SEPARATED = 0.2
# The most clusters in a neighbourhood, and the neighbours among which a merge is looked for.
NEIGHBOURS = 28


def cheapest_merges(scorer: Scorer, masses: Array, of: Array) -> tuple[Array, Array, Array]:
    """For the clusters that `of` numbers: the cost, the partner, and the neighbours considered."""
    near, centroids = nearest_others(scorer, NEIGHBOURS, of), scorer.centroids
    own, merges = centroids[of], np.empty(near.shape[::-1])
    for others, distances in zip(near.T.astype(np.int64, order="C"), merges, strict=True):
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

    def separated(self, columns: int) -> bool:
        """Whether the clusters are so far apart that no other arrangement is worth a look.

        Even ranges of one column would pass the test, although they have no gap between them.
        """
        return columns > 1 and bool(self.split_gains.max() <= _SEPARATED * self.merge_costs.min())

    def swaps(self, least: float, fixed: int, discount: float = 0.0) -> tuple[Array, Array]:
        """A cluster to split, one to merge and its partner, for some swaps; and their gains.

        Each split gains `least` more than the cheapest merge that is left costs. That may be a
        merge of the cluster itself, as when it hides a glitch. The first `fixed` clusters are not
        merged. With a `discount` on the cost of each merge, the gains are no longer sure.
        """
        free, swaps, gains = np.ones(len(self.split_gains), dtype=bool), [], []
        costs = (1 - discount) * self.merge_costs
        merges = iter(fixed + np.argsort(costs[fixed:], kind="stable"))
        for split in np.argsort(-self.split_gains, kind="stable"):
            if free[split]:
                k = next((k for k in merges if free[k] and free[self.partners[k]]), None)
                if k is None or (gain := self.split_gains[split] - costs[k]) <= least:
                    break
                swaps.append([split, k, self.partners[k]])
                gains.append(gain)
                free[swaps[-1]] = False
        return np.array(swaps, np.int64).reshape(-1, 3), np.array(gains)

    def neighbourhoods(
        self, size: int, paired: bool, fixed: int, rng: np.random.Generator
    ) -> list[Array]:
        """Disjoint groups of up to `size` nearby clusters, leaving out the first `fixed`.

        If `paired`, half of each group lies around a cluster that could spare its centroid, and
        half around one that could use another, so that a centroid can move any distance.
        """
        K = len(self.split_gains)
        if size >= K - fixed:
            return [np.arange(fixed, K)]
        free = np.arange(K) >= fixed

        def around(seeds: list[int], count: int) -> list[int]:
            while seeds and not free[seeds[-1]]:
                seeds.pop()
            if not seeds:
                return []
            near = np.array(list(dict.fromkeys(self.near[seeds[-1]].tolist())))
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
            if 2 * len(group) >= size * (1 - fixed / K):
                groups.append(np.array(group))
        return groups
