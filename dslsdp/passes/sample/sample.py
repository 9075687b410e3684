"""The one interface to a sample. Only a few numbers for each cluster come to the driver.

How the rows are parted follows from the seed and the shape of the problem, and never from the
workers, so the answer is the same on any.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.split_merge import SplitMergeCosts
from dslsdp.core.descent import COLD, Heat
from dslsdp.core.shards import rearranging, steps
from dslsdp.core.shards.rearranging import Rearrangement
from dslsdp.core.shards.views import Shifted
from dslsdp.engine.pool import Held, Pool
from dslsdp.passes.sample import tasks
from dslsdp.passes.sample.exchange import inputs_for, owners_of

# A task of the search decodes about this many numbers, unless that would make very many tasks.
TASK_NUMBERS = 2**23
# Filling a cluster can empty another, and a long move spoils the cost. Each is mended this often.
_REPAIRS = 4


@dataclass(frozen=True)
class Clusters:
    """A partition of a sample. Its `centres`, and each shard's `labels`, are on the workers."""

    centres: Held
    labels: list[Held]
    sizes: Array
    cost: float
    settled: bool
    vague: bool = False  # whether rounding has spoilt the cost

    @property
    def K(self) -> int:
        return len(self.sizes)

    @property
    def costs(self) -> Array:
        return np.array([self.cost])


@dataclass(frozen=True)
class Solved:
    """For each group its `report`; its centroids, which are `held`; and the `workers` that ran."""

    reports: list[Any]
    held: Held
    workers: set[int]


