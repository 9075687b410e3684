"""Before a fit does any work: its plan, its checks, and its pace under a time limit."""

import math
import warnings
from dataclasses import replace

from dask.utils import format_bytes

from dslsdp.engine.memory import free_memory, memory_limit
from dslsdp.engine.progress import duration
from dslsdp.errors import ClusterError, DslsdpWarning, InputError
from dslsdp.methods.fit import budget
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.machine import Machine
from dslsdp.methods.fit.memory import Memory
from dslsdp.methods.fit.plan import plan
from dslsdp.methods.fit.stage import Plan
from dslsdp.methods.fit.stages.start import block_size
from dslsdp.methods.fit.stages.survey import pilot_runs
from dslsdp.methods.fit.trial import trial
from dslsdp.methods.fit.work import Shape, Step
from dslsdp.passes.checks import check_job
from dslsdp.passes.job import Job
from dslsdp.settings import HALVINGS, Settings
from dslsdp.sources.per_row import Aligned

# A fit that is watched, and would take longer than this, is worth a trial for the time left.
_WORTH_A_TRIAL = 60.0
# A sample of whole chunks loses about as much as so many more halvings of the budget do.
_HALVINGS_OF_ONE_READ = 5.5


def plan_for(job: Job, settings: Settings, scale: str | None) -> tuple[Job, Plan]:
    """The plan, and the job as it must be to keep to that."""
    source, backend, found = job.source, job.engine.backend, planned(job, settings, scale)
    if found.held:  # whatever the share for caching
        job = replace(job, hold_all=True)
    elif backend.in_process and job.hold and not found.small:  # the sample comes before the cache
        need = Memory.of(found, source).in_one_process(backend.threads)
        need += min(job.engine.room, source.n * source.row_bytes)
        job = replace(job, hold=need < free_memory())
    return job, found


def planned(job: Job, settings: Settings, scale: str | None) -> Plan:
    source = job.source
    shape = Shape(
        source.n, source.row_numbers, settings.K, settings.final_probes, source.layout.sparse
    )
    found = plan(shape, settings, other_passes=bool(scale))
    return _with_start_kept(_with_pilot(job, found, settings), settings)


def _with_pilot(job: Job, found: Plan, settings: Settings) -> Plan:
    """A pilot's few rows may cost whole chunks, which a plan knows nothing of."""
    if found.small or found.one_read or not settings.refine:
        return found
    survey, *others = found.stages
    runs = pilot_runs(job, found.shape, survey.rows, found.capped)
    pilot = Step(found.shape.reading(job.on_runs(runs).share_read * found.shape.n), len(runs) or 1)
    return replace(found, stages=(replace(survey, steps=(pilot, *survey.steps)), *others))


def _with_start_kept(found: Plan, settings: Settings) -> Plan:
    """The least of samples would only spoil the centroids that a user starts from."""
    if settings.start and not settings.kept and settings.halvings % HALVINGS == HALVINGS - 1:
        return replace(found, stages=tuple(s for s in found.stages if not s.needs_sample))
    return found


def check_options(job: Job, settings: Settings, found: Plan) -> None:
    source = job.source
    settings.check_limits(source.n, exact=not source.skips_rows)
    if not settings.kept:
        settings.rows_per_block(source.n, source.p)
    if found.by_blocks:
        block_size(job, settings, source.n)
    if settings.final_probes and source.layout.sparse:
        raise InputError(
            f"{source.name} is sparse, and only dense rows can be routed. Leave probes out and "
            "choose K of at most 65,536, or reduce the rows to a few hundred dense columns."
        )


def check_fit(job: Job, settings: Settings, found: Plan, init: Aligned | None) -> None:
    check_options(job, settings, found)
    if settings.automatic:
        _check_memory(job, settings, Memory.of(found, job.source))
    check_job(job, init, briefly=settings.max_passes is not None)


def _check_memory(job: Job, settings: Settings, memory: Memory) -> None:
    """Only what grows with K is refused here. `check_job` sees to the chunks."""
    backend, problem = job.engine.backend, f"K={settings.K:,} with {job.source.p:,} columns"
    need, limit, cure = memory.driver, memory_limit(), "Choose a smaller K or p."
    if backend.in_process and need <= limit:
        need = replace(memory, task=0).in_one_process(1)
        cure = 'Choose a smaller K or effort="quick", or use Dask workers, which spill to disk.'
    if need > limit:
        raise InputError(
            f"{problem} needs about {format_bytes(need)} in this process, which has "
            f"{format_bytes(limit)}. {cure}"
        )
    if backend.workers and memory.worker > (have := backend.total_memory() // len(backend.workers)):
        raise ClusterError(
            f"{problem} needs about {format_bytes(memory.worker)} for the centroids on each "
            f"worker, which has {format_bytes(have)}. Use fewer and larger workers, or a smaller K."
        )


def paced(
    job: Job, settings: Settings, scale: str | None, clock: Clock, choose: bool
) -> tuple[Machine, int]:
    """The machine, and how often the budget must be halved for the plan to end in time."""
    machine, found = Machine.assumed(job), planned(job, settings, scale)
    watched = job.engine.watched and sum(found.seconds(machine)) > _WORTH_A_TRIAL
    if settings.seconds or (watched and clock.deadline is None):
        machine = trial(job, found, found.capped, settings.seconds or math.inf)
    if clock.deadline is None or not choose:
        return machine, settings.halvings
    halvings, warning = halvings_for(job, settings, scale, machine, clock.deadline - budget.now())
    if warning:
        warnings.warn(warning, DslsdpWarning, stacklevel=2)
    return machine, halvings


def halvings_for(
    job: Job, settings: Settings, scale: str | None, machine: Machine, seconds: float
) -> tuple[int, str]:
    """The number that loses least among those that end in time; and a warning if none does."""
    # Training on a part of the chunks saves a read only if that would not come from the cache.
    choices = range(HALVINGS if machine.cached == 1 else 2 * HALVINGS)
    for halvings in sorted(
        choices, key=lambda h: h % HALVINGS + _HALVINGS_OF_ONE_READ * (h >= HALVINGS)
    ):
        found = planned(job, settings.with_halvings(halvings), scale)
        times = found.seconds(machine)
        before = sum(machine.of_steps((Step(found.shape.reading(found.shape.n)),), 0)) * bool(scale)
        if before + sum(times) <= seconds:
            return halvings, ""
    stages = zip(found.stages, times, strict=True)
    least = before + sum(own for stage, own in stages if not stage.needs_sample)
    if not settings.seconds or least <= settings.seconds:
        return halvings, ""
    return halvings, (
        f"Reading and labelling the rows will take about {duration(least)}, and the limit is "
        f"{duration(settings.seconds)}. The fit will end as soon as it can, with rough centroids. "
        "Allow more seconds, add workers, or lower K."
    )
