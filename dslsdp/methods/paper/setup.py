"""What one of the paper's methods starts from, and what it hands on."""

from dataclasses import dataclass, field

from dslsdp.core.arrays import Array
from dslsdp.passes.buckets import Solver, Tally
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.survey import Survey
from dslsdp.sdp.solver import SolverOptions
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned


@dataclass(frozen=True)
class Setup:
    """`m` is the rows in a block. Blocks that are only a start get just so many `steps` of ADMM."""

    job: Job
    settings: Settings
    sample: Survey
    m: int
    init: Aligned | None = None
    steps: int | None = None

    @property
    def K(self) -> int:
        return self.settings.K

    @property
    def n(self) -> int:
        """The rows that are not skipped."""
        return self.sample.findings.valid

    @property
    def solver(self) -> Solver:
        own = self.settings
        options = SolverOptions(own.solver, polish=own.refine, bound=False, steps=self.steps)
        return Solver(self.K, options, own.seed)


@dataclass(frozen=True)
class Estimate:
    """A method's answer before the lift.

    `tallies` has an entry for each task that solved blocks. `matched` is that of `Votes`, where
    blocks were averaged. `others` are further centroids that the refinement may start from.
    """

    labeller: Labeller
    tallies: list[Tally] = field(default_factory=list)
    matched: Array | None = None
    others: list[Array] = field(default_factory=list)
