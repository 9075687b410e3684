"""The lower bound of one block, which rises for as long as it is worked on."""

import copy
import time

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.limits.descent import descend_within
from dslsdp.core.points import Partition
from dslsdp.core.randomness import generator
from dslsdp.sdp import admm
from dslsdp.sdp.dual import proves
from dslsdp.sdp.guess import guess
from dslsdp.sdp.problem import EPS, Problem
from dslsdp.sdp.rounding import spectral_rounding
from dslsdp.settings import Limits

# A round is this many steps of ADMM. Cuts join in after the first.
_STEPS, _PLAIN_ROUNDS = 8, 1


def round_seconds(m: int, K: int) -> float:
    """About how long a round takes on one core. The rank of the iterate grows with K."""
    return 0.001 + 0.018 * (m / 400) ** 2.1 * (1 + K / 20 + (K / 33) ** 2)


class Tightening:
    """`cost` is that of the best `labels` found, so `bound` can rise by `cost - bound` at most.

    With `limits`, for rows of weight 1, both are of the clusterings that keep to them.
    """

    def __init__(
        self, block: Batch, centroids: Array, number: int, limits: Limits | None = None
    ) -> None:
        self._limits = limits
        self.block, self._K, self._rng = block, len(centroids), generator(0, "bound", number)
        self.bound = self.cost = 0.0
        self.rounds, self.certified = 0, len(block) <= self._K
        self.finished = self.certified
        self.labels = block.assign(centroids) if not self.certified else np.arange(len(block))
        self._state: admm.State | None = None

    @property
    def slack(self) -> float:
        return max(0.0, self.cost - self.bound) * (not self.finished)

    @property
    def centroids(self) -> Array:
        return self.block.means(self.labels, self._K)

    def advance(self, rounds: int, deadline: float = np.inf) -> "Tightening":
        """Work for these rounds, or until the clock reaches `deadline`."""
        if self.finished or time.time() > deadline:
            return self
        K = self._K
        masses = (self._limits.least, self._limits.most) if self._limits else None
        problem = Problem.of(self.block.values, self.block.weights, K, masses)
        best = self._descend(problem, self.labels)
        self._state = copy.deepcopy(self._state)  # a scheduler may have made it read-only
        if self._state is None:
            guessed = self._descend(problem, guess(problem, self._rng).labels)
            best = min(best, guessed, key=lambda partition: partition.cost)
            # A cost this small is all rounding, so the block can give no more than the bound 0.
            lost = best.cost <= EPS**2 * problem.points.total
            if lost or proves(problem, best):
                self.labels, self.finished = best.labels, True
                self.cost = self.block.cost(self.labels, self.centroids)
                self.certified = not lost or self.cost == 0
                self.bound = max(0.0, best.cost - problem.allowance) * problem.scale
                return self
            self._state = admm.State(problem, best, self._rng)
        for _ in range(rounds):
            if self.rounds < _PLAIN_ROUNDS:
                relaxed = self._state.advance(_STEPS)
            else:
                relaxed = self._state.tighten(_STEPS, self._rng)
            self.rounds += 1
            if time.time() > deadline:
                break
        self.bound = max(self.bound, problem.lower_bound(*relaxed.multipliers()) * problem.scale)
        rounded = self._descend(problem, spectral_rounding(problem, relaxed.factor, self._rng))
        best = min(best, rounded, key=lambda partition: partition.cost)
        self.cost, self.labels = best.cost * problem.scale, best.labels
        return self

    def _descend(self, problem: Problem, labels: Array) -> Partition:
        points = problem.points
        if self._limits:
            return descend_within(points, points.partition(labels, self._K), self._limits, 0.0)
        return descend(points, labels, self._K)
