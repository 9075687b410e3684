"""The amounts of work behind each `effort`, and how many rows it searches on."""

from dataclasses import dataclass, replace

from dslsdp.sdp.local_solver import LocalSolver
from dslsdp.sdp.solver import SolverOptions

# The paper's methods alone get a sample of about this many numbers, within these limits on rows.
_PLAIN_NUMBERS, _PLAIN_ROWS = 2**22, (2**14, 2**18)
# A centroid from fewer rows than the first is mostly noise, so an effort's limit on numbers
# stretches to give it those, up to this many times. It never has fewer than the last.
_ROWS_PER_CLUSTER, _STRETCH, _LEAST_ROWS_PER_CLUSTER = 64, 32, 4
_FEW_NUMBERS = 2**13


@dataclass(frozen=True)
class Effort:
    """Gains are shares of the cost."""

    local_solver: LocalSolver
    # Rows to search on: at least the first, the second for each cluster, within this many numbers.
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
    # Other arrangements that are tried on all the rows, if a coreset cannot tell them apart.
    alternatives: int
    # The most passes that polish on all the rows, and the gain that pays for one.
    passes: int
    worth_a_pass: float

    def rows(self, K: int, row_numbers: int) -> int:
        wanted = max(self.least_rows, self.rows_per_cluster * K)
        floor = min(_ROWS_PER_CLUSTER * K, self.most_numbers * _STRETCH // row_numbers)
        usual = min(wanted, self.most_numbers // row_numbers)
        return max(usual, floor, _LEAST_ROWS_PER_CLUSTER * K, 64)

    def with_solver(self, solver: str) -> "Effort":
        options = replace(self.local_solver.options, solver=solver)
        return replace(self, local_solver=replace(self.local_solver, options=options))

    def on(self, numbers: int) -> "Effort":
        """For a search on this many numbers. On very few, descent costs next to nothing."""
        if numbers > _FEW_NUMBERS or not self.tries:
            return self
        cells, polished = 2 * self.local_solver.cells_per_cluster, self.local_solver.polished + 3
        local_solver = LocalSolver(self.local_solver.options, cells, polished, 0.0)
        return replace(
            self, local_solver=local_solver, patience=3 * self.patience, worth_a_round=1e-6
        )

    def sample_rows(self, n: int, K: int, row_numbers: int) -> int:
        """All the rows if they are hardly more than wanted; few if a coreset will follow."""
        rows = self.rows(K, row_numbers)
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
        alternatives=5,
        passes=30,
        worth_a_pass=1e-6,
    ),
}
