"""Improve how the clusters are arranged, by SDPs on neighbourhoods of them."""

from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.descent import descend
from dslsdp.core.points import Partition, Points, members, residual_squares
from dslsdp.core.prices import Prices
from dslsdp.core.randomness import generator
from dslsdp.methods.setup import Setup
from dslsdp.sdp.arranging import MOST_CLUSTERS, Arranger

_NEIGHBOURHOOD = 12
# Between rounds the borders only need to keep up, so descent gets this many screens.
_SCREENS_BETWEEN = 3


def search(setup: Setup, points: Points, labels: Array, tries: int) -> tuple[Array, bool]:
    """Better labels, and whether the clusters are clear. With no `tries`, only sure trades."""
    K, effort = setup.K, setup.effort
    rng = generator(setup.settings.seed, "search", setup.groups.solved)
    best = descend(points, labels, K, effort.tolerance, effort.screens)
    fruitless, changed = 0, False
    for number in range(effort.rounds):
        if K in (1, len(points)) or (prices := Prices.of(points, best, rng)).clear:
            return best.labels, True
        groups = [] if fruitless else prices.trades(_NEIGHBOURHOOD)
        sure = bool(groups)
        if tries:
            groups = groups if K > MOST_CLUSTERS else []
            groups += _neighbourhoods(prices, tries, number, rng)
        if not groups:
            break
        before = best.cost
        if (labels := _rearranged(setup, points, best, groups)) is not best.labels:
            best, changed = descend(points, labels, K, effort.tolerance, _SCREENS_BETWEEN), True
        # A few sure trades are worth making, however many other clusters share the cost.
        worth = effort.worth_a_round * (
            1 if tries or not sure else _NEIGHBOURHOOD * len(groups) / K
        )
        fruitless = fruitless + 1 if best.cost >= before * (1 - worth) else 0
        if fruitless >= effort.patience:
            break
    if changed:
        best = descend(points, best.labels, K, effort.tolerance, effort.screens)
    return best.labels, False


def _neighbourhoods(
    prices: Prices, tries: int, number: int, rng: np.random.Generator
) -> list[Array]:
    """Groups that cover the clusters, as many times over as makes `tries` of them."""
    K, groups = len(prices.gains), list[Array]()
    while len(groups) < tries:
        number += 1
        groups += prices.neighbourhoods(
            K if K <= MOST_CLUSTERS else _NEIGHBOURHOOD, number % 2 == 1, rng
        )
    return groups


def _rearranged(setup: Setup, points: Points, partition: Partition, groups: list[Array]) -> Array:
    """Solve every group afresh, and take the best gains that have no cluster in common."""
    K, labels = setup.K, partition.labels
    squares = residual_squares(points.X, labels, partition.centroids)
    costs, own = np.bincount(labels, points.weights * squares, K), members(labels, K)
    rows = [None if len(g) == K else np.concatenate([own[k] for k in g]) for g in groups]
    sized = [(at, len(group)) for at, group in zip(rows, groups, strict=True)]
    found = list(
        setup.groups.each("search", partial(_arrange, setup.effort.arranger), points, sized)
    )
    gains = [costs[g].sum() * (1 - 1e-9) - cost for g, (cost, _) in zip(groups, found, strict=True)]
    free = np.ones(K, dtype=bool)
    for i in np.argsort(gains, kind="stable")[::-1]:
        if gains[i] > 0 and free[groups[i]].all():
            labels = labels.copy() if free.all() else labels
            labels[... if rows[i] is None else rows[i]] = groups[i][found[i][1]]
            free[groups[i]] = False
    return labels


def _arrange(
    arranger: Arranger, points: Points, K: int, rng: np.random.Generator
) -> tuple[float, Array]:
    partition = arranger.arrange(points, K, rng)
    return partition.cost, partition.labels.astype(np.uint8)
