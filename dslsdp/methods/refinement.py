"""From a method's estimate to labels: the paper's lift, or the refinement of `refine=True`."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import Partition, Points, squared_distances
from dslsdp.core.randomness import generator
from dslsdp.engine.runner import log
from dslsdp.methods.polish import cost_at_means, fill_empty_clusters, lloyd_passes
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.lift import FAR_ROWS, Labeller, Lifted, Request, lift, lift_again
from dslsdp.passes.survey import Sample
from dslsdp.sdp.arranging import search

# A runner-up within this many standard errors of the best on the sample is tried on all the data.
_CLOSE_CALL = 2.5
# The search is repeated if the far rows' excess cost is this share of the cheapest merge.
_FAR_ROWS_MATTER = 0.25
_CORRECTIONS = 2


def finish(setup: Setup, estimate: Estimate) -> Lifted:
    if setup.settings.refine:
        lifted = _refine(setup, estimate)
    else:
        lifted = lift(setup.job, Request(estimate.labeller.in_order()))
    return fill_empty_clusters(setup, lifted)


def _refine(setup: Setup, estimate: Estimate) -> Lifted:
    """Search the sample from the estimate, try the finalists on all the data, and polish."""
    sample = setup.sample
    finalists = _search(setup, [estimate.labeller.centroids, *estimate.others], 0)
    lifted = _lift_best(setup, finalists, None)
    for attempt in range(1, _CORRECTIONS + 1):
        if sample.whole or not _misled(setup.sample, lifted):
            break
        setup = replace(setup, sample=_corrected(setup.sample, lifted))
        finalists = _search(setup, [lifted.means], attempt)
        current = setup.sample.points.assign(lifted.means - sample.origin)
        if finalists[0].cost >= setup.sample.points.partition(current, setup.K).cost * (1 - 1e-3):
            break
        lifted = _lift_best(setup, finalists, lifted)
    return lloyd_passes(setup, lifted)


def _search(setup: Setup, starts: list[Array], attempt: int) -> list[Partition]:
    log.info("refine: searching a sample of %d rows", len(setup.sample.rows))
    sample, settings = setup.sample, setup.settings
    rng = generator(settings.seed, "search", attempt)
    return search(sample.points, [c - sample.origin for c in starts], settings.solver, rng)


def _lift_best(setup: Setup, finalists: list[Partition], earlier: Lifted | None) -> Lifted:
    """One pass labels by the favourite and scores its rivals. If one of them wins, it is lifted."""
    job, sample = setup.job, setup.sample
    best, *others = finalists
    request = Request(Labeller(best.centroids + sample.origin).in_order())
    if not sample.whole:
        distances = sample.points.nearest(best.centroids)[1]
        rivals = [o.centroids + sample.origin for o in others if _close(sample, distances, o)]
        rivals += [earlier.means] if earlier else []
        # The distance that about FAR_ROWS rows of all the data exceed.
        far = np.quantile(distances, max(0.0, 1 - FAR_ROWS / sample.valid), method="lower")
        request = replace(request, rivals=tuple(rivals), far=float(far))
    lifted = lift_again(job, earlier, request) if earlier else lift(job, request)
    winner = int(np.argmin([cost_at_means(totals) for totals in (lifted.totals, *lifted.rivals)]))
    if winner == 0:
        return lifted
    means = request.rivals[winner - 1] + lifted.rivals[winner - 1].shift
    return lift_again(job, lifted, Request(Labeller(means).in_order(), far=request.far))


def _close(sample: Sample, distances: Array, other: Partition) -> bool:
    """Whether `other` is a different clustering that the sample cannot tell from the best."""
    weights = sample.points.weights
    excess = weights * (sample.points.nearest(other.centroids)[1] - distances)
    noise = float(np.sqrt(np.square(excess[weights > 1]).sum()))
    return bool(excess.sum() < _CLOSE_CALL * noise and noise > 1e-5 * (weights @ distances))


def _misled(sample: Sample, lifted: Lifted) -> bool:
    """Whether the pass found that the sample misses costly rows, or overstates a cluster."""
    sizes, means = lifted.totals.sizes.astype(np.float64), lifted.means - sample.origin
    if len(sizes) == 1:
        return False
    expected = np.bincount(sample.points.nearest(means)[0], sample.points.weights, len(sizes))
    merges = squared_distances(means, means) * np.outer(sizes, sizes) / (sizes[:, None] + sizes + 1)
    np.fill_diagonal(merges, np.inf)
    costly = lifted.far_excess > _FAR_ROWS_MATTER * merges.min()
    return bool(costly or (expected > 2 * sizes).any())


def _corrected(sample: Sample, lifted: Lifted) -> Sample:
    """The far rows, each for itself, and the sample reweighted to the true size of each cluster."""
    centroids, K = lifted.labeller.centroids - sample.origin, len(lifted.means)
    far = Points(lifted.far.values - sample.origin, np.ones(len(lifted.far.rows)))
    labels = sample.points.nearest(centroids)[0]
    weights = np.where(np.isin(sample.rows, lifted.far.rows), 0.0, sample.points.weights)
    remaining = lifted.totals.sizes - np.bincount(far.nearest(centroids)[0], minlength=K)
    weights *= (remaining / np.maximum(np.bincount(labels, weights, K), 1e-9))[labels]
    kept = weights > 0
    points = Points(
        np.vstack([sample.points.X[kept], far.X]), np.append(weights[kept], far.weights)
    )
    return replace(sample, points=points, rows=np.append(sample.rows[kept], lifted.far.rows))
