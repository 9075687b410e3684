"""From a method's estimate to labels: the paper's lift, or the refinement of `refine=True`.

The refinement has three stages. It searches the uniform sample for a good arrangement of the
clusters. One pass then labels every row and draws a coreset, which it searches more thoroughly.
Last, it polishes on all the rows. Where the sample is all the data, the coreset is left out.
"""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import fill_empty
from dslsdp.core.randomness import generator
from dslsdp.core.sampling import Sensitivity
from dslsdp.methods.default.polish import Steps, boundary_request, fill_empty_clusters, polish
from dslsdp.methods.default.search import search
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.lift import Lifted, Request
from dslsdp.passes.parallel_descent import Clusters, descend_some, localise, means
from dslsdp.passes.sampling import Draw
from dslsdp.passes.shards import Shards

# Clear clusters need a coreset only to show a far, small one that the sample missed, so it is this
# many times smaller.
_CLEAR_SHARE = 8
# A draw has somewhat more rows than are wanted, so that there are enough to choose the lowest keys.
_OVERDRAW = 1.1
# The sample is not trusted if its estimate of the cost has a relative standard error above the
# first, or if the second share of the clusters has under half the rows that it was thought to have.
_SAMPLING_ERROR, _OVERRATED = 0.1, 0.05


def finish(setup: Setup, estimate: Estimate) -> Steps:
    if setup.settings.refine:
        lifted = yield from _refine(setup, _best_start(setup, estimate), estimate.labels)
    else:
        lifted = yield Request(estimate.labeller.in_order())
    if setup.settings.refine and not lifted.totals.masses.all():  # which stopped the polish
        lifted = yield from polish(setup, (yield from fill_empty_clusters(setup, lifted)))
    return (yield from fill_empty_clusters(setup, lifted))


def _refine(setup: Setup, centroids: Array, labels: Array | None) -> Steps:
    rows, clear = setup.rows, False
    sample_only = setup.sample.whole or not setup.effort.passes
    if sample_only or not setup.settings.start:  # a given start is good enough to draw a coreset
        labels = rows.assign(centroids) if labels is None else labels
        localise(rows, labels, setup.K, centroids)
        found = search(setup, rows, labels, fully=sample_only)
        centroids, clear = centroids_of(setup, rows, found.labels), found.clear
    if sample_only:
        lifted = yield Request(setup.labeller(centroids))
        if setup.sample.whole or not _sample_misled(setup, lifted):
            return (yield from polish(setup, lifted))
    return (yield from _refine_on_coreset(setup, centroids, clear))


def _refine_on_coreset(setup: Setup, centroids: Array, clear: bool) -> Steps:
    labeller = setup.labeller(centroids)
    first = yield Request(labeller, _coreset(setup, labeller.centroids, clear))
    finalists = _search_coreset(setup, first)
    first = replace(first, selection=None)
    if not finalists:
        return (yield from polish(setup, first))
    if not setup.effort.passes:
        request = Request(setup.labeller(finalists[0]))
    else:
        # The coreset's noise can exceed the differences between arrangements, so all rows decide.
        favourite, *others = (boundary_request(setup, centroids) for centroids in finalists)
        others = [replace(other, keep_labels=False) for other in others]
        request = replace(favourite, alternatives=tuple(others))
    best = yield from polish(setup, (yield request))
    if best.totals.cost <= first.totals.cost:
        return best
    return (yield from polish(setup, (yield boundary_request(setup, first.means))))


def _search_coreset(setup: Setup, first: Lifted) -> list[Array]:
    """The best centroids for the drawn rows, then any nearly as good; or none, if nothing moved."""
    if not first.selection or len(first.drawn_labels) < setup.K:
        return []
    coreset = setup.shards(first.selection)
    labels = fill_empty(first.drawn_labels.copy(), coreset.weights, setup.K)
    localise(coreset, labels, setup.K, first.means)
    found = search(setup, coreset, labels, fully=True)
    if found.clear and np.array_equal(found.labels, first.drawn_labels):
        return []
    return [centroids_of(setup, coreset, own) for own in (found.labels, *found.alternatives)]


def _sample_misled(setup: Setup, lifted: Lifted) -> bool:
    """Whether a few rows carry so much of the cost that a uniform sample cannot stand for them."""
    totals, rows_per_sampled = lifted.totals, setup.n / len(setup.sample)
    error = totals.cost_norm * np.sqrt(rows_per_sampled - 1)
    overrated = np.mean(totals.sizes <= rows_per_sampled / 2)
    return bool(error > _SAMPLING_ERROR * totals.inertia or overrated > _OVERRATED)


def _best_start(setup: Setup, estimate: Estimate) -> Array:
    if not estimate.others:
        return estimate.labeller.centroids
    front = setup.sample.front

    def cost(centroids: Array) -> float:
        return front.points.partition(front.nearest(centroids).labels, setup.K).cost

    return min([estimate.labeller.centroids, *estimate.others], key=cost)


def centroids_of(setup: Setup, rows: Shards, labels: Array) -> Array:
    centroids = means(rows, labels, setup.K)
    if not setup.job.source.layout.sparse:
        return centroids
    # The search saw only a view of these rows.
    clusters = Clusters(rows, labels, centroids, np.bincount(labels, rows.weights))
    cost = float(rows.weights @ rows.nearest(centroids).distances)
    return descend_some([clusters], setup.effort.tolerance * cost, setup.effort.max_iter)[0][0]


def _coreset(setup: Setup, centroids: Array, clear: bool) -> Draw:
    """The sample says what the clusters weigh and cost, and so how likely each row must be."""
    K, weights = setup.K, setup.rows.weights
    labels, distances, _ = setup.rows.nearest(centroids)
    masses = np.maximum(np.bincount(labels, weights, K), np.median(weights))
    size = setup.effort.search_rows(K, setup.job.source.row_numbers)
    size = max(size // _CLEAR_SHARE, 4 * K) if clear else size
    sensitivity = Sensitivity.of(_OVERDRAW * size, float(weights @ distances), masses, setup.n)
    return Draw(size, int(generator(setup.settings.seed, "coreset").integers(2**63)), sensitivity)
