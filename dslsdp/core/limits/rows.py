"""Rows that each stand for a whole number of the data's, in parts that may be held anywhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.kernels import shortlists
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.limits.transport import Arcs
from dslsdp.core.points import members
from dslsdp.core.scoring.scorer import Scorer

# `run(work, arguments)` gives `work(part, *arguments[s])` for each part s, which is a `Batch`.
Run = Callable[[Callable[..., Any], list[tuple[Any, ...]]], list[Any]]


@dataclass(frozen=True)
class CountedRows:
    """Row i has the number `numbers[i]` in the data, and stands for `counts[i]` rows of its weight.

    Part s has the rows from `starts[s]` to `starts[s + 1]`. Ties are much quicker to solve, so
    costs are `jittered` only where the offsets must part equal rows that were not drawn.
    """

    numbers: Array
    weights: Array
    counts: Array
    starts: Array
    run: Run
    jittered: bool = False

    @classmethod
    def of(cls, batch: Batch, counts: Array) -> "CountedRows":
        """One part, in this process."""
        starts = np.array([0, len(batch)])
        return cls(batch.rows, batch.weights, counts, starts, lambda work, a: [work(batch, *a[0])])

    def __len__(self) -> int:
        return len(self.numbers)

    def thinned(self, labels: Array, step: float) -> tuple[Array, Array]:
        """About one in `step` of the rows with each label, and counts that keep its total."""
        chosen = [
            own[(np.arange(0, len(own), step)).astype(int).clip(max=len(own) - 1)]
            for own in members(labels, labels.max() + 1)
        ]
        at, totals = np.unique(np.concatenate(chosen)), np.bincount(labels, self.counts)
        return at, calibrated(step * self.counts[at], labels[at], totals.astype(np.int64))

    def in_parts(self, at: Array) -> list[Array]:
        """The places in each part of some rows, which are in order."""
        starts = np.searchsorted(at, self.starts)
        return np.split(at - np.repeat(self.starts[:-1], np.diff(starts)), starts[1:-1])

    def some(self, at: Array, counts: Array) -> "CountedRows":
        """With no copy of their values. `at` is in order."""
        starts, places = np.searchsorted(at, self.starts), self.in_parts(at)

        def run(work: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> list[Any]:
            pairs = zip(places, arguments, strict=True)
            return self.run(partial(_on_some, work), [(own, *others) for own, others in pairs])

        return CountedRows(self.numbers[at], self.weights[at], counts, starts, run, self.jittered)

    def shortlist(self, centroids: Array, offsets: Offsets, width: int) -> tuple[Array, Array]:
        """As `Offsets.shortlist`."""
        work = partial(_shortlist, Scorer(centroids), offsets, width)
        which, totals = zip(*self.run(work, [()] * (len(self.starts) - 1)), strict=True)
        return np.concatenate(which), np.concatenate(totals)

    def distances(self, centroids: Array, arcs: Arcs) -> Array:
        return np.concatenate(self._along(partial(_distances, Scorer(centroids)), arcs))

    def costs(self, distances: Array, arcs: Arcs, offsets: Offsets) -> Array:
        costs = distances * offsets.counted(self.weights)[arcs.rows]
        if self.jittered:
            shortlists.add_jitter(self.numbers[arcs.rows], arcs.clusters, offsets.jitters, costs)
        return costs

    def means(self, centroids: Array, arcs: Arcs, masses: Array) -> Array:
        """Of the clusters that get these masses by these arcs. One with none stays where it is."""
        sums = sum(self._along(partial(_residual_sums, Scorer(centroids)), arcs, masses))
        totals = np.bincount(arcs.clusters, masses, len(centroids))
        return centroids + sums / np.where(totals > 0, totals, 1)[:, None]

    def _along(self, work: Callable[..., Any], arcs: Arcs, *by_arc: Array) -> list[Any]:
        spans = (slice(*ends) for ends in pairwise(np.searchsorted(arcs.rows, self.starts)))
        arguments = [
            (arcs.rows[at] - first, arcs.clusters[at], *(values[at] for values in by_arc))
            for first, at in zip(self.starts, spans, strict=False)
        ]
        return self.run(work, arguments)


def calibrated(counts: Array, strata: Array, totals: Array) -> Array:
    """Whole counts of at least 1, about as given, that add up to the total of each stratum.

    So a far group has exactly its number of rows, and none leaves it for a sample's noise.
    """
    order = np.argsort(strata, kind="stable")
    own, drawn = strata[order], np.bincount(strata, minlength=len(totals))
    extra = counts[order] - 1 + 1e-6
    extra *= (totals - drawn)[own] / np.bincount(own, extra)[own]
    ends = np.rint(np.cumsum(extra)).astype(np.int64)
    last = (np.cumsum(drawn) - 1)[drawn > 0]
    ends[last] = np.cumsum((totals - drawn)[drawn > 0])  # as they are but for rounding
    return 1 + np.diff(ends, prepend=0)[np.argsort(order)]


def _on_some(work: Callable[..., Any], part: Batch, at: Array, *arguments: Any) -> Any:
    return work(part[at], *arguments)


def _shortlist(scorer: Scorer, offsets: Offsets, width: int, part: Batch) -> Any:
    return offsets.shortlist(scorer, part.values, part.rows, part.weights, width)


def _distances(scorer: Scorer, part: Batch, rows: Array, clusters: Array) -> Array:
    if part.sparse:
        return scorer.distances(part.values[rows], clusters)
    found = np.empty(len(rows))
    shortlists.measure(np.ascontiguousarray(part.values), rows, clusters, scorer.centroids, found)
    return found


def _residual_sums(
    scorer: Scorer, part: Batch, rows: Array, clusters: Array, masses: Array
) -> Array:
    sums, whole = np.zeros_like(scorer.centroids), np.array_equal(rows, np.arange(len(part)))
    scorer.add_residuals(part.values if whole else part.values[rows], masses, clusters, sums)
    return sums
