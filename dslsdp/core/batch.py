"""Rows of the data, held in memory as they were read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values, dense, rough_median
from dslsdp.core.distances import pairwise_squares, squared_norms
from dslsdp.core.kernels import coding
from dslsdp.core.points import Points, fill_empty
from dslsdp.core.scoring import sparse_rows
from dslsdp.core.scoring.quantised import BLURRED, FLOAT32_LENGTHS
from dslsdp.core.scoring.scorer import Nearest, Scorer
from dslsdp.core.subspace import compact, leading_scores

# Sparse rows are searched on this many principal axes, unless they are so few that their Gram
# matrix gives exact coordinates at about the same price.
_AXES = 64
# A value below this share of a median would keep few digits if that were subtracted.
_SWAMPED = 2**-30
# Rows with fewer columns gain nothing from float32. Fewer numbers would not repay the compiling of
# every kernel for it, since the SDPs need them in float64 too.
_NARROW, _FEW_NUMBERS = 8, 2**18


@dataclass(frozen=True)
class Batch:
    """`rows` numbers the rows: by their place in the data, or in some other order."""

    rows: Array
    values: Values
    weights: Array

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: Array | slice) -> "Batch":
        return Batch(self.rows[at], self.values[at], self.weights[at])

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
        return Batch(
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
            (n, p), blur = self.values.shape, 0.0
            if _NARROW <= p <= n and n * p > _FEW_NUMBERS:
                blur = BLURRED * np.median(neighbour_squares(self.values, self.origin)[1])
            return Points(compact(centred(self.values, self.origin, blur)), self.weights)
        values, _ = sparse_rows.centred(self.values)
        if len(self) <= 8 * _AXES:
            return Points.centred(compact(values), self.weights)[0]
        values = values.astype(self.values.dtype)
        return Points(leading_scores(values, _AXES, np.random.default_rng(0)), self.weights)

    @cached_property
    def origin(self) -> Array:
        """A point among the rows. A column keeps its own origin where moving would round values."""
        median = rough_median(self.values)
        sizes = np.abs(self.values[:: -(-len(self) // 255)])
        return median * ~((sizes > 0) & (sizes < _SWAMPED * np.abs(median))).any(axis=0)

    def nearest(self, centroids: Array) -> Nearest:
        return Scorer(centroids).nearest(self.values)

    def assign(self, centroids: Array) -> Array:
        """Nearest-centroid labels, with the costliest rows moved into any empty cluster."""
        labels, distances, _ = self.nearest(centroids)
        return fill_empty(labels, self.weights * distances, len(centroids))

    def means(self, labels: Array, K: int) -> Array:
        """In float64. An empty cluster gets the first row."""
        masses = np.bincount(labels, self.weights, K)[:, None]
        # Measure from a member of each cluster, so that a far cluster costs no digits.
        members = np.zeros(K, dtype=np.intp)
        members[labels] = np.arange(len(self))
        anchors = dense(self.values[members]).astype(np.float64)
        sums = np.zeros_like(anchors)
        Scorer(anchors).add_residuals(self.values, self.weights, labels, sums)
        return anchors + sums / np.where(masses > 0, masses, 1)

    def cost(self, labels: Array, centroids: Array) -> float:
        """About the true means, which far from the origin the rounded `centroids` are not."""
        scorer, sums = Scorer(centroids), np.zeros_like(centroids)
        scorer.add_residuals(self.values, self.weights, labels, sums)
        excess = float(squared_norms(sums) @ (1 / np.bincount(labels, self.weights)))
        return max(0.0, float(self.weights @ scorer.distances(self.values, labels)) - excess)


def neighbour_squares(X: Array, origin: Array) -> tuple[Array, Array]:
    """A few rows less the origin, and each one's squared distance to the nearest unequal other."""
    probe = X[:: -(-len(X) // 255)] - origin.astype(np.float64)
    apart = pairwise_squares(probe)
    apart[apart == 0] = np.inf
    return probe, apart.min(axis=1)


def centred(X: Array, origin: Array, blur: float) -> Array:
    """X less the origin: in float32, if its products would be off by no more than `blur`."""
    if X.shape[1] >= _NARROW and 0 < blur < np.inf:
        rounded = np.empty(X.shape, np.float32)
        longest = coding.centre_rows(np.ascontiguousarray(X), origin.astype(float), rounded)
        error = longest * float(np.finfo(np.float32).eps)
        if FLOAT32_LENGTHS[0] < longest < FLOAT32_LENGTHS[1] and error <= blur:
            return rounded
    return np.subtract(X, origin, dtype=np.float64)
