"""The lower bound of one block, which rises for as long as it is worked on."""

import copy

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.limits.descent import descend_points
from dslsdp.core.points import Partition
from dslsdp.core.randomness import generator
from dslsdp.sdp import admm
from dslsdp.sdp.deadline import StepTimes, eigenvalue_seconds, now
from dslsdp.sdp.dual import proves
from dslsdp.sdp.guess import guess
from dslsdp.sdp.problem import EPS, Problem, Relaxed
from dslsdp.sdp.rounding import spectral_rounding
from dslsdp.settings import Limits

# A round is this many steps of ADMM. Cuts join in after the first.
_STEPS, _PLAIN_ROUNDS = 8, 1
# A descent within limits ends at this share of the cost. Equal rows can trade places for ever, each
# time for a gain that is all rounding.
_TOLERANCE = 1e-9


def round_seconds(m: int, K: int) -> float:
    """About how long a round takes on one core. The rank of the iterate grows with K."""
    return 0.001 + 0.018 * (m / 400) ** 2.1 * (1 + K / 20 + (K / 33) ** 2)


def least_seconds(m: int, K: int, columns: int) -> float:
    """About how long one core takes to give a block any bound at all."""
    return _pace(np.full(K, m / K), columns).seconds("guess", "start", "step", "bound")


def _pace(sizes: Array, columns: int) -> StepTimes:
    """For a block whose clusters have these sizes, as measured from 100 to 2,000 rows."""
    m, K = int(sizes.sum()), len(sizes)
    return StepTimes(
        guess=1e-3 + m * m * (6e-8 + 1e-10 * columns),
        start=1e-3 + m * m * (1e-7 + 1e-10 * min(columns, m)),
        step=2e-4 + m * m * (5e-9 + 5e-10 * K) + 1.5e-8 * K**3,
        cuts=1e-3 + m * m * 1e-8 + 5e-9 * float(np.sum(sizes**3.0)),
        bound=1e-3 + m * m * 3e-8 + eigenvalue_seconds(m),
    )


class Tightening:
    """`cost` is that of the best `labels` found, so `bound` can rise by `cost - bound` at most.

    With `limits`, for rows of weight 1, both are of the clusterings that keep to them. It is
    `hurried` if a deadline has left some of its work undone.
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
        self.hurried = False
        self._state: admm.Iterate | None = None
        columns = block.values.size // max(len(block), 1)
        self._pace = _pace(np.bincount(self.labels, minlength=self._K), columns)

    @property
    def slack(self) -> float:
        return max(0.0, self.cost - self.bound) * (not self.finished)

    @property
    def centroids(self) -> Array:
        return self.block.means(self.labels, self._K)

    def advance(self, rounds: int, deadline: float = np.inf, each: float = np.inf) -> "Tightening":
        """Work for these rounds, and end by the `deadline`.

        After its first round it also stops once it has had about `each` seconds.
        """
        ahead = ("guess", "start", "step") if self._state is None else ("step",)
        if self.finished or not self._has_time(deadline, *ahead):
            return self
        enough = now() + each
        masses = (self._limits.least, self._limits.most) if self._limits else None
        problem = Problem.of(self.block.values, self.block.weights, self._K, masses)
        best = self._descend(problem, self.labels)
        self._state = copy.deepcopy(self._state)  # a scheduler may have made it read-only
        if self._state is None:
            best = self._start(problem, best, deadline)
        relaxed = None
        for _ in range(rounds):
            if self._state is None or not self._has_time(deadline, "step"):
                break
            relaxed = self._round(self._state, deadline)
            if now() + self._pace.seconds("bound") > enough:
                break
        if relaxed is None:
            return self
        with self._pace.timing("bound"):
            bound = problem.lower_bound(*relaxed.multipliers()) * problem.scale
            rounded = self._descend(problem, spectral_rounding(problem, relaxed.factor, self._rng))
        best = min(best, rounded, key=lambda partition: partition.cost)
        self.bound = max(self.bound, bound)
        self.cost, self.labels = best.cost * problem.scale, best.labels
        return self

    def _has_time(self, deadline: float, *steps: str) -> bool:
        """For these steps, and for the bound without which they would be wasted."""
        enough = now() + self._pace.seconds(*steps, "bound") <= deadline
        self.hurried |= not enough
        return enough

    def _start(self, problem: Problem, given: Partition, deadline: float) -> Partition:
        """The best partition to hand. Unless it is proved optimal, ADMM is set up from it."""
        with self._pace.timing("guess"):
            guessed = self._descend(problem, guess(problem, self._rng).labels)
            best = min(given, guessed, key=lambda partition: partition.cost)
            # A cost this small is all rounding, so the block can give no more than the bound 0.
            lost = best.cost <= EPS**2 * problem.points.total
            self.finished = lost or proves(problem, best)
        if self.finished:
            self.labels = best.labels
            self.cost = self.block.cost(self.labels, self.centroids)
            self.certified = not lost or self.cost == 0
            self.bound = max(0.0, best.cost - problem.allowance) * problem.scale
        elif self._has_time(deadline, "start", "step"):
            with self._pace.timing("start"):
                self._state = admm.Iterate(problem, best, self._rng)
        return best

    def _round(self, state: admm.Iterate, deadline: float) -> Relaxed:
        """Near the deadline it adds no cuts, and then takes fewer steps."""
        pace = self._pace
        if self.rounds >= _PLAIN_ROUNDS and self._has_time(deadline, "cuts", *["step"] * _STEPS):
            with pace.timing("cuts"):
                state.renew_cuts(self._rng)
        spare = deadline - now() - pace.seconds("bound")
        steps = int(np.clip(spare / max(pace.seconds("step"), 1e-9), 1, _STEPS))
        self.rounds += 1
        with pace.timing("step", steps):
            return state.advance(steps)

    def _descend(self, problem: Problem, labels: Array) -> Partition:
        points = problem.points
        if self._limits:
            start, ones = points.means(labels, self._K)[0], np.ones(len(points), np.int64)
            found = descend_points(points, ones, [start], self._limits, _TOLERANCE)
            return points.partition(found.arcs.clusters, self._K)
        return descend(points, labels, self._K)
