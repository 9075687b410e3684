"""Labelling with an offset for each cluster, which is how size limits reach every row."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values
from dslsdp.core.kernels import shortlists
from dslsdp.core.scoring.scorer import Nearest, Scorer
from dslsdp.core.threads import parallel_map

# The jitter is this share of the numbers that it is added to: far above their rounding, and too
# little to matter. A row counts as at least the second share of the mean weight, so that one with
# no weight goes by its distances, and not by its jitter.
_JITTER, _LEAST_WEIGHT = 2**-36, 2**-24
# Distances are held for this many pairs of a row and a cluster at a time, and this many rows.
_TABLE_NUMBERS, _LEAST_ROWS = 2**18, 128


@dataclass(frozen=True)
class Offsets:
    """A row of weight w goes to the least of w |x - c_k|^2 + values[k].

    Each cost is raised by up to `jitter + relative_jitter |values[k]|`, by a hash of the row's
    number and k, so that offsets can part equal rows. Unless `weighted`, every w is 1.
    """

    values: Array
    jitter: float = 0.0
    weighted: bool = False
    relative_jitter: float = 0.0
    least_weight: float = 0.0

    @classmethod
    def zero(cls, K: int, costs: Array, mean_weight: float) -> "Offsets":
        """`costs` are those of some rows. The jitter follows the usual one, and not the largest."""
        usual = float(np.median(costs[costs > 0])) if costs.any() else np.finfo(float).tiny ** 0.5
        return cls(np.zeros(K), _JITTER * usual, True, _JITTER, _LEAST_WEIGHT * mean_weight)

    def moved_to(self, values: Array) -> "Offsets":
        return replace(self, values=values)

    @property
    def usual_cost(self) -> float:
        return self.jitter / _JITTER

    @property
    def jitters(self) -> Array:
        return self.jitter + self.relative_jitter * np.abs(self.values)

    @property
    def blurred(self) -> Array:
        """Which offsets are so large that their jitter is no longer far below the usual cost."""
        return self.jitters > self.jitter / _JITTER**0.5

    def counted(self, weights: Array) -> Array:
        return np.maximum(weights, self.least_weight) if self.weighted else np.ones(len(weights))

    def shortlist(
        self, scorer: Scorer, X: Values, rows: Array, weights: Array, width: int
    ) -> tuple[Array, Array]:
        """Each row's best clusters in order, and their costs with the offsets.

        They are exact, so they do not depend on which other rows came with it.
        """
        n, K = len(rows), len(self.values)
        which, totals = np.empty((n, min(width, K)), np.int64), np.empty((n, min(width, K)))
        step, weights = max(_TABLE_NUMBERS // K, _LEAST_ROWS), self.counted(weights)
        by_cluster = self.values, self.jitters

        def part(start: int) -> None:
            at = slice(start, start + step)
            rough = scorer.distance_table(tile := X[at])
            if sparse.issparse(tile):
                tile, blur = rough, 0.0
            else:
                tile, blur = np.ascontiguousarray(tile, rough.dtype), scorer.blur(rough.dtype)
            by_row, found = (weights[at], rows[at]), (which[at], totals[at])
            shortlists.shortlist(tile, rough, blur, scorer.centroids, *by_row, *by_cluster, *found)

        parallel_map(part, range(0, n, step))
        return which, totals

    def nearest(self, scorer: Scorer, X: Values, rows: Array, weights: Array) -> Nearest:
        """Margins are of the cost with its offset."""
        which, totals = self.shortlist(scorer, X, rows, weights, 2)
        labels = which[:, 0].copy()
        return Nearest(labels, scorer.distances(X, labels), totals[:, -1] - totals[:, 0])
