"""Pick exactly its quota of rows from each cluster, in memory that grows with neither of them.

Every row gets a key of its own, and a cluster gives the rows with its least keys. The keys stay
where they were made. A radix selection finds each cluster's last key in a few passes over them:
each counts the keys in some bins of the range that has it, which narrows that range to one bin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import Permutation, generator
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.passes.placing import Placer
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call
from dslsdp.sources.per_row import Aligned, unpacked

# The clusters that are still open share this many bins, which is 8 MB, but each has at least a few.
_BINS, _LEAST_BINS = 2**18, 8
_RANKED = np.dtype([("label", "<i4"), ("key", "<i8")])
# A row that may be in no sample has the second key.
_LARGEST_KEY, _NO_KEY = np.iinfo(np.int64).max, -1


class Histogram(NamedTuple):
    """The bins that have any keys, in order, with how many each has, and its least and greatest."""

    bins: Array
    counts: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, bins: Array, keys: Array) -> "Histogram":
        return cls.added(cls(bins.astype(np.int64), np.ones(len(bins), np.int64), keys, keys))

    @classmethod
    def added(cls, *parts: "Histogram") -> "Histogram":
        bins, *columns = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(bins)
        starts = np.flatnonzero(np.diff(bins[order], prepend=-1))
        folds = zip((np.add, np.minimum, np.maximum), columns, strict=True)
        return cls(bins[order[starts]], *(f.reduceat(own[order], starts) for f, own in folds))

    def dense_counts(self, bins: int) -> Array:
        counts = np.zeros(bins, np.int64)
        counts[self.bins] = self.counts
        return counts


# What a task leaves behind: its rows' labels and keys, or the file that has them.
Ranks = Any
# For a chunk's number, a task that gives its rows' labels, and marks the rows that are picked.
Picks = Callable[[int], Cached]


@dataclass(frozen=True)
class _Ranker:
    """A key is the row's place in a random order, after the leading bits of any `scores`."""

    order: Permutation
    pick: str
    folder: Location | None

    def of_labels(self, start: int, packing: Any, stored: Any) -> tuple[Histogram, Ranks]:
        labels = unpacked(packing, stored)
        return self._ranked(start, labels, labels >= 0, None)

    def of_chunk(self, placer: Placer, chunk: Chunk) -> tuple[Histogram, Ranks]:
        (labels, scores, _), weights = placer.trusting(chunk), chunk.weights
        counted = (labels >= 0) & (weights > 0)
        if self.pick == "random":
            # The least of exponential numbers over their weights are a weighted sample (Efraimidis
            # and Spirakis, 2006). Equal weights leave the rows in their random order.
            places = self.order.position_of(np.arange(chunk.start, chunk.start + len(chunk)))
            with np.errstate(over="ignore"):
                scores = -np.log1p(-(places + 0.5) / self.order.n) / np.where(counted, weights, 1)
        return self._ranked(chunk.start, labels, counted, scores)

    def _ranked(
        self, start: int, labels: Array, counted: Array, scores: Array | None
    ) -> tuple[Histogram, Ranks]:
        keys = self.order.position_of(np.arange(start, start + len(labels)))
        if scores is not None:
            bits, dropped = np.abs(scores).view(np.int64), self.order.n.bit_length()  # same order
            keys |= (_LARGEST_KEY - bits if self.pick == "farthest" else bits) >> dropped << dropped
        ranks = np.empty(len(labels), _RANKED)
        ranks["label"], ranks["key"] = labels, np.where(counted, keys, _NO_KEY)
        tally = Histogram.of(labels[counted], keys[counted])
        if self.folder is None:
            return tally, ranks
        (file := self.folder / str(start)).write(ranks.tobytes())
        return tally, file


