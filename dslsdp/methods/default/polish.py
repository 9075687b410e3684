"""Descent on all the data, each step of which costs a pass.

The sums of a pass are exact. The rows that it brings back from the boundaries tell how those sums
change as the centroids go on moving, so one pass does the work of many Lloyd steps.
"""

from collections.abc import Generator
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array, dense
from dslsdp.core.nearest import Assigner
from dslsdp.core.randomness import generator
from dslsdp.core.seeding import lloyd, seed_centroids
from dslsdp.core.threads import parallel_map
from dslsdp.methods.setup import Setup
from dslsdp.passes.job import Job
from dslsdp.passes.lift import Labeller, Lifted, Request, lift, lift_each
from dslsdp.passes.sampling import Draw

# Work that asks for lifts, so that several fits can share their passes. It returns its last lift.
Steps = Generator[Request, Lifted, Lifted]

# The boundary is the rows with the least margin: this share of them, or more if there is room.
_BOUNDARY_SHARES = (0.1, 0.25)
_BOUNDARY_ROWS = 2  # for each row of the coreset
# A step that gains less than this many times the worth of a pass is the last to need a boundary.
_WORTH_A_BOUNDARY = 4
# WSL needs only rough cluster sizes from its start.
_WORTH_A_PASS_FOR_WEIGHTS, _PASSES_FOR_WEIGHTS, _SAMPLE_STEPS = 1e-3, 20, 100


def run_steps(job: Job, fits: list[Steps]) -> list[Lifted]:
    """Take every fit to its end, with one pass for the next lift of each."""
    requests, done = {i: next(steps) for i, steps in enumerate(fits)}, {}
    step, earlier = 0, ""
    while requests:
        lifts = lift_each(job, list(requests.values()), step := step + 1)
        if job.workspace and earlier:
            job.workspace.drop_labels(earlier)
        for i, lifted in zip(list(requests), lifts, strict=True):
            earlier = lifted.name
            try:
                requests[i] = fits[i].send(lifted)
            except StopIteration as end:
                done[i] = end.value
                del requests[i]
    return [done[i] for i in range(len(fits))]


def polish(setup: Setup, lifted: Lifted) -> Steps:
    """Step until the labels are sure not to change, or a step is not worth its pass."""
    effort, by_boundary = setup.effort, not setup.sample.whole
    for step in range(effort.passes):
        before, enough = lifted, effort.worth_a_pass * lifted.totals.inertia
        if not before.alternatives and (before.totals.settled or not before.totals.masses.all()):
            break
        # Far from the optimum the boundary is soon out of date, and not worth following to the end.
        follow = partial(_move_boundary_rows, setup, enough if step == 0 else enough / 4)
        options = [
            before,
            *(
                alternative
                for alternative in before.alternatives
                if alternative.totals.masses.all()
            ),
        ]
        cost, centroids = min(parallel_map(follow, options), key=lambda option: option[0])
        if (gain := before.totals.inertia - cost) <= enough:
            break
        again = by_boundary and gain > _WORTH_A_BOUNDARY * enough and step + 1 < effort.passes
        lifted = (
            yield boundary_request(setup, centroids, step + 1)
            if again
            else Request(Labeller(centroids).in_order())
        )
        if by_boundary and lifted.totals.cost > before.totals.cost:
            by_boundary, lifted = False, (yield Request(Labeller(before.means).in_order()))
    return lifted.recentred() if lifted.totals.settled else lifted


def _move_boundary_rows(setup: Setup, enough: float, lifted: Lifted) -> tuple[float, Array]:
    """About what the clusters cost after the moves of the boundary's rows, and their centroids."""
    totals = lifted.totals
    if not (lifted.drawn and len(lifted.drawn.labels) and totals.masses.all()):
        return totals.cost, lifted.means
    boundary, labels = lifted.drawn.weighted, lifted.drawn.labels
    # A sample can overstate the boundary of a small cluster, which must not come to weigh nothing.
    excess = np.bincount(labels, boundary.weights, setup.K) / totals.masses
    boundary.weights[:] /= np.maximum(excess, 1)[labels]
    centroids, gain = boundary.descend(
        labels, lifted.means, totals.masses, enough, setup.effort.max_iter
    )
    return totals.cost - gain, centroids


def boundary_request(setup: Setup, centroids: Array, step: int = 0) -> Request:
    """A lift that brings back the boundary, or a weighted sample of it if it is too large."""
    labeller, front = Labeller(centroids).in_order(), setup.sample.front
    size = _BOUNDARY_ROWS * setup.effort.rows(setup.K, setup.job.source.row_numbers)
    share = float(np.clip(size / setup.n, *_BOUNDARY_SHARES))
    _, distances, margins = front.nearest(labeller.centroids)
    ratios = np.divide(margins, distances, out=np.full(len(front), np.inf), where=distances > 0)
    within = min(float(np.quantile(ratios, share, method="lower")), 4.0) or 1e-9
    probability = 1.25 * size / share / setup.sample.batch.weights.sum()
    key = int(generator(setup.settings.seed, "border", step).integers(2**63))
    return Request(labeller, Draw(size, key, 0.0, np.full(setup.K, probability), within))


def fill_empty_clusters(setup: Setup, lifted: Lifted) -> Steps:
    """Move the centroid of each empty cluster to a row that is far from all the others."""
    batch = setup.sample.batch
    for _ in range(setup.K):
        if not (empty := np.flatnonzero(lifted.totals.masses == 0)).size:
            break
        centroids, zeros = lifted.labeller.centroids.copy(), np.zeros(len(batch), dtype=np.int64)
        distances = batch.nearest(centroids).distances
        for k in empty:
            centroids[k] = dense(batch.values[[distances.argmax()]])[0]
            distances = np.minimum(
                distances, Assigner(centroids[[k]]).distances(batch.values, zeros)
            )
        lifted = yield Request(Labeller(centroids))
    return lifted


def kmeans_plus_plus(setup: Setup) -> Lifted:
    """K-means++ seeding and Lloyd steps on the sample, then Lloyd steps on all the data."""
    batch, K = setup.sample.batch, setup.K
    seeds = seed_centroids(batch.points, K, generator(setup.settings.seed, "k-means++"))
    centroids = batch.means(lloyd(batch.points, seeds, _SAMPLE_STEPS), K)
    for _ in range(_PASSES_FOR_WEIGHTS):
        lifted = lift(setup.job, Request(Labeller(centroids), keep_labels=False))
        if lifted.totals.gain <= _WORTH_A_PASS_FOR_WEIGHTS * lifted.totals.inertia:
            break
        centroids = lifted.means
    return lifted
