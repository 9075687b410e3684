"""Look for a better partition of many points by solving weighted SDPs on a few cells of them.

A uniform block can miss a small, far cluster that carries much of the cost. Cells drawn in
proportion to cost cannot, and a hundred of them are few enough for one SDP to arrange globally.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.cells import coreset, merge, micro_clusters, overlay
from dslsdp.core.descent import descend
from dslsdp.core.points import Partition, Points
from dslsdp.core.seeding import draw
from dslsdp.sdp.solver import Run, SolverOptions

# The search runs on at most about this many numbers, within these limits on rows.
_SEARCH_NUMBERS, _SEARCH_ROWS = 2**21, (4096, 2**15)
# Enough cells to place a boundary well, and few enough for an SDP of some 30 ms.
_CELLS, _CELLS_PER_CLUSTER = 128, 4
# Two rounds on fresh cells, then one that recombines the best partitions so far; and again.
_ROUNDS, _CYCLE = 6, 3
# Partitions taken from each stage to the next.
_KEPT = 3
# Candidates are ranked at this relative accuracy. Only the winner is worth running to the end.
_RANKING = 1e-5
# On a coreset, a candidate within this share of the best may be the better one on all the points.
_CLOSE = 0.02


def search(
    points: Points, starts: list[Array], solver: str, rng: np.random.Generator
) -> list[Partition]:
    """The best few local optima found from the `starts` (centroids) and beyond, best first."""
    K = len(starts[0])
    size = max(int(np.clip(_SEARCH_NUMBERS // points.X.shape[1], *_SEARCH_ROWS)), 64 * K)
    pool = _Pool(points, K)
    if len(points) > 2 * size:
        small = _Pool(coreset(points, starts[0], size, rng), K)
        _explore(small, starts, solver, rng)
        for found in small.ranked()[:_KEPT]:
            if found.cost <= small.ranked()[0].cost * (1 + _CLOSE):
                pool.add(found.centroids)
    else:
        _explore(pool, starts, solver, rng)
    best, *others = pool.ranked()[:_KEPT]
    return [descend(points, best.labels, K), *others]


class _Pool:
    """Distinct local optima of some points."""

    def __init__(self, points: Points, K: int) -> None:
        self.points, self.K = points, K
        self._found: dict[float, Partition] = {}

    def add(self, centroids: Array) -> None:
        found = descend(self.points, self.points.assign(centroids), self.K, _RANKING)
        self._found.setdefault(float(f"{found.cost:.7e}"), found)

    def ranked(self) -> list[Partition]:
        return [self._found[cost] for cost in sorted(self._found)]


def _explore(pool: _Pool, starts: list[Array], solver: str, rng: np.random.Generator) -> None:
    points, K = pool.points, pool.K
    for centroids in starts:
        pool.add(centroids)
    count = max(_CELLS, _CELLS_PER_CLUSTER * K)
    for turn in range(_ROUNDS if K > 1 else 0):
        ranked = pool.ranked()
        # Independent SDPs that keep leading to one partition leave nothing to look for.
        if ranked[0].cost == 0 or (turn >= _CYCLE - 1 and len(ranked) == 1):
            return
        if turn % _CYCLE == _CYCLE - 1:
            labels = overlay([found.labels for found in ranked], 2 * count)
        else:
            centres = points.X[draw(points.weights, K // 2 + 1, rng)]
            labels = micro_clusters(points, centres, count, rng)
        cells = merge(points, labels)
        if len(cells) > K:
            run = Run(cells, K, SolverOptions(solver), rng)
            for cost in sorted(run.found)[:_KEPT]:
                pool.add(cells.means(run.found[cost].labels, K)[0])
            if run.certified and len(pool.ranked()) == 1:
                return
