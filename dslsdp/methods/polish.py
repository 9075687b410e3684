"""Lloyd steps on all the data, each of which costs a pass."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.nearest import Totals
from dslsdp.core.points import squared_norms
from dslsdp.core.randomness import generator
from dslsdp.core.seeding import lloyd, seed_centroids
from dslsdp.methods.setup import Setup
from dslsdp.passes.lift import Labeller, Lifted, Request, lift, lift_again, recentred
from dslsdp.passes.survey import Sample

# A step pays for its pass while it lowers the inertia by this share.
_WORTH_A_PASS = 2e-6
# WSL needs only rough cluster sizes from its start.
_WORTH_A_PASS_FOR_WEIGHTS = 1e-3
_MOST_PASSES = 20
_SAMPLE_STEPS, _LOOK_AHEAD_STEPS = 100, 12


def kmeans_plus_plus(setup: Setup) -> Lifted:
    """K-means++ seeding and Lloyd steps on the sample, then Lloyd steps on all the data."""
    points, K = setup.sample.points, setup.K
    seeds = seed_centroids(points, K, generator(setup.settings.seed, "k-means++"))
    centroids = points.means(lloyd(points, seeds, _SAMPLE_STEPS), K)[0] + setup.sample.origin
    lifted = lift(setup.job, Request(Labeller(centroids), keep_labels=False))
    return lloyd_passes(setup, lifted, _WORTH_A_PASS_FOR_WEIGHTS, keep_labels=False)


def lloyd_passes(
    setup: Setup, lifted: Lifted, worth: float = _WORTH_A_PASS, keep_labels: bool = True
) -> Lifted:
    """Step until the labels are sure not to change, or a step is not worth its pass."""

    def step(centroids: Array) -> Lifted:
        return lift_again(setup.job, lifted, Request(Labeller(centroids), keep_labels=keep_labels))

    looking_ahead = not setup.sample.whole
    for _ in range(_MOST_PASSES):
        before = lifted
        if before.totals.settled or before.totals.gain <= worth * before.totals.inertia:
            break
        lifted = step(_look_ahead(setup.sample, before) if looking_ahead else before.means)
        if looking_ahead and cost_at_means(lifted.totals) > cost_at_means(before.totals):
            looking_ahead, lifted = False, step(before.means)
    return recentred(lifted) if lifted.totals.settled else lifted


def cost_at_means(totals: Totals) -> float:
    return totals.inertia - totals.gain


def _look_ahead(sample: Sample, lifted: Lifted) -> Array:
    """Where several Lloyd steps would lead, for the price of one pass.

    The sums of the last pass are exact. The sample estimates only how they change as rows cross
    the moving boundaries, so its noise vanishes as the steps get small.
    """
    points, K = sample.points, len(lifted.means)
    centroids, masses = lifted.means - sample.origin, lifted.totals.sizes.astype(np.float64)
    labels = points.nearest(lifted.labeller.centroids - sample.origin)[0]
    for _ in range(_LOOK_AHEAD_STEPS):
        previous, labels = labels, points.nearest(centroids)[0]
        moved = np.flatnonzero(labels != previous)
        flow = np.zeros((K, len(moved)))
        flow[labels[moved], np.arange(len(moved))] = points.weights[moved]
        flow[previous[moved], np.arange(len(moved))] = -points.weights[moved]
        inflow = flow.sum(axis=1)
        if not len(moved) or (masses + 2 * inflow).min() <= 0:
            break
        masses += inflow
        centroids += (flow @ points.X[moved] - inflow[:, None] * centroids) / masses[:, None]
    return centroids + sample.origin


def fill_empty_clusters(setup: Setup, lifted: Lifted) -> Lifted:
    """Move the centroid of each empty cluster to a row that is far from all the others."""
    for _ in range(setup.K):
        if not (empty := np.flatnonzero(lifted.totals.sizes == 0)).size:
            break
        centroids = lifted.labeller.centroids.copy()
        rows = setup.sample.points.X + setup.sample.origin
        distances = np.min([squared_norms(rows - centroid) for centroid in centroids], axis=0)
        for k in empty:
            centroids[k] = rows[distances.argmax()]
            distances = np.minimum(distances, squared_norms(rows - centroids[k]))
        lifted = lift_again(setup.job, lifted, Request(Labeller(centroids)))
    return lifted
