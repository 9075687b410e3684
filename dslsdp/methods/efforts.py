"""The amounts of work behind each `effort`, and how many rows it searches on."""

import math
from dataclasses import dataclass, replace

from dslsdp.sdp.local_solver import MOST_ARRANGED, LocalSolver
from dslsdp.sdp.solver import SolverOptions

# The paper's methods alone get a sample of about this many numbers, within these limits on rows.
_PLAIN_NUMBERS, _PLAIN_ROWS = 2**22, (2**14, 2**18)
# A centroid from fewer rows than this is mostly noise.
_ROWS_PER_CLUSTER = 64
# To give each centroid those rows, an effort's limit on numbers stretches up to this many times.
_STRETCH = 32
_LEAST_ROWS_PER_CLUSTER = 4
# In one column many arrangements differ by less than a sample's noise, so it gets this many
# times the rows. For the extras below, its numbers are divided by the square of this.
_MORE_ON_A_LINE = 4
# A search gets no extras on this many numbers, and all of them on this few.
_LARGE_SEARCH, _SMALL_SEARCH = 2**17, 2**13
# The extras: times the cells, more roundings, times the patience, and the least gain that counts.
_MORE_CELLS, _MORE_POLISHED, _MORE_PATIENCE, _LEAST_GAIN = 2, 3, 3, 1e-6
# All but the patience find little on a middling search, so they fade as this power.
_FADING = 5
# On a small search the quick effort tries this many SDPs in a round, while rounds gain this much.
_FEWEST_TRIES, _CLEAR_GAIN = 2, 0.01
# Between rounds the boundaries only need to keep up, so descent gets this many iterations.
_ITERATIONS_BETWEEN = 3
# In many dimensions distances concentrate, and an iteration gains less. So beyond this many columns
# its work counts for more, in proportion.
_NARROW = 128


@dataclass(frozen=True)
class Schedule:
    """The most iterations of descent before, between and after the rounds; and the most rounds.

    A round that gains much is not counted.
    """

    first: int
    between: int
    last: int
    rounds: int


