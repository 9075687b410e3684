"""What a method starts from, and what it hands on."""

from dataclasses import dataclass, field

from dslsdp.core.arrays import Array
from dslsdp.passes.buckets import Effort, Solver
from dslsdp.passes.job import Job
from dslsdp.passes.labels import Labels
from dslsdp.passes.lift import Labeller
from dslsdp.passes.survey import Sample
from dslsdp.sdp.solver import SolverOptions
from dslsdp.settings import Settings


@dataclass(frozen=True)
class Setup:
    job: Job
    settings: Settings
    sample: Sample
    m: int
    init: Labels | None = None

    @property
    def K(self) -> int:
        return self.settings.K

    @property
    def n(self) -> int:
        """The rows that are not skipped."""
        return self.sample.valid

    @property
    def solver(self) -> Solver:
        settings = self.settings
        options = SolverOptions(settings.solver, polish=settings.refine, bound=False)
        return Solver(self.K, options, settings.seed)


@dataclass(frozen=True)
class Estimate:
    """A method's answer before the lift.

    `effort` has an entry for each task that solved SDPs. `matched` is that of `Votes`, where
    blocks were averaged. `others` are further centroids that the refinement may start from.
    """

    labeller: Labeller
    effort: list[Effort]
    matched: Array | None = None
    others: list[Array] = field(default_factory=list)
