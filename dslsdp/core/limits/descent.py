"""Descent within size limits: the cheapest assignment that keeps to them, then the means, in turn.

A row has arcs only to a shortlist of clusters, and to those that it is in. So an assignment within
the limits stays possible, and no step can raise the cost.

Lloyd's costs favour the cluster that a row is in, since the row has pulled its centroid. So the
first steps use Hartigan's costs, which `core/descent.py` gives. They are exact for one move and not
for many at once, so a step is kept only if the cost fell.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.distances import squared_norms
from dslsdp.core.limits.assignment import Assignment, assign, candidates, coarser, ranked
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.limits.rows import CountedRows
from dslsdp.core.limits.transport import Arcs, Transport
from dslsdp.core.points import Points
from dslsdp.settings import Limits

# How much of Hartigan's correction the costs get. Each is used until it stops paying.
_CORRECTIONS = (1.0, 0.4, 0.0)


def descend_within(
    rows: CountedRows,
    problem: Transport,
    start: Assignment,
    tolerance: float,
    allowed: Callable[[], bool] = lambda: True,
) -> Assignment:
    """It ends with each centroid at its mean, once a step gains under `tolerance` of the cost."""
    arcs, flows, offsets, K = start.arcs, start.flows, start.offsets, len(start.centroids)
    centroids, corrections = _means(rows, start.centroids, arcs, flows)[0], list(_CORRECTIONS)
    for step in count():
        if not (corrections and allowed()):
            break
        if not step & (step - 1):  # the centroids slow down, so shortlists last ever longer
            best = Assignment.of(rows, centroids, offsets, arcs, flows)
            enough = tolerance * best.usual_cost + offsets.jitter * rows.counts.sum()
            arcs, flows = best.arcs.joined(
                candidates(ranked(rows, centroids, offsets), K), best.flows
            )
            weights = rows.weights[arcs.rows]
        distances = rows.distances(centroids, arcs)
        costs = _corrected(
            distances, rows.counts[arcs.rows] * weights, arcs, flows * weights, corrections[0]
        )
        new, solved = problem.solve(arcs, rows.costs(costs, arcs, offsets), flows, offsets)
        means, masses = _means(rows, centroids, arcs, new)
        # From what has changed alone, so that a wild row's cost cannot hide it.
        moved = np.flatnonzero(flows != new)
        gain = (weights[moved] * (flows[moved] - new[moved])) @ distances[moved]
        gain += masses @ squared_norms(means - centroids) if len(moved) else 0
        if gain > 0:
            centroids, flows, offsets = means, new, solved
        # Means can swing by their last digit for ever, as rows that are all but equal trade places.
        own = np.unique(arcs.clusters[moved])
        if gain <= enough + masses[own] @ squared_norms(4 * np.spacing(means[own])):
            # A small gain means that the descent is over, and a loss that the step was too bold.
            corrections = corrections[1:] if gain < 0 else []
    return Assignment.of(rows, centroids, offsets, arcs, flows)


def descend_points(
    points: Points, counts: Array, starts: list[Array], limits: Limits, tolerance: float
) -> Assignment:
    """From the best of these centroids, on points of which each stands for `counts` rows.

    The starts are compared on a part of the points, where the long part of a descent is cheap.
    """
    rows = CountedRows.of(Batch(np.arange(len(points)), points.X, points.weights), counts)
    K, (labels, distances) = len(starts[0]), points.nearest(starts[0])[:2]
    zero = Offsets.zero(K, points.weights * distances, points.weights.mean())

    def descended(rows: CountedRows, centroids: Array, offsets: Offsets) -> Assignment:
        problem = Transport.of(rows.counts, K, limits)
        return descend_within(rows, problem, assign(rows, problem, centroids, offsets), tolerance)

    few = coarser(rows, labels, K)
    best = min((descended(few, start, zero) for start in starts), key=lambda a: a.costs.sum())
    return best if few is rows else descended(rows, best.centroids, best.offsets)


def _means(rows: CountedRows, centroids: Array, arcs: Arcs, flows: Array) -> tuple[Array, Array]:
    arcs, flows = arcs[used := np.flatnonzero(flows)], flows[used]
    masses = flows * rows.weights[arcs.rows]
    return rows.means(centroids, arcs, masses), np.bincount(arcs.clusters, masses, len(centroids))


def _corrected(distances: Array, whole: Array, arcs: Arcs, held: Array, amount: float) -> Array:
    """Along each arc, a row that weighs `whole` has put the weight `held`."""
    if not amount:
        return distances
    masses = np.maximum(np.bincount(arcs.clusters, held), np.finfo(float).tiny)[arcs.clusters]
    shares = amount * np.minimum(whole, masses) / masses
    return distances / (1 + np.where(held > 0, -np.minimum(shares, 0.5), shares))
