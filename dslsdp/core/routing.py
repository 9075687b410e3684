"""Put centroids in groups, through which rows are routed to them."""

import numpy as np

from dslsdp.core.arrays import Array, rough_median
from dslsdp.core.distances import group_means
from dslsdp.core.points import Points, compacted
from dslsdp.core.scoring.routes import SEARCH_PROBES, Routes, group_count, search_probes
from dslsdp.core.scoring.scorer import Scorer

_GROUPING_STEPS, _MOST_REGROUPINGS = 6, 32


def routes_to(centroids: Array, probes: int = SEARCH_PROBES) -> Routes:
    """By Lloyd's steps on the centroids."""
    order = np.random.default_rng(0).permutation(len(centroids))
    points = _as_points(centroids)
    centres = points.X[order[: group_count(len(order))]]
    for _ in range(_GROUPING_STEPS):
        groups = points.assign(centres)
        centres = points.means(groups, len(centres))[0]
    return rerouted(Routes(groups, probes), centroids)


def search_routes(centroids: Array) -> Routes | None:
    return routes_to(centroids) if search_probes(len(centroids)) else None


def rerouted(routes: Routes, centroids: Array) -> Routes:
    """With each centroid in a group that the rows about it will visit, wherever it has moved.

    All go to their nearest group. But a far one drags that group's mean away from the other
    members. So those of any group that has changed are looked at again, and move if they are lost.
    """
    groups, at = routes.groups.astype(np.int64), np.arange(len(centroids))
    means = np.empty((groups.max() + 1, centroids.shape[1]))
    for step in range(_MOST_REGROUPINGS):
        members, own = centroids if len(at) == len(groups) else centroids[at], groups[at]
        (changed, places), present = compacted(own), compacted(groups)[0]
        means[changed] = group_means(members, np.ones(len(at)), places, len(changed))[0]
        reach = min(routes.probes, SEARCH_PROBES, len(present))
        near = present[Scorer(means[present]).top(members, reach, exact=True).which]
        if not (lost := (near[:, : reach if step else 1] != own[:, None]).all(axis=1)).any():
            break
        groups[at[lost]] = near[lost, 0]
        at = np.flatnonzero(np.isin(groups, [own[lost], near[lost, 0]]))
    return Routes(groups.astype(np.int32), routes.probes)


def _as_points(centroids: Array) -> Points:
    moved = centroids - rough_median(centroids)
    moved /= max(moved.max(), -moved.min()) or 1
    return Points(moved.astype(np.float32), np.ones(len(moved)))
