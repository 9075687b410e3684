"""Labelling with an offset for each cluster, which is how size limits reach every row."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dslsdp.core.arrays import Array, Values
from dslsdp.core.kernels import transport
from dslsdp.core.nearest import Assigner, Nearest
from dslsdp.core.threads import parallel_map

# The jitter is this share of a usual row's cost: far above rounding, and too little to matter.
JITTER = 1e-10
# Distances are held for this many pairs of a row and a cluster at a time, and this many rows.
_TABLE_NUMBERS, _LEAST_ROWS = 2**18, 128


class Shortlist(NamedTuple):
    """A few clusters for each row, and what it would cost in each, without the offset."""

    which: Array
    costs: Array


@dataclass(frozen=True)
class Offsets:
    """A row of weight w goes to the least of w |x - c_k|^2 + values[k].

    Each cost is raised by up to `jitter`, by a hash of the row's number and k, so that offsets can
    part equal rows. Unless `weighted`, every w is 1.
    """

    values: Array
    jitter: float = 0.0
    weighted: bool = False

    def moved_to(self, values: Array) -> "Offsets":
        return replace(self, values=values)

    def shortlist(
        self, assigner: Assigner, X: Values, rows: Array, weights: Array, own: Array, width: int
    ) -> Shortlist:
        """Each row's `own` cluster, unless that is -1, and then its best others in order."""
        n, K = len(rows), len(self.values)
        found = Shortlist(np.empty((n, min(width, K)), np.int32), np.empty((n, min(width, K))))
        step, weights = (
            max(_TABLE_NUMBERS // K, _LEAST_ROWS),
            weights if self.weighted else np.ones(n),
        )

        def part(start: int) -> None:
            at = slice(start, start + step)
            distances, by = assigner.distance_table(X[at]), (self.values, self.jitter, own[at])
            transport.shortlist(distances, weights[at], rows[at], *by, *(a[at] for a in found))

        parallel_map(part, range(0, n, step))
        return found

    def nearest(self, assigner: Assigner, X: Values, rows: Array, weights: Array) -> Nearest:
        """Margins are of the cost with its offset."""
        X = X.astype(np.float64, copy=False)
        which, costs = self.shortlist(assigner, X, rows, weights, np.full(len(rows), -1), 2)
        totals, labels = costs + self.values[which], which[:, 0].astype(np.int64)
        return Nearest(labels, assigner.distances(X, labels), totals[:, -1] - totals[:, 0])
