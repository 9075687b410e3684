"""Fits for many K from one survey: each grows out of the one before, and all share the passes."""

from dataclasses import dataclass, replace

import numpy as np

from dslsdp.core.arrays import Array, dense
from dslsdp.core.batch import Batch
from dslsdp.core.default.cells import subdivide
from dslsdp.core.default.silhouette import Silhouettes
from dslsdp.core.default.split_merge import SplitMergeCosts
from dslsdp.core.descent import descend
from dslsdp.core.nearest import Assigner
from dslsdp.core.points import Points, fill_empty
from dslsdp.core.randomness import generator
from dslsdp.methods.fit.budget import Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.plan import Stage, plan
from dslsdp.methods.fit.rounds import searched
from dslsdp.methods.fit.run import run_stage
from dslsdp.methods.fit.stages.label import label, request
from dslsdp.methods.fit.state import State
from dslsdp.passes.lift import Lifted, lift_each
from dslsdp.passes.shards import Shards

# Its neighbours in K do much of each fit's search, so each step must gain this many times as much.
_HASTE = 6
_SILHOUETTE_ROWS = 2000
# A K is suggested if its silhouette is this far above that of data with no clusters.
MARGIN = 0.1
# A later peak counts if it is within this of the highest, after a dip that is deeper than this.
_PEAK = 0.05


@dataclass(frozen=True)
class Choice:
    """`baseline` is the silhouette of one Gaussian at the `best` K."""

    silhouettes: dict[int, float]
    best: int
    baseline: float

    @property
    def suggested(self) -> int | None:
        return self.best if self.silhouettes[self.best] >= self.baseline + MARGIN else None


def fit_each(fit: Fit, state: State, Ks: list[int]) -> tuple[list[Lifted], State]:
    """`Ks` rises, and `fit` is for the last. It also returns the state after the survey."""
    searched_rows = _stage(fit, "search").rows
    fit.plan = replace(fit.plan, fetched=max(fit.plan.fetched, searched_rows))
    state = run_stage(fit, state, 0)
    fits, states = [_for(fit, K) for K in Ks], []
    for own, centroids in zip(fits, _chain(fits), strict=True):
        states.append(replace(state, centroids=centroids))
        for number, stage in enumerate(own.plan.stages):
            if stage.name == "polish" or (stage.name == "search" and not fit.plan.small):
                states[-1] = run_stage(own, states[-1], number)
    requests = [
        request(own, _stage(own, "label"), own.labeller(each.centroids))
        for own, each in zip(fits, states, strict=True)
    ]
    lifts = list[Lifted]()
    for own, each, first in zip(fits, states, lift_each(fit.job, requests), strict=True):
        label(each, own, _stage(own, "label"), first)
        if lifts and own.lifted and own.lifted.totals.inertia > lifts[-1].totals.inertia:
            label(replace(each, centroids=_extended(own, lifts[-1])), own, _stage(own, "label"))
        lifts += [own.lifted] if own.lifted else []
    return lifts, state


def _stage(fit: Fit, name: str) -> Stage:
    return next(stage for stage in fit.plan.stages if stage.name == name)


def _for(fit: Fit, K: int) -> Fit:
    shape = replace(fit.plan.shape, K=K)
    stages = plan(shape, replace(fit.settings, K=K), fit.job.source.layout.sparse).stages
    effort = stages[0].budget.effort
    light = Budget(replace(effort, tries=max(effort.tries // 2, 1)), shape).hastened(_HASTE)
    stages = tuple(replace(s, budget=light) if s.name == "search" else s for s in stages)
    settings, own = (
        replace(fit.settings, K=K, start=False),
        replace(fit.plan, shape=shape, stages=stages),
    )
    return replace(fit, settings=settings, plan=own, shares_sample=True)


def _chain(fits: list[Fit]) -> list[Array]:
    """From the driver's rows: upwards by splitting and searching, then downwards by merging."""
    last = fits[-1]
    assert last.sample
    batch, rng = last.sample.batch, generator(last.settings.seed, "sweep")
    points, rows, found = (
        batch.points,
        Shards.of(last.job.engine, batch, last.K),
        [np.zeros(len(batch), np.int64)],
    )
    for fit in fits:
        labels = fill_empty(subdivide(points, found[-1], fit.K, rng)[0], points.weights, fit.K)
        found.append(searched(fit, _stage(fit, "search"), rows, labels).labels)
    tolerance = last.solver(_stage(last, "label"), len(rows)).tolerance
    for i in range(len(fits) - 1, 0, -1):
        K = fits[i - 1].K
        if fits[i].K == K + 1 and K > 1:
            merged = descend(points, _merged(points, found[i + 1], K + 1, rng), K, tolerance)
            if merged.cost < points.partition(found[i], K).cost:
                found[i] = merged.labels
    return [batch.means(labels, fit.K) for fit, labels in zip(fits, found[1:], strict=True)]


def _merged(points: Points, labels: Array, K: int, rng: np.random.Generator) -> Array:
    """Labels of K - 1 clusters, after the cheapest merge."""
    costs, numbers = SplitMergeCosts.of(points, points.partition(labels, K), rng), np.arange(K)
    gone = int(costs.merge_costs.argmin())
    numbers[gone] = costs.partners[gone]
    return (numbers - (numbers > gone))[labels]


def _extended(fit: Fit, smaller: Lifted) -> Array:
    """The smaller fit's centroids and some more, which cannot cost more than it does."""
    assert fit.sample
    batch, centroids = fit.sample.batch, smaller.labeller.centroids
    farthest = np.argsort(-batch.nearest(centroids).distances)[: fit.K - len(centroids)]
    return np.vstack([centroids, dense(batch.values[farthest])])


def _silhouette(scorer: Silhouettes, batch: Batch, lifted: Lifted, unit: float) -> float:
    totals, labels = lifted.totals, batch.labelled(lifted.labeller.assigner).labels
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = np.where(
            totals.masses > 0, (totals.costs - totals.gains) / totals.masses, np.inf
        )
    squares = Assigner(lifted.means).distance_table(batch.values) + np.maximum(variances, 0)
    return scorer.of(labels, squares, batch.weights / unit / totals.masses[labels])


def choose(fit: Fit, lifts: list[Lifted]) -> Choice:
    """The finest of the best peaks of the silhouette, if it is clearly above one Gaussian's."""
    assert fit.sample
    batch = fit.sample.batch[:_SILHOUETTE_ROWS]
    # The sample's rows weigh so many times what they do in the data.
    scorer, unit = Silhouettes(batch.points), fit.sample.valid / max(len(fit.sample.positions), 1)
    scores = {len(lifted.means): _silhouette(scorer, batch, lifted, unit) for lifted in lifts}
    top = best = max(scores, key=lambda K: scores[K])
    # Clusters that lie in groups peak twice, and the groups alone can score a little higher.
    while later := [
        K
        for K in scores
        if scores[K] >= scores[top] - _PEAK
        and min((scores[k] for k in scores if best < k < K), default=1) < scores[K] - _PEAK
    ]:
        best = max(later, key=lambda K: scores[K])
    baseline = (
        scorer.without_clusters(best, generator(fit.settings.seed, "baseline"))
        if len(batch) > 1
        else 0.0
    )
    return Choice(scores, best, baseline)
