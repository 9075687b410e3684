"""Fits for many K from one survey: each grows out of the one before, and all share the passes."""

from dataclasses import dataclass, replace

import numpy as np

from dslsdp.core.arrays import Array, dense
from dslsdp.core.default.cells import subdivide
from dslsdp.core.default.silhouette import Silhouettes
from dslsdp.core.default.split_merge import SplitMergeCosts
from dslsdp.core.descent import descend
from dslsdp.core.points import Points, fill_empty
from dslsdp.core.randomness import generator
from dslsdp.methods.default.polish import Steps, fill_empty_clusters, polish, run_steps
from dslsdp.methods.default.refinement import centroids_of, finish
from dslsdp.methods.default.search import search
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Lifted, Request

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


def fit_each(setup: Setup, Ks: list[int]) -> list[Lifted]:
    """`Ks` rises, and `setup` is for the last."""
    effort = setup.effort
    # Its neighbours in K have done much of each fit's search, and all the fits share the memory.
    light = replace(
        effort,
        tries=effort.tries // 2,
        patience=max(1, effort.patience // 2),
        worth_a_round=30 * effort.worth_a_round,
        alternatives=0,
        most_numbers=2 * effort.most_numbers // len(Ks),
    )
    setups = [
        replace(setup, effort=light, settings=replace(setup.settings, K=K, start=True)) for K in Ks
    ]
    starts = [
        centroids_of(own, setup.rows, labels)
        for own, labels in zip(setups, _chain(setups), strict=True)
    ]
    lifts = run_steps(setup.job, list(map(_finish, setups, starts)))
    for i in range(1, len(Ks)):
        if lifts[i].totals.inertia > lifts[i - 1].totals.inertia:
            (lifts[i],) = run_steps(setup.job, [_extended(setups[i], lifts[i - 1])])
    return lifts


def _chain(setups: list[Setup]) -> list[Array]:
    """Labels of the sample: upwards by splitting and searching, then downwards by merging."""
    points, effort = setups[0].sample.batch.points, setups[0].effort
    rng, found = generator(setups[0].settings.seed, "sweep"), [np.zeros(len(points), np.int64)]
    for setup in setups:
        labels = fill_empty(subdivide(points, found[-1], setup.K, rng)[0], points.weights, setup.K)
        found.append(search(setup, setup.rows, labels, fully=True).labels)
    for i in range(len(setups) - 1, 0, -1):
        K = setups[i - 1].K
        if setups[i].K == K + 1 and K > 1:
            merged = descend(
                points,
                _merged(points, found[i + 1], K + 1, rng),
                K,
                effort.tolerance,
                effort.max_iter,
            )
            if merged.cost < points.partition(found[i], K).cost:
                found[i] = merged.labels
    return found[1:]


def _merged(points: Points, labels: Array, K: int, rng: np.random.Generator) -> Array:
    """Labels of K - 1 clusters, after the cheapest merge."""
    costs, numbers = SplitMergeCosts.of(points, points.partition(labels, K), rng), np.arange(K)
    gone = int(costs.merge_costs.argmin())
    numbers[gone] = costs.partners[gone]
    return (numbers - (numbers > gone))[labels]


def _finish(setup: Setup, centroids: Array) -> Steps:
    if not setup.sample.whole and setup.effort.passes:
        return (yield from finish(setup, Estimate(Labeller(centroids))))
    lifted = yield from polish(setup, (yield Request(Labeller(centroids).in_order())))
    return (yield from fill_empty_clusters(setup, lifted))


def _extended(setup: Setup, smaller: Lifted) -> Steps:
    """The smaller fit's centroids and some more, which cannot cost more than it does."""
    batch, centroids = setup.sample.batch, smaller.labeller.centroids
    farthest = np.argsort(-batch.nearest(centroids).distances)[: setup.K - len(centroids)]
    lifted = yield Request(
        Labeller(np.vstack([centroids, dense(batch.values[farthest])])).in_order()
    )
    return (yield from polish(setup, (yield from fill_empty_clusters(setup, lifted))))


def choose(setup: Setup, lifts: list[Lifted]) -> Choice:
    """The finest of the best peaks of the silhouette, if it is clearly above one Gaussian's."""
    batch = setup.sample.batch[:_SILHOUETTE_ROWS]
    scorer = Silhouettes(batch.points)
    scores = {
        len(lifted.means): scorer.of(batch.nearest(lifted.labeller.centroids).labels)
        for lifted in lifts
    }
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
        scorer.without_clusters(best, generator(setup.settings.seed, "baseline"))
        if len(batch) > 1
        else 0.0
    )
    return Choice(scores, best, baseline)
