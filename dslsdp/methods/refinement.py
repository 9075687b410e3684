"""From a method's estimate to labels: the paper's lift, or the refinement of `refine=True`."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.points import fill_empty
from dslsdp.core.randomness import generator
from dslsdp.methods.polish import Steps, border_request, fill_empty_clusters, polish
from dslsdp.methods.search import search
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.draw import Draw
from dslsdp.passes.lift import Labeller, Request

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
        labels = sample.batch.assign(centroids)
        centroids, clear = _search(setup, sample.batch, labels, effort.tries if last else 0)
    labeller = Labeller(centroids).in_order()
    first = yield Request(labeller, None if last else _coreset(setup, labeller.centroids, clear))
    if first.drawn is None:
        return (yield from polish(setup, first))
    coreset, labels = first.drawn.weighted, first.drawn.labels
    if len(coreset) >= setup.K:
        labels = fill_empty(labels.copy(), coreset.weights, setup.K)
        centroids, clear = _search(setup, coreset, labels.copy(), effort.tries)
        if (
            not clear
            or (coreset.nearest(centroids).labels != labels).any()
            or not first.totals.sizes.all()
        ):
            second = yield border_request(setup, centroids)
            best = yield from polish(setup, second)
            if best.totals.cost <= first.totals.cost:
                return best
            return (yield from polish(setup, (yield border_request(setup, first.means))))
    return (yield from polish(setup, replace(first, drawn=None)))


def _best_start(setup: Setup, estimate: Estimate) -> Array:
    if not estimate.others:
        return estimate.labeller.centroids
    front = setup.sample.front

    def cost(centroids: Array) -> float:
        return front.points.partition(front.nearest(centroids).labels, setup.K).cost

    return min([estimate.labeller.centroids, *estimate.others], key=cost)


def _search(setup: Setup, batch: Batch, labels: Array, tries: int) -> tuple[Array, bool]:
    labels, clear = search(setup, batch.points, labels, tries)
    centroids = batch.means(labels, setup.K)
    if batch.sparse:  # the search saw only a view of the rows
        masses, enough = (
            np.bincount(labels, batch.weights),
            setup.effort.tolerance * batch.points.total,
        )
        centroids = batch.descend(labels, centroids, masses, enough, setup.effort.screens)
    return centroids, clear


def _coreset(setup: Setup, centroids: Array, clear: bool) -> Draw:
    """A row's chance rises with its share of the cost and of its cluster, which keeps far rows."""
    batch, K = setup.sample.batch[: max(4096, 16 * setup.K)], setup.K
    labels, distances, _ = batch.nearest(centroids)
    weights = batch.weights * (setup.sample.batch.weights.sum() / batch.weights.sum())
    masses = np.maximum(np.bincount(labels, weights, K), weights.mean())
    size = setup.effort.rows(K, setup.job.source.row_numbers)
    size = max(size // _CLEAR_SHARE, 4 * K) if clear else size
    key = int(generator(setup.settings.seed, "coreset").integers(2**63))
    cost = float(weights @ distances) or np.finfo(float).tiny ** 0.5
    return Draw(size, key, 0.6 * size / cost, 0.25 * size * (1 / (K * masses) + 1 / masses.sum()))
