"""Run a fit or an update: resume from its `out`, and make its result."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any, TypeVar

from dslsdp.api.jobs import Output, open_data, started
from dslsdp.api.labels import open_labels, open_start
from dslsdp.api.reading import how_read
from dslsdp.api.recording import earlier_result, published, record
from dslsdp.api.warm_start import start_warnings
from dslsdp.errors import OtherDataError, warn_of
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.run import begun, run
from dslsdp.methods.fit.state import State
from dslsdp.passes.job import Job
from dslsdp.results.record import Clustering
from dslsdp.results.workspace import digest
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source
from dslsdp.views.diagnostics import about_budget, count_blocks, diagnostics

T = TypeVar("T")


def of_keywords(kind: Any, given: Mapping[str, Any], **others: Any) -> Any:
    """A dataclass of those arguments of a call that it has fields for."""
    return kind(**{f.name: given[f.name] for f in fields(kind) if f.name in given} | others)


def checked_arguments(given: Mapping[str, Any]) -> tuple[Settings, Reading, Output]:
    """From all the arguments of `fit`, by name."""
    starts = {name: given[name] is not None for name in ("init", "start")}
    settings, output = of_keywords(Settings, given, **starts), of_keywords(Output, given)
    return settings, of_keywords(Reading, given), output


def open_to_fit(data: Any, reading: Reading, settings: Settings) -> Source:
    """The search does better on sparse rows that are thin, but only dense ones can be routed."""
    searched = settings.automatic and not settings.final_probes
    return open_data(data, replace(reading, thin_stay_sparse=searched))


def fit_as_read(
    data: Any, init: Any, start: Any, settings: Settings, reading: Reading, output: Output
) -> tuple[Clustering, Source]:
    """The result, and the data as it was opened."""
    clock, reading = Clock(settings.seconds, settings.steps), output.opening(reading)
    source = open_to_fit(data, reading, settings)
    result = _fit(source, init, start, settings, reading, output, clock)
    warn_of(result.warnings)
    return result, source


def _fit(
    source: Source,
    init: Any,
    start: Any,
    settings: Settings,
    reading: Reading,
    output: Output,
    clock: Clock,
) -> Clustering:
    labels = None if init is None else open_labels(init, source, reading)
    centroids, earlier = (
        (None, None) if start is None else open_start(start, source, settings.K, reading)
    )
    recorded = asdict(settings) | how_read(source, reading) | {"probes": settings.final_probes}
    if centroids is not None:
        recorded["start"] = digest(centroids)

    def amend(result: Clustering) -> None:
        if earlier and centroids is not None:
            result.warnings += tuple(start_warnings(earlier, centroids, result))

    def work(job: Job, saved: bytes | None) -> Clustering:
        fit, state = begun(job, settings, reading.scale, clock, labels, saved)
        if centroids is not None and not fit.resumed:
            state = replace(state, centroids=centroids * (state.scales if state.scales.size else 1))
        return result_of(fit, run(fit, state), recorded, amend)

    return resuming(source, recorded, reading, output, work, labels)


def resuming(
    source: Source,
    recorded: dict[str, Any],
    reading: Reading,
    output: Output,
    work: Callable[[Job, bytes | None], Clustering],
    init: Aligned | None = None,
) -> Clustering:
    """Do the `work` from any saved state, unless `out` has its result already."""

    def attempt(job: Job) -> Clustering:
        return earlier_result(job, init) or work(
            job, job.workspace.saved_state() if job.workspace else None
        )

    return resumed_or_afresh(source, recorded, reading, output, attempt)


def resumed_or_afresh(
    source: Source,
    recorded: dict[str, Any],
    reading: Reading,
    output: Output,
    work: Callable[[Job], T],
) -> T:
    """If the saved work turns out to be of other data, `overwrite` starts afresh."""
    for resume in (True, False):
        with started(source, recorded, reading, output) as job:
            if not (workspace := job.workspace):
                return work(job)
            if not resume:
                workspace.forget_work()
            try:
                return work(job)
            except KeyboardInterrupt as stop:
                stop.add_note(
                    f"The progress is in {workspace.out}. The same call resumes the job, and with "
                    "seconds=0 a default fit finishes at once."
                )
                raise
            except OtherDataError:
                if not workspace.resumes:
                    raise
                if not output.overwrite:
                    raise workspace.mismatch("other data") from None
    raise AssertionError


def result_of(
    fit: Fit, state: State, recorded: dict[str, Any], amend: Callable[[Clustering], None]
) -> Clustering:
    """`amend` may change the result before it is stored."""
    job, lifted, settings = fit.job, state.lifted, fit.settings
    assert lifted
    if settings.seconds is not None and not fit.resumed:  # earlier steps were not counted
        effort = settings.with_halvings(max(state.halvings, 0), fit.pace.clock.steps).effort
        recorded = recorded | {"effort": effort}
    recorded = recorded | {"max_passes": settings.max_passes or state.max_passes or None}
    result = record(job, lifted, state.findings[0], recorded)
    result.blocks = count_blocks(fit, state)
    result.warnings = diagnostics(job.source, state.findings[0], result)
    amend(result)
    result.warnings += tuple(about_budget(fit, state))
    return published(job, lifted, result)
