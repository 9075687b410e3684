"""`fit`: check the arguments, run one method, and present its result."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from dslsdp.api.result import Result
from dslsdp.api.running import Output, _job, _published, _recorded, _result, _stored
from dslsdp.engine.cluster import computing_on
from dslsdp.errors import DslsdpWarning
from dslsdp.methods.multi_epoch import me_sl
from dslsdp.methods.refinement import finish
from dslsdp.methods.setup import Setup
from dslsdp.methods.single_sketch import bcsl, full_sdp, mr_wsl, sl, wsl
from dslsdp.passes.job import Job
from dslsdp.passes.labels import open_labels
from dslsdp.passes.survey import sample_size, survey, with_distinct_rows
from dslsdp.results.record import Clustering
from dslsdp.settings import Settings
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from dslsdp.views.concerns import concerns, count_blocks

_METHODS = {"me-sl": me_sl, "sl": sl, "bcsl": bcsl, "wsl": wsl, "mr-wsl": mr_wsl, "sdp": full_sdp}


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
    return Result(**vars(result))


def _fit(data: Any, init: Any, settings: Settings, reading: Reading, output: Output) -> Clustering:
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


def _check_block(job: Job, settings: Settings, m: int, n: int) -> None:
    cure = "Use the default method" if settings.method == "sdp" else "Lower block_size or gamma"
    at_once = n // m if settings.method == "me-sl" else 1
    job.check_block(m, settings.solver, at_once, f"{cure}; a few hundred rows a block is usual.")
