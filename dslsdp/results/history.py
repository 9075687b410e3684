"""What a result keeps of all the rows that it has seen, so that they need not be read again."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms
from dslsdp.core.preview import PREVIEW_ROWS
from dslsdp.core.totals import Totals


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class History:
    """Cluster k has had `rows[k]` rows that weigh `masses[k]`, and cost `costs[k]` at its centroid.

    Rows of no weight are not counted. The squares of the weights add up to `squares[k]`, which
    formats 1 to 4 did not keep. A cost is NaN where an earlier format kept only their sum, the
    `inertia`. `distances` has the squared distances of a uniform sample of the rows, in rising
    order. `shifts` lead from the centroids to the means; without them the centroids stand for the
    means. Lengths are in the units in which distances are measured.

    The last of the `updates` found `len(moves)` clusters, which had the `rows_before` and the
    `radii_before`, and moved them that far.
    """

    rows: Array
    masses: Array
    costs: Array
    inertia: float
    distances: Array = field(default_factory=_nothing)
    shifts: Array | None = None
    updates: int = 0
    moves: Array = field(default_factory=_nothing)
    radii_before: Array = field(default_factory=_nothing)
    squares: Array | None = None
    rows_before: Array | None = None

    @classmethod
    def of(cls, totals: Totals, distances: Array) -> "History":
        shifts = totals.shift if totals.has_sums else None
        sums = totals.counted, totals.masses, totals.costs, totals.inertia
        return cls(*sums, np.sort(distances), shifts, squares=totals.squares)

    @property
    def squared_weights(self) -> Array:
        """The `squares`; or without them, what equal weights in each cluster would give."""
        return self.masses**2 / np.maximum(self.rows, 1) if self.squares is None else self.squares

    @property
    def mean_squares(self) -> Array:
        """Each cluster's mean squared distance, or NaN."""
        return self.costs / np.where(self.masses > 0, self.masses, np.nan)

    def means(self, centroids: Array) -> Array:
        return centroids if self.shifts is None else centroids + self.shifts

    def updated(self, before: Array, after: Array, new: "History") -> "History":
        """With `new` rows, once the centroids `before` have become the first of those `after`."""
        K, old = len(after), slice(len(before))
        steps = before - after[old]
        squares = squared_norms(steps)
        # Over a cluster's rows, the sum of w |x - b|^2 is that of w |x - a|^2 and this.
        rise = self.masses * squares
        if self.shifts is not None:
            rise += 2 * self.masses * np.einsum("ij,ij->i", self.shifts, steps)
        masses, shifts = _padded(self.masses, K) + new.masses, None
        if new.shifts is not None:
            shifts = new.shifts * new.masses[:, None]
            shifts[old] += self.means(steps) * self.masses[:, None]
            shifts /= np.where(masses > 0, masses, 1)[:, None]
        return History(
            _padded(self.rows, K) + new.rows,
            masses,
            _padded(np.maximum(self.costs + rise, 0), K) + new.costs,
            max(self.inertia + float(rise.sum()), 0.0) + new.inertia,
            _mixed(self, new),
            shifts,
            self.updates + 1,
            np.sqrt(squares),
            np.sqrt(self.mean_squares),
            _padded(self.squared_weights, K) + new.squared_weights,
            _padded(self.rows, K),
        )

    def arrays(self) -> dict[str, Array | None]:
        """As a store keeps it. One table has every number of a cluster, which saves requests."""
        last = (
            _padded(values, len(self.rows), np.nan) for values in (self.moves, self.radii_before)
        )
        columns = [self.rows, self.masses, self.costs, *last, self.squared_weights]
        columns += [] if self.rows_before is None else [self.rows_before]
        return {
            "statistics": np.column_stack(columns),
            "distances": self.distances if len(self.distances) else None,
            "shifts": self.shifts,
        }

    def attributes(self) -> dict[str, Any]:
        return {"inertia": self.inertia, "updates": self.updates, "K_before": len(self.moves)}

    @classmethod
    def stored(cls, arrays: dict[str, Array], attributes: dict[str, Any]) -> "History":
        rows, masses, costs, moves, radii, *since_format_5 = arrays["statistics"].T.copy()
        return cls(
            rows.astype(np.int64),
            masses,
            costs,
            attributes["inertia"],
            arrays.get("distances", _nothing()),
            arrays.get("shifts"),
            attributes["updates"],
            *(values[: attributes["K_before"]] for values in (moves, radii)),
            *since_format_5,
        )


def _padded(values: Array, length: int, filling: float = 0) -> Array:
    return np.pad(values, (0, length - len(values)), constant_values=filling)


def _mixed(*parts: History) -> Array:
    """A sample of the distances of all their rows, as large as is uniform, by even quantiles."""
    rows = np.array([part.rows.sum() for part in parts])
    rate = min(PREVIEW_ROWS / rows.sum(), *np.divide([len(p.distances) for p in parts], rows))
    picked = [
        part.distances[((np.arange(count) + 0.5) * len(part.distances) / count).astype(int)]
        for part, count in zip(parts, np.rint(rate * rows), strict=True)
        if count
    ]
    return np.sort(np.concatenate([_nothing(), *picked]))
