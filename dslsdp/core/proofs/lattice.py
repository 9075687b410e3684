"""A few weighted points that stand for any number of rows, in a lower bound. See docs/bounds.md.

A row is replaced by the corners of the lattice simplex around it, weighted so that their mean is
the row. That adds a known variance, and by Jensen's inequality it adds no more than that to the
cost of any centroids. Spacings are powers of two, so every corner is exact, and a corner of a fine
lattice can be spread again over a coarser one.
"""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels import lattice

# The threshold for coarsening rises by at least this factor at a time.
_STEP = 1.25


@dataclass(frozen=True)
class Corners:
    """Weighted points of a lattice with this `spacing`, and the `variance` that they added."""

    points: Array
    weights: Array
    spacing: float
    variance: float = 0.0

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def of(cls, X: Array, weights: Array, spacing: float, most: int) -> "Corners":
        """At most about that many. The spacing doubles until they suffice."""
        X, p = np.ascontiguousarray(X, np.float64), X.shape[1]
        lines = 2 ** (2 * min(most, (p + 1) * len(X) + 1) - 1).bit_length()
        while (
            variance := lattice.spread(X, weights, spacing, table := np.zeros((lines, p + 1)))
        ) < 0:
            spacing *= 2
        table = table[table[:, p] > 0]
        return cls(table[:, :p], table[:, p].copy(), spacing, variance)

    @classmethod
    def joined(cls, parts: list["Corners"]) -> "Corners":
        """Equal corners merge, at no loss."""
        points = np.concatenate([part.points for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        found = cls.of(points, weights, min(part.spacing for part in parts), len(weights) + 1)
        return cls(found.points, found.weights, found.spacing, sum(part.variance for part in parts))

    def at_most(self, count: int) -> "Corners":
        """Fewer corners, by spreading the lightest over coarser lattices.

        What that can lose goes as a corner's weight times the square of the spacing.
        """
        if len(self) <= count:
            return self
        found, threshold = self, float(np.quantile(self.weights, 0.1)) * self.spacing**2
        # Even a lattice that is coarser than the points are wide may have too many corners.
        widest = max(float(np.ptp(self.points, axis=0).max()), self.spacing)
        while len(found) > count and 0 < threshold <= self.weights.sum() * widest**2:
            found = found._coarsened(threshold)
            threshold *= max(_STEP, len(found) / count)
        return found

    def _coarsened(self, threshold: float) -> "Corners":
        done, rest, spacing = [], self, self.spacing
        while len(rest):
            # A point that is on the coarser lattice too stays in, since others will join it there.
            on_coarser = ~np.fmod(rest.points, 2 * spacing).any(axis=1)
            moves = on_coarser | (rest.weights * spacing**2 < threshold)
            if (rest.weights * spacing**2 >= threshold).all():
                break
            done.append(Corners(rest.points[~moves], rest.weights[~moves], spacing, rest.variance))
            spacing *= 2
            rest = Corners.of(rest.points[moves], rest.weights[moves], spacing, 2 * len(rest))
        return Corners.joined([*done, rest])
