"""Lower bounds from the SDPs of blocks, which tighten for as long as they are allowed to."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.moments import Clusters
from dslsdp.core.nearest import Assigner
from dslsdp.engine.runner import Pass
from dslsdp.passes.blocks import Blocks, numbered_blocks, solve_dealt
from dslsdp.passes.checks import check_block
from dslsdp.passes.job import Job
from dslsdp.passes.miniatures import Miniatures, random_blocks
from dslsdp.passes.positions import gather
from dslsdp.sdp.confidence import mean_at_least
from dslsdp.sdp.problem import EPS
from dslsdp.sdp.solver import largest_block
from dslsdp.sdp.tightening import Tightening
from dslsdp.sources.per_row import Aligned

MOST_BOUNDED = 512
# A block has the first many rows, or the second for each cluster. It may grow to the third.
_ROWS, _ROWS_PER_CLUSTER, _MOST_ROWS = 400, 6, 4000
# Sharing makes about this many cards of each row.
_CARDS = 1.1
# The first rounds of all the blocks come to about this many, within limits for each.
_ROUNDS_IN_ALL, _FIRST_ROUNDS, _FURTHER_ROUNDS = 100, (5, 12), 4
# The driver keeps the solvers, to go on with them, if they and their rows fit in these bytes.
_KEPT_BYTES, _BYTES_PER_ENTRY = 2**29, 16
# Blocks are dealt again, twice as large, once a turn for each closes less of the gap than this.
_STALLED = 0.04
# For a confidence bound: the blocks in a pool, their rows for each cluster, and their rounds.
_POOL, _POOL_ROWS_PER_CLUSTER, _POOL_ROUNDS = 128, 32, 5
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
class _Outcome:
    """The bounds of a task's blocks, and the centroids that did best against the labels' own."""

    bounds: list[float]
    ratio: float
    centroids: Array


class BlockBounds:
    """`covering` and `by_chance` yield bounds until the goal is reached, or nothing is left."""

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
        self.m = min(self._n, goal.block_size or max(_ROWS, _ROWS_PER_CLUSTER * self._K))
        self.solved, self.interrupted = 0, False
        self.proved_cost: float | None = None  # of the whole problem's optimum
        self._kept: list[Tightening] = []
        self._pool: list[Batch] = []
        self._offers: list[tuple[float, Array]] = []

    @property
    def count(self) -> int:
        return 1 if self.m >= 0.75 * self._n else round(_CARDS * self._n / self.m)

    @property
    def seconds(self) -> float:
        """A rough time for the first bound from every block. It only decides what is automatic."""
        m, p = _CARDS * self._n / self.count, self._job.source.row_numbers
        each = 0.15 * (m / 400) ** 2.2 * (1 + self._K / 20) + m * m * p / 1e10
        return float(self.count * each / min(self.count, self._job.engine.backend.threads))

    def reached(self, bound: float) -> bool:
        close = self._goal.gap is not None and bound >= self._inertia * (1 - self._goal.gap)
        return close or self.out_of_time

    @property
    def out_of_time(self) -> bool:
        return time.time() > self._deadline

    def covering(self) -> Iterator[float]:
        """Sums over blocks that cover the data, and then over larger ones."""
        job = self._job
        check_block(job, self.m, "auto", self.count, "Choose a smaller block_size.")
        for stage in itertools.count():
            rounds = int(np.clip(_ROUNDS_IN_ALL // self.count, *_FIRST_ROUNDS))
            size = _CARDS * self._n * (_BYTES_PER_ENTRY * self.m + 8 * job.source.row_numbers)
            kept, self.solved = size <= _KEPT_BYTES or self.count == 1, self.count
            for bound in self._with_solvers(rounds) if kept else self._streamed(rounds + 4 * stage):
                yield bound * (1 - 4 * EPS * self.count)
                if self._goal.open_ended and self.reached(bound):
                    return
            room = largest_block(job.engine.backend.memory_per_task(self.count), "auto")
            larger = min(2 * self.m, self._n)
            if not self._goal.open_ended or self.count == 1 or larger > min(room, _MOST_ROWS):
                return
            self.m = larger

    def _with_solvers(self, rounds: int) -> Iterator[float]:
        """Every block once, and then again and again those with the most slack."""
        dealer = Miniatures(self._clusters, self._inertia, self.count)
        cards = gather(self._job, dealer, range(self.count), self._labels)
        blocks = [
            Tightening(rows, self._clusters.means, i) for i, rows in numbered_blocks(cards, 1)
        ]
        self._note_offers()
        self._kept = blocks

        def advance(chosen: list[int], rounds: int) -> Iterator[float]:
            work = Pass(
                "bound",
                len(chosen),
                lambda i: (blocks[chosen[i]].advance, rounds, self._deadline),
                2 * _BYTES_PER_ENTRY * self.m**2,
            )
            for number, block in zip(chosen, self._job.engine.run(work), strict=True):
                blocks[number] = block
                if self.count == 1 and block.certified:
                    self.proved_cost = block.cost
                yield sum(block.bound for block in blocks)

        yield from advance(list(range(len(blocks))), 4 if self._goal.open_ended else rounds)
        at_once = min(len(blocks), 4 * self._job.engine.backend.threads)
        while self._goal.open_ended and any(block.slack for block in blocks):
            before = sum(block.bound for block in blocks)
            # Progress slows, so a turn grows with the work done.
            turn = max(_FURTHER_ROUNDS, sum(block.rounds for block in blocks) // len(blocks) // 3)
            for _ in range(-(-len(blocks) // at_once)):
                promise = [block.slack / (1 + block.rounds) for block in blocks]
                yield from advance(np.argsort(promise)[::-1][:at_once].tolist(), turn)
            gained = sum(block.bound for block in blocks) - before
            # One block cannot be dealt again, so it goes on for longer.
            if gained <= _STALLED / (1 if self.count > 1 else 8) * max(
                self._inertia - before, 1e-5 * before
            ):
                return

    def _streamed(self, rounds: int) -> Iterator[float]:
        dealer, total = Miniatures(self._clusters, self._inertia, self.count), 0.0
        plan = Blocks(range(self.count), 1, self.m * self._job.source.row_numbers)
        work = partial(_solve, self._clusters.means, rounds, self._deadline)
        for outcome in solve_dealt(self._job, plan, dealer, work, None, self._labels):
            self._offer(outcome.ratio, outcome.centroids)
            yield (total := total + sum(outcome.bounds))

    def by_chance(self) -> Iterator[float]:
        """Confidence bounds from pools of random blocks, each pool's larger than the last's."""
        job, goal, values = self._job, self._goal, list[float]()
        assert goal.confidence
        self.m = goal.block_size or max(self.m, min(_POOL_ROWS_PER_CLUSTER * self._K, 2 * _ROWS))
        check_block(job, self.m, "auto", _POOL, "Choose a smaller block_size.")
        for stage in itertools.count():
            seed = goal.seed * 2**16 + stage
            pool = random_blocks(
                job, self._labels, self._clusters, self._inertia, self.m, _POOL, seed
            )
            work = partial(_solve, self._clusters.means, _POOL_ROUNDS + 2 * stage, self._deadline)
            self._pool = pool
            calls = [(work, [(len(values) + i, block)]) for i, block in enumerate(pool)]
            for outcome in job.engine.run(Pass("bound", len(pool), calls.__getitem__)):
                # A random block that beats the labels by far may only lack a cluster.
                self._offer(len(values), outcome.centroids)
                values += np.minimum(outcome.bounds, self._inertia).tolist()
                self.solved = len(values)
                yield (bound := mean_at_least(np.array(values), goal.confidence))
                if goal.open_ended and self.reached(bound):
                    return
            room = min(_MOST_ROWS, largest_block(job.engine.backend.memory_per_task(_POOL), "auto"))
            if not goal.open_ended or (not goal.seconds and self.m >= min(room, 2 * self._n)):
                return
            self.m = max(self.m, min(room, int(1.4 * self.m)))

    def _offer(self, ratio: float, centroids: Array) -> None:
        self._offers = sorted([*self._offers, (ratio, centroids)], key=lambda o: o[0])[:_CANDIDATES]

    def _note_offers(self) -> None:
        for block in self._kept:
            self._offer(*_against(block, self._clusters.means))

    def candidates(self, better: float) -> list[Array]:
        """Centroids that may save that share of the inertia: sure to, if all the rows are here."""
        self._note_offers()
        starts = [self._clusters.means, *(centroids for _, centroids in self._offers)]
        if not (rows := [block.block for block in self._kept] or self._pool):
            return starts[:2]
        whole, K = Batch.joined(rows), self._K
        found = [descend(whole.points, whole.assign(start), K, better / 10) for start in starts]
        labels = min(found, key=lambda partition: partition.cost).labels
        centroids = whole.means(labels, K)
        cost = whole.weights @ Assigner(centroids).distances(whole.values, labels)
        return [centroids] if self._pool or cost < self._inertia * (1 - better) else []


def _solve(
    centroids: Array, rounds: int, deadline: float, blocks: list[tuple[int, Batch]]
) -> _Outcome:
    bounds, offers = [], [(np.inf, centroids)]
    for number, rows in blocks:
        block = Tightening(rows, centroids, number).advance(rounds, deadline)
        bounds.append(block.bound)
        offers = [min(*offers, _against(block, centroids), key=lambda offer: offer[0])]
    return _Outcome(bounds, *offers[0])


def _against(block: Tightening, centroids: Array) -> tuple[float, Array]:
    """The cost of the block's best partition over that of `centroids`, and its own centroids."""
    if not block.cost:
        return np.inf, centroids
    return block.cost / (
        block.block.weights @ block.block.nearest(centroids).distances or np.inf
    ), block.centroids
