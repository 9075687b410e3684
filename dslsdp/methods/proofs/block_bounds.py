"""What the bounds from the SDPs of blocks share: a goal, a deadline, and better centroids met."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dask.utils import format_time

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.points import Partition
from dslsdp.core.proofs.moments import ClusterMeans
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.errors import DslsdpWarning
from dslsdp.passes.blocks import numbered_blocks
from dslsdp.passes.job import Job
from dslsdp.passes.positions import gather
from dslsdp.passes.stratified import Stratified
from dslsdp.sdp.deadline import now, until
from dslsdp.sdp.solver import largest_block
from dslsdp.sdp.tightening import Tightening, least_seconds, round_seconds
from dslsdp.settings import Limits
from dslsdp.sources.per_row import Aligned

MOST_BOUNDED = 512
# A block has the first many rows, or the second for each cluster. It may grow to the third.
_ROWS, _ROWS_PER_CLUSTER, _MOST_ROWS = 400, 6, 4000
# Sharing makes about this many shares of each row, without weights and with them.
_SHARES_PER_ROW, _SHARES_PER_WEIGHTED_ROW = 1.1, 1.5
# The pass that stratifies takes about this long on one core, for each row and for each number.
_ROW_SECONDS, _NUMBER_SECONDS = 8e-6, 6e-8
# The centroids of this many blocks are tried on all the rows.
_CANDIDATES = 3
# This many blocks are clustered to see what their size loses.
_PILOT_BLOCKS = 3
# Work that has no time limit is announced if it should take longer than this.
_ANNOUNCED_SECONDS = 600.0


@dataclass(frozen=True)
class Goal:
    """The keywords of `certify` that say how much to do, and the size limits of the labels."""

    blocks: str = "auto"
    block_size: int | None = None
    gap: float | None = None
    seconds: float | None = None
    confidence: float | None = None
    seed: int = 0
    limits: Limits | None = None

    @property
    def open_ended(self) -> bool:
        return self.gap is not None or self.seconds is not None

    @property
    def needs_blocks(self) -> bool:
        return self.blocks == "all" or self.open_ended or self.confidence is not None


@dataclass(frozen=True)
class Labelled:
    """The clustering that is being judged. Under a time limit, a pass has taken `read_seconds`."""

    job: Job
    labels: Aligned
    clusters: ClusterMeans
    inertia: float
    read_seconds: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """The bounds of a task's blocks, and the centroids that did best against the labels' own."""

    bounds: list[float]
    ratio: float
    centroids: Array
    hurried: bool


class BlockBounds:
    """`bounds` yields them until the goal is reached. `name` is that of their argument.

    The blocks have about `m` rows. Every time here is an estimate that only guides the plan.
    """

    name: str

    def __init__(self, given: Labelled, goal: Goal, deadline: float) -> None:
        self._job, self._labels = given.job, given.labels
        self._clusters, self._inertia = given.clusters, given.inertia
        self._goal, self.deadline, self._read_seconds = goal, deadline, given.read_seconds
        self._n, self._K = int(given.clusters.sizes.sum()), len(given.clusters.sizes)
        self._threads = given.job.engine.backend.threads
        self.m = min(self._n, goal.block_size or max(_ROWS, _ROWS_PER_CLUSTER * self._K))
        self.started = self.interrupted = self.hurried = self.within_limits = False
        self.proved_cost: float | None = None  # of the whole problem's optimum
        self._offers: list[tuple[float, Array]] = []

    def bounds(self) -> Iterator[float]:
        raise NotImplementedError

    def candidates(self, better: float, deadline: float) -> list[Array]:
        """Centroids that may save that share of the inertia, as far as there is time to look."""
        raise NotImplementedError

    def reached(self, bound: float) -> bool:
        close = self._goal.gap is not None and bound >= self._inertia * (1 - self._goal.gap)
        return close or self.out_of_time

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left < 0

    @property
    def seconds_left(self) -> float:
        return self.deadline - now()

    def has_time(self, m: int) -> bool:
        """Whether there is time to make blocks of m rows, and to get a bound from one."""
        least = least_seconds(m, self._K, self._job.source.row_numbers)
        return self._pass_seconds + least <= self.seconds_left

    def count(self, m: int) -> int:
        """How many blocks of m rows cover the data."""
        shares = _SHARES_PER_WEIGHTED_ROW if self._job.source.weighted else _SHARES_PER_ROW
        return 1 if m >= 0.75 * self._n else round(shares * self._n / m)

    def seconds(self, m: int, rounds: int, count: int | None = None) -> float:
        """To make blocks of m rows, and to work on `count` of them, or all, for these rounds."""
        count = count or self.count(m)
        # Setting a block up costs about one round.
        each = (rounds + 1) * round_seconds(
            m, self._K
        ) + m * m * self._job.source.row_numbers / 1e10
        return self._pass_seconds + math.ceil(count / self._threads) * each

    @property
    def _pass_seconds(self) -> float:
        threads = min(self._threads, len(self._job.source.grid))
        return self._read_seconds + self._n * self._row_seconds / threads

    @property
    def _row_seconds(self) -> float:
        return _ROW_SECONDS + _NUMBER_SECONDS * self._job.source.row_numbers

    @property
    def most_rows(self) -> int:
        """The most rows that a block may grow to."""
        memory = self._job.engine.backend.memory_per_task(self.count(self.m))
        return max(self.m, min(_MOST_ROWS, self._n, largest_block(memory, "auto")))

    def least_gap(self, m: int) -> float:
        """About what blocks of m rows lose even if each is solved exactly. It takes a pass."""
        if (count := self.count(m)) == 1:
            return 0.0
        placement, means = Stratified(self._clusters, self._inertia, count), self._clusters.means
        shares = gather(self._job, placement, range(min(count, _PILOT_BLOCKS)), self._labels)
        blocks = [rows for _, rows in numbered_blocks(shares, 1) if len(rows) > self._K]
        given = sum(float(rows.weights @ rows.nearest(means).distances) for rows in blocks)
        return 1 - sum(self._best_on([rows], 0.0)[1] for rows in blocks) / given if given else 0.0

    def _announce(self, seconds: float) -> None:
        if self._goal.open_ended and self.deadline == math.inf and seconds > _ANNOUNCED_SECONDS:
            warnings.warn(
                f"The next bound, from blocks of {self.m:,} rows, takes roughly "
                f"{format_time(seconds)} here. Ctrl-C returns the best bound so far, and seconds= "
                "(--seconds) sets a limit.",
                DslsdpWarning,
                stacklevel=2,
            )

    def _offer(self, rank: float, centroids: Array) -> None:
        self._offers = sorted([*self._offers, (rank, centroids)], key=lambda o: o[0])[:_CANDIDATES]

    def _best_on(
        self, blocks: list[Batch], better: float, deadline: float = math.inf
    ) -> tuple[Array, float]:
        """The centroids and cost of the best descent on these rows, from each offer in time."""
        starts = [self._clusters.means, *(centroids for _, centroids in self._offers)]
        whole, K = Batch.joined(blocks), self._K
        found = list[Partition]()
        with until(deadline):
            for start in starts:
                found.append(descend(whole.points, whole.assign(start), K, better / 10))
        if not found:
            return self._clusters.means, math.inf
        labels = min(found, key=lambda partition: partition.cost).labels
        centroids = whole.means(labels, K)
        return centroids, float(whole.weights @ Scorer(centroids).distances(whole.values, labels))


def solve_blocks(
    centroids: Array, rounds: int, each: float, deadline: float, blocks: list[tuple[int, Batch]]
) -> Outcome:
    """Work on every block for these rounds, or for `each` seconds if that is less."""
    bounds, offers, hurried = [], [(np.inf, centroids)], False
    for number, rows in blocks:
        block = Tightening(rows, centroids, number)
        block.advance(rounds, deadline, each)
        hurried |= block.hurried
        bounds.append(block.bound)
        offers = [min(*offers, against(block, centroids), key=lambda offer: offer[0])]
    return Outcome(bounds, *offers[0], hurried)


def against(block: Tightening, centroids: Array) -> tuple[float, Array]:
    """The cost of the block's best partition over that of `centroids`, and its own centroids."""
    if not block.cost:
        return np.inf, centroids
    given = block.block.weights @ block.block.nearest(centroids).distances
    return block.cost / (given or np.inf), block.centroids