@dataclass(frozen=True)
class Effort:
    """Gains are shares of the cost."""

    local_solver: LocalSolver
    # The search has `rows_per_cluster` times K rows, or `least_rows` if that is more. They hold at
    # most `most_numbers`, which is rows times columns.
    least_rows: int
    rows_per_cluster: int
    most_numbers: int
    # The least SDPs in a round, and the most rounds. With no tries, only sure swaps are made.
    tries: int
    rounds: int
    # The search stops after `patience` rounds in a row that each gain less than `worth_a_round`,
    # or once `confirmations` SDPs have each come back with the best clustering.
    patience: int
    worth_a_round: float
    confirmations: int
    # Descent stops when an iteration gains less than `tolerance`, or after `max_iter` of them.
    tolerance: float
    max_iter: int
    # All the iterations of a search may make `descent_work` products of a row's value with a
    # centroid's. It may always have `least_iter` of them.
    descent_work: int
    least_iter: int
    # Other arrangements that are tried on all the rows, if a coreset cannot tell them apart.
    alternatives: int
    # The most passes that polish on all the rows, and the gain that pays for one. With none,
    # the search runs on the uniform sample, and a coreset is drawn only if that has misled it.
    passes: int
    worth_a_pass: float

    def search_rows(self, K: int, row_numbers: int) -> int:
        least = self.least_rows * (_MORE_ON_A_LINE if row_numbers == 1 else 1)
        wanted = max(least, self.rows_per_cluster * K)
        floor = min(_ROWS_PER_CLUSTER * K, self.most_numbers * _STRETCH // row_numbers)
        usual = min(wanted, self.most_numbers // row_numbers)
        return max(usual, floor, _LEAST_ROWS_PER_CLUSTER * K, 64)

    def with_solver(self, solver: str) -> "Effort":
        options = replace(self.local_solver.options, solver=solver)
        return replace(self, local_solver=replace(self.local_solver, options=options))

    def schedule(self, work: int, columns: int, rows_per_searched: float = 1.0) -> "Schedule":
        """For a search where one iteration of descent makes this many products.

        The more rows the passes have, the more the search may take beside them.
        """
        budget = self.descent_work * math.sqrt(max(rows_per_searched, 1))
        dearness = work * max(1, columns / _NARROW)
        affordable = max(int(budget / dearness), self.least_iter)
        first, last = (min(self.max_iter, (affordable + more) // 3) for more in (1, 2))
        between = min(_ITERATIONS_BETWEEN, affordable // 8)
        # A round of tries costs about an iteration, besides those that follow it.
        rounds = affordable // 3 // (between + 1) if self.tries else affordable // 2
        return Schedule(first, between, last, max(1, rounds))

    def for_search_of(self, rows: int, columns: int, K: int) -> "Effort":
        """The less a step of descent costs, the longer a search may look."""
        numbers = rows * columns if columns > 1 else rows / _MORE_ON_A_LINE**2
        spare = min(math.log(_LARGE_SEARCH / numbers, _LARGE_SEARCH / _SMALL_SEARCH), 1.0)
        if spare <= 0:
            return self
        if not self.tries:  # sure swaps can miss a far better arrangement of a heavy tail
            never = _FEWEST_TRIES * self.rounds  # two SDPs that agree confirm too little
            return replace(
                self, tries=_FEWEST_TRIES, worth_a_round=_CLEAR_GAIN, confirmations=never
            )
        solver, faded = self.local_solver, spare**_FADING
        finer = LocalSolver(
            solver.options,
            cells_per_cluster=round(solver.cells_per_cluster * _MORE_CELLS**faded),
            polished=solver.polished + round(_MORE_POLISHED * faded),
            tolerance=solver.tolerance * (1 - faded),
        )
        # Few clusters have few good arrangements, so there further rounds find little too.
        patience = int(self.patience * _MORE_PATIENCE ** (faded if K <= MOST_ARRANGED else spare))
        worth = self.worth_a_round * (_LEAST_GAIN / self.worth_a_round) ** faded
        return replace(self, local_solver=finer, patience=patience, worth_a_round=worth)

    def survey_rows(self, n: int, K: int, row_numbers: int) -> int:
        """All the rows if they are hardly more than wanted; few if a coreset will follow."""
        rows = self.search_rows(K, row_numbers)
        if n <= 1.5 * rows:
            return n
        return max(rows // 4, _LEAST_ROWS_PER_CLUSTER * K) if self.passes else rows


def plain_sample_rows(K: int, row_numbers: int) -> int:
    rows = min(max(_PLAIN_NUMBERS // row_numbers, _PLAIN_ROWS[0]), _PLAIN_ROWS[1])
    return min(max(rows, 256 * K), 8 * _PLAIN_NUMBERS // row_numbers)


EFFORTS = {
    "quick": Effort(
        LocalSolver(SolverOptions(steps=10), cells_per_cluster=4, polished=1, tolerance=1e-3),
        least_rows=2**12,
        rows_per_cluster=256,
        most_numbers=2**25,
        tries=0,
        rounds=30,
        patience=1,
        worth_a_round=1.0,
        confirmations=1,
        tolerance=1e-3,
        max_iter=6,
        descent_work=2 * 10**11,
        least_iter=0,
        alternatives=0,
        passes=0,
        worth_a_pass=1.0,
    ),
    "normal": Effort(
        LocalSolver(SolverOptions(steps=16), cells_per_cluster=6, polished=2, tolerance=1e-4),
        least_rows=2**15,
        rows_per_cluster=1024,
        most_numbers=2**25,
        tries=4,
        rounds=40,
        patience=2,
        worth_a_round=3e-4,
        confirmations=6,
        tolerance=2e-5,
        max_iter=30,
        descent_work=17 * 10**11,
        least_iter=5,
        alternatives=3,
        passes=12,
        worth_a_pass=1e-5,
    ),
    "thorough": Effort(
        LocalSolver(
            SolverOptions(steps=20, cuts=True), cells_per_cluster=8, polished=3, tolerance=2e-5
        ),
        least_rows=2**17,
        rows_per_cluster=4096,
        most_numbers=2**26,
        tries=8,
        rounds=100,
        patience=6,
        worth_a_round=3e-5,
        confirmations=24,
        tolerance=2e-6,
        max_iter=100,
        descent_work=10**13,
        least_iter=30,
        alternatives=5,
        passes=30,
        worth_a_pass=1e-6,
    ),
}
