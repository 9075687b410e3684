"""Sensitivity sampling: rows are drawn by how much they can matter to the cost of a clustering."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array

# The shares of the draws that go by a row's cost, which finds far rows; equally to each cluster,
# which keeps small ones; and equally to each row, which keeps the rest in view beside heavy rows.
_BY_COST, _BY_CLUSTER, _BY_ROW = 0.5, 0.25, 0.25


@dataclass(frozen=True)
class Sensitivity:
    """A row of weight w at squared distance d from centroid k has the probability
    w (per_cost d + per_weight[k]) + per_row."""

    per_cost: float
    per_weight: Array
    per_row: float

    @classmethod
    def of(cls, size: float, cost: float, masses: Array, rows: float) -> "Sensitivity":
        """Probabilities that add up to `size`, over rows with this cost and these clusters."""
        clusters = np.count_nonzero(masses)
        per_weight = _BY_CLUSTER * size / clusters / np.where(masses > 0, masses, np.inf)
        per_cost = _BY_COST * size / max(cost, np.finfo(float).tiny ** 0.5)
        return cls(per_cost, per_weight, _BY_ROW * size / rows)

    def __call__(self, weights: Array, labels: Array, distances: Array) -> Array:
        with np.errstate(over="ignore"):
            return weights * (self.per_cost * distances + self.per_weight[labels]) + self.per_row
