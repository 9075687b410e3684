"""The block sum: a lower bound from blocks that cover the data, which tightens while it may."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.engine.tasks import Pass
from dslsdp.methods.proofs.block_bounds import BlockBounds, against, solve_blocks
from dslsdp.passes.blocks import Blocks, numbered_blocks, solve_from_data
from dslsdp.passes.checks import check_block
from dslsdp.passes.positions import gather
from dslsdp.passes.stratified import Stratified
from dslsdp.sdp.problem import EPS
from dslsdp.sdp.tightening import Tightening

# Sharing makes about this many shares of each row.
_SHARES_PER_ROW = 1.1
# The first rounds of all the blocks come to about this many, within limits for each.
_ROUNDS_IN_ALL, _FIRST_ROUNDS, _FURTHER_ROUNDS = 100, (5, 12), 4
# The driver keeps the solvers, to go on with them, if they and their rows fit in these bytes.
_KEPT_BYTES, _BYTES_PER_ENTRY = 2**29, 16
# Blocks are stratified again, twice as large, once a turn for each closes less of the gap than
# this.
_STALLED = 0.04


class BlockSum(BlockBounds):
    name = "blocks"
    _kept: Sequence[Tightening] = ()

    @property
    def count(self) -> int:
        return 1 if self.m >= 0.75 * self._n else round(_SHARES_PER_ROW * self._n / self.m)

    @property
    def seconds(self) -> float:
        """A rough time for the first bound from every block. It only decides what is automatic."""
        m, p = _SHARES_PER_ROW * self._n / self.count, self._job.source.row_numbers
        each = 0.15 * (m / 400) ** 2.2 * (1 + self._K / 20) + m * m * p / 1e10
        return float(self.count * each / min(self.count, self._job.engine.backend.threads))

    def bounds(self) -> Iterator[float]:
        """Sums over blocks that cover the data, and then over larger ones."""
        job = self._job
        check_block(job, self.m, "auto", self.count, "Choose a smaller block_size.")
        for stage in itertools.count():
            rounds = int(np.clip(_ROUNDS_IN_ALL // self.count, *_FIRST_ROUNDS))
            size = (
                _SHARES_PER_ROW * self._n * (_BYTES_PER_ENTRY * self.m + 8 * job.source.row_numbers)
            )
            kept, self.solved = size <= _KEPT_BYTES or self.count == 1, self.count
            for bound in self._with_solvers(rounds) if kept else self._streamed(rounds + 4 * stage):
                yield bound * (1 - 4 * EPS * self.count)
                if self._goal.open_ended and self.reached(bound):
                    return
            larger = min(2 * self.m, self._n)
            if not self._goal.open_ended or self.count == 1 or larger > self._room(self.count):
                return
            self.m = larger

    def _with_solvers(self, rounds: int) -> Iterator[float]:
        """Every block once, and then again and again those with the most slack."""
        placement = Stratified(self._clusters, self._inertia, self.count)
        shares = gather(self._job, placement, range(self.count), self._labels)
        blocks = [
            Tightening(rows, self._clusters.means, i) for i, rows in numbered_blocks(shares, 1)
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
            # One block cannot be stratified again, so it goes on for longer.
            if gained <= _STALLED / (1 if self.count > 1 else 8) * max(
                self._inertia - before, 1e-5 * before
            ):
                return

    def _streamed(self, rounds: int) -> Iterator[float]:
        placement, total = Stratified(self._clusters, self._inertia, self.count), 0.0
        plan = Blocks(range(self.count), 1, self.m * self._job.source.row_numbers)
        work = partial(solve_blocks, self._clusters.means, rounds, self._deadline)
        for outcome in solve_from_data(self._job, plan, placement, work, None, self._labels):
            self._offer(outcome.ratio, outcome.centroids)
            yield (total := total + sum(outcome.bounds))

    def _note_offers(self) -> None:
        for block in self._kept:
            self._offer(*against(block, self._clusters.means))

    def candidates(self, better: float) -> list[Array]:
        self._note_offers()
        if not self._kept:
            return [self._clusters.means, *(centroids for _, centroids in self._offers[:1])]
        # All the rows are here, so the saving is sure.
        centroids, cost = self._best_on([block.block for block in self._kept], better)
        return [centroids] if cost < self._inertia * (1 - better) else []
