"""From a method's estimate to labels: the paper's lift, or the refinement of `refine=True`."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.points import fill_empty
from dslsdp.core.randomness import generator
from dslsdp.methods.default.polish import Steps, boundary_request, fill_empty_clusters, polish
from dslsdp.methods.default.search import search
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.lift import Labeller, Request
from dslsdp.passes.sampling import Draw

# Clear clusters need a coreset only to show a far, small one that the sample missed.
_CLEAR_SHARE = 8


def finish(setup: Setup, estimate: Estimate) -> Steps:
    if setup.settings.refine:
        lifted = yield from _refine(setup, _best_start(setup, estimate))
    else:
        lifted = yield Request(estimate.labeller.in_order())
    return (yield from fill_empty_clusters(setup, lifted))


def _refine(setup: Setup, centroids: Array) -> Steps:
    """Search the sample; draw a coreset and search that; then polish on all the rows."""
    sample, effort = setup.sample, setup.effort
    last, clear = sample.whole or not effort.passes, False
    if last or not setup.settings.start:
        found = search(setup, sample.batch.points, sample.batch.assign(centroids), last)
        centroids, clear = centroids_of(setup, sample.batch, found.labels), found.clear
    labeller = Labeller(centroids).in_order()
    first = yield Request(labeller, None if last else _coreset(setup, labeller.centroids, clear))
    drawn, first = first.drawn, replace(first, drawn=None)
    if drawn is None or len(drawn.labels) < setup.K:
        return (yield from polish(setup, first))
    coreset = drawn.weighted
    found = search(
        setup,
        coreset.points,
        fill_empty(drawn.labels.copy(), coreset.weights, setup.K),
        fully=True,
    )
    if found.clear and np.array_equal(found.labels, drawn.labels):
        return (yield from polish(setup, first))
    # The coreset's noise can exceed the differences between arrangements, so all the rows decide.
    finalists = [
        centroids_of(setup, coreset, labels) for labels in (found.labels, *found.alternatives)
    ]
    favourite, *alternatives = (boundary_request(setup, centroids) for centroids in finalists)
    alternatives = [replace(alternative, keep_labels=False) for alternative in alternatives]
    best = yield from polish(setup, (yield replace(favourite, alternatives=tuple(alternatives))))
    if best.totals.cost <= first.totals.cost:
        return best
    return (yield from polish(setup, (yield boundary_request(setup, first.means))))


def _best_start(setup: Setup, estimate: Estimate) -> Array:
    if not estimate.others:
        return estimate.labeller.centroids
    front = setup.sample.front

    def cost(centroids: Array) -> float:
        return front.points.partition(front.nearest(centroids).labels, setup.K).cost

    return min([estimate.labeller.centroids, *estimate.others], key=cost)


def centroids_of(setup: Setup, batch: Batch, labels: Array) -> Array:
    centroids = batch.means(labels, setup.K)
    if not batch.sparse:
        return centroids
    # The search saw only a view of these rows.
    masses, enough = np.bincount(labels, batch.weights), setup.effort.tolerance * batch.points.total
    return batch.descend(labels, centroids, masses, enough, setup.effort.max_iter)[0]


def _coreset(setup: Setup, centroids: Array, clear: bool) -> Draw:
    """A row's probability rises with its share of the cost and of its cluster."""
    batch, K = setup.sample.batch[: max(4096, 16 * setup.K)], setup.K
    labels, distances, _ = batch.nearest(centroids)
    weights = batch.weights * (setup.sample.batch.weights.sum() / batch.weights.sum())
    masses = np.maximum(np.bincount(labels, weights, K), weights.mean())
    size = setup.effort.rows(K, setup.job.source.row_numbers)
    size = max(size // _CLEAR_SHARE, 4 * K) if clear else size
    key = int(generator(setup.settings.seed, "coreset").integers(2**63))
    cost = float(weights @ distances) or np.finfo(float).tiny ** 0.5
    return Draw(size, key, 0.6 * size / cost, 0.25 * size * (1 / (K * masses) + 1 / masses.sum()))
