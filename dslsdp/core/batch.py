"""Rows of the data, held in memory as they were read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dslsdp.core import sparse_rows
from dslsdp.core.arrays import Array, Values, dense, rough_median
from dslsdp.core.descent import Descent, descend_sparse
from dslsdp.core.nearest import Assigner, Nearest
from dslsdp.core.points import Partition, Points, fill_empty, squared_distances, squared_norms
from dslsdp.core.subspace import compact, leading_scores
from dslsdp.core.threads import parallel_map

# Sparse rows are searched on this many principal axes, unless they are so few that their Gram
# matrix gives exact coordinates at about the same price.
_AXES, _GRAM_ROWS = 64, 512
# float32 is used if squared lengths are in this range, and at most this many times the squared
# distance between neighbours. It saves nothing on very short rows.
_FLOAT32_SQUARES, _FLOAT32_RATIO, _FLOAT32_COLUMNS = (1e-20, 1e20), 1e5, 9
_PROBE_ROWS, _PART_NUMBERS = 255, 2**20


@dataclass(frozen=True)
class Batch:
    """`rows` numbers the rows: by their place in the data, or in some other order."""

    rows: Array
    values: Values
    weights: Array

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: Array | slice) -> "Batch":
        return type(self)(self.rows[at], self.values[at], self.weights[at])

    def __sizeof__(self) -> int:
        """Dask's workers spill by this."""
        return int(
            self.values.size * self.values.dtype.itemsize * (1 + self.sparse) + 16 * len(self)
        )

    @staticmethod
    def joined(parts: Sequence["Batch"]) -> "Batch":
        if len(parts) == 1:
            return parts[0]
        values = [part.values for part in parts]
        return type(parts[0])(
            np.concatenate([part.rows for part in parts]),
            sparse.vstack(values, "csr") if parts[0].sparse else np.concatenate(values),
            np.concatenate([part.weights for part in parts]),
        )

    def in_order(self) -> "Batch":
        return self[np.argsort(self.rows, kind="stable")]

    @property
    def sparse(self) -> bool:
        return bool(sparse.issparse(self.values))

    @cached_property
    def points(self) -> Points:
        """A copy to search on: near the origin, and with no more columns than it needs."""
        if not self.sparse:
            wide = self.values.shape[1] > len(self)
            centred = _centred([self.values], self.origin, exact=wide)
            return Points(compact(centred), self.weights)
        values, _ = sparse_rows.centred(self.values)
        if len(self) <= _GRAM_ROWS:
            return Points.centred(compact(values), self.weights)[0]
        values = values.astype(self.values.dtype)
        return Points(leading_scores(values, _AXES, np.random.default_rng(0)), self.weights)

    @cached_property
    def origin(self) -> Array:
        return rough_median(self.values)

    def around(self, origin: Array) -> "CentredBatch":
        return CentredBatch.of([self], origin, self.weights)

    def nearest(self, centroids: Array, within: float = 0.0) -> Nearest:
        assigner = Assigner(centroids, within)
        step = max(
            256, _PART_NUMBERS // max(len(centroids), 0 if self.sparse else len(centroids[0]))
        )
        starts = range(0, len(self), step)
        parts = parallel_map(lambda at: assigner.nearest(self.values[at : at + step]), starts)
        return Nearest.joined(parts)

    def assign(self, centroids: Array) -> Array:
        """Nearest-centroid labels, with the costliest rows moved into any empty cluster."""
        labels, distances, _ = self.nearest(centroids)
        return fill_empty(labels, self.weights * distances, len(centroids))

    def means(self, labels: Array, K: int) -> Array:
        """The centroids of clusters that all have rows, in float64."""
        masses = np.bincount(labels, self.weights, K)[:, None]
        # Measure from a member of each cluster, so that a far cluster costs no digits.
        members = np.empty(K, dtype=np.intp)
        members[labels] = np.arange(len(self))
        anchors = dense(self.values[members]).astype(np.float64)
        sums = np.zeros_like(anchors)
        Assigner(anchors).add_residuals(self.values, self.weights, labels, sums)
        return anchors + sums / masses

    def cost(self, labels: Array, centroids: Array) -> float:
        """About the true means, which far from the origin the rounded `centroids` are not."""
        assigner, sums = Assigner(centroids), np.zeros_like(centroids)
        assigner.add_residuals(self.values, self.weights, labels, sums)
        excess = float(squared_norms(sums) @ (1 / np.bincount(labels, self.weights)))
        return max(0.0, float(self.weights @ assigner.distances(self.values, labels)) - excess)

    def descend(
        self, labels: Array, centroids: Array, masses: Array, enough: float, max_iter: int
    ) -> tuple[Array, float]:
        """The centroids and the gain after moving these rows, in clusters that may have others."""
        labels, masses = labels.astype(np.int64), masses.copy()
        if self.sparse:
            values, origin = sparse_rows.centred(self.values)
            moved, gain = descend_sparse(
                values, self.weights, labels, centroids - origin, masses, enough
            )
            return moved + origin, gain
        partition = Partition(labels, centroids - self.origin, masses, 0.0)
        gain = Descent(self.around(self.origin).points, partition).run(enough, max_iter)
        return partition.centroids + self.origin, gain


class CentredBatch(Batch):
    """Dense rows that were moved near the origin, so that they can be searched without a copy."""

    @classmethod
    def of(cls, parts: Sequence[Batch], origin: Array, weights: Array) -> "CentredBatch":
        rows = np.concatenate([part.rows for part in parts])
        return cls(rows, _centred([part.values for part in parts], origin), weights)

    @cached_property
    def points(self) -> Points:
        return Points(self.values, self.weights)

    @cached_property
    def origin(self) -> Array:
        return np.zeros(self.values.shape[1])

    def around(self, origin: Array) -> "CentredBatch":
        return super().around(origin) if origin.any() else self

    def __getstate__(self) -> dict[str, Any]:
        return {"rows": self.rows, "values": self.values, "weights": self.weights}


def _centred(parts: list[Array], origin: Array, exact: bool = False) -> Array:
    """The parts less the origin, in one array: of float32 if that keeps neighbours apart."""

    def joined(dtype: Any, arithmetic: Any = None) -> Array:
        whole = np.empty((sum(map(len, parts)), len(origin)), dtype)
        places = np.split(whole, np.cumsum([len(part) for part in parts[:-1]]))
        for part, place in zip(parts, places, strict=True):
            np.subtract(part, origin, out=place, dtype=arithmetic)
        return whole

    if not exact and len(origin) >= _FLOAT32_COLUMNS:
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = joined(np.float32)
            longest = float(squared_norms(rounded).max())
        if _FLOAT32_SQUARES[0] < longest < _FLOAT32_SQUARES[1]:
            probe = rounded[:: -(-len(rounded) // _PROBE_ROWS)].astype(np.float64)
            apart = squared_distances(probe, probe)
            apart[apart <= 1e-14 * longest] = np.inf  # a row and itself, or its duplicate
            if longest <= _FLOAT32_RATIO * np.median(apart.min(axis=1)) < np.inf:
                return rounded
    return joined(np.float64, np.float64)
