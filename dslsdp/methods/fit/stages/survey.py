"""The first read: a pilot of a few short runs says what rows cost, and the survey draws by that."""

from dataclasses import replace

import numpy as np

from dslsdp.core.batch import Batch
from dslsdp.core.default.split_merge import NEIGHBOURS
from dslsdp.core.randomness import generator
from dslsdp.core.sampling import Importance
from dslsdp.core.shards.shard import Coding
from dslsdp.errors import InputError, OtherDataError
from dslsdp.methods.fit.budget import Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.state import State
from dslsdp.methods.fit.work import Shape, Step, Work
from dslsdp.passes.job import Job
from dslsdp.passes.runs import even_runs, stored_runs
from dslsdp.passes.sample import building
from dslsdp.passes.sample import sample as sampling
from dslsdp.passes.sample.sample import Sample
from dslsdp.passes.survey import FEW_ROWS, Draw, Survey, check_distinct
from dslsdp.passes.survey import survey as survey_pass

# The pilot has at most this many runs. They go by row number, so the chunking changes nothing.
_PILOT_RUNS = 16
# So many show whether 8 bits will do. One alone might have only the few rows that lie far apart.
_RUNS_FOR_CODING = 2


def planned(budget: Budget, rows: int, one_read: bool) -> Stage:
    shape = budget.shape
    read = rows if one_read else shape.n
    work = shape.reading(read) + replace(shape, K=NEIGHBOURS).labelling(read, None)
    # The sample is coded as it is drawn, and then gathered.
    steps = Step(work + Work(handled=rows * shape.p)), replace(shape.exchange(rows), times=1)
    return Stage("survey", survey, budget, rows, steps, passes=int(not one_read), draws=True)


def survey(state: State, fit: Fit, stage: Stage) -> State:
    job, settings, K = fit.job, fit.settings, fit.settings.K
    if fit.plan.one_read:
        job = job.on_runs(stored_runs(job.source, stage.rows))
    draws = settings.refine and fit.plan.fetched < job.row_count
    try:
        found, draw = _surveyed(fit, job, _draw(fit, job, stage) if draws else None)
    except InputError:
        if not fit.plan.one_read:
            raise
        raise InputError(
            f"The part of {job.source.name} that one read trains on has no usable row, or a wrong "
            "value. Allow max_passes=2 (--max-passes), which checks every row."
        ) from None
    findings = found.findings
    if state.findings and state.findings[0].fingerprint != findings.fingerprint:
        raise OtherDataError(f"{job.source.name} has changed since it was surveyed.")
    if not fit.plan.one_read:
        settings.check_limits(findings.valid + findings.weightless, exact=True)
    # Limits can part equal rows, and with no labels to give, fewer centroids will do.
    if fit.plan.stages[-1].labels and not (settings.limited or fit.old):
        name = job.source.name + " (the part that was read)" * fit.plan.one_read
        check_distinct(name, findings.distinct, K)
    sample = _sample(fit, found, draw) if settings.refine else None
    return replace(state, findings=[findings], survey=replace(found, drawn=None), sample=sample)


def _surveyed(fit: Fit, job: Job, draw: Draw | None) -> tuple[Survey, Draw | None]:
    """If the pilot was so unlike the rest that too few rows were drawn, they are drawn again."""
    K = fit.settings.K
    while True:
        found = survey_pass(job, fit.plan.fetched, fit.settings.seed, K, fit.init, draw)
        if not (draw and draw.importance) or len(found.drawn or ()) >= min(
            2 * K, found.findings.valid
        ):
            return found, draw
        more = 32 * K / max(len(found.drawn or ()), 1)
        draw = replace(draw, importance=replace(draw.importance, rate=draw.importance.rate * more))


def _sample(fit: Fit, found: Survey, draw: Draw | None) -> Sample:
    job, shape, old = fit.job, fit.plan.shape, fit.old_rows()
    if not (draw and found.drawn):
        return building.of_batch(job, Batch.joined([*old, found.batch]), shape.K)
    rows, extra = len(found.drawn), Batch.joined([*old, found.costly])
    pool = building.pool_for(job, rows, shape.p, shape.K)
    how = None
    if draw.coding or not shape.projected(rows):
        how = draw.coding or Coding.of(found.findings.few, in_8_bits=False), shape.shards(rows)
    return building.of_drawn(pool, found.drawn, extra, shape.p, how)


def pilot_runs(job: Job, shape: Shape, rows: int, capped: bool) -> list[range]:
    """For a sample of so many rows. Runs that would break a cap on the reads are left out."""
    source, count = job.source, job.row_count * shape.p // (8 * sampling.TASK_NUMBERS)
    if not job.runs and (rows < source.n or source.skips_rows or source.weighted):
        # A run may cost a whole chunk, so less data has fewer.
        count, wanted = int(np.clip(count, _PILOT_RUNS // 2, _PILOT_RUNS)), 2 * FEW_ROWS
    elif shape.codable(min(rows, job.row_count)):
        count, wanted = _RUNS_FOR_CODING, FEW_ROWS // 8
    else:
        return []
    places = even_runs(job.row_count, count, min(wanted, rows) // count + 1)
    starts = job.row_at(np.array([own.start for own in places])).tolist()
    runs = [range(start, start + len(places[0])) for start in starts]
    return [] if capped and job.on_runs(runs).share_read > 0.25 else runs


def _draw(fit: Fit, job: Job, stage: Stage) -> Draw:
    source, rng = job.source, generator(fit.settings.seed, "sample", stage.rows)
    runs = pilot_runs(job, fit.plan.shape, stage.rows, fit.plan.capped)
    key, pilot = int(rng.integers(2**63)), read_pilot(job.on_runs(runs)) if runs else None
    usable = max(len(pilot or ()) / sum(map(len, runs)), 1 / _PILOT_RUNS) if runs else 1.0
    share, importance = stage.rows / (usable * job.row_count), None
    if share < 1 and not job.runs:
        K = fit.settings.K
        importance = (
            Importance.of(pilot, K, share, rng) if pilot else Importance.even(share, source.p)
        )
    return Draw(
        importance, key, coding_for(pilot, min(stage.rows, job.row_count), fit.plan.shape), usable
    )


def coding_for(pilot: Batch | None, rows: int, shape: Shape) -> Coding | None:
    """That in 8 bits, if a sample of so many rows is worth it and the pilot's rows allow it."""
    coding = Coding.of(pilot, in_8_bits=True) if pilot and shape.codable(rows) else None
    return coding if coding and coding.in_8_bits else None


def read_pilot(job: Job) -> Batch | None:
    """The usable rows of the runs, or None. It is for the survey to name any fault."""
    try:
        rows = survey_pass(replace(job, workspace=None), job.row_count, 0).batch.in_order()
    except InputError:
        return None
    return replace(rows, weights=rows.weights * (job.row_count / job.source.n))
