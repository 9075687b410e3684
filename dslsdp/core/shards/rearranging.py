"""Move centroids a long way: cut clusters in two, merge others, and replace whole groups."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import Splits, halve
from dslsdp.core.default.split_merge import SplitMergeCosts, cheapest_merges
from dslsdp.core.distances import squared_norms
from dslsdp.core.points import Partition, Points, compacted
from dslsdp.core.routing import rerouted, search_routes
from dslsdp.core.scoring.routes import Routes
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.shards.shard import Shard
from dslsdp.core.shards.steps import Centres, Change, labels_of

_NO_PAIRS = partial(np.empty, (0, 2), np.int64)


@dataclass(frozen=True)
class Options:
    """What some shards found: a cut of each of the `clusters`, as in `Splits`, and some `merges`.

    A cluster whose rows are in several shards is cut in the one where that gains most.
    """

    clusters: Array
    gains: Array
    sums: Array
    masses: Array
    merges: list[tuple[Array, ...]]

    def __sizeof__(self) -> int:
        return int(self.sums.nbytes)


def options(
    shard: Shard, last: Change | None, centres: Centres, seed: int, number: int, count: int
) -> Options:
    """This shard of so many finds the cheapest merges of its share of the clusters."""
    masses, routes, free = centres.held_masses(), centres.routes, ~shard.pinned
    present, local = compacted(labels_of(shard, last)[free])
    own = Partition(local, centres.centroids[present], masses[present], 0.0)
    cuts = halve(points := shard.where(free).points(), own, np.random.default_rng([seed, number]))
    cuts = cuts if free.all() else _or_all_from_the_pinned(cuts, points, own)
    # Centroids of one group visit much the same groups, so they share a task.
    order = np.argsort(routes.groups, kind="stable") if routes else np.arange(len(masses))
    share = np.array_split(order, count)[number]
    merges: list[Any] = (
        [(share, *cheapest_merges(centres.scorer(), masses, share))] if len(order) > 1 else []
    )
    return Options(present, cuts.gains, cuts.sums, cuts.masses, merges)


def _or_all_from_the_pinned(cuts: Splits, points: Points, own: Partition) -> Splits:
    """Beside many new rows, a few old ones hardly move the centroid, so halving overlooks them."""
    sums, masses = np.zeros_like(own.centroids), np.bincount(own.labels, points.weights)
    Scorer(own.centroids).add_residuals(points.X, points.weights, own.labels, sums)
    rest = np.where(own.masses > (1 + 1e-9) * masses, own.masses - masses, np.nan)
    better = (gains := squared_norms(sums) * (1 / masses + 1 / rest)) > cuts.gains
    cuts.gains[better], cuts.sums[better], cuts.masses[better] = (
        gains[better],
        sums[better],
        masses[better],
    )
    return cuts


def best_options(*parts: Options) -> Options:
    clusters = compacted(np.concatenate([part.clusters for part in parts]))[0]
    gains, masses = np.full(len(clusters), -np.inf), np.zeros(len(clusters))
    sums = np.zeros((len(clusters), parts[0].sums.shape[1]))
    for part in parts:
        at = np.searchsorted(clusters, part.clusters)
        better = part.gains > gains[at]
        for whole, own in ((gains, part.gains), (sums, part.sums), (masses, part.masses)):
            whole[at[better]] = own[better]
    return Options(clusters, gains, sums, masses, [own for part in parts for own in part.merges])


def costs_of(K: int, found: Options) -> SplitMergeCosts:
    gains, alone = np.zeros(K), [(np.arange(1), np.full(1, np.inf), np.arange(1), np.zeros((1, 1)))]
    gains[found.clusters] = found.gains
    numbers, *merges = map(np.concatenate, zip(*found.merges or alone, strict=True))
    return SplitMergeCosts(gains, *(each[np.argsort(numbers)] for each in merges))


@dataclass(frozen=True)
class Rearrangement:
    """Each pair in `cuts` is a cluster and the number for what is cut off it, which may be new.

    The first of each pair in `merges` joins the second. `groups` has the clusters that each
    solution of that number replaces.
    """

    cuts: Array = field(default_factory=_NO_PAIRS)
    merges: Array = field(default_factory=_NO_PAIRS)
    groups: dict[int, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(len(self.cuts) or len(self.merges) or self.groups)


def moved(
    old: Centres, moves: Rearrangement, found: Options, solutions: list[Any] | None
) -> Centres:
    """Centres that have yet to get their rows. A merged cluster whose number is not used goes."""
    (cut, numbers), (gone, partners) = moves.cuts.T, moves.merges.T
    parents = np.arange(max(len(old.masses), numbers.max(initial=-1) + 1))
    parents[len(old.masses) :] = cut[numbers >= len(old.masses)]
    centroids, masses = old.centroids[parents], old.held_masses()
    at = np.searchsorted(found.clusters, cut)
    pieces = centroids[cut] + found.sums[at] / found.masses[at, None]
    masses[cut] -= found.masses[at]
    centroids[cut] -= found.sums[at] / masses[cut, None]
    shares = masses[gone] / (masses[gone] + masses[partners])
    centroids[partners] += shares[:, None] * (centroids[gone] - centroids[partners])
    centroids[numbers] = pieces
    for number, group in moves.groups.items():
        assert solutions
        centroids[group] = solutions[number]
    routes = None
    if len(unused := np.setdiff1d(gone, numbers)):
        centroids = np.delete(centroids, unused, axis=0)
    elif old.routes:
        routes = rerouted(Routes(old.routes.groups[parents], old.routes.probes), centroids)
    return Centres.at(centroids, routes or search_routes(centroids), old.weight)
