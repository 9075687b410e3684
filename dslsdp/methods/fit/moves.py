"""The search's moves on a sample: annealing and descent, swaps, and SDPs on neighbourhoods."""

import math
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import best_cuts
from dslsdp.core.default.crossover import crossed
from dslsdp.core.default.split_merge import NEIGHBOURS, SplitMergeCosts
from dslsdp.core.descent import Heat
from dslsdp.core.points import Points
from dslsdp.core.scoring.routes import search_probes
from dslsdp.core.shards.rearranging import Rearrangement
from dslsdp.engine.pool import Held
from dslsdp.methods.fit.budget import ROWS_PER_CLUSTER, Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.search import (
    SAME_COST,
    Proposal,
    best_disjoint,
    bold_steps,
    cooled,
    numbered_like,
    solving_step,
)
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.work import Step
from dslsdp.passes.sample.sample import Clusters, Sample, Solved
from dslsdp.sdp.local_solver import MOST_ARRANGED, LocalSolver

# The noise of annealing starts at this share of a row's cost.
TEMPERATURE = 0.05
# The centroids of n rows of many columns can fit this many times K / n of their cost by chance.
_BY_CHANCE, _MANY_COLUMNS = 1.5, 64


def wideness(columns: int) -> float:
    """From 0 to 1. With many columns most rows are near a boundary, and annealing gains most."""
    return columns / (columns + _MANY_COLUMNS)


def annealing_iterations(budget: Budget, rows: int) -> int:
    """The number at which one more gains just its price. A few would do more harm than good.

    N of them leave about 1 / N of what there is to gain by chance.
    """
    shape = budget.shape
    gain = _BY_CHANCE * min(shape.K / shape.n, 1 / ROWS_PER_CLUSTER) * wideness(shape.p)
    count = int(math.sqrt(gain / budget.price(shape.iteration(rows) * 2)))
    return count if count > 3 else 0


def round_steps(budget: Budget, rows: int, movable: int) -> tuple[tuple[Step, ...], ...]:
    """Those of a round with SDPs, and of one without.

    Each halves and assigns. The gain that swaps are sure of comes without the descent that follows.
    """
    iteration, exchange = budget.shape.iteration(rows), budget.shape.exchange(rows)
    return (solving_step(budget, rows, movable), exchange, iteration * 3), (iteration,)


