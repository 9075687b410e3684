"""The weighted K-means SDP, and the lower bound that any multiplier gives.

With e the unit vector along sqrt(w), and C_ij = sqrt(w_i w_j) |x_i - x_j|^2 / 2:

    minimise <C, Z>   subject to   Z psd,  Z e = e,  tr Z = K,  Z >= 0.

With unit weights this is the paper's SDP, written so that its value is a K-means cost.
A partition has Z_ii = w_i / (the mass of row i's cluster), so size limits bound the diagonal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values
from dslsdp.core.distances import pairwise_squares, squared_norms
from dslsdp.core.points import Points
from dslsdp.core.scoring import sparse_rows
from dslsdp.core.subspace import compact

EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Relaxed:
    """A solver's current answer: Z = e e^T + factor factor^T, largest column first.

    `multipliers` gives the arguments of `Problem.lower_bound`, as the solver has them by then.
    """

    factor: Array
    multipliers: Callable[[], tuple[Array, Array | None]]
    residual: float


@dataclass(frozen=True)
class Problem:
    points: Points
    K: int
    columns: int  # of the rows as given, which sets the rounding error in their distances
    scale: float = 1.0  # costs here, times this, are those of the rows as given
    uncentred: float = 0.0  # their sum of squares, if their products were taken before centring
    masses: tuple[float, float] | None = None  # the least and the most that a cluster may weigh

    @classmethod
    def of(
        cls, X: Values, weights: Array, K: int, masses: tuple[float, float] | None = None
    ) -> "Problem":
        """The SDP of these rows: centred, near unit size, and with no more columns than rows."""
        uncentred, columns = 0.0, X.shape[1]
        if sparse.issparse(X):
            X = compact(sparse_rows.centred(X)[0])
            uncentred = float(weights @ squared_norms(X))
        points, _ = Points.centred(X, weights)
        # Dividing by a power of two is exact, and keeps high powers of the data in range.
        unit, heavy = (2.0 ** round(math.log2(size)) for size in (points.unit, weights.mean()))
        scaled, scale = Points(compact(points.X / unit), weights / heavy), unit**2 * heavy
        masses = masses and (masses[0] / heavy, masses[1] / heavy)
        return cls(scaled, K, columns, scale, uncentred / scale, masses)

    @cached_property
    def roots(self) -> Array:
        return np.sqrt(self.points.weights)

    @cached_property
    def e(self) -> Array:
        return self.roots / np.linalg.norm(self.roots)

    @cached_property
    def diagonal(self) -> Array:
        """The least and the most that each Z_ii can be. It has no rows if there are no limits."""
        if self.masses is None:
            return np.empty((0, 2))
        return np.minimum(self.points.weights[:, None] / self.masses[::-1], 1)

    @cached_property
    def costs(self) -> Array:
        """The matrix C."""
        C = pairwise_squares(self.points.X)
        C *= self.roots[:, None] / 2
        C *= self.roots
        return C

    @cached_property
    def allowance(self) -> float:
        """Covers the rounding error of inner products and eigenvalues, for data of this scale."""
        return 4 * EPS * (self.columns + len(self.points)) * (self.points.total + self.uncentred)

    def lower_bound(self, multiplier: Array, cuts: Array | None = None) -> float:
        """A bound on the cost of every partition, from any matrix, converged or not.

        For N >= 0, <C, Z> >= <C - N, Z>. On the complement of e, Z has eigenvalues in [0, 1]
        that sum to K - 1, so the least value of <C - N, Z> is e^T (C - N) e plus the sum of the
        K - 1 smallest eigenvalues there. `cuts` is the matrix of `Cuts`, and adds to N.
        """
        e, K = self.e, self.K
        slack = self.costs - np.maximum(multiplier + multiplier.T, 0) / 2
        size = float(np.linalg.norm(slack))
        if cuts is not None:
            slack -= cuts
            size += float(np.linalg.norm(cuts))
        image = slack @ e
        along = float(e @ image)
        # Project e out, and park its eigenvalue above all the others.
        image -= (along / 2 + size) * e
        slack -= np.outer(image, e)
        slack -= np.outer(e, image)
        smallest = np.linalg.eigvalsh(slack)[: K - 1]
        error = self.allowance + 4 * EPS * K * len(e) * size
        return max(0.0, along + float(smallest.sum()) - error)
