"""What the stages of one run share, and that is never saved: the job, the sample and the clock."""

from dataclasses import dataclass, field, replace
from typing import Any

from dslsdp.core.arrays import Array
from dslsdp.core.routing import SEARCH_PROBES, Routes
from dslsdp.core.serialisation import to_bytes
from dslsdp.engine.progress import duration
from dslsdp.engine.runner import log
from dslsdp.methods.fit import budget
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.plan import Plan, Stage, Step
from dslsdp.methods.fit.state import State
from dslsdp.methods.fit.timing import Machine
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Lifted
from dslsdp.passes.shards import Shards
from dslsdp.passes.subproblems import Subproblems
from dslsdp.passes.survey import Sample
from dslsdp.results.history import History
from dslsdp.sdp.local_solver import LocalSolver
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned

# Within a stage, the state is saved once this many seconds have passed since it last was.
SAVE_EVERY = 60.0


@dataclass(frozen=True)
class OldClusters:
    """What an update begins with. The centroids have any scales applied, and may have `groups`."""

    centroids: Array
    history: History
    groups: Array


@dataclass
class Fit:
    """The survey leaves the `sample`, and its `rows` to search on. Labelling leaves `lifted`."""

    job: Job
    settings: Settings
    plan: Plan
    machine: Machine
    clock: Clock
    subproblems: Subproblems
    init: Aligned | None = None
    sample: Sample | None = None
    rows: Shards | None = None
    lifted: Lifted | None = None
    old: OldClusters | None = None
    bar: Any = None
    shares_sample: bool = False  # with the other fits of a sweep
    resumed: bool = False
    _saved_at: float = field(default_factory=lambda: budget.now())
    _begun: tuple[int, float] = (0, 0.0)
    _seconds: list[float] = field(default_factory=list)  # expected, for each stage
    _spent: float = 0.0  # by the stages that have ended
    _expected: float = 0.0  # of those
    _inertia: float | None = None
    _took: dict[Step, float] = field(default_factory=dict)
    _last_step: tuple[Step | None, float] = (None, 0.0)

    @property
    def K(self) -> int:
        return self.plan.shape.K

    @property
    def keeps_sample(self) -> bool:
        return self.plan.small or self.shares_sample

    def routes(self, centroids: Array, groups: Array | None) -> Routes | None:
        """Those of the final labels, if they have any."""
        if not (probes := self.plan.shape.probes):
            return None
        return (
            Routes(groups, probes)
            if groups is not None and len(groups)
            else Routes.of(centroids, probes)
        )

    def labeller(self, centroids: Array, groups: Array | None = None) -> Labeller:
        """Clusters are numbered by their centroids, unless the user's start has numbered them."""
        labeller = Labeller(centroids, routes=self.routes(centroids, groups))
        return labeller if self.settings.start else labeller.in_order()

    def solver(self, stage: Stage, rows: float) -> LocalSolver:
        """For groups of clusters that have so many rows in all."""
        solver, price = (
            stage.budget.effort.solver,
            stage.budget.price(self.plan.shape.iteration(rows)),
        )
        options = replace(solver.options, solver=self.settings.solver)
        return replace(solver, options=options, tolerance=price)

    def allows(self, step: Step) -> bool:
        """Whether the time limit, if there is one, leaves room for this optional step.

        A step that the stage has taken before is expected to take as long again.
        """
        (last, since), now = self._last_step, budget.now()
        if last:
            self._took[last] = now - since
        expected = self.machine.step_seconds(self.plan.stages[self._begun[0]], step)
        allowed = self.clock.allows(self._took.get(step, expected))
        self._last_step = step if allowed else None, now
        return allowed

    def begin(self, number: int) -> None:
        (before, since), now = self._begun, budget.now()
        if self._seconds:
            self._spent += now - since
            self._expected += self._seconds[before]
        self._seconds, self._begun = self.machine.seconds(self.plan), (number, now)
        self._took, self._last_step = {}, (None, now)
        self.clock.begin_stage(sum(self._seconds[number + 1 :]))

    def report(self, inertia: float | None) -> None:
        """Tell the log and the progress bar the stage, the inertia so far and the time left."""
        (number, since), now, stages = self._begun, budget.now(), self.plan.stages
        self._inertia = self._inertia if inertia is None else inertia
        # The stages so far show how this machine compares with the model, the more as they go on.
        own, *later = self._seconds[number:] if self._seconds else [0.0]
        doubt = sum(self._seconds) / 10
        pace = (self._spent + doubt) / (self._expected + doubt) if doubt else 1.0
        left = max(pace * own - (now - since), 0) + pace * sum(later)
        if self.clock.deadline is not None:  # but labelling goes on, however late it is
            left = min(left, max(self.clock.deadline - now, min(left, sum(self._seconds[-1:]))))
        said = [f"inertia {self._inertia:.6g}"] if self._inertia is not None else []
        text = ", ".join([*said, f"about {duration(left)} left"])
        log.info("%s (stage %d of %d): %s", stages[number].name, number + 1, len(stages), text)
        if self.bar is not None:
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(0)

    @property
    def save_is_due(self) -> bool:
        return bool(self.job.workspace) and budget.now() >= self._saved_at + SAVE_EVERY

    def save(self, state: State) -> None:
        if self.job.workspace:
            hurried = state.hurried or self.settings.seconds is not None
            self.job.workspace.save_state(to_bytes(replace(state, hurried=hurried)))
            self._saved_at = budget.now()


def routes_of(groups: Array) -> Routes | None:
    """Those of a search."""
    return Routes(groups, SEARCH_PROBES) if len(groups) else None
