"""`Result.update` and `Result.drift`: new rows, against what a result keeps of the old."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dslsdp.api.jobs import Output, started
from dslsdp.api.reading import Asked, Rows, how_read, open_weighted, same_inertia
from dslsdp.api.recording import labeller_of
from dslsdp.api.running import result_of, resuming
from dslsdp.errors import InputError, warn_of
from dslsdp.methods.drift import compare
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.context import OldClusters
from dslsdp.methods.fit.run import begun, run
from dslsdp.passes.checks import check_job
from dslsdp.passes.job import Job
from dslsdp.passes.measuring import Ruler, measure
from dslsdp.passes.variance import ColumnVariance
from dslsdp.results.history import History
from dslsdp.results.record import Clustering
from dslsdp.results.workspace import digest
from dslsdp.settings import Settings, whole_number
from dslsdp.views.drift import Drift, drift_of


@dataclass(frozen=True)
class OldRows:
    """The rows that a result has seen, if the user gives them."""

    data: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        if self.data is None and self.weights is not None:
            raise InputError("old_weights does not apply without old. Leave it out.")


def update_settings(model: Clustering, add: Any, **budgets: Any) -> Settings:
    if model.offsets is not None:
        raise InputError(
            "A result with size limits cannot be updated, since keeping to them would move old "
            "rows. Fit all the rows with start= and the limits, or label the new ones with predict."
        )
    kept, probes = len(model.centroids), model.settings.get("probes")
    K = kept + whole_number("add", add, 0)
    return Settings(K, start=True, kept=kept, probes=probes, **budgets)


def update(
    model: Clustering, new: Any, old: OldRows, settings: Settings, asked: Asked, output: Output
) -> Clustering:
    clock = Clock(settings.seconds, settings.steps)
    output.check_spares(model._stored_at, "updated")
    source, reading = open_weighted(model, new, asked, Rows.NEW, output, "weights")
    if settings.added > source.n:
        raise InputError(
            f"add is {settings.added:,}, but {source.name} has only {source.n:,} rows."
        )
    history, groups = _history(model, old, asked, output), model._groups
    before = OldClusters(
        model._scaled_centroids, history, np.empty(0) if groups is None else groups
    )
    recorded = asdict(settings) | how_read(source, reading)
    recorded |= {
        "probes": settings.final_probes,
        "start": digest(model.centroids.tobytes(), history.masses.tobytes()),
    }

    def amend(result: Clustering) -> None:
        assert result._history
        if result._profile and model._profile:
            pooled = _variance(model, history) + _variance(result, result._history)
            result._profile = replace(result._profile, deviations=pooled.deviations)
        result._history = history.updated(
            before.centroids, result._scaled_centroids, result._history
        )
        result.columns = result.columns or model.columns
        empty = np.count_nonzero(result.sizes[settings.kept :] == 0)
        said = f"No row is nearest to {empty:,} of the added centroids. Choose a smaller add=."
        result.warnings = (said,) if empty else ()

    def work(job: Job, saved: bytes | None) -> Clustering:
        fit, state = begun(job, settings, None, clock, saved=saved)
        fit = replace(fit, job=replace(fit.job, scales=model.scales), old=before)
        if not fit.resumed:
            state = replace(state, centroids=history.means(before.centroids), groups=before.groups)
        return result_of(fit, run(fit, state), recorded, amend)

    result = resuming(source, recorded, reading, output, work)
    warn_of(result.warnings)
    return result


def _variance(result: Clustering, rows: History) -> ColumnVariance:
    """Of the features of these rows, in the data's units."""
    assert result._profile
    weight = float(rows.masses.sum())
    means = rows.masses @ rows.means(result._scaled_centroids) / weight
    means = means if result.scales is None else means / result.scales
    return ColumnVariance(weight, means, weight * result._profile.deviations**2)


def drift(model: Clustering, data: Any, old: OldRows, asked: Asked, output: Output) -> Drift:
    source, reading = open_weighted(model, data, asked, Rows.NEW, output, "weights")
    history = _history(model, old, asked, output)
    with started(source, {}, reading, output, hold=False) as job:
        check_job(job := replace(job, scales=model.scales))
        return drift_of(compare(job, labeller_of(model), history))


def _history(model: Clustering, old: OldRows, asked: Asked, output: Output) -> History:
    """Formats 1 to 3 kept none, so it comes from their rows, or else from their sizes."""
    settings, K, kept = model.settings, len(model.centroids), model._history
    if old.data is None:
        if kept is None and settings.get("weights"):
            raise InputError(
                "The result is of an earlier format, which did not keep what its clusters weigh. "
                "Pass the rows that it was fitted to as old=, and any array of weights as "
                "old_weights=."
            )
        unknown = np.full(K, np.nan)
        return kept or History(model.sizes, model.sizes.astype(float), unknown, model.inertia)
    # An expression cannot be stored, so the one that was given stands for the fit's.
    filters = asked.filters if isinstance(settings.get("filters"), str) else None
    then = Asked(storage_options=asked.storage_options, filters=filters, weights=old.weights)
    source, as_then = open_weighted(model, old.data, then, Rows.FITTED, output, "old_weights")
    with started(source, {}, as_then, output.unstored, False) as job:
        check_job(job := replace(job, scales=model.scales))
        measured = measure(job, labeller_of(model), Ruler(model.inertia or 1.0))
    found = measured.history(K)
    # Formats 1 to 4 counted rows of no weight too.
    given = measured.present if model._fingerprint is None else found.rows.sum()
    if given != (seen := (kept.rows if kept else model.sizes).sum()):
        raise InputError(
            f"The result has seen {seen:,} rows, and old has {given:,}. Give all those rows, and "
            "no others."
        )
    # Only then was each row labelled as it would be now.
    settled = settings.get("refine", True) and model.offsets is None and not (kept and kept.updates)
    if settled and not same_inertia(model, found.inertia, source.n):
        raise InputError(
            f"old has the inertia {found.inertia:.9g}, and the result {model.inertia:.9g}. Give "
            "the rows that it was fitted to, with the same weights."
        )
    return replace(found, updates=kept.updates if kept else 0)
