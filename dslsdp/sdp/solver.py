"""Solve one block: guess and prove, or else iterate and round."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from dslsdp.core.arrays import Array, Values
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.points import Partition
from dslsdp.core.randomness import generator
from dslsdp.sdp import admm
from dslsdp.sdp.dual import proves
from dslsdp.sdp.guess import guess
from dslsdp.sdp.problem import EPS, Problem, Relaxed
from dslsdp.sdp.rounding import random_rounding, spectral_rounding
from dslsdp.sdp.scs import solve_with_scs

# Peak bytes for each entry of an m x m matrix. SCS also factors its sparse linear system.
_BYTES_PER_ENTRY = {"auto": 80, "admm": 80, "scs": 4000}
# Z is worth rounding once its residual is this share of its norm, which is about sqrt(K).
_ROUNDABLE = 0.01
# ADMM's reports before it gives up: about 300 iterations, or 2,000 when a tolerance is asked for.
_REPORTS, _REPORTS_TO_TOLERANCE = 13, 46
_ROUNDINGS = 3
_ROUNDABLE_START, _CUT_ROUNDS = 0.03, 3


@dataclass(frozen=True)
class SolverOptions:
    """How to solve a block.

    `polish=False` keeps the paper's rounding with nothing after it. `bound=False` saves an
    eigendecomposition, and reports a lower bound of 0 unless the partition is certified.
    `steps` fixes the number of ADMM's iterations, for a partition that is only a start; with
    `cuts`, further rounds of as many follow with cutting planes.
    """

    solver: str = "auto"
    tolerance: float | None = None
    polish: bool = True
    bound: bool = True
    steps: int | None = None
    cuts: bool = False


@dataclass(frozen=True)
class SdpSolution:
    """The rounded solution of one K-means SDP.

    Attributes
    ----------
    labels : (m,) integers from 0 to K - 1.
    centroids : (K, p) cluster means.
    sizes : (K,) rows, or total weight, in each cluster.
    cost : the K-means cost of `labels`.
    lower_bound : no partition into K clusters costs less, whether or not the solver converged.
    certified : the dual certificate proves that `labels` is the best partition.
    converged : the solver met its stopping rule.
    """

    labels: Array = field(repr=False)
    centroids: Array = field(repr=False)
    sizes: Array = field(repr=False)
    cost: float
    lower_bound: float
    certified: bool
    converged: bool


def largest_block(memory: int, solver: str) -> int:
    """The most rows whose SDP fits in `memory` bytes."""
    return int((memory / _BYTES_PER_ENTRY[solver]) ** 0.5)


def solve_block(
    X: Values,
    K: int,
    options: SolverOptions,
    seed: int,
    number: int = 0,
    weights: Array | None = None,
) -> SdpSolution:
    """Solve and round the SDP of at least K finite rows."""
    m = X.shape[0]
    batch = Batch(np.arange(m), X, np.ones(m) if weights is None else weights)
    run = Run(Problem.of(X, batch.weights, K), options, generator(seed, "block", number))
    labels = run.best.labels
    centroids = batch.means(labels, K)
    cost = batch.cost(labels, centroids)
    certified = cost == 0 or (run.certified and (K == 1 or run.best.cost > 0))
    ceiling = cost * (1 - 4 * EPS * sum(X.shape))
    bound = ceiling if certified else min(ceiling, run.lower_bound() if options.bound else 0.0)
    sizes = np.bincount(labels, weights, K)
    return SdpSolution(labels, centroids, sizes, cost, bound, certified, run.converged)


class Run:
    """The solve of one weighted SDP. `found` holds every partition it met, by scaled cost."""

    def __init__(self, problem: Problem, options: SolverOptions, rng: np.random.Generator) -> None:
        self._problem, K = problem, problem.K
        self._options, self._rng = options, rng
        self._relaxed: Relaxed | None = None
        self.found: dict[float, Partition] = {}
        start = guess(self._problem, rng)
        trivial = K == 1 or start.cost <= EPS**2 * problem.points.total
        proved = (trivial or options.solver == "auto") and proves(self._problem, start)
        self.converged = True
        if proved or trivial or (options.polish and options.solver != "scs"):
            self._keep(start)
        if proved or trivial:
            self.certified = proved
            return
        if options.solver == "scs":
            self._relaxed, self.converged = solve_with_scs(self._problem, options.tolerance)
            self._round(self._relaxed)
        else:
            self.converged = self._iterate(start)

    @cached_property
    def certified(self) -> bool:
        return proves(self._problem, self.best)

    @property
    def best(self) -> Partition:
        return self.found[min(self.found)]

    def lower_bound(self) -> float:
        bound = self._problem.lower_bound(*self._relaxed.multipliers()) if self._relaxed else 0.0
        return float(bound * self._problem.scale)

    def _iterate(self, start: Partition) -> bool:
        """Run ADMM until the rounded partition is settled, or to the tolerance if there is one."""
        tolerance = self._options.tolerance
        if self._options.steps:
            return self._step(start, self._options.steps)
        reports = admm.iterate(self._problem, start, self._rng)
        for relaxed in islice(reports, _REPORTS_TO_TOLERANCE if tolerance else _REPORTS):
            self._relaxed = relaxed
            if tolerance:
                if self._within(relaxed, tolerance):
                    self._round(relaxed)
                    return True
            elif relaxed.residual <= _ROUNDABLE * self._problem.K**0.5:
                before = min(self.found, default=np.inf)
                self._round(relaxed)
                if self.best.cost >= before * (1 - 1e-9):
                    return True
        self._round(relaxed)
        return False

    def _step(self, start: Partition, steps: int) -> bool:
        state = admm.Iterate(self._problem, start, self._rng)
        self._round(relaxed := state.advance(steps))
        if self._options.cuts:
            for _ in range(_CUT_ROUNDS):
                relaxed = state.tighten(steps, self._rng)
            self._round(relaxed)
        return relaxed.residual <= _ROUNDABLE_START * self._problem.K**0.5

    def _within(self, relaxed: Relaxed, tolerance: float) -> bool:
        """Whether Z is nearly feasible, and nearly the best answer to the multiplier."""
        if relaxed.residual > tolerance * self._problem.K**0.5:
            return False
        whole = np.column_stack([self._problem.e, relaxed.factor])
        multiplier, _ = relaxed.multipliers()
        bound = self._problem.lower_bound(multiplier)
        value = np.vdot((self._problem.costs - multiplier) @ whole, whole)
        return bool(bound >= value * (1 - tolerance) - self._problem.allowance)

    def _round(self, relaxed: Relaxed) -> None:
        problem, options = self._problem, self._options
        for attempt in range(_ROUNDINGS):
            rounding = random_rounding if options.polish and attempt else spectral_rounding
            labels = rounding(problem, relaxed.factor, self._rng)
            if options.polish:
                self._keep(descend(problem.points, labels, problem.K))
            else:
                self._keep(problem.points.partition(labels, problem.K))

    def _keep(self, partition: Partition) -> None:
        # The same partition with its clusters renumbered differs only in the last digits.
        self.found.setdefault(float(f"{partition.cost:.11e}"), partition)
