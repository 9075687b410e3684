"""What a method starts from, and what it hands on."""

from dataclasses import dataclass, field

from dslsdp.core.arrays import Array
from dslsdp.methods.efforts import Effort, Schedule
from dslsdp.passes.buckets import Solver, Tally
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.parallel_descent import iteration_work
from dslsdp.passes.shards import Selection, Shards
from dslsdp.passes.subproblems import Subproblems
from dslsdp.passes.survey import Sample
from dslsdp.sdp.solver import SolverOptions
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned


@dataclass(frozen=True)
class Setup:
    """`rows` is the whole sample, ready to search on. `m` is the rows in a block."""

    job: Job
    settings: Settings
    effort: Effort
    sample: Sample
    rows: Shards
    subproblems: Subproblems
    m: int
    init: Aligned | None = None
    keep_numbers: bool = False

    @property
    def K(self) -> int:
        return self.settings.K

    @property
    def n(self) -> int:
        """The rows that are not skipped."""
        return self.sample.valid

    def labeller(self, centroids: Array) -> Labeller:
        """Clusters are numbered by their centroids, unless the user's start has numbered them."""
        return Labeller(centroids) if self.keep_numbers else Labeller(centroids).in_order()

    def schedule(self, rows: Shards, labels: Array, centroids: Array | None = None) -> Schedule:
        work = iteration_work(rows, labels, self.K, centroids)
        return self.effort.schedule(work, rows.columns, self.n / len(rows))

    def shards(self, selection: Selection) -> Shards:
        return selection.shards(self.job, lambda: self.sample.front.origin, self.K)

    @property
    def solver(self) -> Solver:
        """For blocks. Those that nobody asked for are only a start, so they get few steps."""
        settings = self.settings
        steps = self.effort.local_solver.options.steps if settings.automatic else None
        options = SolverOptions(settings.solver, polish=settings.refine, bound=False, steps=steps)
        return Solver(self.K, options, settings.seed)


@dataclass(frozen=True)
class Estimate:
    """A method's answer before the lift.

    `tallies` has an entry for each task that solved blocks. `matched` is that of `Votes`, where
    blocks were averaged. `others` are further centroids that the refinement may start from.
    `labels` are rough ones for the sample, where exact ones would cost too much.
    """

    labeller: Labeller
    tallies: list[Tally] = field(default_factory=list)
    matched: Array | None = None
    others: list[Array] = field(default_factory=list)
    labels: Array | None = None