def _opened(ranks: Ranks) -> tuple[Array, Array]:
    if isinstance(ranks, Location):
        if (content := ranks.read()) is None:
            raise StorageError(
                f"The scratch file {ranks} is gone, or a worker cannot see it. Set the Dask config "
                "key dslsdp.scratch (--scratch) to storage that every worker shares."
            )
        ranks = np.frombuffer(content, _RANKED)
    return ranks["label"], ranks["key"]


@dataclass(frozen=True)
class _Ranges:
    """The keys of cluster k from `low[k]` to `high[k]` fall in `bins` bins of equal width."""

    low: Array
    high: Array
    bins: int

    def __call__(self, ranks: Ranks) -> Histogram:
        labels, keys = _opened(ranks)
        inside = (keys != _NO_KEY) & (self.low[labels] <= keys) & (keys <= self.high[labels])
        labels, keys = labels[inside].astype(np.int64), keys[inside]
        widths = (self.high[labels] - self.low[labels]) // self.bins + 1
        return Histogram.of(labels * self.bins + (keys - self.low[labels]) // widths, keys)


class Picking:
    """Ranks every row, by the `labels` if they are given, and counts the `sizes` of the clusters.

    The keys go to files in `folder` if there is one, and otherwise stay in the workers' memory.
    """

    def __init__(
        self,
        job: Job,
        placer: Placer,
        labels: Aligned | None,
        pick: str,
        seed: int,
        folder: Location | None,
    ) -> None:
        source, K = job.source, len(placer.labeller.centroids)
        # Not the order of the fit's own sample, which has the same seed by default.
        order = Permutation(source.n, int(generator(seed, "pick").integers(2**63)))
        ranker = _Ranker(order, pick, folder)
        if (
            labels is not None and pick == "random" and not source.weighted
        ):  # it needs none of the data

            def call(number: int) -> Call:
                start = source.grid.rows(number).start
                return ranker.of_labels, start, labels.packing, labels.piece(number)

            work = Pass("rank", len(source.grid), call)
        else:
            shared = job.engine.broadcast(partial(ranker.of_chunk, placer))
            work = job.chunk_pass("rank", lambda _: shared, labels)
        self._engine, self._ranks = job.engine, dict[int, Cached]()
        self._tally = job.engine.reduce(work, Histogram.added, 32 * K, kept=[self._ranks])
        self.sizes: Array = self._tally.dense_counts(K)

    def picks(self, quotas: Array) -> Picks:
        last = self._engine.broadcast(self._last_keys(quotas))
        return lambda i: Cached.of("picked", _picked, last, self._ranks[i], transient=True)

    def _last_keys(self, quotas: Array) -> Array:
        K, tally, bins = len(quotas), self._tally, 1
        last, needed = np.full(K, -1, np.int64), quotas.copy()
        while True:
            clusters, before = tally.bins // bins, np.cumsum(tally.counts) - tally.counts
            room = needed[clusters] - (before - before[np.searchsorted(clusters, clusters)])
            whole, split = tally.counts <= room, (room > 0) & (room < tally.counts)
            np.maximum.at(last, clusters[whole], tally.greatest[whole])
            if not split.any():
                return last
            low, high, still_open = np.zeros(K, np.int64), np.full(K, -1, np.int64), clusters[split]
            low[still_open], high[still_open] = tally.least[split], tally.greatest[split]
            needed[still_open], bins = room[split], max(_LEAST_BINS, _BINS // len(still_open))
            tally = self._counted(_Ranges(low, high, bins), bins * len(still_open))

    def _counted(self, ranges: _Ranges, bins: int) -> Histogram:
        shared = self._engine.broadcast(ranges)
        work = Pass(
            "select", len(self._ranks), lambda i: (_Ranges.__call__, shared, self._ranks[i])
        )
        return self._engine.reduce(work, Histogram.added, 32 * bins)


def _picked(last: Array, ranks: Ranks) -> tuple[Array, Array]:
    labels, keys = _opened(ranks)
    return labels, (keys != _NO_KEY) & (keys <= last[labels])
