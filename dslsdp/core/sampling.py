"""Importance sampling: rows are drawn by how much they can matter to the cost of a clustering.

A row that is drawn with probability q weighs 1 / q times as much, so costs stay unbiased.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.randomness import uniform
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.seeding import rough_centres

# This share of the draws goes equally to each row, which keeps cheap rows in view.
_BY_ROW = 0.25
# A row is at most this many times as likely as a usual one. Without a limit, a part of the data
# that the pilot did not see could be drawn whole.
MOST_LIKELY = 64
# But the costliest rows are never left to chance: up to the first many, and the second many for
# each cluster, while they have no more than the third many numbers.
_COSTLIEST, _PER_CLUSTER, _COSTLIEST_NUMBERS = 128, 16, 2**21


@dataclass(frozen=True)
class Costliest:
    """A few `rows` that cost much, in their order.

    They are those with the highest `priorities`: a cost over a uniform number (Duffield, Lund and
    Thorup, 2007). So many equally far rows of one group do not crowd out those of the next.
    """

    rows: Batch
    priorities: Array

    @classmethod
    def of(cls, start: int, costs: Array, K: int, take: Callable[[Array], Batch]) -> "Costliest":
        """Among the rows from `start` on that have any cost, which `take` fetches by place."""
        at = np.flatnonzero(costs)
        priorities = costs[at] / (uniform(at + start, 0) + 2.0**-53)
        best = _highest(priorities, _COSTLIEST + _PER_CLUSTER * K)
        return cls.joined([cls(take(at[best]), priorities[best])], K)

    @classmethod
    def joined(cls, parts: Sequence["Costliest"], K: int) -> "Costliest":
        rows = Batch.joined([part.rows for part in parts])
        affordable = 0 if rows.sparse else _COSTLIEST_NUMBERS // rows.values.shape[1]
        priorities = np.concatenate([part.priorities for part in parts])
        best = _highest(priorities, _COSTLIEST + min(_PER_CLUSTER * K, affordable))
        return cls(rows[best], priorities[best])


def _highest(values: Array, count: int) -> Array:
    return (
        np.sort(np.argpartition(-values, min(count, len(values) - 1))[:count])
        if len(values)
        else np.arange(0)
    )


def coreset_chances(
    size: int, of_rows: float, of_cluster: Array, costs: Array, total: float
) -> Array:
    """Each row's chance in a draw of `size`, from its shares of the rows and of its cluster.

    As many draws go equally to each cluster as to each row, which keeps small clusters. The rest go
    by the `costs`, which finds far rows.
    """
    by_cost = (1 - 2 * _BY_ROW) * costs / total if total else 0.0
    return np.minimum(size * (_BY_ROW * (of_rows + of_cluster) + by_cost), 1)


def coreset_rows(
    weights: Array, labels: Array, distances: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """About `size` of the rows, and their new weights."""
    masses, costs = np.bincount(labels, weights), weights * distances
    of_cluster = weights / masses[labels] / np.count_nonzero(masses)
    total = _uncertain_total(costs, (1 - 2 * _BY_ROW) * size)
    chances = coreset_chances(size, 1 / len(weights), of_cluster, costs, total)
    kept = np.flatnonzero(rng.random(len(weights)) < chances)
    return kept, weights[kept] / chances[kept]


def _uncertain_total(costs: Array, draws: float) -> float:
    """What to measure costs against. A row that is certain leaves draws, so it hides no other."""
    total = float(costs.sum())
    while True:
        certain = costs * draws > total
        lower = float(costs[~certain].sum()) * draws / (draws - certain.sum() or 1)
        if not 0 < lower < total * (1 - 1e-9):
            return total
        total = lower


@dataclass(frozen=True)
class Importance:
    """The chance of a row that has yet to be read, by its cost beside those of a pilot sample.

    `distance` is a usual squared distance to the `centres`, and `weight` a usual weight. A usual
    row has the chance `rate`.
    """

    centres: Scorer
    distance: float
    weight: float
    rate: float = 1.0

    @classmethod
    def of(cls, pilot: Batch, K: int, share: float, rng: np.random.Generator) -> "Importance":
        """For drawing this share of rows that are like the pilot's, which are in the data's order.

        The centres come from every other run of them. The rest then show how far the rows that no
        centre came from may lie.
        """
        runs = np.cumsum(np.diff(pilot.rows, prepend=0) > len(pilot))
        seen = pilot[runs % 2 == runs[0] % 2]
        count = min(K, len(seen), MOST_LIKELY // 2)
        labels = seen.points.assign(rough_centres(seen.points, count, rng)[: len(seen)])
        centres = Scorer(seen.means(labels, int(labels.max()) + 1))
        distances = centres.nearest(pilot.values).distances
        usual = cls(centres, _usual(distances), _usual(pilot.weights))
        ratios, rate = np.minimum(usual.ratios(pilot), MOST_LIKELY), share
        for _ in range(8):  # a row that is certain leaves draws for the others
            rate *= share / np.minimum(rate * ratios, 1).mean()
        return cls(centres, usual.distance, usual.weight, rate)

    @classmethod
    def even(cls, share: float, p: int) -> "Importance":
        """For want of a pilot, rows differ only by their weights."""
        return cls(Scorer(np.zeros((1, p))), np.inf, 1.0, share / _BY_ROW)

    def ratios(self, rows: Batch) -> Array:
        """How many times as important as a usual row each is."""
        distances = self.centres.nearest(rows.values).distances
        with np.errstate(over="ignore"):
            by_cost = (1 - _BY_ROW) * distances / self.distance + _BY_ROW
            return np.maximum(rows.weights / self.weight * by_cost, _BY_ROW)

    def chances(self, ratios: Array) -> Array:
        return np.minimum(self.rate * np.minimum(ratios, MOST_LIKELY), 1)


def _usual(values: Array) -> float:
    """The mean, in which no few wild values count for much."""
    capped = np.minimum(values, MOST_LIKELY * np.quantile(values, 1 - 1 / MOST_LIKELY))
    return float(capped.mean() or values.mean() or 1)
