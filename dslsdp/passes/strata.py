"""Rows that a lift picks out, so that size limits can be solved for on them.

Each row is drawn by a seeded number of its own, so the draw does not depend on the chunking. Their
values stay on the workers.
"""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import uniform
from dslsdp.core.scoring.scorer import Nearest


@dataclass(frozen=True)
class DrawnRows:
    """Some rows in the data's order, and how many rows each stratum has in all."""

    rows: Array
    weights: Array
    labels: Array
    strata: Array
    chances: Array
    totals: Array

    @classmethod
    def joined(cls, parts: list["DrawnRows"]) -> "DrawnRows":
        *by_row, totals = zip(*(vars(part).values() for part in parts), strict=True)
        rows, weights, labels, strata, chances = map(np.concatenate, by_row)
        return cls(rows, weights, labels, strata, chances, np.sum(totals, axis=0))


@dataclass(frozen=True)
class StratifiedDraw:
    """A row of cluster k whose margin is above j of `edges[k]` has the chance `chances[k, j]`.

    The rows with the same k and j are a stratum. A row's chance rises by `per_cost` times its cost,
    and row `sure[k]` is always drawn.
    """

    key: int
    edges: Array
    chances: Array
    sure: Array
    per_cost: float = 0.0

    def __call__(self, rows: Array, weights: Array, found: Nearest) -> DrawnRows:
        labels, distances, margins = found
        strata = labels * self.chances.shape[1] + (margins[:, None] > self.edges[labels]).sum(
            axis=1
        )
        chances = self.chances.ravel()[strata] + self.per_cost * weights * distances
        chances = np.minimum(chances + (rows == self.sure[labels]), 1)
        at = np.flatnonzero(uniform(rows, self.key) < chances)
        totals = np.bincount(strata, minlength=self.chances.size)
        return DrawnRows(rows[at], weights[at], labels[at], strata[at], chances[at], totals)
