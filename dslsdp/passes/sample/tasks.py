"""The small tasks of `Sample`. Those with any mathematics in them are in `core/shards/`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dslsdp.core.arrays import Array, lexical_order
from dslsdp.core.distances import residual_squares
from dslsdp.core.neighbours import regions
from dslsdp.core.points import Points
from dslsdp.core.randomness import generator, uniform
from dslsdp.core.routing import rerouted, routes_to, search_routes
from dslsdp.core.sampling import coreset_chances
from dslsdp.core.scoring.routes import SEARCH_PROBES, Routes
from dslsdp.core.shards.shard import Coding, Shard
from dslsdp.core.shards.steps import Centres, Change, labelled, labels_of
from dslsdp.core.shards.views import Projected, View
from dslsdp.passes.buckets import this_worker
from dslsdp.passes.sample.exchange import gathered

# From a group's rows, their places in its clusters, its detail and a random stream, to a report for
# the driver and any centroids.
Work = Callable[[Points, Array, Any, np.random.Generator], tuple[Any, Array | None]]

# A cost that has fallen to this share of what it was has lost too many digits to go on with.
_CANCELLED = 1e-6


class Group(NamedTuple):
    """Some `clusters`, what the work needs to know of them, and the seed of its random stream."""

    clusters: Array
    detail: Any
    seed: tuple[int, int]


def centres_at(view: View, first: Shard, centroids: Array, groups: Array, weight: float) -> Centres:
    return Centres.at(*view.inward(first, centroids, _routes(groups)), weight)


def restored(centroids: Array, groups: Array, weight: float) -> Centres:
    return Centres.at(centroids, _routes(groups), weight)


def _routes(groups: Array) -> Routes | None:
    return Routes(groups, SEARCH_PROBES) if len(groups) else None


def saved(centres: Centres) -> tuple[Array, Array]:
    return centres.centroids, centres.routes.groups if centres.routes else np.empty(0)


def one_centre(shard: Shard, weight: float) -> Centres:
    return Centres.at(np.zeros((1, shard.values.shape[1])), None, weight)


def stacked(solutions: list[Array], weight: float) -> Centres:
    return Centres.at(centroids := np.vstack(solutions), search_routes(centroids), weight)


def centroids_of(view: View, first: Shard, last: Change | None, centres: Centres) -> Any:
    return view.outward(labelled(first, last), centres), saved(centres)[1]


def in_order(found: tuple[Array, Array]) -> tuple[Array, Array]:
    (centroids, groups), order = found, lexical_order(found[0])
    return centroids[order], groups[order] if len(groups) else groups


def facts(centres: Centres) -> tuple[Array, float, bool, bool]:
    return centres.sizes, centres.cost, centres.settled, centres.cost < _CANCELLED * centres.highest


def emptied(centres: Centres, weight: float) -> Centres:
    return Centres.at(centres.centroids, centres.routes, weight)


def as_labelled(centres: Centres, probes: int | None) -> Centres:
    """With the routes of the final labels."""
    centroids, routes = centres.centroids, centres.routes
    if probes is None or routes is None:
        return replace(centres, routes=routes_to(centroids, probes) if probes else None)
    return replace(centres, routes=rerouted(replace(routes, probes=probes), centroids))


def regions_of(centres: Centres, count: int) -> Array:
    return regions(centres.centroids, centres.sizes, count)[None]


def region(*inputs: Any) -> Shard:
    """Cluster by cluster, so that a row finds its centroid and those near it in the CPU's cache."""
    shard = gathered(*inputs)
    return shard[np.argsort(labels_of(shard, None), kind="stable")].ready()


def shifted(view: Projected) -> Shard:
    return Shard.of(view.batch, Coding.of(view.batch, in_8_bits=False))


def joined(*shards: Shard) -> Shard:
    return Shard.joined(shards)


def thinned(shard: Shard, chances: Array | float, key: int) -> Shard:
    shard = replace(shard, weights=shard.weights / chances)
    return shard.where(uniform(shard.rows, key) < chances)


def coreset(shard: Shard, last: Change | None, centres: Centres, rows: int, key: int) -> Shard:
    labels, weights = labels_of(shard, last), shard.weights
    costs = weights * residual_squares(shard.points().X, labels, centres.centroids)
    of_cluster = weights / centres.masses[labels] / np.count_nonzero(centres.sizes)
    chances = coreset_chances(rows, 1 / centres.sizes.sum(), of_cluster, costs, centres.cost)
    return thinned(labelled(shard, last), np.where(shard.pinned, 1, chances), key)


def solve(work: Work, groups: list[Group], *inputs: Any) -> tuple[int, list[Any]]:
    shard, found = gathered(*inputs), []
    labels = labels_of(shard, None)
    for clusters, detail, (seed, number) in groups:
        own, order = np.isin(labels, clusters), np.argsort(clusters)
        places = order[np.searchsorted(clusters, labels[own], sorter=order)]
        found.append(
            work(shard.where(own).points(), places, detail, generator(seed, "group", number))
        )
    return this_worker(), found


def reports(*parts: tuple[int, list[Any]]) -> tuple[list[Any], set[int]]:
    return [report for _, own in parts for report, _ in own], {worker for worker, _ in parts}


def solutions(*parts: tuple[int, list[Any]]) -> list[Array]:
    return [centroids for _, own in parts for _, centroids in own]
