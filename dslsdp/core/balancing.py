"""Offsets with which each level of residual codes uses its codewords about equally."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.codebooks import Codebooks
from dslsdp.core.limits.assignment import assign, untied
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.limits.rows import CountedRows
from dslsdp.core.limits.transport import Transport
from dslsdp.core.shards.shard import Shard
from dslsdp.settings import Limits

# A transport problem has whole numbers, so a row of the mean weight counts as this many.
_PARTS_OF_A_ROW = 16


def evened(book: Codebooks, *shards: Shard) -> list[Array]:
    """The exact offsets for these rows, by one transport problem for each level."""
    shard = Shard.joined(shards)
    X, found = shard.points().X.astype(np.float64), []
    counts = np.ceil(_PARTS_OF_A_ROW * shard.weights / shard.weights.mean()).astype(np.int64)
    for words, start in zip(book.levels, book.offsets, strict=True):
        batch, K = Batch(shard.rows, X, np.ones(len(X))), len(words)
        rows, share = CountedRows.of(batch, counts), int(counts.sum()) // K
        zero = Offsets.zero(K, batch.nearest(words).distances, 1.0)
        problem = Transport.of(counts, K, Limits(share, share + 1))
        found.append(untied(rows, assign(rows, problem, words, zero.moved_to(start))))
        X = replace(book, levels=[words], offsets=found[-1:], beam=1).encode(X)[2]
    return found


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
