"""Rows that stand for all the data in a transport problem: a sample, or those near a boundary."""

import math
import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.limits.rows import CountedRows, calibrated
from dslsdp.core.limits.transport import Arcs
from dslsdp.core.randomness import generator
from dslsdp.core.shards.shard import Coding, Shard
from dslsdp.core.shards.views import Projected
from dslsdp.engine.pool import Held, Pool
from dslsdp.methods.fit.context import Fit
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Lifted, Request, lift_each
from dslsdp.passes.sample.building import pool_for, run_of
from dslsdp.passes.sample.sample import Clusters, Sample
from dslsdp.passes.strata import StratifiedDraw


@dataclass(frozen=True)
class HeldRows:
    """Batches on the workers, with the `labels` and the `sizes` of the pass that drew their `rows`.

    `shards` has the same rows as SDPs see them.
    """

    parts: list[Held]
    shards: Sample
    rows: CountedRows
    labels: Array
    sizes: Array

    @classmethod
    def drawn(cls, fit: Fit, labeller: Labeller, draw: StratifiedDraw) -> "HeldRows":
        """It takes a pass."""
        request = Request(labeller, draw, keep_labels=False)
        (lifted,) = lift_each(fit.job, [request], f"limits {draw.key}")
        assert lifted.values
        assert lifted.drawn
        shape, drawn, n = fit.plan.shape, lifted.drawn, len(lifted.values)
        pool = pool_for(fit.job, n, shape.p, shape.K)
        runs = lifted.values.runs(pool, min(shape.shards(n), n))
        parts = pool.each("gather", [(_joined, *run) for run in runs])
        starts = np.cumsum([0, *(len(run[0]) for run in runs)])
        counts = calibrated(1 / drawn.chances, drawn.strata, drawn.totals)
        rows = CountedRows(drawn.rows, drawn.weights, counts, starts, partial(_run, pool, parts))
        shards = Sample(pool, _as_shards(pool, parts), n, shape.p, 1.0, None)
        return cls(parts, shards, rows, drawn.labels, lifted.totals.sizes)

    def thinned(self, count: int) -> "HeldRows":
        """About so many of the rows."""
        if len(self.rows) < 1.5 * count:
            return self
        at, counts = self.rows.thinned(self.labels, len(self.rows) / count)
        pool, rows = self.shards.pool, self.rows.some(at, counts)
        pairs = zip(self.parts, self.rows.in_parts(at), strict=True)
        parts = pool.each("draw", [(Batch.__getitem__, *pair) for pair in pairs])
        shards = replace(self.shards, shards=_as_shards(pool, parts), rows=len(at))
        rows = replace(rows, run=partial(_run, pool, parts))
        return HeldRows(parts, shards, rows, self.labels[at], self.sizes)

    def along(self, arcs: Arcs, K: int) -> tuple[Sample, Clusters]:
        """A row for each arc, in the arc's cluster."""
        places = self.rows.in_parts(arcs.rows)
        labels = np.split(arcs.clusters, np.cumsum([len(own) for own in places[:-1]]))
        calls = [(_labelled, *own) for own in zip(self.shards.shards, places, labels, strict=True)]
        sample = replace(self.shards, shards=self.shards.pool.each("arcs", calls), rows=len(arcs))
        sizes = np.bincount(arcs.clusters, minlength=K)
        return sample, Clusters(None, [None] * len(calls), sizes, 0.0, False)

    def unseen(self, counts: Array) -> Array:
        """The rows of each cluster that these do not stand for, if they have these counts."""
        return self.sizes - np.bincount(self.labels, counts, len(self.sizes)).astype(np.int64)


def _joined(*run: Any) -> Batch:
    return Batch.joined(run_of(*run))


def _run(pool: Pool, parts: list[Held], work: Any, arguments: list[tuple[Any, ...]]) -> list[Any]:
    shared, pairs = pool.put(work), zip(parts, arguments, strict=True)
    calls = [(operator.call, shared, part, *own) for part, own in pairs]
    return pool.fetch_each(pool.each("transport", calls))


def _as_shards(pool: Pool, parts: list[Held]) -> list[Held]:
    if len(parts) == 1:
        return [pool.one("shard", Projected.shard, pool.one("view", Projected, parts[0]))]
    coding = pool.one("coding", Coding.of, parts[0], False)
    return pool.each("shard", [(Shard.of, part, coding) for part in parts])


def _labelled(shard: Shard, at: Array, labels: Array) -> Shard:
    return replace(shard[at], labels=labels)


def key(fit: Fit, number: int) -> int:
    return int(generator(fit.settings.seed, "limits", number).integers(2**63))


def sample(fit: Fit, lifted: Lifted, count: int) -> StratifiedDraw:
    """About `count` rows. Half are uniform, and the rest go to small clusters and costly rows."""
    sizes, inertia = np.maximum(lifted.totals.sizes, 1), lifted.totals.inertia
    chances = count / sizes.sum() if count >= sizes.sum() else count / sizes.sum() / 2
    chances = chances + count / (4 * len(sizes) * sizes[:, None])
    edges, per_cost = np.empty((len(sizes), 0)), count / (4 * inertia) if inertia else 0.0
    return StratifiedDraw(key(fit, 0), edges, chances, lifted.typical[:, 0], per_cost)


def boundary(
    fit: Fit, number: int, rows: CountedRows, labeller: Labeller, count: int
) -> StratifiedDraw:
    """About `count` rows: all that are nearest to leaving each cluster, and ever fewer beyond.

    Each stratum has four times the rows of the one before, as far as these `rows` show.
    """
    assert labeller.offsets
    which, totals = rows.shortlist(labeller.centroids, labeller.offsets, 2)
    labels, margins, K = which[:, 0], totals[:, -1] - totals[:, 0], len(labeller.centroids)
    order, sizes = np.lexsort((margins, labels)), np.bincount(labels, rows.counts, K)
    levels = 1 + max(math.ceil(math.log(sizes.sum() / count, 4)), 0) + 1
    certain = count / (K * (0.75 * levels + 0.25))
    ranks = np.minimum(certain * 4.0 ** np.arange(levels - 1), sizes[:, None])
    ends = np.cumsum(rows.counts[order])
    at = np.searchsorted(ends, (np.cumsum(sizes) - sizes)[:, None] + ranks).clip(max=len(ends) - 1)
    chances = np.tile(0.25 ** np.arange(levels), (K, 1))
    # The last stratum has all the rest, which may be far more or fewer.
    chances[:, -1] = np.minimum(chances[:, -2], certain / np.maximum(sizes, 1))
    return StratifiedDraw(key(fit, number), margins[order][at], chances, np.full(K, -1))
