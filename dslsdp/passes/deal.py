"""Ways to give every row a position. A block is the rows in a run of positions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import Permutation
from dslsdp.passes.job import Job, chunk_pass
from dslsdp.passes.labels import Labels
from dslsdp.sources.chunk import Chunk

Placing = Callable[[Chunk], Array]


class Dealer(Protocol):
    @property
    def labels(self) -> Labels | None: ...

    def placing(self, number: int) -> Placing:
        """A function from chunk `number` to the position of each of its rows, or -1 for none."""


@dataclass(frozen=True)
class Shuffled:
    """A random order, whatever the order and chunking of the file."""

    order: Permutation
    labels: None = None

    def placing(self, number: int) -> Placing:
        return self._place

    def _place(self, chunk: Chunk) -> Array:
        return self.order.position_of(np.arange(chunk.start, chunk.start + len(chunk)))


@dataclass(frozen=True)
class Even:
    """Each cluster's rows are dealt round the blocks like cards, so every block mirrors the whole.

    `firsts[number, k]` is how many cards go before the first row of cluster k in that chunk.
    """

    labels: Labels
    values: Array
    firsts: Array
    blocks: int
    stride: int

    def placing(self, number: int) -> Placing:
        return partial(_deal, self.values, self.firsts[number], self.blocks, self.stride)


def _deal(values: Array, firsts: Array, blocks: int, stride: int, chunk: Chunk) -> Array:
    positions = np.full(len(chunk), -1)
    rows = np.concatenate([np.empty(0, dtype=np.intp), *(at for at, _ in chunk.tiles())])
    clusters = np.searchsorted(values, chunk.labels[rows].astype(np.int64))
    order = np.argsort(clusters, kind="stable")
    clusters = clusters[order]
    cards = firsts[clusters] + np.arange(len(rows)) - np.searchsorted(clusters, clusters)
    positions[rows[order]] = cards % blocks * stride + cards // blocks
    return positions


def select(placing: Placing, wanted: range, chunk: Chunk) -> tuple[Array, Array]:
    """The positions and values of the chunk's rows that fall in `wanted`, by position."""
    positions = placing(chunk)
    indices = np.flatnonzero((positions >= wanted.start) & (positions < wanted.stop))
    indices = indices[np.argsort(positions[indices])]
    kept, values = chunk.take(indices)
    return positions[indices[kept]], values


def in_order(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    positions, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.argsort(positions)
    return positions[order], values[order]


def gather(job: Job, dealer: Dealer, wanted: range) -> tuple[Array, Array]:
    """One pass that brings the rows at the `wanted` positions to the driver."""

    def work(number: int) -> Callable[[Chunk], tuple[Array, Array]]:
        return partial(select, dealer.placing(number), wanted)

    return in_order(list(job.engine.run(chunk_pass(job.source, "gather", work, dealer.labels))))
