"""What the bounds from the SDPs of blocks share: a goal, a deadline, and better centroids met."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.nearest import Assigner
from dslsdp.core.proofs.moments import Clusters
from dslsdp.passes.job import Job
from dslsdp.sdp.solver import largest_block
from dslsdp.sdp.tightening import Tightening
from dslsdp.sources.per_row import Aligned

MOST_BOUNDED = 512
# A block has the first many rows, or the second for each cluster. It may grow to the third.
ROWS, _ROWS_PER_CLUSTER, _MOST_ROWS = 400, 6, 4000
_CANDIDATES = 3


@dataclass(frozen=True)
class Goal:
    """The keywords of `certify` that say how much to do."""

    blocks: str = "auto"
    block_size: int | None = None
    gap: float | None = None
    seconds: float | None = None
    confidence: float | None = None
    seed: int = 0

    @property
    def open_ended(self) -> bool:
        return self.gap is not None or self.seconds is not None

    @property
    def needs_blocks(self) -> bool:
        return self.blocks == "all" or self.open_ended or self.confidence is not None


@dataclass(frozen=True)
class Outcome:
    """The bounds of a task's blocks, and the centroids that did best against the labels' own."""

    bounds: list[float]
    ratio: float
    centroids: Array


class BlockBounds:
    """`bounds` yields them until the goal is reached. `name` is that of their argument."""

    name: str

    def __init__(
        self,
        job: Job,
        labels: Aligned,
        clusters: Clusters,
        inertia: float,
        goal: Goal,
        deadline: float,
    ) -> None:
        self._job, self._labels, self._clusters, self._inertia = job, labels, clusters, inertia
        self._goal, self._deadline = goal, deadline
        self._n, self._K = int(clusters.sizes.sum()), len(clusters.sizes)
        self.m = min(self._n, goal.block_size or max(ROWS, _ROWS_PER_CLUSTER * self._K))
        self.solved, self.interrupted = 0, False
        self.proved_cost: float | None = None  # of the whole problem's optimum
        self._offers: list[tuple[float, Array]] = []

    def bounds(self) -> Iterator[float]:
        raise NotImplementedError

    def candidates(self, better: float) -> list[Array]:
        """Centroids that may save that share of the inertia."""
        raise NotImplementedError

    def reached(self, bound: float) -> bool:
        close = self._goal.gap is not None and bound >= self._inertia * (1 - self._goal.gap)
        return close or self.out_of_time

    @property
    def out_of_time(self) -> bool:
        return time.time() > self._deadline

    def _room(self, at_once: int) -> int:
        """The most rows that a block may grow to."""
        memory = self._job.engine.backend.memory_per_task(at_once)
        return min(_MOST_ROWS, largest_block(memory, "auto"))

    def _offer(self, rank: float, centroids: Array) -> None:
        self._offers = sorted([*self._offers, (rank, centroids)], key=lambda o: o[0])[:_CANDIDATES]

    def _best_on(self, blocks: list[Batch], better: float) -> tuple[Array, float]:
        """The centroids and cost of the best descent on these rows, from each offer."""
        starts = [self._clusters.means, *(centroids for _, centroids in self._offers)]
        whole, K = Batch.joined(blocks), self._K
        found = [descend(whole.points, whole.assign(start), K, better / 10) for start in starts]
        labels = min(found, key=lambda partition: partition.cost).labels
        centroids = whole.means(labels, K)
        return centroids, float(whole.weights @ Assigner(centroids).distances(whole.values, labels))


def solve_blocks(
    centroids: Array, rounds: int, deadline: float, blocks: list[tuple[int, Batch]]
) -> Outcome:
    bounds, offers = [], [(np.inf, centroids)]
    for number, rows in blocks:
        block = Tightening(rows, centroids, number).advance(rounds, deadline)
        bounds.append(block.bound)
        offers = [min(*offers, against(block, centroids), key=lambda offer: offer[0])]
    return Outcome(bounds, *offers[0])


def against(block: Tightening, centroids: Array) -> tuple[float, Array]:
    """The cost of the block's best partition over that of `centroids`, and its own centroids."""
    if not block.cost:
        return np.inf, centroids
    return block.cost / (
        block.block.weights @ block.block.nearest(centroids).distances or np.inf
    ), block.centroids
