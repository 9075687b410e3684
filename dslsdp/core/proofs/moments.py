"""Sums over labelled rows, from which the bounds on all the data are computed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values
from dslsdp.core.distances import squared_norms
from dslsdp.core.scoring import sparse_rows
from dslsdp.core.scoring.scorer import Scorer

# The most numbers kept for the scatter matrix (64 MB). Wider data keeps its diagonal blocks.
_SCATTER_NUMBERS = 2**23
# The exact certificate needs a square matrix of side p + K^2, and the coarse one of side K.
_EXACT_SIDE, _COARSE_SIDE = 3072, 1024


def _groups(labels: Array) -> Iterator[tuple[int, slice]]:
    """Each value of sorted `labels`, with the run that holds it."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1), len(labels)]
    for start, stop in pairwise(edges):
        yield int(labels[start]), slice(start, stop)


class ClusterStatistics:
    """The rows, weight and mean of each cluster, whatever the values of its labels.

    A mean is kept as one of the cluster's rows plus an offset, so that it loses no digits far from
    the origin and is exact when all the rows are equal.
    """

    def __init__(self) -> None:
        self.clusters: dict[int, tuple[int, float, Array, Array]] = {}

    def add(self, tile: Values, weights: Array, labels: Array) -> None:
        order = np.argsort(labels, kind="stable")
        tile, weights = tile[order].astype(np.float64, copy=False), weights[order]
        for label, run in _groups(labels[order]):
            own, mass = weights[run], float(weights[run].sum())
            if sparse.issparse(tile):
                first, alone = tile[[run.start]].toarray(), np.zeros(len(own), dtype=np.int64)
                anchor = first[0]
                offset = sparse_rows.residual_sums(tile[run], own, alone, first)[0] / mass
            else:
                anchor = tile[run.start].copy()
                offset = own @ (tile[run] - anchor) / mass
            self._count(label, len(own), mass, anchor, offset)

    def merge(self, other: "ClusterStatistics") -> None:
        for label, cluster in other.clusters.items():
            self._count(label, *cluster)

    def _count(self, label: int, size: int, mass: float, anchor: Array, offset: Array) -> None:
        if label in self.clusters:
            rows, before, first, mean = self.clusters[label]
            offset = mean + ((anchor - first) + offset - mean) * (mass / (before + mass))
            size, mass, anchor = rows + size, before + mass, first
        self.clusters[label] = (size, mass, anchor, offset)

    def result(self) -> "ClusterMeans":
        values = sorted(self.clusters)
        sizes, masses, anchors, offsets = zip(
            *(self.clusters[value] for value in values), strict=True
        )
        return ClusterMeans(*map(np.array, (values, sizes, masses, anchors, offsets)))


@dataclass(frozen=True)
class ClusterMeans:
    """Label values in rising order, with each cluster's rows, its weight, and its mean in parts."""

    values: Array
    sizes: Array
    masses: Array
    anchors: Array
    offsets: Array

    @cached_property
    def means(self) -> Array:
        return self.anchors + self.offsets

    @cached_property
    def rounding(self) -> Array:
        """What the rounding of `means` adds to the mean squared distance of a cluster's rows."""
        return squared_norms((self.means - self.anchors) - self.offsets)

    @cached_property
    def centroids(self) -> Array:
        """The means, measured from the mean of all the rows."""
        centroids = (self.anchors - self.anchors[0]) + self.offsets
        return centroids - self.masses / self.masses.sum() @ centroids

    @property
    def unit(self) -> float:
        """A length to measure the centroids in, so that fourth powers of the data never arise."""
        return float(np.abs(self.centroids).max()) or 1.0

    @property
    def column_groups(self) -> list[slice]:
        p = self.anchors.shape[1]
        width = max(1, _SCATTER_NUMBERS // p)
        return [slice(start, min(start + width, p)) for start in range(0, p, width)]


class Moments:
    """Second moments of the residuals r_i, and of their reach h_ib = r_i . (c_a - c_b) / unit.

    All but `lowest` are weighted sums. Sparse rows give only the inertia.

    scatter[g]    sum of r r^T, within column group g
    lowest[a, b]  least h_ib over the rows of a
    energy[a, b]  sum of h_ib^2 over the rows of a
    cross[a]      sum of (r_i, h_i) h_i^T over the rows of a, where it is small enough to keep
    """

    def __init__(self, clusters: ClusterMeans, only_inertia: bool = False) -> None:
        K, p = clusters.anchors.shape
        groups = [] if only_inertia else clusters.column_groups
        side = K if K <= _COARSE_SIDE and groups else 0
        self.inertia = 0.0
        self.identical = True
        self.additions = 0
        self.scatter = [np.zeros((group.stop - group.start,) * 2) for group in groups]
        self.lowest = np.full((side, side), np.inf)
        self.energy = np.zeros((side, side))
        exact = len(groups) == 1 and p + K * K <= _EXACT_SIDE
        self.cross = np.zeros((K if exact else 0, p + K, K))

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (*self.scatter, self.lowest, self.energy, self.cross))

    def add(self, clusters: ClusterMeans, tile: Values, weights: Array, labels: Array) -> None:
        self.additions += 1
        if sparse.issparse(tile):
            own = np.searchsorted(clusters.values, labels)
            distances = Scorer(clusters.means).distances(tile, own)
            self.inertia += float(weights @ (distances - clusters.rounding[own]))
            self.identical = False
            return
        order = np.argsort(labels, kind="stable")
        R, roots = tile[order].astype(np.float64, copy=False), np.sqrt(weights[order])
        centroids = clusters.centroids / clusters.unit if len(self.lowest) else clusters.centroids
        for a, run in _groups(np.searchsorted(clusters.values, labels[order])):
            rows = R[run]
            rows -= clusters.anchors[a]
            rows -= clusters.offsets[a]
            rows *= roots[run, None]
            if len(self.lowest):
                reach = (centroids[a] - centroids) @ rows.T
                self.lowest[a] = np.minimum(self.lowest[a], (reach / roots[run]).min(axis=1))
                self.energy[a] += squared_norms(reach)
                if len(self.cross):
                    self.cross[a] += np.hstack([reach @ rows, reach @ reach.T]).T
        self.inertia += float(squared_norms(R).sum())
        self.identical = self.identical and not R.any()
        for scatter, group in zip(self.scatter, clusters.column_groups, strict=True):
            scatter += R[:, group].T @ R[:, group]

    def merge(self, other: "Moments") -> None:
        self.inertia += other.inertia
        self.identical = self.identical and other.identical
        self.additions += other.additions
        for mine, theirs in zip(self.scatter, other.scatter, strict=True):
            mine += theirs
        np.minimum(self.lowest, other.lowest, out=self.lowest)
        self.energy += other.energy
        self.cross += other.cross
