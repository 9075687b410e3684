"""Improve how the clusters are arranged, by SDPs on neighbourhoods of them."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.split_merge import SplitMergeCosts
from dslsdp.core.descent import descend
from dslsdp.core.points import Partition, Points, members, residual_squares
from dslsdp.core.randomness import generator
from dslsdp.methods.setup import Setup
from dslsdp.sdp.local_solver import MOST_ARRANGED, LocalSolver

# Rounds take these sizes of neighbourhood in turn. The larger costs more, and sees further.
_SIZES = (14, 28)
# Between rounds the boundaries only need to keep up, so descent gets this many max_iter.
_ITERATIONS_BETWEEN = 3
# Without tries, a swap must gain this share of what the average cluster costs, and a round as much
# as that many swaps.
_WORTH_A_SWAP, _SWAPS_WORTH_A_ROUND = 0.05, 6
# An alternative costs at most this many times 1 / sqrt(rows) more than the best, as a share; and it
# has a cluster of which less than the second share lies in any one of the best's.
_CLOSE_CALL, _SAME_CLUSTER = 0.5, 0.8
_SAME_COST = 1e-5


@dataclass(frozen=True)
class Found:
    """The best labels, and others that are nearly as good. `clear` is that of `SplitMergeCosts`."""

    labels: Array
    clear: bool = False
    alternatives: list[Array] = field(default_factory=list)


def search(setup: Setup, points: Points, labels: Array, fully: bool) -> Found:
    """Unless `fully`, and with an effort that has tries, only swaps that are sure to pay."""
    K, effort = setup.K, setup.effort.on(points.X.size)
    tries = effort.tries if fully else 0
    rng = generator(setup.settings.seed, "search", setup.groups.solved)
    best = descend(points, labels, K, effort.tolerance, effort.max_iter)
    met, fruitless, changed = [(best.cost, best.labels)], 0, False
    # Next to the passes that follow a coreset, a further round costs little.
    patience = effort.patience + (K > MOST_ARRANGED and bool(tries) and not setup.sample.whole)
    for number in range(effort.rounds):
        if K in (1, len(points)) or (costs := SplitMergeCosts.of(points, best, rng)).clear:
            return Found(best.labels, clear=True)
        least = 0 if tries else _WORTH_A_SWAP * best.cost / K
        groups = costs.swaps(_SIZES[0], least) if K > MOST_ARRANGED or not tries else []
        if not (groups := groups + _neighbourhoods(costs, tries, number, rng)):
            break
        labels, gain = _rearranged(setup, effort.local_solver, points, best, groups, met)
        if gain:
            before, changed = best.cost, True
            best = descend(points, labels, K, effort.tolerance, _ITERATIONS_BETWEEN)
            gain = before - best.cost if tries else gain
        worth = effort.worth_a_round * best.cost if tries else _SWAPS_WORTH_A_ROUND * least
        fruitless = fruitless + 1 if gain <= worth else 0
        confirmed = sum(abs(cost - best.cost) <= _SAME_COST * cost for cost, _ in met[1:])
        if fruitless >= patience or confirmed >= effort.confirmations:
            break
    if changed:
        best = descend(points, best.labels, K, effort.tolerance, effort.max_iter)
    return Found(
        best.labels,
        alternatives=_alternatives(points, best, met, effort.alternatives * (len(met) > 1)),
    )


def _neighbourhoods(
    costs: SplitMergeCosts, tries: int, number: int, rng: np.random.Generator
) -> list[Array]:
    """Groups that cover the clusters, as many times over as makes `tries` of them."""
    K, groups = len(costs.split_gains), list[Array]()
    size, paired = K if K <= MOST_ARRANGED else _SIZES[number % 2], number % 4 in (0, 3)
    while len(groups) < tries:
        groups += costs.neighbourhoods(size, paired, rng)
        paired = not paired
    return groups


def _rearranged(
    setup: Setup,
    local_solver: LocalSolver,
    points: Points,
    partition: Partition,
    groups: list[Array],
    met: list[tuple[float, Array]],
) -> tuple[Array, float]:
    """Solve every group afresh, and take the best gains that have no cluster in common.

    The cost and labels of any group of all the clusters are added to `met`.
    """
    K, labels = setup.K, partition.labels
    squares = residual_squares(points.X, labels, partition.centroids)
    costs, own = np.bincount(labels, points.weights * squares, K), members(labels, K)
    rows = [None if len(g) == K else np.concatenate([own[k] for k in g]) for g in groups]
    sized = [(at, len(group)) for at, group in zip(rows, groups, strict=True)]
    found = list(setup.groups.each("search", partial(_arrange, local_solver), points, sized))
    met += [whole for whole, at in zip(found, rows, strict=True) if at is None]
    gains = [costs[g].sum() * (1 - 1e-9) - cost for g, (cost, _) in zip(groups, found, strict=True)]
    free, gain, labels = np.ones(K, dtype=bool), 0.0, labels.copy()
    for i in np.argsort(gains, kind="stable")[::-1]:
        if gains[i] > 0 and free[groups[i]].all():
            labels[... if rows[i] is None else rows[i]] = groups[i][found[i][1]]
            free[groups[i]], gain = False, gain + gains[i]
    return labels, gain


def _arrange(
    local_solver: LocalSolver, points: Points, K: int, rng: np.random.Generator
) -> tuple[float, Array]:
    partition = local_solver.arrange(points, K, rng)
    return partition.cost, partition.labels.astype(np.uint8)


def _alternatives(
    points: Points, best: Partition, met: list[tuple[float, Array]], most: int
) -> list[Array]:
    K, chosen = len(best.masses), [best.labels]

    def differ(a: Array, b: Array) -> bool:
        table = np.bincount(a * K + b, points.weights, K * K).reshape(K, K)
        return bool((table.max(axis=1) < _SAME_CLUSTER * table.sum(axis=1)).any())

    for cost, labels in sorted(met, key=lambda pair: pair[0]):
        if len(chosen) > most or cost > best.cost * (1 + _CLOSE_CALL / len(points) ** 0.5):
            break
        if all(differ(other, labels) for other in chosen):
            chosen.append(labels.astype(np.int64))
    return chosen[1:]
