"""Arrange many points into a few clusters by one weighted SDP on cells of them.

A uniform block can miss a small, far cluster that carries much of the cost. Cells drawn in
proportion to cost cannot, and a hundred of them are few enough for one SDP to arrange globally.
"""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import coreset, merge, micro_clusters, subdivide
from dslsdp.core.descent import descend
from dslsdp.core.points import Partition, Points
from dslsdp.core.seeding import rough_centres
from dslsdp.core.threads import python_turn
from dslsdp.sdp.problem import Problem
from dslsdp.sdp.solver import Run, SolverOptions

# Up to this many clusters, one SDP arranges them all. Its cost grows as their cube, or faster.
MOST_ARRANGED = 16
# A division aims at groups of this many clusters, and one of up to twice as many is not divided
# again. Smaller SDPs would spend most of their time in Python, where threads cannot share it.
_USUAL_SHARE = 20
# Cells are cut from, and roundings descend on, a coreset of this many rows a cluster.
_ROWS_PER_CLUSTER = 128


def parts(K: int) -> int:
    """How many groups one SDP makes of rows that are to have K clusters."""
    return K if K <= 2 * _USUAL_SHARE else min(MOST_ARRANGED, -(-K // _USUAL_SHARE))


@dataclass(frozen=True)
class LocalSolver:
    """The SDP's best `polished` roundings descend on the rows themselves, to `tolerance`."""

    options: SolverOptions
    cells_per_cluster: int
    polished: int
    tolerance: float = 0.0

    def arrange(self, points: Points, K: int, rng: np.random.Generator) -> Partition:
        """The best partition found of at least K points."""
        centres = rough_centres(points, K // 2 + 1, rng)
        few = coreset(points, centres, _ROWS_PER_CLUSTER * max(K, MOST_ARRANGED // 2), rng)
        count = self.cells_per_cluster * max(K, MOST_ARRANGED // 2)
        cells = merge(few, micro_clusters(few, centres, count, rng))
        if len(cells) <= K:  # nearly all the rows are equal
            return self._descend(points, np.resize(cells.X, (K, cells.X.shape[1])))
        with python_turn():
            run = Run(Problem.of(cells.X, cells.weights, K), self.options, rng)
        roundings = [run.found[cost].labels for cost in sorted(run.found)[: self.polished]]
        found = [self._descend(few, cells.means(labels, K)[0]) for labels in roundings]
        if few is not points:  # the coreset's noise can exceed the differences between them
            found = [points.partition(points.assign(each.centroids), K) for each in found]
        best = min(found, key=lambda partition: partition.cost)
        return best if few is points else descend(points, best.labels, K, self.tolerance)

    def divide(self, points: Points, K: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Labels of a few groups, and each group's need of the K clusters, in any unit."""
        labels = self.arrange(points, parts(K), rng).labels
        if parts(K) == K:
            return labels, np.ones(K)
        cells = min(K, MOST_ARRANGED**2)  # a group's need is how many of so many cuts it wins
        return labels, np.bincount(subdivide(points, labels, cells, rng)[1])

    def _descend(self, points: Points, centroids: Array) -> Partition:
        return descend(points, points.assign(centroids), len(centroids), self.tolerance)
