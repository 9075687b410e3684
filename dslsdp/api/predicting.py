"""Label rows by a result's centroids."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dslsdp.api.jobs import Output, started
from dslsdp.api.reading import Asked, Rows, as_fitted, how_read, open_like
from dslsdp.api.recording import earlier_result, labeller_of, published, record
from dslsdp.core.arrays import Array
from dslsdp.core.preview import PREVIEW_ROWS
from dslsdp.passes.checks import check_job
from dslsdp.passes.lazy import lazy_labels, partitioned
from dslsdp.passes.lift import Request, can_keep_labels, lift
from dslsdp.passes.survey import survey
from dslsdp.results.record import BlockCounts, Clustering
from dslsdp.results.workspace import digest
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source

if TYPE_CHECKING:
    import dask.array as da


def model_of(centroids: Array, settings: dict[str, Any]) -> Clustering:
    """All that labelling needs of a result, for centroids that come from no fit."""
    nothing: Any = None
    return Clustering(
        nothing, centroids, nothing, 0.0, BlockCounts(), settings, "", None, (), nothing
    )


def labels_for(model: Clustering, data: Any, asked: Asked, output: Output) -> "da.Array":
    """Those of `label_with`. If they are too many to keep, no pass is made until they are used."""
    source = open_like(model, data, reading := as_fitted(model, data, asked, Rows.ANY), output)
    if output.out is None and not can_keep_labels(source):
        labels = lazy_labels(
            source, model.scales, replace(labeller_of(model), device=output.device)
        )
        return partitioned(labels, source.partitions)
    return _labelled(model, source, reading, output).labels


def label_with(model: Clustering, data: Any, asked: Asked, output: Output) -> Clustering:
    """The result of giving each row of `data` the nearest of the model's centroids."""
    source = open_like(model, data, reading := as_fitted(model, data, asked, Rows.ANY), output)
    return _labelled(model, source, reading, output)


def _labelled(model: Clustering, source: Source, reading: Reading, output: Output) -> Clustering:
    output.check_spares(model._stored_at)
    recorded = {"K": len(model.centroids), "method": "predict", **how_read(source, reading)}
    rule = (model.centroids, model.offsets, model.scales, model._groups)
    recorded["centroids"] = digest(*(b"" if part is None else part for part in rule))
    recorded["probes"] = model.settings.get("probes")
    with started(source, recorded, reading, output, hold=output.out is not None) as job:
        if earlier := earlier_result(job := replace(job, scales=model.scales)):
            return earlier
        check_job(job)
        sample = None
        if job.workspace:  # only a stored result needs the preview that a survey gives
            sample = survey(job, PREVIEW_ROWS, 0).findings
            job.workspace.begin(sample.fingerprint)
            job = replace(job, fingerprint=sample.fingerprint)
        lifted = replace(lift(job, Request(labeller_of(model))), offsets=model.offsets)
        result = record(job, lifted, sample, recorded)
        result.columns = result.columns or model.columns
        return published(job, lifted, result)
