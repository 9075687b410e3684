"""Descent on all the data, each step of which costs a pass.

The sums of a pass are exact. The rows that it brings back from the boundaries tell how those sums
change as the centroids go on moving, so one pass does the work of many Lloyd steps.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import generator
from dslsdp.core.sampling import Sensitivity
from dslsdp.methods.setup import Setup
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Lifted, Request, lift_each
from dslsdp.passes.parallel_descent import Clusters, descend_some, localise
from dslsdp.passes.sampling import Draw

# Work that asks for lifts, so that several fits can share their passes. It returns its last lift.
Steps = Generator[Request, Lifted, Lifted]

# The boundary is the rows with the least margin: this share of them, or more if there is room.
_BOUNDARY_SHARES = (0.1, 0.25)
_BOUNDARY_ROWS = 2  # for each row of the coreset
# No row whose margin is more than this many times its squared distance counts as on the boundary.
_WIDEST_MARGIN = 4.0
# The share of the rows on the boundary is only an estimate, so the draw aims this much higher.
_OVERDRAW = 1.25
# A step that gains less than this many times the worth of a pass is the last to need a boundary.
_WORTH_A_BOUNDARY = 4


def run_steps(
    job: Job, fits: list[Steps], stage: str = "", asked: list[Request] | None = None
) -> list[Lifted]:
    """Take every fit to its end, with one pass for the next lift of each.

    If the fits have been started, `asked` is their first requests.
    """
    requests, done = dict(enumerate(asked or map(next, fits))), {}
    step, earlier = 0, ""
    while requests:
        step += 1
        lifts = lift_each(job, list(requests.values()), f"{stage} {step}")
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
    schedule = effort.schedule(setup.rows.work, setup.rows.columns)
    if not by_boundary and schedule.last < effort.max_iter:
        return lifted  # the search could not afford more descent on these same rows
    for step in range(effort.passes):
        before, enough = lifted, effort.worth_a_pass * lifted.totals.inertia
        if not before.alternatives and (before.totals.settled or not before.totals.masses.all()):
            break
        # Far from the optimum the boundary is soon out of date, and not worth following to the end.
        cost, centroids = _best_move(setup, before, enough if step == 0 else enough / 4)
        # The inertia is about the centroids that labelled the rows, and a cost is about the means.
        if (gain := before.totals.inertia - cost) <= enough:
            break
        if by_boundary and gain > _WORTH_A_BOUNDARY * enough and step + 1 < effort.passes:
            lifted = yield boundary_request(setup, centroids, step + 1)
        else:
            lifted = yield Request(setup.labeller(centroids))
        if by_boundary and lifted.totals.cost > before.totals.cost:
            by_boundary, lifted = False, (yield Request(setup.labeller(before.means)))
    return lifted.recentred() if lifted.totals.settled else lifted


def _best_move(setup: Setup, lifted: Lifted, enough: float) -> tuple[float, Array]:
    """The least cost, and its centroids, from moving the boundary's rows of any alternative."""
    options = [lifted, *(other for other in lifted.alternatives if other.totals.masses.all())]
    moves = [(option.totals.cost, option.means) for option in options]
    movable = [o for o in options if o.selection and o.totals.masses.all()]
    if movable:
        boundaries = [_boundary(setup, option) for option in movable]
        schedule = setup.schedule(boundaries[0].rows, boundaries[0].labels, boundaries[0].centroids)
        found = descend_some(boundaries, enough, schedule.last)
        moves += [(o.totals.cost - gain, c) for o, (c, gain) in zip(movable, found, strict=True)]
    return min(moves, key=lambda move: move[0])


def _boundary(setup: Setup, lifted: Lifted) -> Clusters:
    selection, labels, masses = lifted.selection, lifted.drawn_labels, lifted.totals.masses
    assert selection
    # A sample can overstate the boundary of a small cluster, which must not come to weigh nothing.
    excess = np.bincount(labels, selection.weights, setup.K) / masses
    weights = selection.weights / np.maximum(excess, 1)[labels]
    rows = setup.shards(replace(selection, weights=weights))
    localise(rows, labels, setup.K, lifted.means)
    return Clusters(rows, labels, lifted.means, masses)


def boundary_request(setup: Setup, centroids: Array, step: int = 0) -> Request:
    """A lift that picks out the boundary, or a weighted sample of it if it is too large."""
    labeller, front = setup.labeller(centroids), setup.sample.front
    size = _BOUNDARY_ROWS * setup.effort.search_rows(setup.K, setup.job.source.row_numbers)
    share = float(np.clip(size / setup.n, *_BOUNDARY_SHARES))
    _, distances, margins = front.nearest(labeller.centroids, _WIDEST_MARGIN)
    ratios = np.divide(margins, distances, out=np.full(len(front), np.inf), where=distances > 0)
    within = min(float(np.quantile(ratios, share, method="lower")), _WIDEST_MARGIN) or 1e-9
    # Half of the draws go by weight, and half equally to each row.
    half = _OVERDRAW * size / share / 2
    sensitivity = Sensitivity(0.0, np.full(setup.K, half / setup.sample.weight), half / setup.n)
    key = int(generator(setup.settings.seed, "border", step).integers(2**63))
    return Request(labeller, Draw(size, key, sensitivity, within))


def fill_empty_clusters(setup: Setup, lifted: Lifted) -> Steps:
    """Move the centroid of each empty cluster to a costly row of the sample."""
    batch = setup.sample.batch
    for _ in range(setup.K):
        if not (empty := lifted.totals.masses == 0).any():
            break
        centroids = lifted.labeller.centroids.copy()
        centroids[empty] = batch.means(batch.assign(centroids), setup.K)[empty]
        lifted = yield Request(Labeller(centroids))
    return lifted
