"""Confidence bounds from pools of random blocks, each pool's larger than the last's."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.engine.tasks import Pass
from dslsdp.methods.proofs.block_bounds import ROWS, BlockBounds, solve_blocks
from dslsdp.passes.checks import check_block
from dslsdp.passes.stratified import random_blocks
from dslsdp.sdp.confidence import mean_at_least

# The blocks in a pool, their rows for each cluster, and their rounds.
_POOL, _POOL_ROWS_PER_CLUSTER, _POOL_ROUNDS = 128, 32, 5


class ConfidenceBound(BlockBounds):
    name = "confidence"
    _pool: Sequence[Batch] = ()

    def bounds(self) -> Iterator[float]:
        job, goal, values = self._job, self._goal, list[float]()
        assert goal.confidence
        self.m = goal.block_size or max(self.m, min(_POOL_ROWS_PER_CLUSTER * self._K, 2 * ROWS))
        check_block(job, self.m, "auto", _POOL, "Choose a smaller block_size.")
        for stage in itertools.count():
            seed = goal.seed * 2**16 + stage
            pool = random_blocks(
                job, self._labels, self._clusters, self._inertia, self.m, _POOL, seed
            )
            work = partial(
                solve_blocks, self._clusters.means, _POOL_ROUNDS + 2 * stage, self._deadline
            )
            self._pool = pool
            calls = [(work, [(len(values) + i, block)]) for i, block in enumerate(pool)]
            for outcome in job.engine.run(Pass("bound", len(pool), calls.__getitem__)):
                # Ranked as they come: a block that beats the labels by far may lack a cluster.
                self._offer(len(values), outcome.centroids)
                values += np.minimum(outcome.bounds, self._inertia).tolist()
                self.solved = len(values)
                yield (bound := mean_at_least(np.array(values), goal.confidence))
                if goal.open_ended and self.reached(bound):
                    return
            room = self._room(_POOL)
            if not goal.open_ended or (not goal.seconds and self.m >= min(room, 2 * self._n)):
                return
            self.m = max(self.m, min(room, int(1.4 * self.m)))

    def candidates(self, better: float) -> list[Array]:
        return [self._best_on([*self._pool], better)[0]]
