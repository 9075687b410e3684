"""What a lift adds up for each cluster. A task has entries only for the clusters of its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms
from dslsdp.core.kernels import scoring
from dslsdp.core.points import compacted
from dslsdp.core.scoring.scorer import Nearest

# The nearest rows of each cluster, and the farthest, that a report names.
NAMED_ROWS = 3
_SUMS = ("sizes", "counted", "masses", "squares", "costs", "residual_sums")


@dataclass(frozen=True)
class Totals:
    """Entry j is of cluster `clusters[j]`, which has `sizes[j]` rows that weigh `masses[j]`.

    `counted` of those have any weight, and the squares of their weights add up to `squares`.
    `costs` are the sums of w |x - c|^2. `residual_sums` are those of w (x - c), and have no columns
    if they were not asked for. `closest` and `farthest` are as `scoring.keep_closest` has them, the
    second with negative distances. `least_margin` is the least amount by which any row is closer to
    its own centroid than to another.
    """

    clusters: Array
    sizes: Array
    counted: Array
    masses: Array
    squares: Array
    costs: Array
    residual_sums: Array
    closest: Array
    farthest: Array
    least_margin: float

    @classmethod
    def of(cls, rows: Array, weights: Array, found: Nearest, residual_sums: Array) -> "Totals":
        """`residual_sums` has a row for every cluster."""
        (clusters, labels), (_, distances, margins) = compacted(found.labels), found
        closest, farthest = _no_rows(len(clusters)), _no_rows(len(clusters))
        own = slice(None) if weights.all() else weights > 0
        scoring.keep_closest(labels[own], distances[own], rows[own], closest)
        scoring.keep_closest(labels[own], -distances[own], rows[own], farthest)
        counts = np.bincount(labels), np.bincount(labels[own], minlength=len(clusters))
        terms = weights, weights**2, weights * distances
        masses, squares, costs = (np.bincount(labels, each).astype(float) for each in terms)
        sums = masses, squares, costs, residual_sums[clusters]
        least = float((np.sqrt(distances + margins) - np.sqrt(distances)).min(initial=np.inf))
        return cls(clusters, *counts, *sums, closest, farthest, least)

    @classmethod
    def added(cls, parts: list["Totals"], clusters: Array | None = None) -> "Totals":
        """With entries for the sorted `clusters`, which by default are those that any part has."""
        if clusters is None:
            clusters = compacted(np.concatenate([part.clusters for part in parts]))[0]
        count, first = len(clusters), vars(parts[0])
        sums = {
            name: np.zeros((count, *first[name].shape[1:]), first[name].dtype) for name in _SUMS
        }
        closest, farthest = _no_rows(count), _no_rows(count)
        for part in parts:
            at = np.searchsorted(clusters, part.clusters)
            for name, total in sums.items():
                total[at] += getattr(part, name)
            for kept, offered in ((closest, part.closest), (farthest, part.farthest)):
                distances, rows = offered.reshape(-1, 2).T
                scoring.keep_closest(
                    at.repeat(NAMED_ROWS), distances.copy(), rows.astype(int), kept
                )
        least = min(part.least_margin for part in parts)
        return cls(clusters, **sums, closest=closest, farthest=farthest, least_margin=least)

    def __sizeof__(self) -> int:
        return sum(value.nbytes for value in vars(self).values() if isinstance(value, np.ndarray))

    @property
    def inertia(self) -> float:
        return float(self.costs.sum())

    @property
    def has_sums(self) -> bool:
        return bool(self.residual_sums.shape[1])

    @cached_property
    def shift(self) -> Array:
        """From each centroid to the mean of its cluster. Without the sums it is a column of 0."""
        if not self.has_sums:
            return np.zeros((len(self.masses), 1))
        return self.residual_sums / np.where(self.masses > 0, self.masses, 1)[:, None]

    @cached_property
    def gains(self) -> Array:
        """How much each cluster's cost falls when its centroid makes that shift."""
        return self.masses * squared_norms(self.shift)

    @property
    def gain(self) -> float:
        return float(self.gains.sum())

    @property
    def cost(self) -> float:
        """The inertia about the clusters' own means."""
        return max(0.0, self.inertia - self.gain)

    @cached_property
    def settled(self) -> bool:
        """Whether the shift is known, and too small to change any label."""
        return self.has_sums and self.least_margin > 2 * squared_norms(self.shift).max() ** 0.5


def _no_rows(clusters: int) -> Array:
    return np.tile([np.inf, -1], (clusters, NAMED_ROWS))
