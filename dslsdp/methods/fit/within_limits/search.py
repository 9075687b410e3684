"""Centroids for size limits: share them out by need, descend, and let SDPs arrange them afresh."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.split_merge import SplitMergeCosts, cheapest_merges
from dslsdp.core.distances import residual_squares
from dslsdp.core.limits.allotment import allot, slices
from dslsdp.core.limits.assignment import Assignment, assign
from dslsdp.core.limits.descent import descend_within
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.limits.transport import Arcs, Transport
from dslsdp.core.points import Points, members
from dslsdp.core.randomness import generator
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.methods.fit.budget import FIRST_GAIN
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.search import (
    Proposal,
    best_disjoint,
    gain,
    numbered_like,
    rounds,
    solving_step,
)
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.state import Progress
from dslsdp.methods.fit.within_limits.drawing import HeldRows
from dslsdp.methods.fit.work import Shape, Step
from dslsdp.passes.lift import Lifted
from dslsdp.sdp.local_solver import MOST_ARRANGED, LocalSolver
from dslsdp.sdp.within_limits import arrange_within
from dslsdp.settings import Limits


def transport_step(shape: Shape, rows: int) -> Step:
    """An iteration within limits. The driver solves its transport problem, so it is one task."""
    return Step(shape.sweeping(rows) * shape.limits_factor, 1)


def search(fit: Fit, stage: Stage, limits: Limits, held: HeldRows, unlimited: Lifted) -> Assignment:
    totals, moves = unlimited.totals, _LimitedMoves(fit, stage, limits, held)
    costs = totals.costs / np.maximum(totals.sizes, 1)
    zero = Offsets.zero(fit.settings.K, costs, totals.masses.sum() / totals.sizes.sum())
    centroids = _first_centroids(fit, limits, held, unlimited)
    best = moves.descended(assign(held.rows, moves.problem, centroids, zero))
    # No SDP has seen the limits yet, so the first round is expected to gain more than others.
    for found, _, _ in rounds(fit, stage.budget, moves, best, Progress(gained=8 * FIRST_GAIN), -2):
        best = found
    return best


class _LimitedMoves:
    def __init__(self, fit: Fit, stage: Stage, limits: Limits, held: HeldRows) -> None:
        shape, rows = stage.budget.shape, len(held.rows)
        self._fit, self._stage, self._limits, self._held = fit, stage, limits, held
        self.problem = Transport.of(held.rows.counts, shape.K, limits)
        self._iteration = transport_step(shape, rows)
        sdps = solving_step(stage.budget, rows, shape.K)
        self.solving: tuple[Step, ...] = sdps * shape.limits_factor, self._iteration
        self.swapping: tuple[Step, ...] = ()
        self.error = 0.0

    def descended(self, start: Assignment) -> Assignment:
        allowed = partial(self._fit.pace.allows, self._iteration)
        tolerance = self._stage.budget.price(self._iteration)
        return descend_within(self._held.rows, self.problem, start, tolerance, allowed)

    def proposed(
        self, best: Assignment, rng: np.random.Generator, discount: float, turn: int | None
    ) -> Proposal | None:
        """Solve neighbourhoods afresh, and take the best gains that have no cluster in common."""
        fit, K, arcs, values = self._fit, len(best.costs), best.arcs, best.offsets.values.copy()
        if K == 1 or not best.usual_cost:
            return None
        groups, by_cluster = self._neighbourhoods(best, rng), members(arcs.clusters, K)
        places = [np.sort(np.concatenate([by_cluster[k] for k in group])) for group in groups]
        solver = fit.solver(self._stage.budget.effort, self._stage.budget.price(self._iteration))
        work = partial(_arrange, solver, self._limits, bool(fit.settings.start))
        details = [(group, best.flows[at]) for group, at in zip(groups, places, strict=True)]
        found = fit.solve_groups(*self._held.along(arcs, K), work, details, rng).reports
        free, parts = np.ones(K, dtype=bool), []
        for i in best_disjoint(groups, np.array([own[0] for own in found]), K):
            _, order, new, flows, offsets = found[i]
            numbers = groups[i][order]
            parts.append((arcs.rows[places[i][new.rows]], numbers[new.clusters], flows))
            # Where no cluster is free of the limits, only the others fix the level of the offsets.
            level = np.median(values[numbers]) - np.median(offsets)
            values[numbers], free[numbers] = offsets + level * values[numbers].all(), False
        if not parts:
            return Proposal(None)
        kept = free[arcs.clusters]
        parts.append((arcs.rows[kept], arcs.clusters[kept], best.flows[kept]))
        arcs, flows = Arcs.added(*map(np.concatenate, zip(*parts, strict=True)))
        return Proposal(
            replace(best, offsets=best.offsets.moved_to(values), arcs=arcs, flows=flows)
        )

    def _neighbourhoods(self, best: Assignment, rng: np.random.Generator) -> list[Array]:
        K, groups = len(best.costs), list[Array]()
        scorer = Scorer(best.centroids - np.median(best.centroids, axis=0))
        costs = SplitMergeCosts(best.costs, *cheapest_merges(scorer, np.ones(K), np.arange(K)))
        while len(groups) < self._stage.budget.effort.tries:
            groups += costs.neighbourhoods(MOST_ARRANGED, False, 0, rng)
        return groups


def _first_centroids(fit: Fit, limits: Limits, held: HeldRows, unlimited: Lifted) -> Array:
    """Each cluster of the fit without limits keeps its number, unless it has no share."""
    totals, means, rows, K = unlimited.totals, unlimited.means, held.rows, fit.settings.K
    leaves, shares = np.flatnonzero(totals.masses), np.zeros(K, np.int64)
    gains = totals.costs / (2 * means.shape[1])  # at least, for a halving across the longest axis
    sizes, masses = totals.sizes[leaves], totals.masses[leaves]
    shares[leaves] = allot(means[leaves], sizes, masses, gains[leaves], K, limits)
    divided, by_cluster = np.flatnonzero(shares > 1), members(held.labels, K)
    groups = [(np.array([k]), (rows.counts[by_cluster[k]], int(shares[k]))) for k in divided]
    own, rng = held.along(Arcs.of(held.labels[:, None]), K), generator(fit.settings.seed, "slices")
    found = fit.solve_groups(*own, _slices, [*groups], rng).reports if groups else []
    centroids, labels = np.resize(means, (K, means.shape[1])), held.labels.copy()
    spare = np.split(np.flatnonzero(shares == 0), np.cumsum(shares[divided] - 1))
    for k, others, parts in zip(divided, spare, found, strict=False):
        centroids[others], labels[by_cluster[k]] = means[k], np.append(k, others)[parts]
    masses = rows.counts * rows.weights * (shares[held.labels] > 1)
    return rows.means(centroids, Arcs.of(labels[:, None]), masses)


def _arrange(
    solver: LocalSolver,
    limits: Limits,
    keep_numbers: bool,
    points: Points,
    labels: Array,
    counts: Array,
    rng: np.random.Generator,
) -> tuple[tuple[Any, ...], None]:
    """The gain, each new cluster's place in the group, and the new arcs, flows and offsets.

    Each point stands for so many `counts` of rows.
    """
    K, masses = int(labels.max()) + 1, counts * points.weights
    if not masses.any():
        return (0.0,), None
    means = Points(points.X, masses).means(labels, K)[0]
    before = np.bincount(labels, masses * residual_squares(points.X, labels, means))
    new = arrange_within(solver, points, counts, K, limits, rng)
    order = (
        numbered_like(labels[new.arcs.rows], new.arcs.clusters) if keep_numbers else np.arange(K)
    )
    return (gain(before, new.costs), order, new.arcs, new.flows, new.offsets.values), None


def _slices(points: Points, _: Array, group: tuple[Array, int], rng: np.random.Generator) -> Any:
    return slices(points, group, rng), None
