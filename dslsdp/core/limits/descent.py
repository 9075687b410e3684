"""Descent within size limits: the cheapest assignment that keeps to them, then the means, in turn.

Lloyd's costs favour the cluster that a row is in, since the row has pulled its centroid. So the
first steps use Hartigan's costs, which `core/descent.py` gives. They are exact for one move and not
for many at once, so a step is kept only if the cost fell.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.limits.offsets import JITTER, Offsets, Shortlist
from dslsdp.core.limits.transport import Transport
from dslsdp.core.nearest import Assigner
from dslsdp.core.points import Partition, Points
from dslsdp.settings import Limits

# How much of Hartigan's correction the costs get. Each is used until it stops paying.
_CORRECTIONS = (1.0, 0.4, 0.0)
MAX_ITER = 200


def shortlist(
    centroids: Array, offsets: Offsets, width: int, points: Points, labels: Array
) -> Shortlist:
    rows = np.arange(len(points))
    return offsets.shortlist(Assigner(centroids), points.X, rows, points.weights, labels, width)


def descend_within(
    points: Points, start: Partition, limits: Limits, tolerance: float, max_iter: int = MAX_ITER
) -> Partition:
    """`start` need not keep to the limits."""
    means = partial(points.partition, K=len(start.masses))
    rank = partial(_on, points)
    return alternate(rank, means, points.weights, start, limits, tolerance, max_iter)


def _on(points: Points, work: Callable[..., Shortlist], labels: Array) -> Shortlist:
    return work(points, labels)


def alternate(
    rank: Callable[[Callable[..., Shortlist], Array], Shortlist],
    means: Callable[[Array], Partition],
    weights: Array,
    best: Partition,
    limits: Limits,
    tolerance: float,
    max_iter: int,
) -> Partition:
    """For rows held anywhere. `rank(work, labels)` is `work(points, labels)` for them all."""
    n, K = len(weights), len(best.masses)
    problem = Transport(np.ones(n, np.int64), np.full(K, limits.least), np.full(K, limits.most))
    offsets = np.zeros(K) if best.offsets is None else best.offsets
    corrections, allowed = list(_CORRECTIONS), problem.allows(best.labels)
    for _ in range(max_iter):
        rule = Offsets(offsets, JITTER * best.cost / n, weighted=True)
        found = rank(partial(shortlist, best.centroids, rule, problem.width), best.labels)
        if allowed and corrections[0]:
            _correct(found, weights, best.masses, corrections[0])
        labels, offsets = problem.solve(found, offsets)
        new = means(labels)
        gain = best.cost - new.cost if allowed else np.inf
        best, allowed = replace(new if gain > 0 else best, offsets=offsets), True
        if gain <= tolerance * best.cost:
            # A small gain means that the descent is over, and a loss that the step was too bold.
            corrections = corrections[1:] if gain < 0 else []
            if not corrections:
                break
    return best


def _correct(found: Shortlist, weights: Array, masses: Array, amount: float) -> None:
    shares = (amount * weights)[:, None] / masses[found.which]
    shares[:, 0] = -np.minimum(shares[:, 0], 0.5)
    np.divide(found.costs, 1 + shares, out=found.costs)
