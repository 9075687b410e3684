"""The one rule for whether a step is worth its cost, and the clock that a time limit adds."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from dslsdp.methods.fit.machine import Machine
from dslsdp.methods.fit.work import REFERENCE, Shape, Step, Work
from dslsdp.sdp.local_solver import LocalSolver
from dslsdp.sdp.solver import SolverOptions

# The clock of time limits, of progress and of checkpoints.
now: Callable[[], float] = time.monotonic

# Nobody counts the first seconds of a fit, so small data gets a longer look for its size.
_FREE_SECONDS = 0.4
# The share of the inertia that a first round of SDPs is expected to gain.
FIRST_GAIN = 2e-3
# Clusters are far off if one plain step is sure to gain this share.
FAR_OFF = 0.1
# A centroid from fewer rows than this is mostly noise.
ROWS_PER_CLUSTER = 16
# A row of the sample goes through about this many iterations of descent.
_ITERATIONS = 6
# Descent on fewer numbers takes less time than a small SDP.
_FEW_NUMBERS = 2**15


@dataclass(frozen=True)
class Effort:
    """`rate` is the share of the inertia for which it would double the time of the barest fit.

    A sample of `least_numbers` is too cheap to be worth making smaller. A round of the search has
    at least `tries` SDPs. On small data they are more, by the `rough_solver`.
    """

    rate: float
    least_numbers: int
    tries: int
    solver: LocalSolver
    rough_solver: LocalSolver


def _solver(steps: int, cells_per_cluster: int, polished: int, cuts: bool = False) -> LocalSolver:
    return LocalSolver(SolverOptions(steps=steps, cuts=cuts), cells_per_cluster, polished)


EFFORTS = {
    "quick": Effort(1e-1, 2**19, 2, _solver(10, 4, 1), _solver(3, 4, 1)),
    "normal": Effort(2.5e-3, 2**25, 4, _solver(16, 6, 2), _solver(5, 4, 2)),
    "thorough": Effort(1e-4, 2**26, 16, _solver(20, 8, 3, cuts=True), _solver(6, 8, 3)),
}


@dataclass(frozen=True)
class Budget:
    """Steps are worth their cost if they gain a larger share of the inertia than their `price`.

    That goes by the time that they would add to the job on its reference machine. So a step that
    few tasks can share costs more than its work alone would say.
    """

    effort: Effort
    shape: Shape

    @cached_property
    def _machine(self) -> Machine:
        return Machine.reference(self.shape)

    @cached_property
    def _price_of_a_second(self) -> float:
        barest = self._machine.seconds(Step(self.shape.reading(self.shape.n)), self.shape.lift())
        return self.effort.rate / (barest + _FREE_SECONDS)

    def price(self, *steps: Step) -> float:
        return self._price_of_a_second * self._machine.seconds(*steps)

    def worth(self, gain: float, *steps: Step) -> bool:
        return gain > self.price(*steps)

    def effort_on(self, rows: float) -> Effort:
        """Where a try costs little more than its SDP, many rough ones find more than a few fine."""
        if rows * self.shape.p >= _FEW_NUMBERS:
            return self.effort
        # Very few rows leave the tries little to differ in.
        tries = min(4 * self.effort.tries, self.effort.tries + int(rows) // 16)
        return replace(self.effort, tries=tries, solver=self.effort.rough_solver)

    def best_rows(self, iteration_of_a_row: Work, tasks: int) -> float:
        """The size of a sample at which one more row gains just its price, if `tasks` share it.

        Centroids from m rows cost about the share K / m more than those from all the rows.
        """
        seconds = _ITERATIONS * iteration_of_a_row.seconds(REFERENCE) / tasks
        return math.sqrt(self.shape.K / (self._price_of_a_second * seconds))

    def divided(self, times: float) -> "Budget":
        """One in which time is worth so many times as much."""
        rate, least = self.effort.rate * times, int(self.effort.least_numbers / times)
        return Budget(replace(self.effort, rate=rate, least_numbers=least), self.shape)


class Clock:
    """Allows the optional steps of each stage, until the time for that stage has run out.

    It counts them in `steps`. Given those counts as `replay`, it allows the same again.
    """

    def __init__(self, seconds: float | None, replay: tuple[int, ...] | None = None) -> None:
        self.began, self._replay = now(), replay
        self.deadline = None if seconds is None else self.began + seconds
        self.steps: list[int] = []
        self._reserve, self._open = 0.0, True

    def begin_stage(self, reserve: float) -> None:
        """`reserve` is the seconds that the stages after this one need."""
        self.steps.append(0)
        self._reserve, self._open = reserve, True

    @property
    def ran_out(self) -> bool:
        """Whether it has refused a step of this stage."""
        return not self._open

    def has_time(self, seconds: float) -> bool:
        return self.deadline is None or now() + seconds + self._reserve <= self.deadline

    def allows(self, seconds: float) -> bool:
        if self._replay is not None:
            stage = len(self.steps) - 1
            self._open = stage < len(self._replay) and self.steps[-1] < self._replay[stage]
        self._open = self._open and self.has_time(seconds)
        self.steps[-1] += self._open
        return self._open
