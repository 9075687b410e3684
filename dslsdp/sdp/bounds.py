"""Lower bounds on the K-means cost of all the data, from its moments. See docs/bounds.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms
from dslsdp.core.proofs.moments import ClusterMeans, Moments
from dslsdp.sdp.deadline import eigenvalue_seconds, now
from dslsdp.sdp.dual import BACK_OFF, coupling, separations, trace_multiplier
from dslsdp.sdp.problem import EPS


@dataclass(frozen=True)
class Bounds:
    """`tile_rows` is the most rows that were summed in one product.

    Eigenvalues that could not be found by the `deadline` are done without, which weakens a bound.
    """

    clusters: ClusterMeans
    moments: Moments
    tile_rows: int
    deadline: float = np.inf

    def _has_time(self, *sides: int) -> bool:
        return now() + sum(map(eigenvalue_seconds, sides)) <= self.deadline

    @cached_property
    def _relative_error(self) -> float:
        """Worst case for a sum, from the longest chain of operations behind it."""
        K, p = self.clusters.anchors.shape
        terms = min(self.tile_rows, int(self.clusters.sizes.sum()))
        return 4 * EPS * (p + K * K + terms + self.moments.additions)

    @cached_property
    def _allowance(self) -> float:
        between = float(self.clusters.masses @ squared_norms(self.clusters.centroids))
        return self._relative_error * (self.moments.inertia + between)

    @property
    def ceiling(self) -> float:
        """The inertia less its own rounding error: the bound when the labels are optimal."""
        return self.moments.inertia * (1 - self._relative_error)

    def spectral(self) -> float:
        """Total variance minus the top K - 1 principal variances, in each group of columns."""
        clusters, bound = self.clusters, 0.0
        between = clusters.centroids * np.sqrt(clusters.masses)[:, None]
        for scatter, group in zip(self.moments.scatter, clusters.column_groups, strict=False):
            spare = len(scatter) - (len(between) - 1)
            if spare > 0 and self._has_time(len(scatter)):
                total = scatter + between[:, group].T @ between[:, group]
                bound += float(linalg.eigvalsh(total)[:spare].sum())
        return max(0.0, bound - len(between) * self._allowance)

    def certificate(self) -> tuple[float, bool]:
        """The bound from the dual certificate, and whether it proves the labels optimal."""
        K, moments = len(self.clusters.sizes), self.moments
        if (K == 1 and moments.scatter) or moments.identical:
            return self.ceiling, True
        if not len(moments.lowest) or not self._has_time(K, *map(len, moments.scatter)):
            return 0.0, False
        sizes = self.clusters.masses
        separation, unit = separations(self.clusters.centroids), self.clusters.unit
        z, doubt = (
            trace_multiplier(sizes, separation, moments.lowest * unit),
            self._allowance / BACK_OFF,
        )
        strength = coupling(sizes, separation, z)
        if z <= doubt or strength is None:
            return 0.0, False
        strength *= unit**2
        within = 2 * sum(linalg.eigvalsh(scatter)[-1] for scatter in moments.scatter)
        top = within + self._coarse_coupling(strength)
        # The exact value is at least `within`, so it can help only if that leaves a bound.
        helps = top + doubt > z and (K - 1) * (within - z) / 2 < self.ceiling
        side = len(moments.scatter[0]) + K * K  # its products take as long again as its eigenvalues
        if len(moments.cross) and helps and self._has_time(side, side):
            top = self._exact_top(strength)
        excess = top + doubt - z
        if excess <= 0:
            return self.ceiling, True
        return max(0.0, self.ceiling - (K - 1) * excess / 2), False

    def _exact_top(self, strength: Array) -> float:
        """lambda_max(F W F^T), from the Gram matrix of F.

        F holds sqrt(2) R and a column sqrt(strength_ab) h_ib for each ordered pair (a, b); W swaps
        the columns (a, b) and (b, a). The value can only rise with the Gram matrix, so padding its
        diagonal covers the rounding error.
        """
        K, p = self.clusters.anchors.shape
        gram = np.zeros((p + K * K,) * 2)
        gram[:p, :p] = 2 * self.moments.scatter[0]
        for a, (cross, scale) in enumerate(zip(self.moments.cross, np.sqrt(strength), strict=True)):
            own = slice(p + a * K, p + (a + 1) * K)
            gram[own, :p] = (np.sqrt(2) * cross[:p] * scale).T
            gram[own, own] = cross[p:] * np.outer(scale, scale)
        gram.flat[:: len(gram) + 1] += self._relative_error * gram.trace() + np.finfo(float).tiny
        root = linalg.cholesky(gram, lower=True)
        swap = np.concatenate([np.arange(p), p + np.arange(K * K).reshape(K, K).T.ravel()])
        return float(linalg.eigvalsh(root.T @ root[swap])[-1])

    def _coarse_coupling(self, strength: Array) -> float:
        """An upper bound on lambda_max(B), from the K x K matrix of the norms of its blocks."""
        lengths = np.sqrt(self.moments.energy)
        return float(linalg.eigvalsh(strength * lengths * lengths.T)[-1])
