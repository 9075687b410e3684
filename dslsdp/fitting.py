"""`fit`: check the arguments, run one method, and present its result."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dslsdp.core.preview import PREVIEW_ROWS, Preview
from dslsdp.diagnostics import concerns, count_blocks
from dslsdp.errors import DslsdpWarning, InputError
from dslsdp.io.labels import open_labels
from dslsdp.io.location import Location
from dslsdp.io.opened import Reading
from dslsdp.io.source import Source, open_source
from dslsdp.io.workspace import Workspace, digest
from dslsdp.methods.finish import finish
from dslsdp.methods.multi_epoch import me_sl
from dslsdp.methods.setup import Setup
from dslsdp.methods.single_sketch import bcsl, full_sdp, mr_wsl, sl, wsl
from dslsdp.passes.cluster import computing_on
from dslsdp.passes.engine import Engine, log
from dslsdp.passes.job import Job
from dslsdp.passes.lazy import label_array
from dslsdp.passes.lift import Labeller, Lifted, Request, lift
from dslsdp.passes.survey import Sample, sample_size, survey, with_distinct_rows
from dslsdp.result import BlockCounts, Result, describe, load
from dslsdp.settings import Settings, one_of
from dslsdp.version import __version__

_METHODS = {"me-sl": me_sl, "sl": sl, "bcsl": bcsl, "wsl": wsl, "mr-wsl": mr_wsl, "sdp": full_sdp}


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


def fit(
    data: Any,
    K: int,
    *,
    method: str = "me-sl",
    block_size: int | None = None,
    gamma: float | None = None,
    epochs: int | str = "auto",
    rounds: int = 4,
    init: Any = None,
    bias_correction: bool = False,
    refine: bool = True,
    solver: str = "auto",
    seed: int = 0,
    key: str | None = None,
    missing: str = "raise",
    feature_axis: int | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    progress: bool | None = None,
) -> Result:
    """Cluster the rows of `data` into `K` clusters, without loading it.

    Parameters
    ----------
    data : a path or URL of a zarr array or group, or of a .npy file; or a zarr, NumPy, SciPy, Dask
        or xarray array, or a data frame. Its shape is (n, p), unless `feature_axis` is given.
    K : the number of clusters.
    method : "me-sl", "sl", "bcsl", "wsl", "mr-wsl", or "sdp" for the full SDP on small data.
    block_size, gamma : the rows in each SDP, as a number or as a share of n. By default,
        `dslsdp.theory.default_block_size`.
    epochs : for "me-sl", how many of the n // block_size blocks to solve: a number, "all", or
        "auto" to stop once more would not change the answer.
    rounds : for "mr-wsl".
    init : for "wsl" and "mr-wsl", labels to take the first weights from instead of K-means++.
    bias_correction : for "wsl" and "mr-wsl", use BCSL's equal-size centroids.
    refine : go on from the method's centroids with weighted SDPs and Lloyd steps. False gives the
        paper's algorithm with nothing added.
    solver : "auto", "admm", or "scs" for the slow reference.
    seed : the same seed gives the same labels for any scheduler, worker count and chunking.
    key : the array to take from a group, such as "obsm/X_pca".
    missing : "skip" labels rows that have a NaN -1, instead of raising an error.
    feature_axis : the number or name of the axis that holds the features, for an image or cube.
    storage_options : fsspec options for whichever of `data`, `init` and `out` are URLs.
    out : where to store the result as a zarr group. Progress is saved there, so the same call
        resumes a job that was stopped.
    overwrite : replace an earlier result at `out`, once the new one is complete.
    client : a Dask client, cluster or scheduler address. By default the current client, else the
        scheduler in Dask's config, else threads.
    progress : show progress bars. By default, only in a terminal or a notebook.

    Examples
    --------
    >>> result = fit([[0.0], [1.0], [10.0], [11.0]], 2)
    >>> np.asarray(result.labels).tolist(), result.centroids.tolist(), result.inertia
    ([0, 0, 1, 1], [[0.5], [10.5]], 1.0)
    """
    settings = Settings(
        K=K,
        method=method,
        block_size=block_size,
        gamma=gamma,
        epochs=epochs,
        rounds=rounds,
        init=init is not None,
        bias_correction=bias_correction,
        refine=refine,
        solver=solver,
        seed=seed,
    )
    reading = Reading(key, missing, feature_axis, storage_options)
    result = _fit(data, init, settings, reading, Output(out, overwrite, client, progress))
    for message in result.warnings:
        warnings.warn(message, DslsdpWarning, stacklevel=2)
    return result


def _fit(data: Any, init: Any, settings: Settings, reading: Reading, output: Output) -> Result:
    with computing_on(output.client, data, init):
        source = open_source(data, reading)
        start = None if init is None else open_labels(init, source, reading.storage_options)
    m = settings.rows_per_block(source.n, source.p)
    recorded = asdict(settings) | _recorded(source, reading)
    with _job(source, recorded, reading, output) as job:
        job.check(start)
        _check_block(job, settings, m, source.n)
        sample = survey(job, sample_size(source.p, settings.K, m), settings.seed, start)
        m = settings.rows_per_block(sample.valid, source.p)
        _check_block(job, settings, m, sample.valid)
        setup = Setup(job, settings, with_distinct_rows(job, sample, settings.K), m, start)
        if job.workspace and job.workspace.begin(sample.checksum):
            return _stored(job.workspace)
        estimate = _METHODS[settings.method](setup)
        lifted = finish(setup, estimate)
        blocks = count_blocks(setup, estimate)
        result = _result(job, lifted, sample, recorded)
        result.blocks, result.warnings = blocks, concerns(setup, blocks, result.sizes)
        return _published(job, lifted, result)


def label_with(model: Result, data: Any, reading: Reading, output: Output) -> Result:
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


def open_like(model: Result, data: Any, reading: Reading) -> Source:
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


def _check_block(job: Job, settings: Settings, m: int, n: int) -> None:
    cure = "Use the default method" if settings.method == "sdp" else "Lower block_size or gamma"
    at_once = n // m if settings.method == "me-sl" else 1
    job.check_block(m, settings.solver, at_once, f"{cure}; a few hundred rows a block is usual.")


def _result(job: Job, lifted: Lifted, sample: Sample | None, recorded: dict[str, Any]) -> Result:
    source, labeller, totals = job.source, lifted.labeller, lifted.totals
    preview = Preview(np.empty((0, 2)), np.empty(0, dtype=np.intp), np.empty((0, 2)))
    if sample is not None:
        rows = sample.points.X[:PREVIEW_ROWS] + sample.origin
        labels = labeller.label(sample.rows[:PREVIEW_ROWS], rows)
        preview = Preview.of(rows, labels, labeller.centroids)
    return Result(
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


def _published(job: Job, lifted: Lifted, result: Result) -> Result:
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
    job.workspace.publish(lifted.name, arrays, describe(result))
    return _stored(job.workspace)


def _stored(workspace: Workspace) -> Result:
    return load(workspace.out.url, storage_options=workspace.out.options)
