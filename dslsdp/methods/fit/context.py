"""What the stages of one run share, and none of them changes: the job, the options and the plan."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.routing import routes_to
from dslsdp.core.scoring.routes import Routes
from dslsdp.core.serialisation import to_bytes
from dslsdp.methods.fit import budget
from dslsdp.methods.fit.budget import Effort
from dslsdp.methods.fit.pace import Pace
from dslsdp.methods.fit.stage import Plan
from dslsdp.methods.fit.state import State
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.sample.sample import Clusters, Sample, Solved
from dslsdp.passes.sample.tasks import Group, Work
from dslsdp.results.history import History
from dslsdp.sdp.local_solver import LocalSolver
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned


@dataclass(frozen=True)
class OldClusters:
    """What an update begins with. The centroids have any scales applied, and may have `groups`."""

    centroids: Array
    history: History
    groups: Array


@dataclass
class SdpCount:
    """The SDPs on groups of clusters so far, and the processes that solved them."""

    solved: int = 0
    workers: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class Fit:
    job: Job
    settings: Settings
    plan: Plan
    pace: Pace
    sdps: SdpCount
    init: Aligned | None = None
    old: OldClusters | None = None
    resumed: bool = False

    def labeller(self, centroids: Array, groups: Array | None = None) -> Labeller:
        """Clusters are numbered by their centroids, unless the user's start has numbered them."""
        routes = None
        if probes := self.plan.shape.probes:
            known = groups is not None and len(groups)
            routes = (
                Routes(groups, probes)
                if known and groups is not None
                else routes_to(centroids, probes)
            )
        labeller = Labeller(centroids, routes=routes)
        return labeller if self.settings.start else labeller.in_order()

    def old_rows(self) -> list[Batch]:
        """An update's old rows keep their labels, so each cluster of them acts as one heavy row."""
        if not self.old:
            return []
        history, means = self.old.history, self.old.history.means(self.old.centroids)
        # A cluster that has had no rows stays where it is, until new ones outweigh a usual row.
        usual = history.masses.sum() / history.rows.sum()
        masses = np.where(history.masses > 0, history.masses, usual)
        values = sparse.csr_array(means) if self.plan.shape.sparse else means
        return [Batch(-1 - np.arange(len(means)), values, masses)]

    def solver(self, effort: Effort, tolerance: float) -> LocalSolver:
        options = replace(effort.solver.options, solver=self.settings.solver)
        return replace(effort.solver, options=options, tolerance=tolerance)

    def solve_groups(
        self,
        sample: Sample,
        clusters: Clusters,
        work: Work,
        groups: list[tuple[Array, Any]],
        rng: np.random.Generator,
    ) -> Solved:
        """Each group is some clusters and a detail for the `work`, and gets a random stream."""
        key = int(rng.integers(2**63))
        numbered = [Group(*group, (key, number)) for number, group in enumerate(groups)]
        solved = sample.solve_groups(clusters, work, numbered)
        self.sdps.solved += len(groups)
        self.sdps.workers |= solved.workers
        return solved

    def save(self, state: State) -> None:
        if self.job.workspace:
            hurried = state.hurried or self.settings.seconds is not None
            done = replace(state, searched=self.sdps.solved, lifts=self.job.engine.lifts)
            self.job.workspace.save_state(to_bytes(replace(done, hurried=hurried)))
            self.pace.saved_at = budget.now()
