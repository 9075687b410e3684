"""Offsets with which each level of residual codes uses its codewords about equally."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.codebooks import Codebooks
from dslsdp.core.fingerprint import row_hashes
from dslsdp.core.limits.assignment import assign, untied
from dslsdp.core.limits.descent import descend_within
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.limits.rows import CountedRows
from dslsdp.core.limits.transport import Transport
from dslsdp.core.shards.shard import Shard
from dslsdp.settings import Limits

# A transport problem has whole numbers, so a row of the mean weight counts as this many.
_PARTS_OF_A_ROW = 4
# Descent may be rough, since refitting follows it.
_TOLERANCE = 0.01


def evened(book: Codebooks, descend: bool, *shards: Shard) -> Codebooks:
    """With the exact offsets for these rows, by one transport problem for each level.

    To `descend`, each level's codewords first move within those limits, which draws in any that
    served only a few far rows. No offset can part equal rows, so they are taken as one, which
    counts for about a code at most.
    """
    shard, levels, offsets = Shard.joined(shards), list[Array](), list[Array]()
    X = shard.points().X.astype(np.float64)
    _, first, places = np.unique(row_hashes(X), return_index=True, return_inverse=True)
    X, weights = X[first], np.bincount(places, shard.weights / shard.weights.mean())
    for words, start in zip(book.levels, book.offsets, strict=True):
        batch, K = Batch(np.arange(len(X)), X, np.ones(len(X))), len(words)
        counts = np.rint(_PARTS_OF_A_ROW * np.minimum(weights, len(X) / K)).astype(int).clip(1)
        rows, share = CountedRows.of(batch, counts), int(counts.sum()) // K
        zero = Offsets.zero(K, batch.nearest(words).distances, 1.0)
        problem = Transport.of(counts, K, Limits(share, share + 1))
        best = assign(rows, problem, words, zero.moved_to(start))
        if descend:
            best = descend_within(rows, problem, best, _TOLERANCE)
            best = assign(rows, problem, best.centroids, best.offsets)
        levels, offsets = [*levels, best.centroids], [*offsets, untied(rows, best)]
        X = Codebooks(levels[-1:], offsets[-1:]).encode(X)[2]
    return replace(book, levels=levels, offsets=offsets)


class Balancer:
    """Corrects one level's offsets by how much each code is used.

    Each moves by the logarithm of its excess times a gain, which grows until it overshoots.
    """

    def __init__(self, K: int) -> None:
        self._gains, self._last = np.full(K, 0.02), np.zeros(K)

    def moved(self, offsets: Array, masses: Array, costs: Array) -> Array:
        excess = np.log(np.clip(masses / masses.mean(), 1 / 2, 2))
        change = np.where(excess * self._last < 0, 0.5, 1.15)
        self._gains, self._last = np.minimum(self._gains * change, 0.5), excess
        return offsets + excess * self._gains * np.minimum(costs, np.median(costs)) / masses.mean()