class SampleMoves:
    """The first `fixed` clusters are an update's old ones, which are never merged or arranged."""

    def __init__(self, fit: Fit, stage: Stage, sample: Sample, fixed: int = 0) -> None:
        self._fit, self._budget, self._sample, self._fixed = fit, stage.budget, sample, fixed
        self._iteration = stage.budget.shape.iteration(sample.rows)
        self._effort = stage.budget.effort_on(sample.rows)
        self.error = stage.budget.shape.sampling_error(sample.rows)
        # A gain that is small beside the sample's own error is not worth an iteration.
        self._tolerance = stage.budget.price(self._iteration) + self.error / 4
        self._solver = fit.solver(self._effort, self._tolerance)
        self.annealing = annealing_iterations(stage.budget.divided(stage.divided), sample.rows)
        # A user's centroids move only for a sure gain. On a line, SDPs do better than bold swaps.
        self.bold = not fit.settings.start and sample.columns > 1
        movable = max(stage.budget.shape.K - fixed, 1)
        self.solving, self.swapping = round_steps(stage.budget, sample.rows, movable)

    def descended(self, start: Held) -> Clusters:
        return self.settled(self._sample.assign(start))

    def settled(self, best: Clusters) -> Clusters:
        """After as much descent as pays."""
        allowed = partial(self._fit.pace.allows, self._iteration)
        while best.cost and best.K > 1 and not best.settled and allowed():
            best = self._sample.descend(best, self._tolerance * best.cost)
        return best

    def annealed(self, first: Clusters, rng: np.random.Generator) -> Clusters:
        """Settled after a noise that falls evenly to 0, unless that has done harm.

        Swaps are made on the way, since the iterations that follow them are there anyway.
        """
        best, count = first, self.annealing
        for left in range(count * bool(first.cost and first.K > 1), 0, -1):
            # There must be time to cool down.
            if not self._fit.pace.allows(self._iteration * 3):
                break
            discount = self.bold * cooled((count - left) // 2)
            swaps = self.proposed(best, rng, discount) if left % 2 == 0 else None
            best = self._sample.assign(swaps.start) if swaps and swaps.start else best
            heat = Heat(TEMPERATURE * left / count, int(rng.integers(2**62)))
            best = self._sample.descend(best, 0.0, heat)
            self._fit.pace.report("annealing", self._iteration * left)
        found = self.settled(best)
        return found if best is first or found.cost < first.cost else self.settled(first)

    def resized(self, best: Clusters, K: int, rng: np.random.Generator) -> Clusters:
        """With K clusters, or as many as the rows can fill, by the best cuts or merges.

        Each turn makes at most half of the cuts that remain, so the last go where the first left
        most.
        """
        while best.K != K:
            costs, cuts = self._sample.split_merge_costs(best, int(rng.integers(2**63)))
            if best.K > K:
                gone = costs.merge_costs.argmin()
                change = Rearrangement(merges=np.array([[gone, costs.partners[gone]]]))
            elif len(cut := best_cuts(costs.split_gains, math.ceil((K - best.K) / 2))):
                change = Rearrangement(np.column_stack([cut, best.K + np.arange(len(cut))]))
            else:
                break
            best = self.descended(self._sample.moved(best, change, cuts))
        return best

    def proposed(
        self, best: Clusters, rng: np.random.Generator, discount: float = 0, turn: int | None = None
    ) -> Proposal | None:
        """Bold swaps, or else sure ones: merges, each with a split that gains more.

        In any `turn`, also SDPs on neighbourhoods that cover the clusters.
        """
        sample, fixed, K = self._sample, self._fixed, best.K
        if not (best.cost and max(fixed, 1) < K < sample.rows):
            return None
        costs, cuts = sample.split_merge_costs(best, int(rng.integers(2**63)))
        if discount:
            swaps, gains = costs.swaps(SAME_COST * best.cost, fixed, discount)
            if self._budget.worth(gains.sum() / best.cost, *bold_steps(self)):
                change = Rearrangement(swaps[:, :2], swaps[:, 1:])
                return Proposal(sample.moved(best, change, cuts), bold=True)
        swaps, gains = costs.swaps(SAME_COST * best.cost, fixed)
        groups, solved, confirmed, sure = list[Array](), None, 0.0, gains.sum() / best.cost
        tangled = fixed + 1 < K and not costs.separated(sample.columns)
        if turn is not None and tangled and self._fit.pace.allows(*self.solving):
            groups = self._neighbourhoods(costs, turn, rng)
        elif not self.swaps_pay(sure):
            return None
        if groups:
            solved = self._solved(best, groups, rng)
            same = np.abs(solved.reports) <= max(self._solver.tolerance, 2 * SAME_COST) * best.cost
            confirmed = float(same.mean()) * (len(groups[0]) == K - fixed)
            gains = np.append(gains, solved.reports)
        chosen = np.array(best_disjoint([*swaps, *groups], gains, K), np.int64)
        swaps, numbers = (
            swaps[chosen[chosen < len(swaps)]],
            chosen[chosen >= len(swaps)] - len(swaps),
        )
        change = Rearrangement(swaps[:, :2], swaps[:, 1:], {i: groups[i] for i in numbers.tolist()})
        return Proposal(sample.moved(best, change, cuts, solved) if change else None, confirmed)

    def swaps_pay(self, share: float) -> bool:
        return self._budget.worth(share, *self.swapping)

    def forgone(self, best: Clusters, rng: np.random.Generator) -> float:
        """The share of the cost that swaps were sure to gain, if the time ran out before them."""
        if not (self._fit.pace.clock.ran_out and best.cost and best.K > 1):
            return 0.0
        costs = self._sample.split_merge_costs(best, int(rng.integers(2**63)))[0]
        return float(costs.swaps(0.0, self._fixed)[1].sum() / best.cost)

    def _solved(self, best: Clusters, groups: list[Array], rng: np.random.Generator) -> Solved:
        fit = self._fit
        # A start gave the clusters their numbers, and routes go by number too.
        keep = fit.settings.start or bool(search_probes(best.K) or fit.plan.shape.probes)
        work = partial(_arrange, self._solver, keep)
        return fit.solve_groups(self._sample, best, work, [(g, len(g)) for g in groups], rng)

    def _neighbourhoods(
        self, costs: SplitMergeCosts, turn: int, rng: np.random.Generator
    ) -> list[Array]:
        """Groups that cover the clusters, as many times over as makes the effort's tries.

        Rounds take two sizes in turn. Skewed values need the larger and the paired ones, since a
        centroid may have to pass many others.
        """
        K, groups = len(costs.split_gains) - self._fixed, list[Array]()
        size = K if K <= MOST_ARRANGED else NEIGHBOURS // (2 - turn % 2)
        paired = turn % 4 in (0, 3)
        for _ in range(self._effort.tries):
            if len(groups) < self._effort.tries:
                groups += costs.neighbourhoods(size, paired, self._fixed, rng)
                paired = not paired
        return groups


def _arrange(
    solver: LocalSolver,
    keep_numbers: bool,
    points: Points,
    labels: Array,
    K: int,
    rng: np.random.Generator,
) -> tuple[float, Array | None]:
    """The gain and the centroids of a new arrangement of a group."""
    if len(points) < K:
        return 0.0, None
    before = points.partition(labels, K)
    after = crossed(points, before, solver.arrange(points, K, rng))
    order = np.argsort(numbered_like(labels, after.labels)) if keep_numbers else slice(None)
    return before.cost * (1 - SAME_COST) - after.cost, after.centroids[order]
