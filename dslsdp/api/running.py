"""What the front doors share: starting a job, and making a record of what it found."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.preview import PREVIEW_ROWS, Preview
from dslsdp.engine.cluster import computing_on
from dslsdp.engine.runner import Engine, log
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.passes.lazy import label_array
from dslsdp.passes.lift import Labeller, Lifted, Request, lift
from dslsdp.passes.survey import Sample, survey
from dslsdp.results.record import BlockCounts, Clustering
from dslsdp.results.store import read_result
from dslsdp.results.workspace import Workspace, digest
from dslsdp.settings import one_of
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source, open_source
from dslsdp.version import __version__


@dataclass(frozen=True)
class Output:
    """The keywords that say where a job runs and where its result goes."""

    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    client: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        one_of("overwrite", self.overwrite, (True, False))
        if self.overwrite and self.out is None:
            raise InputError("overwrite does not apply without out. Give a path, or leave it out.")


def label_with(model: Clustering, data: Any, reading: Reading, output: Output) -> Clustering:
    """The result of giving each row of `data` the nearest of the model's centroids."""
    with computing_on(output.client, data):
        source = open_like(model, data, reading)
    recorded = {"K": len(model.centroids), "method": "predict", **_recorded(source, reading)}
    recorded["centroids"] = digest(model.centroids.tobytes())
    with _job(source, recorded, reading, output) as job:
        job.check()
        # Only a stored result needs the checksum and the preview that a survey gives.
        sample = survey(job, PREVIEW_ROWS, 0) if job.workspace else None
        if job.workspace and sample and job.workspace.begin(sample.checksum):
            return _stored(job.workspace)
        lifted = lift(job, Request(Labeller(model.centroids)))
        return _published(job, lifted, _result(job, lifted, sample, recorded))


def open_like(model: Clustering, data: Any, reading: Reading) -> Source:
    """Open `data`, which must have the columns that the model was fitted on."""
    source, p = open_source(data, reading), model.centroids.shape[1]
    if source.p != p:
        raise InputError(
            f"{source.name} has {source.p} columns, but the centroids have {p}. Give the same "
            "features as the fit had, in the same order."
        )
    for got, expected in zip(source.columns or (), model.columns or (), strict=False):
        if got != expected:
            raise InputError(
                f"{source.name} has the column {got!r} where the fit had {expected!r}. Select "
                "result.columns, in that order."
            )
    return source


def _recorded(source: Source, reading: Reading) -> dict[str, Any]:
    axis = source.layout.feature_axis
    return {"missing": reading.missing, "feature_axis": axis, "version": __version__}


@contextmanager
def _job(
    source: Source, recorded: dict[str, Any], reading: Reading, output: Output
) -> Iterator[Job]:
    with ExitStack() as stack:
        workspace = None
        if output.out is not None:
            out = Location.of(output.out, reading.storage_options)
            workspace = stack.enter_context(Workspace(out, source, recorded, output.overwrite))
        engine = stack.enter_context(Engine(output.client, output.progress))
        yield Job(source, engine, workspace, reading.storage_options)


def _result(
    job: Job, lifted: Lifted, sample: Sample | None, recorded: dict[str, Any]
) -> Clustering:
    source, labeller, totals = job.source, lifted.labeller, lifted.totals
    preview = Preview(np.empty((0, 2)), np.empty(0, dtype=np.intp), np.empty((0, 2)))
    if sample is not None:
        rows = sample.points.X[:PREVIEW_ROWS] + sample.origin
        labels = labeller.label(sample.rows[:PREVIEW_ROWS], rows)
        preview = Preview.of(rows, labels, labeller.centroids)
    return Clustering(
        labels=label_array(source, labeller, lifted.held),
        centroids=labeller.centroids,
        sizes=totals.sizes,
        inertia=totals.inertia,
        blocks=BlockCounts(),
        settings=recorded,
        source=source.name,
        columns=source.columns,
        warnings=(),
        _preview=preview,
    )


def _published(job: Job, lifted: Lifted, result: Clustering) -> Clustering:
    if job.workspace is None:
        return result
    log.info("store: writing %s", job.workspace.out)
    arrays = {
        "centroids": result.centroids,
        "sizes": result.sizes,
        "preview": result._preview.points,
        "preview_labels": result._preview.labels.astype(np.int32),
        "preview_centroids": result._preview.centroids,
    }
    job.workspace.publish(lifted.name, arrays, result._attributes())
    return _stored(job.workspace)


def _stored(workspace: Workspace) -> Clustering:
    return read_result(workspace.out)
