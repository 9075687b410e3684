"""Run a plan: for each stage, make the next state, save it, and report it."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.serialisation import from_bytes
from dslsdp.engine.runner import log
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.plan import Plan
from dslsdp.methods.fit.preparing import check_fit, paced, plan_for
from dslsdp.methods.fit.stages.label import label
from dslsdp.methods.fit.stages.limits import limits
from dslsdp.methods.fit.stages.search import polish, search
from dslsdp.methods.fit.stages.start import start
from dslsdp.methods.fit.stages.survey import survey
from dslsdp.methods.fit.stages.update import arrange, grow
from dslsdp.methods.fit.state import State
from dslsdp.passes.job import Job
from dslsdp.passes.subproblems import Subproblems
from dslsdp.passes.variance import standard_scales
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned

STAGES = {
    stage.__name__: stage for stage in (survey, start, search, polish, grow, arrange, label, limits)
}


def begun(
    job: Job,
    settings: Settings,
    scale: str | None,
    clock: Clock,
    init: Aligned | None = None,
    saved: bytes | None = None,
) -> tuple[Fit, State]:
    """A fit that has passed its checks, and its first state: the `saved` one, if there is one."""
    state = None
    try:
        state = from_bytes(State, saved) if saved else None
    except ValueError as error:
        log.warning("The job starts afresh, as its saved state cannot be read: %s.", error)
    if state and not state.suits(settings):
        log.warning("The job starts afresh, as its saved work was done on a smaller budget.")
        state = None
    if job.workspace and saved and not state:
        job.workspace.forget_work()
    job, plan = plan_for(job, settings, scale)
    check_fit(job, settings, plan, init)
    machine, haste = paced(job, settings, scale, clock, choose=state is None)
    state = state or State(haste if settings.timed else -1, settings.max_passes or 0)
    as_begun = replace(settings, seconds=None, max_passes=state.max_passes or None)
    job, plan = plan_for(
        job, as_begun.hastened(state.haste) if state.haste >= 0 else as_begun, scale
    )
    job.engine.lifts = state.lifts
    if scale and not state.scales.size:
        state = replace(state, scales=standard_scales(job))
    job = replace(job, scales=state.scales if scale else None)
    fit = Fit(job, settings, plan, machine, clock, Subproblems(settings.seed, state.searched), init)
    return fit, state


def run(fit: Fit, state: State, centroids: Array | None = None) -> State:
    """The last state. Any `centroids` to start from are in the data's units."""
    workspace = fit.job.workspace
    if state.stage:
        state = _resumed(fit, state)
    elif centroids is not None:
        state = replace(state, centroids=centroids * (state.scales if state.scales.size else 1))
    while state.stage < len(fit.plan.stages):
        number = state.stage
        state = run_stage(fit, state, number)
        state = replace(
            state, stage=number + 1, searched=fit.subproblems.solved, lifts=fit.job.engine.lifts
        )
        if number == 0 and workspace:
            _claim(fit, state)
        # The last labelling resumes from its own saved parts. A survey leaves nothing to save.
        if state.centroids.size and not _labelled(fit.plan, number):
            fit.save(state)
    return state


def run_stage(fit: Fit, state: State, number: int) -> State:
    stage = fit.plan.stages[number]
    with fit.job.engine.phase(stage.name) as fit.bar:
        fit.begin(number)
        fit.report(None)
        return STAGES[stage.name](state, fit, stage)


def _labelled(plan: Plan, number: int) -> bool:
    return any(stage.name == "label" and stage.last for stage in plan.stages[: number + 1])


def _resumed(fit: Fit, state: State) -> State:
    """Get the sample back if a stage needs it and the budget allows; else go on to the labels."""
    stages, (findings,) = fit.plan.stages, state.findings
    if fit.settings.limited:
        fit.plan = fit.plan.with_clusters(min(fit.settings.K, findings.distinct))
    labelling = max(i for i, stage in enumerate(stages) if stage.name == "label")
    surveyed = max(i for i, stage in enumerate(stages[: state.stage]) if stage.name == "survey")
    seconds, cap, fit.resumed = fit.machine.seconds(fit.plan), fit.settings.max_passes, True
    needed = [seconds[surveyed], *seconds[labelling:]]
    if not fit.clock.has_time(sum(needed)) or (
        cap and cap != state.max_passes and cap < len(needed)
    ):
        state = replace(state, stage=labelling, progress=[], fallback_inertia=np.inf)
    log.info("resuming at the stage %s", stages[state.stage].name)
    on_sample = state.stage < labelling and stages[state.stage].name != "survey"
    # Without a survey, it is the lift that checks that the data is the same.
    if on_sample or fit.plan.one_read or fit.init:
        run_stage(fit, state, surveyed)
    _claim(fit, state)
    return state


def _claim(fit: Fit, state: State) -> None:
    assert fit.job.workspace
    surveyed = state.findings[0].fingerprint
    fit.job.workspace.begin(surveyed)
    if not fit.plan.one_read:
        fit.job = replace(fit.job, fingerprint=surveyed)
