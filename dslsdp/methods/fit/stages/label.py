"""Label every row. A further pass follows only if this one shows that the sample misled."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, dense
from dslsdp.core.batch import Batch
from dslsdp.core.default.split_merge import cheapest_merges
from dslsdp.core.distances import squared_norms
from dslsdp.core.routing import rerouted
from dslsdp.core.sampling import MOST_LIKELY
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.shards.steps import Costly, costliest_of
from dslsdp.errors import DslsdpWarning
from dslsdp.methods.fit.budget import FAR_OFF, Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.moves import SampleMoves
from dslsdp.methods.fit.search import rounds
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.state import Progress, State
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Lifted, Request, lift_each
from dslsdp.passes.sample.building import of_batch


def planned(budget: Budget, passes: int) -> Stage:
    return Stage(
        "label", label, budget, budget.shape.n, (budget.shape.lift(),), passes, labels=True
    )


def label(state: State, fit: Fit, stage: Stage) -> State:
    """The one loop of passes. A sweep has `lifted` the state's centroids already."""
    request, passes, lifted = first_request(state, fit, stage), 0, state.lifted
    kept = fit.settings.kept
    while True:
        before, passes = lifted if passes else None, passes + 1
        if before or not lifted:
            (lifted,) = lift_each(fit.job, [request], f"{state.stage}-{passes}")
        if before and fit.job.workspace:
            fit.job.workspace.drop_labels(before.name)
        if lifted.totals.settled and fit.settings.refine and not fit.old:
            lifted = lifted.recentred()
        fit.pace.report(f"inertia {lifted.totals.inertia:.6g}")
        if (labeller := _next(state, fit, stage, lifted, passes)) is None:
            break
        mean = lifted.totals.inertia / lifted.totals.sizes.sum()
        # While a cluster is empty, any row that is not at its centroid may be needed.
        above = min(request.above, MOST_LIKELY * mean) * lifted.totals.masses[kept:].all()
        request = replace(request, labeller=labeller, above=above)
    centroids, routes = lifted.labeller.centroids, lifted.labeller.routes
    state = replace(state, centroids=centroids, groups=np.empty(0), lifted=lifted)
    state = replace(state, fallback=centroids, fallback_inertia=lifted.totals.inertia)
    return replace(state, fallback_groups=routes.groups) if routes else state


def first_request(state: State, fit: Fit, stage: Stage) -> Request:
    """It brings back rows that cost far more than the sample said that a usual one would."""
    if fit.settings.refine:
        labeller = fit.labeller(state.best, state.groups)
    else:
        labeller = Labeller(state.centroids, *state.pinned).in_order()
    above = MOST_LIKELY * min(state.expected / state.findings[0].valid, 1e300)
    return Request(labeller, keep_labels=stage.last, above=np.inf if fit.plan.small else above)


def _next(state: State, fit: Fit, stage: Stage, lifted: Lifted, passes: int) -> Labeller | None:
    """What to label with next, if anything."""
    if fit.old and not fit.settings.added:
        return None
    totals, step, planned = lifted.totals, stage.budget.shape.lift(), passes < stage.passes
    empty = np.flatnonzero((totals.masses == 0) & (not fit.old))  # an update's may have no new rows
    if not planned and (fit.plan.capped or passes > len(totals.masses) + stage.passes):
        if len(empty) and not fit.settings.limited:  # limits fill them
            warnings.warn(
                f"{len(empty):,} clusters are empty, and no pass is left to fill them. Raise "
                "max_passes (--max-passes), or lower K.",
                DslsdpWarning,
                stacklevel=2,
            )
        return None
    if len(empty):
        return _refilled(fit, lifted, state.findings[0].few, empty)
    if totals.inertia > state.fallback_inertia * (1 + 1e-12):
        return fit.labeller(state.fallback, state.fallback_groups)
    if not fit.settings.refine or not totals.inertia:
        return None
    price = stage.budget.price(step) if planned else max(stage.budget.price(step), FAR_OFF)
    centroids, gain = _improved(fit, stage, lifted, price * totals.inertia)
    worthwhile = gain > price * totals.inertia and fit.pace.allows(step)
    return fit.labeller(centroids) if worthwhile else None


def _refilled(fit: Fit, lifted: Lifted, few: Batch, empty: Array) -> Labeller:
    """With the centroid of each empty cluster on a costly row."""
    rows, routes = Batch.joined([lifted.costliest, few]), lifted.labeller.routes
    distances = lifted.labeller.scorer.nearest(rows.values).distances
    at = costliest_of(len(empty), Costly(np.arange(len(rows)), distances)).rows
    centroids, empty = lifted.labeller.centroids.copy(), empty[: len(at)]
    centroids[empty] = dense(rows.values[at])
    return fit.labeller(centroids, rerouted(routes, centroids).groups if routes else None)


def _improved(fit: Fit, stage: Stage, lifted: Lifted, enough: float) -> tuple[Array, float]:
    """Better centroids by what the pass showed, and what they are sure to gain.

    They are the means, unless a few rows cost `enough` that they may deserve clusters. Then those
    rows are searched together with one heavy point for the rest of each cluster.
    """
    totals, scorer, rows = lifted.totals, lifted.labeller.scorer, lifted.costliest
    (labels, distances, _), K = scorer.nearest(rows.values), len(totals.sizes)
    # An update's means are those of the new rows alone.
    gain, cost = 0.0 if fit.old else totals.gain, float(rows.weights @ distances)
    means = lifted.means if gain > enough else scorer.centroids
    masses = np.maximum(totals.masses, 1e-300)
    if K == 1 or cost <= enough or cost <= cheapest_merges(scorer, masses, np.arange(K))[0].min():
        return means, gain
    rest, rest_cost = _other_rows(lifted, labels)
    points = Batch.joined([rest, rows])
    points = replace(points, rows=np.arange(len(points)))
    better = _searched(fit, stage, points, means)
    found = cost + rest_cost - float(points.weights @ points.nearest(better).distances)
    for old in fit.old_rows():
        before, after = (
            own.distances(old.values, -1 - old.rows) for own in (scorer, Scorer(better))
        )
        found += float(old.weights @ (before - after))
    return (better, found) if found > gain else (means, gain)


def _other_rows(lifted: Lifted, labels: Array) -> tuple[Batch, float]:
    """Each cluster as one point, less the costliest rows, which have these labels; and the cost."""
    totals, scorer, rows = lifted.totals, lifted.labeller.scorer, lifted.costliest
    K, sums = len(totals.sizes), np.zeros_like(scorer.centroids)
    masses = totals.masses - np.bincount(labels, rows.weights, K)
    scorer.add_residuals(rows.values, rows.weights, labels, sums)
    rest = np.flatnonzero((totals.counted > np.bincount(labels, minlength=K)) & (masses > 0))
    sums = totals.residual_sums - sums if totals.has_sums else 0 * sums
    shifts, masses = sums[rest] / masses[rest, None], masses[rest]
    means = scorer.centroids[rest] + shifts
    values = sparse.csr_array(means) if rows.sparse else means
    return Batch(rest, values, masses), float(masses @ squared_norms(shifts))


def _searched(fit: Fit, stage: Stage, points: Batch, centroids: Array) -> Array:
    sample = of_batch(fit.job, Batch.joined([*fit.old_rows(), points]), len(centroids))
    moves = SampleMoves(fit, stage, sample, fit.settings.kept)
    best = moves.descended(sample.centres_at(centroids, np.empty(0)))
    for found, _, _ in rounds(fit, stage.budget, moves, best, Progress(), -1):
        best = found
    return sample.centroids(best.centres, best)[0]
