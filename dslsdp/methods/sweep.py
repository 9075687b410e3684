"""Fits for many K from one survey: each grows out of the one before, and all share the passes."""

from dataclasses import dataclass, replace

import numpy as np

from dslsdp.core.arrays import Array, dense
from dslsdp.core.batch import Batch
from dslsdp.core.default.silhouette import Silhouettes
from dslsdp.core.randomness import generator
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.methods.fit.budget import Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.plan import plan
from dslsdp.methods.fit.run import run_stage
from dslsdp.methods.fit.stages.label import first_request
from dslsdp.methods.fit.stages.search import polish
from dslsdp.methods.fit.state import State
from dslsdp.passes.lift import Lifted, lift_each
from dslsdp.passes.survey import Findings

# Its neighbours in K do much of each fit's search, so each step must gain this many times as much.
_LIGHTER = 6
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


def fit_each(fit: Fit, state: State, Ks: list[int]) -> tuple[list[Lifted], Findings]:
    """`Ks` rises, and `fit` is for the last."""
    state, fits = run_stage(fit, state, 0), [_for(fit, K) for K in Ks]
    states = [replace(state, centroids=dense(state.findings[0].few.values[:1]).astype(float))]
    for own in fits:
        states.append(_on_the_sample(own, states[-1]))
    states = _improved_by_merging(fits, states[1:]) if fit.plan.small else states[1:]
    pairs = list(zip(fits, states, strict=True))
    requests = [first_request(each, own, own.plan.stages[-1]) for own, each in pairs]
    lifts = list[Lifted]()
    for (own, each), first in zip(pairs, lift_each(fit.job, requests), strict=True):
        lifted = _labelled(own, replace(each, lifted=first))
        if lifts and lifted.totals.inertia > lifts[-1].totals.inertia:
            centroids = _extended(state.findings[0].few, lifts[-1], own.settings.K)
            lifted = _labelled(own, replace(each, centroids=centroids, groups=np.empty(0)))
        lifts.append(lifted)
    return lifts, state.findings[0]


def _for(fit: Fit, K: int) -> Fit:
    """The stages that go on from some centroids, to so many."""
    shape, settings = replace(fit.plan.shape, K=K), replace(fit.settings, K=K)
    _, first, *others = plan(shape, settings).stages
    effort = first.budget.effort
    light = Budget(replace(effort, tries=max(effort.tries // 2, 1)), shape).divided(_LIGHTER)
    own = replace(fit.plan, shape=shape, stages=(replace(first, budget=light), *others))
    return replace(fit, settings=replace(settings, start=False), plan=own)


def _on_the_sample(fit: Fit, state: State) -> State:
    for number, stage in enumerate(fit.plan.stages):
        state = run_stage(fit, state, number) if stage.needs_sample else state
    return state


def _labelled(fit: Fit, state: State) -> Lifted:
    lifted = run_stage(fit, state, len(fit.plan.stages) - 1).lifted
    assert lifted
    return lifted


def _improved_by_merging(fits: list[Fit], states: list[State]) -> list[State]:
    """From the largest K down, each fit may do better to start from the next one's centroids."""
    for i in range(len(fits) - 2, -1, -1):
        if fits[i + 1].settings.K == fits[i].settings.K + 1 and not fits[i].plan.shape.sparse:
            merged = polish(states[i + 1], fits[i], fits[i].plan.stages[-1])
            states[i] = min(states[i], merged, key=lambda state: state.expected)
    return states


def _extended(few: Batch, smaller: Lifted, K: int) -> Array:
    """The smaller fit's centroids and some more, which cannot cost more than it does."""
    centroids = smaller.labeller.centroids
    farthest = np.resize(np.argsort(-few.nearest(centroids).distances), K - len(centroids))
    return np.vstack([centroids, dense(few.values[farthest])])


def _silhouette(scorer: Silhouettes, batch: Batch, lifted: Lifted, unit: float) -> float:
    totals, labels = lifted.totals, lifted.labeller.scorer.nearest(batch.values).labels
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = np.where(
            totals.masses > 0, (totals.costs - totals.gains) / totals.masses, np.inf
        )
    squares = Scorer(lifted.means).distance_table(batch.values) + np.maximum(variances, 0)
    return scorer.of(labels, squares, batch.weights / unit / totals.masses[labels])


def choose(found: Findings, seed: int, lifts: list[Lifted]) -> Choice:
    """The finest of the best peaks of the silhouette, if it is clearly above one Gaussian's."""
    batch = found.few[:_SILHOUETTE_ROWS]
    scorer, unit = Silhouettes(batch.points), found.scale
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
    baseline = scorer.without_clusters(best, generator(seed, "baseline")) if len(batch) > 1 else 0.0
    return Choice(scores, best, baseline)
