"""Run a plan: for each stage, make the next state, save it, and report it."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from dslsdp.core.serialisation import from_bytes
from dslsdp.engine.runner import log
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.context import Fit, SdpCount
from dslsdp.methods.fit.pace import Pace
from dslsdp.methods.fit.preparing import check_fit, paced, plan_for
from dslsdp.methods.fit.state import Progress, State
from dslsdp.passes.job import Job
from dslsdp.passes.variance import standard_scales
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned


def begun(
    job: Job,
    settings: Settings,
    scale: str | None,
    clock: Clock,
    init: Aligned | None = None,
    saved: bytes | None = None,
) -> tuple[Fit, State]:
    """A fit that has passed its checks, and its first state: the `saved` one, if there is one."""
    state = _restored(saved, settings) if saved else None
    if job.workspace and saved and not state:
        job.workspace.forget_work()
    job, plan = plan_for(job, settings, scale)
    check_fit(job, settings, plan, init)
    machine, halvings = paced(job, settings, scale, clock, choose=state is None)
    state = state or State(halvings if settings.timed else -1, settings.max_passes or 0)
    as_begun = replace(settings, seconds=None, max_passes=state.max_passes or None)
    as_begun = as_begun.with_halvings(state.halvings) if state.halvings >= 0 else as_begun
    job, plan = plan_for(job, as_begun, scale)
    job.engine.lifts = state.lifts
    if scale and not state.scales.size:
        state = replace(state, scales=standard_scales(job))
    job, pace = replace(job, scales=state.scales if scale else None), Pace(machine, clock)
    return Fit(
        job, settings, plan, pace, SdpCount(state.searched), init, None, state.stage > 0
    ), state


def _restored(saved: bytes, settings: Settings) -> State | None:
    try:
        state: State = from_bytes(State, saved)
    except ValueError as error:
        log.warning("The job starts afresh, as its saved state cannot be read: %s.", error)
        return None
    if not state.suits(settings):
        log.warning("The job starts afresh, as its saved work was done on a smaller budget.")
        return None
    return state


def run(fit: Fit, state: State) -> State:
    """The last state."""
    stages = fit.plan.stages
    if fit.resumed:
        fit = _claimed(fit, state := _resumed(fit, state))
    while (number := state.stage) < len(stages):
        state = replace(run_stage(fit, state, number), stage=number + 1)
        fit = _claimed(fit, state) if number == 0 else fit
        later = stages[number + 1 :]
        if not any(stage.needs_sample for stage in takewhile(lambda s: not s.draws, later)):
            state = replace(state, sample=None, survey=None)
        # The last labelling resumes from its own saved parts. A survey leaves nothing to save.
        if any(stage.labels for stage in later):
            state = replace(state, lifted=None)
            if state.centroids.size:
                fit.save(state)
    return state


def surveyed(job: Job, settings: Settings, beside: Aligned | None = None) -> tuple[Fit, State]:
    """A fit that will label nothing, after its first read. Values `beside` the rows are hashed too.

    It saves no state, since its caller has later work to resume.
    """
    fit, state = begun(job, settings, None, Clock(None), beside)
    stages = tuple(stage for stage in fit.plan.stages if not stage.labels)
    fit = replace(fit, plan=replace(fit.plan, stages=stages))
    fit = _claimed(fit, state := run_stage(fit, state, 0))
    return replace(fit, job=replace(fit.job, workspace=None), init=None), state


def trained(fit: Fit, state: State) -> State:
    """After the stages that work on the sample."""
    for number, stage in enumerate(fit.plan.stages):
        state = (
            run_stage(fit, replace(state, stage=number), number) if stage.needs_sample else state
        )
    return state


def run_stage(fit: Fit, state: State, number: int) -> State:
    stage = fit.plan.stages[number]
    with fit.job.engine.phase(stage.name) as bar:
        fit.pace.begin(fit.plan, number, bar)
        return stage.run(state, fit, stage)


def _resumed(fit: Fit, state: State) -> State:
    """Get the sample back if a stage needs it and the budget allows; else go on to the labels."""
    stages, cap = fit.plan.stages, fit.settings.max_passes
    labelling = max(i for i, stage in enumerate(stages) if stage.labels)
    surveyed = max(i for i, stage in enumerate(stages[: state.stage]) if stage.draws)
    seconds = fit.plan.seconds(fit.pace.machine)
    needed = [seconds[surveyed], *seconds[labelling:]]
    if not fit.pace.clock.has_time(sum(needed)) or (
        cap and cap != state.max_passes and cap < len(needed)
    ):
        state = replace(state, stage=labelling, progress=Progress(), fallback_inertia=np.inf)
    log.info("resuming at the stage %s", stages[state.stage].name)
    to_come = takewhile(lambda stage: not stage.draws, stages[state.stage :])
    # Without a survey, it is the lift that checks that the data is the same.
    if any(stage.needs_sample for stage in to_come) or fit.plan.one_read or fit.init:
        return run_stage(fit, state, surveyed)
    return state


def _claimed(fit: Fit, state: State) -> Fit:
    """With its `out` taken for these rows, which every lift then checks."""
    if not fit.job.workspace:
        return fit
    fit.job.workspace.begin(surveyed := state.findings[0].fingerprint)
    return fit if fit.plan.one_read else replace(fit, job=replace(fit.job, fingerprint=surveyed))
