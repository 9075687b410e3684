"""The first read: a pilot of a few short runs says what rows cost, and the survey draws by that."""

from dataclasses import replace

import numpy as np

from dslsdp.core.batch import Batch, codes_will_do
from dslsdp.core.randomness import generator
from dslsdp.core.sampling import Importance
from dslsdp.errors import InputError, OtherDataError
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.plan import Stage
from dslsdp.methods.fit.state import State
from dslsdp.passes import shards
from dslsdp.passes.job import Job
from dslsdp.passes.runs import even_runs, stored_runs
from dslsdp.passes.shards import Shards
from dslsdp.passes.survey import FEW_ROWS, Draw, Sample, check_distinct, with_distinct_rows
from dslsdp.passes.survey import survey as survey_pass

# The pilot has at most this many runs. They go by row number, so the chunking changes nothing.
_PILOT_RUNS = 16


def survey(state: State, fit: Fit, stage: Stage) -> State:
    job, settings, K = fit.job, fit.settings, fit.settings.K
    fit.rows = None
    if fit.plan.one_read:
        job = job.on_runs(stored_runs(job.source, stage.rows))
    fetches_all = fit.plan.fetched >= job.row_count
    draw = _draw(fit, job, stage) if settings.refine and not fetches_all else None
    try:
        sample = _sampled(fit, job, draw)
    except InputError:
        if not fit.plan.one_read:
            raise
        raise InputError(
            f"The part of {job.source.name} that one read trains on has no usable row, or a wrong "
            "value. Allow max_passes=2 (--max-passes), which checks every row."
        ) from None
    if state.findings and state.findings[0].fingerprint != sample.fingerprint:
        raise OtherDataError(f"{job.source.name} has changed since it was surveyed.")
    if not fit.plan.one_read:
        settings.check_limits(sample.valid + sample.weightless, exact=True)
    if settings.limited:  # limits can part equal rows
        fit.plan = fit.plan.with_clusters(min(K, sample.distinct))
    elif not fit.old:
        check_distinct(
            job.source.name + " (the part that was read)" * fit.plan.one_read, sample.distinct, K
        )
    selection = sample.on_workers
    if selection and len(selection.rows) >= 2 * K:
        fit.rows = selection.shards(job, lambda: sample.few.origin, K)
    else:
        fit.rows = Shards.of(job.engine, sample.batch, K)
    fit.sample = replace(sample, on_workers=None)
    return replace(state, findings=[sample.findings])


def _sampled(fit: Fit, job: Job, draw: Draw | None) -> Sample:
    sample = survey_pass(job, fit.plan.fetched, fit.settings.seed, fit.init, draw)
    may_read = fit.settings.max_passes is None
    if draw and draw.origin is not None and may_read and not codes_will_do(sample.few, draw.origin):
        return _sampled(fit, job, replace(draw, origin=None))  # the pilot was not like the rest
    return with_distinct_rows(job, sample, fit.settings.K, may_read and not fit.old)


def pilot_runs(job: Job, rows: int, capped: bool) -> list[range]:
    """For a sample of so many rows. Runs that would break a cap on the reads are left out."""
    source, numbers = job.source, job.row_count * job.source.row_numbers
    uneven = rows < job.row_count and not job.runs
    if job.runs or not (uneven or source.skips_rows or source.weighted):
        # One run shows whether 8 bits will do, which only a large sample needs to know.
        first = job.runs[0] if job.runs else range(source.n)
        runs = [first[: FEW_ROWS // 8]] * (numbers > 2 * shards.TASK_NUMBERS)
    else:
        # A run may cost a whole chunk, so less data has fewer.
        count = int(np.clip(numbers // (8 * shards.TASK_NUMBERS), _PILOT_RUNS // 2, _PILOT_RUNS))
        runs = even_runs(source.n, count, min(2 * FEW_ROWS, rows) // count + 1)
    return [] if capped and job.on_runs(runs).share_read > 0.25 else runs


def _draw(fit: Fit, job: Job, stage: Stage) -> Draw:
    source, rng = job.source, generator(fit.settings.seed, "sample", stage.rows)
    runs = pilot_runs(job, stage.rows, fit.settings.max_passes is not None)
    key, pilot = int(rng.integers(2**63)), read_pilot(job.on_runs(runs)) if runs else None
    usable = max(len(pilot or ()) / sum(map(len, runs)), 1 / _PILOT_RUNS) if runs else 1.0
    share, importance = stage.rows / (usable * job.row_count), None
    if share < 1 and not job.runs:
        importance = (
            Importance.of(pilot, fit.K, share, rng) if pilot else Importance.even(share, source.p)
        )
    large = min(stage.rows, job.row_count) * source.row_numbers > 2 * shards.TASK_NUMBERS
    coded = pilot and large and stage.rows > source.p and codes_will_do(pilot, pilot.origin)
    return Draw(importance, key, pilot.origin.astype(float) if pilot and coded else None, usable)


def read_pilot(job: Job) -> Batch | None:
    """The usable rows of the runs, or None. It is for the survey to name any fault."""
    try:
        rows = survey_pass(replace(job, workspace=None), job.row_count, 0).batch.in_order()
    except InputError:
        return None
    return replace(rows, weights=rows.weights * (job.row_count / job.source.n))
