"""The block sum: a lower bound from blocks that cover the data, which tightens while it may."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.engine.tasks import Pass
from dslsdp.methods.proofs.block_bounds import BlockBounds, against, solve_blocks
from dslsdp.passes.blocks import Blocks, numbered_blocks, solve_from_data
from dslsdp.passes.checks import check_block
from dslsdp.passes.positions import gather
from dslsdp.passes.stratified import Stratified
from dslsdp.sdp.problem import EPS
from dslsdp.sdp.tightening import Tightening

# A first bound is worth having after this many rounds, and a turn has at least as many.
FIRST_ROUNDS = 4
# Without a goal, the rounds of all the blocks come to about this many, within limits for each.
_ROUNDS_IN_ALL, _ROUNDS_EACH = 240, (8, 24)
# The driver keeps the solvers, to go on with them, if they and their rows fit in these bytes.
_KEPT_BYTES, _BYTES_PER_ENTRY = 2**29, 18
# Larger blocks are tried once a turn for each closes less of the gap than this...
_STALLED = 0.04
# ...if there is time for this many rounds on blocks that are larger by one of these factors.
_WORTHWHILE_ROUNDS, _GROWTH = 12, (2, 1.7, 1.4)
# Blocks that are solved only once plan to use this share of the time that is left.
_PACE = 0.85


class BlockSum(BlockBounds):
    name = "blocks"
    _kept: Sequence[Tightening] = ()

    @property
    def rounds(self) -> int:
        """For each block, when there is no goal."""
        return int(np.clip(_ROUNDS_IN_ALL // self.count(self.m), *_ROUNDS_EACH))

    def bounds(self) -> Iterator[float]:
        """Sums over blocks that cover the data, and then over larger ones."""
        check_block(self._job, self.m, "auto", self.count(self.m), "Choose a smaller block_size.")
        while True:
            self._announce(self.seconds(self.m, self.rounds))
            for total in self._with_solvers() if self._keeps_solvers else self._streamed():
                yield (bound := self._bound(total))
                if self._goal.open_ended and self.reached(bound):
                    return
            if not self._goal.open_ended or not (larger := self._larger()):
                return
            self.m = larger

    def _bound(self, total: float) -> float:
        """The sum of the blocks' bounds, less its rounding."""
        return total * (1 - 4 * EPS * self.count(self.m))

    def _larger(self) -> int | None:
        sizes = (min(int(factor * self.m), self.most_rows) for factor in _GROWTH)
        affordable = (m for m in sizes if self.seconds(m, _WORTHWHILE_ROUNDS) < self.seconds_left)
        return next((m for m in affordable if m > self.m and self.count(self.m) > 1), None)

    @property
    def _keeps_solvers(self) -> bool:
        count, row_bytes = self.count(self.m), 8 * self._job.source.row_numbers
        return count == 1 or count * self.m * (_BYTES_PER_ENTRY * self.m + row_bytes) <= _KEPT_BYTES

    def _shares(self) -> Batch:
        count = self.count(self.m)
        placement = Stratified(self._clusters, self._inertia, count)
        return gather(self._job, placement, range(count), self._labels)

    def _with_solvers(self) -> Iterator[float]:
        """Every block once, and then again and again those with the most slack."""
        whole, means = self.count(self.m) == 1, self._clusters.means
        limits = self._goal.limits if whole and not self._job.source.weighted else None
        shares = numbered_blocks(self._shares(), 1)
        blocks = [Tightening(rows, means, number, limits) for number, rows in shares]
        self._note_offers()
        self._kept, self.within_limits = blocks, limits is not None

        def advance(chosen: list[int], rounds: int) -> Iterator[float]:
            work = Pass(
                "bound",
                len(chosen),
                lambda i: (blocks[chosen[i]].advance, rounds, self.deadline),
                2 * _BYTES_PER_ENTRY * self.m**2,
            )
            for number, block in zip(chosen, self._job.engine.run(work), strict=True):
                blocks[number] = block
                self.hurried |= block.hurried
                if whole and block.certified:
                    self.proved_cost = block.cost
                yield sum(block.bound for block in blocks)

        first = FIRST_ROUNDS if self._goal.open_ended else self.rounds
        yield from advance(list(range(len(blocks))), first)
        at_once = min(len(blocks), 4 * self._threads)
        while self._goal.open_ended and any(block.slack for block in blocks):
            before = sum(block.bound for block in blocks)
            # Progress slows, so a turn grows with the work done.
            turn = max(2 * FIRST_ROUNDS, sum(block.rounds for block in blocks) // len(blocks) // 3)
            for _ in range(-(-len(blocks) // at_once)):
                promise = [block.slack / (1 + block.rounds) for block in blocks]
                yield from advance(np.argsort(promise)[::-1][:at_once].tolist(), turn)
            gained = sum(block.bound for block in blocks) - before
            gap = max(self._inertia - self._bound(before), 1e-5 * before)
            # The last blocks go on for longer, since nothing follows them.
            if gained <= _STALLED / (1 if self._larger() else 8) * gap:
                return

    def _streamed(self) -> Iterator[float]:
        """Every block once, on the workers, at a pace that lets the last one finish in time."""
        count, total = self.count(self.m), 0.0
        turns = math.ceil(count / self._threads)
        each = _PACE * max(self.seconds_left - self._pass_seconds, self.seconds_left / 4) / turns
        rounds = _ROUNDS_EACH[1] if self._goal.open_ended else self.rounds
        work = partial(solve_blocks, self._clusters.means, rounds, each, self.deadline)
        plan = Blocks(range(count), 1, self.m * self._job.source.row_numbers)
        placement = Stratified(self._clusters, self._inertia, count)
        for outcome in solve_from_data(self._job, plan, placement, work, None, self._labels):
            self._offer(outcome.ratio, outcome.centroids)
            self.hurried |= outcome.hurried
            yield (total := total + sum(outcome.bounds))

    def _note_offers(self) -> None:
        for block in self._kept:
            self._offer(*against(block, self._clusters.means))

    def candidates(self, better: float, deadline: float) -> list[Array]:
        self._note_offers()
        if not self._kept:
            return [self._clusters.means, *(centroids for _, centroids in self._offers[:1])]
        # The blocks stand for all the rows, so a pass is spent only if it can show a saving.
        centroids, cost = self._best_on([block.block for block in self._kept], better, deadline)
        return [centroids] if self._bound(cost) < self._inertia * (1 - better) else []
