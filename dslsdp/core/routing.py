"""Put centroids in groups, through which rows are routed to them."""

import numpy as np

from dslsdp.core.arrays import Array, rough_median
from dslsdp.core.points import Points
from dslsdp.core.scoring.routes import SEARCH_PROBES, Routes, group_count, search_probes

_GROUPING_STEPS = 6


def routes_to(centroids: Array, probes: int = SEARCH_PROBES) -> Routes:
    """By Lloyd's steps on the centroids."""
    order = np.random.default_rng(0).permutation(len(centroids))
    points = _as_points(centroids)
    centres = points.X[order[: group_count(len(order))]]
    for _ in range(_GROUPING_STEPS):
        groups = points.assign(centres)
        centres = points.means(groups, len(centres))[0]
    return Routes(groups.astype(np.int32), probes)


def search_routes(centroids: Array) -> Routes | None:
    return routes_to(centroids) if search_probes(len(centroids)) else None


def rerouted(routes: Routes, centroids: Array, moved: Array) -> Routes:
    """With each of the centroids that `moved` numbers in the group that is now nearest."""
    points, groups = _as_points(centroids), routes.groups.copy()
    points.weights[moved] = 1e-9
    centres, masses = points.means(groups.astype(np.int64), int(groups.max()) + 1)
    groups[moved] = np.flatnonzero(masses)[points[moved].nearest(centres[masses > 0])[0]]
    return Routes(groups, routes.probes)


def _as_points(centroids: Array) -> Points:
    moved = centroids - rough_median(centroids)
    moved /= max(moved.max(), -moved.min()) or 1
    return Points(moved.astype(np.float32), np.ones(len(moved)))