@dataclass(frozen=True)
class Sample:
    """About so many `rows`, whose mean is this `weight`, in `shards`.

    The shards have coordinates of their own, from and to which the `view` converts centroids.
    """

    pool: Pool
    shards: list[Held]
    rows: int
    columns: int
    weight: float
    view: Held

    @property
    def device(self) -> str | None:
        return self.pool.device

    def centres_at(self, centroids: Array, groups: Array) -> Held:
        """From centroids in the data's units, and any groups that they are routed by."""
        call = tasks.centres_at, self.view, self.shards[0], centroids, groups, self.weight
        return self.pool.one("centres", *call)

    def centroids(
        self, centres: Held, clusters: Clusters | None = None, renumbered: bool = False
    ) -> tuple[Array, Array]:
        """The inverse of `centres_at`. Give the `clusters`, if the centres have any.

        If they are `renumbered` as the labels will be, the driver needs no second copy of them.
        """
        first = self.shards[0], clusters and clusters.labels[0]
        found = self.pool.one("centroids", tasks.centroids_of, self.view, *first, centres)
        return self.pool.fetch(
            self.pool.one("order", tasks.in_order, found) if renumbered else found
        )

    def saved(self, centres: Held) -> tuple[Array, Array]:
        """Their centroids in the shards' own coordinates, and their groups, for `restored`."""
        return self.pool.fetch(self.pool.one("saved", tasks.saved, centres))

    def restored(self, centroids: Array, groups: Array) -> Held:
        return self.pool.one("centres", tasks.restored, centroids, groups, self.weight)

    def centres_of(self, solved: Solved) -> Held:
        """All the centroids of some solutions."""
        return self.pool.one("centres", tasks.stacked, solved.held, self.weight)

    def assign(self, centres: Held) -> Clusters:
        """One of Lloyd's steps, after which no cluster is empty if the rows can fill them all."""
        for _ in range(_REPAIRS):
            found = self._filled(self._assigned(centres, summed=True))
            if not found.vague:
                break
            centres = self._emptied(found)
        return found

    def placed(self, centres: Held) -> Clusters:
        """The first half of that step, which gives labels and moves no centroid.

        A shard that meets most of the clusters would have sums far larger than its rows.
        """
        return self._assigned(centres, summed=False)

    def averaged(self, clusters: Clusters) -> Clusters:
        """The second half, which moves each centroid to the mean of its rows."""
        clusters = replace(clusters, centres=self._emptied(clusters))
        found = self._filled(self._step("add", steps.add_up, clusters))
        return self.assign(self._emptied(found)) if found.vague else found

    def as_one_cluster(self) -> Clusters:
        return self.assign(self.pool.one("centres", tasks.one_centre, self.shards[0], self.weight))

    def descend(self, clusters: Clusters, enough: float, heat: Heat = COLD) -> Clusters:
        """An iteration of descent. Unless there is `heat`, it never raises the cost."""
        # Over many sweeps the shards can pull a centroid different ways. Then each makes only one.
        for least in (enough / len(self.shards), math.inf):
            found = self._step("descend", steps.descend, clusters, least, heat, self.device)
            if heat.temperature or found.cost <= clusters.cost + enough:
                break
        if heat.temperature:
            return found
        if found.vague:
            found = self.assign(self._emptied(found))
        settled = found.settled or clusters.cost - found.cost <= enough
        return replace(found if found.cost <= clusters.cost else clusters, settled=settled)

    def for_labelling(self, clusters: Clusters, probes: int | None) -> Clusters:
        """With no centroid that would get none of these rows, which spares a pass over the data."""
        centres = self.pool.one("routes", tasks.as_labelled, clusters.centres, probes)
        clusters = replace(clusters, centres=centres)
        for _ in range(_REPAIRS):
            found = self._step("unclaimed", steps.release_unclaimed, clusters)
            if found.sizes.all():
                break
            clusters = self._filled(found)
        return clusters

    def split_merge_costs(self, clusters: Clusters, seed: int) -> tuple[SplitMergeCosts, Held]:
        """The second value has the cuts, for `moved`."""
        count = len(self.shards)
        calls = [
            (rearranging.options, shard, labels, clusters.centres, seed, number, count)
            for number, (shard, labels) in enumerate(zip(self.shards, clusters.labels, strict=True))
        ]
        parts = self._few(rearranging.best_options, self.pool.each("halve", calls), clusters.K)
        options = self.pool.one("options", rearranging.best_options, *parts)
        costs = self.pool.one("costs", rearranging.costs_of, clusters.K, options)
        return self.pool.fetch(costs), options

    def moved(
        self, clusters: Clusters, moves: Rearrangement, cuts: Held, solved: Solved | None = None
    ) -> Held:
        """Centres for `assign`."""
        call = rearranging.moved, clusters.centres, moves, cuts, solved and solved.held
        return self.pool.one("move", *call)

    def solve_groups(
        self, clusters: Clusters, work: tasks.Work, groups: list[tasks.Group]
    ) -> Solved:
        """`work` on the rows of each group of clusters. Groups may overlap."""
        pool, numbers = self.pool, [group.clusters for group in groups]
        rows = sum(int(clusters.sizes[own].sum()) for own in numbers)
        # A few tasks for each thread, so that they end at about the same time.
        count = max(4 * pool.engine.backend.threads, len(self.shards) * rows // self.rows)
        cuts = np.unique(np.linspace(0, len(groups), count + 1).astype(int)).tolist()
        ranges = [range(a, b) for a, b in pairwise(cuts)]
        inputs = self._exchanged(clusters, pool.put(owners_of(numbers, clusters.K)), ranges)
        calls = [
            (tasks.solve, work, groups[own.start : own.stop], *arguments)
            for own, arguments in zip(ranges, inputs, strict=True)
        ]
        parts = pool.each("solve", calls, apart=True)
        reports, workers = pool.fetch(pool.one("reports", tasks.reports, *parts))
        held = pool.one("solutions", tasks.solutions, *parts)
        return Solved(reports, held, set() if pool.here and pool.engine.backend.remote else workers)

    def thinned(self, rows: int, key: int, count: int) -> "Sample":
        """About so many of the rows, at random, in at most `count` shards."""
        if (share := rows / self.rows) > 2 / 3:
            return self
        drawn = self.pool.each("draw", [(tasks.thinned, own, share, key) for own in self.shards])
        runs = np.array_split(np.arange(len(drawn)), min(count, len(drawn)))
        shards = self.pool.each("join", [(tasks.joined, *(drawn[i] for i in run)) for run in runs])
        return replace(self, shards=shards, rows=rows, weight=self.weight / share)

    def shifted(self) -> tuple["Sample", Array]:
        """The same dense rows on the data's own axes, and the point that they are measured from."""
        if isinstance(self.view, Shifted):
            return self, self.view.origin
        shard = self.pool.one("shard", tasks.shifted, self.view)
        origin = self.pool.fetch(self.pool.one("origin", attrgetter("coding.origin"), shard))
        return replace(self, shards=[shard], view=Shifted(origin)), origin

    def mapped(self, title: str, work: Callable[..., Any], model: Any) -> "Sample":
        """With `work(shard, model)` in the place of each shard."""
        held = self.pool.put(model)
        return replace(
            self, shards=self.pool.each(title, [(work, own, held) for own in self.shards])
        )

    def summed(self, title: str, work: Any, combine: Any, model: Any, K: int) -> Any:
        """`work(model, *shards)`, combined. A task has many more rows than its K sums."""
        held, count = self.pool.put(model), len(self.shards)
        step = math.ceil(8 * K * count / self.rows)
        parts = self.pool.each(
            title, [(work, held, *self.shards[at : at + step]) for at in range(0, count, step)]
        )
        parts = self.pool.few(combine, parts, 8 * K * self.columns)
        return self.pool.fetch(self.pool.one("sums", combine, *parts))

    def coreset(self, clusters: Clusters, rows: int, key: int) -> tuple["Sample", Clusters]:
        """About so many of the rows, drawn by their cost. Their centres are not yet their means."""
        shards = self._on_each("draw", tasks.coreset, clusters, rows, key)
        drawn = replace(self, shards=shards, rows=rows, weight=self.weight * self.rows / rows)
        return drawn, replace(clusters, labels=[None] * len(shards))

    def regrouped(self, clusters: Clusters, count: int) -> tuple["Sample", Clusters]:
        """The same rows in so many shards, each of which has whole clusters that lie together.

        Most moves are then within a shard, and a shard touches few clusters.
        """
        # Centroids leave other axes through the labels of the one shard, so that must stay whole.
        if count == len(self.shards) == 1 or not isinstance(self.view, Shifted):
            return self, clusters
        owners = self.pool.one("regions", tasks.regions_of, clusters.centres, count)
        inputs = self._exchanged(clusters, owners, [range(i, i + 1) for i in range(count)])
        shards = self.pool.each("regroup", [(tasks.region, *arguments) for arguments in inputs])
        return replace(self, shards=shards), replace(clusters, labels=[None] * count)

    def _assigned(self, centres: Held, summed: bool) -> Clusters:
        nothing = Clusters(centres, [None] * len(self.shards), np.empty(0), 0.0, False)
        return self._step("assign", steps.assign, nothing, self.device, summed)

    def _emptied(self, clusters: Clusters) -> Held:
        return self.pool.one("centres", tasks.emptied, clusters.centres, self.weight)

    def _exchanged(self, clusters: Clusters, owners: Held, ranges: list[range]) -> list[Any]:
        inputs = list(zip(self.shards, clusters.labels, strict=True))
        return inputs_for(self.pool, inputs, owners, ranges)

    def _filled(self, clusters: Clusters) -> Clusters:
        for _ in range(_REPAIRS):
            if not (count := int(np.count_nonzero(clusters.sizes == 0))):
                break
            best = partial(steps.costliest_of, count)
            parts = self.pool.few(
                best, self._on_each("costly", steps.costliest, clusters, count), 0
            )
            clusters = self._step(
                "fill", steps.fill, clusters, self.pool.one("costly", best, *parts)
            )
        return clusters

    def _on_each(self, title: str, work: Any, clusters: Clusters, *arguments: Any) -> list[Held]:
        pairs = zip(self.shards, clusters.labels, strict=True)
        return self.pool.each(title, [(work, *own, clusters.centres, *arguments) for own in pairs])

    def _few(self, combine: Callable[..., Any], parts: list[Held], K: int) -> list[Held]:
        return self.pool.few(combine, parts, 8 * K * self.columns // len(parts))

    def _step(self, title: str, work: Any, clusters: Clusters, *arguments: Any) -> Clusters:
        labels = self._on_each(title, work, clusters, *arguments)
        changes = self._few(steps.added, labels, clusters.K)
        centres = self.pool.one("means", steps.changed, clusters.centres, *changes)
        return Clusters(
            centres, labels, *self.pool.fetch(self.pool.one("sizes", tasks.facts, centres))
        )
