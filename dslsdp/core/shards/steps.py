"""Steps that change a shard's labels, and the centroids that follow from all the shards' changes.

Each shard works against a copy of the centroids. It gives back only what it has changed in the sums
of the clusters that it touched.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.descent import Candidates, Descent, Heat
from dslsdp.core.distances import residual_squares, squared_norms
from dslsdp.core.kernels import scoring
from dslsdp.core.points import Partition, Points, by_cost, compacted
from dslsdp.core.scoring.routes import Routes
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.shards.shard import Shard
from dslsdp.core.shards.unclaimed import reassigned_if_unclaimed
from dslsdp.core.threads import once


@dataclass(frozen=True)
class Centres:
    """The clusters of a sample, as every shard sees them. A usual row has this `weight`.

    They are `settled` if descent has nothing more to gain. Their `cost` was found by subtracting
    from numbers up to `highest`.
    """

    centroids: Array
    routes: Routes | None
    weight: float
    masses: Array
    sizes: Array
    cost: float = 0.0
    settled: bool = False
    highest: float = 0.0

    @classmethod
    def at(cls, centroids: Array, routes: Routes | None, weight: float) -> "Centres":
        """Before they have any rows."""
        K = len(centroids)
        return cls(centroids, routes, weight, np.zeros(K), np.zeros(K, np.int64))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __sizeof__(self) -> int:
        return int(self.centroids.nbytes)

    @once
    def scorer(self, device: str | None = None) -> Scorer:
        return Scorer(self.centroids, self.routes, device=device)

    @once
    def candidates(self, device: str | None) -> Candidates:
        return Candidates(self.centroids, self.held_masses(), self.weight, self.routes, device)

    def held_masses(self) -> Array:
        """An empty cluster counts as one usual row, or it would cost nothing to join."""
        return np.where(self.sizes > 0, self.masses, self.weight)


@dataclass(frozen=True)
class Change:
    """What some shards add to the `touched` clusters, and to the cost about the old centroids.

    `sums` are those of w (x - c), and have no columns if the centroids are to stay. A single
    shard's change also has its new `labels`, and any `visits` of its rows. Descent hardly moves the
    groups of centroids, so a row keeps to those until it is next assigned.
    """

    touched: Array
    sums: Array
    masses: Array
    sizes: Array
    cost: float
    labels: Array | None = None
    settled: bool = False
    visits: Array | None = None

    def __sizeof__(self) -> int:
        return sum(own.nbytes for own in (self.sums, self.labels, self.visits) if own is not None)


def added(*changes: Change) -> Change:
    if len(changes) == 1:
        return changes[0]
    touched = compacted(np.concatenate([change.touched for change in changes]))[0]
    sums = np.zeros((len(touched), changes[0].sums.shape[1]))
    masses, sizes = np.zeros(len(touched)), np.zeros(len(touched), np.int64)
    for change in changes:
        _add(change, np.searchsorted(touched, change.touched), sums, masses, sizes)
    return Change(touched, sums, masses, sizes, sum(change.cost for change in changes))


def changed(old: Centres, *changes: Change) -> Centres:
    """With each centroid at its new mean. One that has no rows stays where it was."""
    masses, sizes = old.masses.copy(), old.sizes.copy()
    sums = np.zeros((len(sizes), changes[0].sums.shape[1]))
    for change in changes:
        _add(change, change.touched, sums, masses, sizes)
    # Beside a weight that has left, what rounding leaves of a far lighter rest means nothing.
    masses = np.maximum(masses, 1e-12 * old.masses) * (sizes > 0)
    divisors, rise = np.where(masses > 0, masses, np.inf), sum(own.cost for own in changes)
    cost = max(old.cost + rise - float(np.sum(squared_norms(sums) / divisors)), 0.0)
    centroids, highest = old.centroids, max(old.highest, old.cost + abs(rise))
    if sums.size:  # in place, since they can be gigabytes
        centroids = np.add(np.divide(sums, divisors[:, None], out=sums), centroids, out=sums)
    settled = all(own.settled for own in changes)
    return Centres(centroids, old.routes, old.weight, masses, sizes, cost, settled, highest)


def _add(change: Change, at: Array, sums: Array, masses: Array, sizes: Array) -> None:
    scoring.add_rows(change.sums, at, sums)
    masses[at] += change.masses
    sizes[at] += change.sizes


def labels_of(shard: Shard, last: Change | None) -> Array:
    """Those of its `last` step, or else those that it came with."""
    labels = shard.labels if last is None else last.labels
    assert labels is not None
    return labels.astype(np.int64)


def labelled(shard: Shard, last: Change | None) -> Shard:
    return shard if last is None else replace(shard, labels=last.labels)


# Each step is a function of a shard, its last step, the centres, and any further arguments.


def assign(
    shard: Shard, _: Change | None, centres: Centres, device: str | None, summed: bool
) -> Change:
    """For centres that have no rows yet. Each row goes to its nearest."""
    points, scorer = shard.points(), centres.scorer(device)
    visits = scorer.visits(points.X)
    labels = shard.with_pins(scorer.nearest(points.X, visits).labels)
    return replace(_joining(points, labels, centres, 1, summed), visits=visits)


def add_up(shard: Shard, last: Change | None, centres: Centres) -> Change:
    """As `assign`, but each row keeps the label that it has."""
    return _joining(shard.points(), labels_of(shard, last), centres, 1)


def descend(
    shard: Shard,
    last: Change | None,
    centres: Centres,
    enough: float,
    heat: Heat,
    device: str | None,
) -> Change:
    """One iteration. A shard that has all the rows waits for no other, so it goes on to the end."""
    points, labels, masses = shard.points(), labels_of(shard, last), centres.held_masses()
    alone = len(shard) == centres.sizes.sum() and not heat.temperature
    visits = _visits(last)
    if alone:
        met, before = np.arange(len(masses)), labels
    else:
        finder = centres.candidates(device)
        visits = finder.visits(points) if visits is None else visits
        candidates, slack = finder.of(points, labels, heat, visits)
        met, local = compacted(np.column_stack([labels, candidates]))
        before, candidates = local[:, 0], local[:, 1:].astype(np.int32)
    own = Partition(before.copy(), centres.centroids[met], masses[met], 0.0)
    descent = Descent(points, own, centres.sizes[met], shard.pinned)
    if alone:
        gain = descent.run(enough, centres.routes)
    else:
        heat = heat._replace(key=heat.key ^ int(shard.rows.sum()))
        gain = descent.sweep(candidates, slack, enough, heat)
    moved = own.labels != before
    touched = np.union1d(before[moved], own.labels[moved])
    at, mass = met[touched], own.masses[touched]
    shifts = own.centroids[touched] - centres.centroids[at]
    sizes = np.bincount(own.labels, minlength=len(met)) - np.bincount(before, minlength=len(met))
    cost, labels = float(mass @ squared_norms(shifts)) - gain, met[own.labels].astype(np.int32)
    shifts *= mass[:, None]
    return Change(at, shifts, mass - masses[at], sizes[touched], cost, labels, alone, visits)


def release_unclaimed(shard: Shard, last: Change | None, centres: Centres) -> Change:
    """Empty the clusters that none of their rows is nearest to, as labelling would."""
    labels, scorer = labels_of(shard, last), centres.scorer()
    new = reassigned_if_unclaimed(lambda at: scorer.nearest(shard[at].points().X).labels, labels)
    return _moves(shard, labels, shard.with_pins(new), centres)


class Costly(NamedTuple):
    """The numbers of some rows, and their costs."""

    rows: Array
    costs: Array


def costliest(shard: Shard, last: Change | None, centres: Centres, count: int) -> Costly:
    distances = residual_squares(shard.points().X, labels_of(shard, last), centres.centroids)
    return costliest_of(count, Costly(shard.rows, shard.weights * distances * ~shard.pinned))


def costliest_of(count: int, *parts: Costly) -> Costly:
    rows, costs = map(np.concatenate, zip(*parts, strict=True))
    at = by_cost(costs)[: min(count, np.count_nonzero(costs))]
    return Costly(rows[at], costs[at])


def fill(shard: Shard, last: Change | None, centres: Centres, costly: Costly) -> Change:
    """Move each of the `costly` rows to a cluster that is empty."""
    labels, empty = labels_of(shard, last), np.flatnonzero(centres.sizes == 0)
    _, own, places = np.intersect1d(shard.rows, costly.rows, return_indices=True)
    new = labels.copy()
    new[own] = empty[places]
    return replace(_moves(shard, labels, new, centres), visits=_visits(last))


def _visits(last: Change | None) -> Array | None:
    return None if last is None else last.visits


def _moves(shard: Shard, labels: Array, new: Array, centres: Centres) -> Change:
    moved = np.flatnonzero(labels != new)
    points = shard[moved].points()
    both = _joining(points, labels[moved], centres, -1), _joining(points, new[moved], centres, 1)
    return replace(added(*both), labels=new.astype(np.int32))


def _joining(
    points: Points, labels: Array, centres: Centres, sign: int, summed: bool = True
) -> Change:
    """Of rows that join these clusters, or that leave them if the `sign` is -1."""
    (touched, local), weights = compacted(labels), sign * points.weights
    sums = np.zeros((len(touched), points.X.shape[1] * summed))
    if summed:
        Scorer(centres.centroids[touched]).add_residuals(points.X, weights, local, sums)
    cost = float(weights @ residual_squares(points.X, labels, centres.centroids))
    masses, sizes = np.bincount(local, weights), sign * np.bincount(local)
    return Change(touched, sums, masses, sizes, cost, labels.astype(np.int32))
