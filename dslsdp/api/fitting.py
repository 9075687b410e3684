"""`fit`: check the arguments, run one method, and present its result."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from dslsdp.api.labels import open_labels, open_start
from dslsdp.api.result import Result
from dslsdp.api.shared import Output, how_read, open_data, published, record, started
from dslsdp.errors import DslsdpWarning
from dslsdp.methods.planning import cluster, set_up
from dslsdp.results.record import Clustering
from dslsdp.results.store import read_result
from dslsdp.results.workspace import digest
from dslsdp.settings import Settings
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source
from dslsdp.views.diagnostics import count_blocks, diagnostics


def fit(
    data: Any,
    K: int,
    *,
    effort: str = "normal",
    size_min: int | None = None,
    size_max: int | None = None,
    weights: Any = None,
    metric: str = "euclidean",
    scale: str | None = None,
    start: Any = None,
    columns: Sequence[str] | None = None,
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
    data : the path or URL of zarr, Parquet, CSV, .h5ad, .npy or .npz, or a pattern of Parquet or
        .npy parts; or a zarr, NumPy, SciPy, Dask or xarray array, an AnnData, or a data frame.
        Its shape is (n, p), unless `feature_axis` is given.
    K : the number of clusters.
    effort : "quick", "normal" or "thorough". Each is an amount of work, never of time.
    weights : how much each row counts: an array, a path, or the name of a column.
    metric : "cosine" scales each row to unit length as it is read.
    scale : "standard" gives each column unit variance. Centroids stay in the data's units.
    start : centroids, a `Result` or the path of one, to go on from.
    columns : the names of the columns or variables that are the features. By default, a table's
        one column of vectors, or else its numeric columns that are not named like ids.
    method : "me-sl", "sl", "bcsl", "wsl", "mr-wsl", or "sdp" for the full SDP on small data.
    block_size, gamma : the rows in each SDP, as a number or as a share of n. By default,
        `dslsdp.theory.default_block_size`.
    epochs : for "me-sl", how many of the n // block_size blocks to solve: a number, "all", or
        "auto" to stop once more would not change the answer.
    rounds : for "mr-wsl".
    init : for "wsl" and "mr-wsl", labels to take the first weights from instead of K-means++.
    bias_correction : for "wsl" and "mr-wsl", use BCSL's equal-size centroids.
    refine : go on from the method's centroids with weighted SDPs and descent. False gives the
        paper's algorithm with nothing added.
    solver : "auto", "admm", or "scs" for the slow reference.
    seed : the same seed gives the same labels for any scheduler, worker count and chunking.
    key : the array to take from a group, such as "obsm/X_pca".
    missing : "skip" labels rows that have a NaN -1, instead of raising an error.
    feature_axis : the number or name of the axis that holds the features, for an image or cube.
    storage_options : fsspec options for whichever of the paths are URLs.
    out : where to store the result as a zarr group. Progress is saved there, so the same call
        resumes a job that was stopped.
    overwrite : replace an earlier result at `out`, once the new one is complete.
    client : a Dask client, cluster or scheduler address. By default the current client, else the
        scheduler in Dask's config, else threads.
    progress : show progress bars. By default, only in a terminal or a notebook.

    Examples
    --------
    >>> result = fit([[0.0], [1.0], [10.0], [11.0]], 2)
    >>> result.labels.compute().tolist(), result.centroids.tolist(), result.inertia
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
        effort=effort,
        start=start is not None,
        size_min=size_min,
        size_max=size_max,
    )
    output = Output(out, overwrite, client, progress)
    reading = Reading(key, missing, feature_axis, storage_options, columns, weights, metric, scale)
    return fit_as_read(data, init, start, settings, reading, output)[0]


def fit_as_read(
    data: Any, init: Any, start: Any, settings: Settings, reading: Reading, output: Output
) -> tuple[Result, Source]:
    """The result, and the data as it was opened."""
    reading = output.opening(reading)
    source = open_data(data, reading)
    result = _fit(source, init, start, settings, reading, output)
    for message in result.warnings:
        warnings.warn(message, DslsdpWarning, stacklevel=3)
    return Result(**vars(result)), source


def _fit(
    source: Source, init: Any, start: Any, settings: Settings, reading: Reading, output: Output
) -> Clustering:
    labels = None if init is None else open_labels(init, source, reading)
    centroids = None if start is None else open_start(start, source, settings.K, reading)
    recorded = asdict(settings) | how_read(source, reading)
    if centroids is not None:
        recorded["start"] = digest(centroids.tobytes())
    with started(source, recorded, reading, output) as job:
        setup = set_up(job, settings, reading.scale, labels)
        job = setup.job
        if job.workspace and job.workspace.begin(setup.sample.checksum):
            return read_result(job.workspace.out)
        with job.engine.phase("refine"):
            estimate, lifted = cluster(setup, centroids)
        result = record(job, lifted, setup.sample, recorded)
        result.blocks = count_blocks(setup, estimate)
        result.warnings = diagnostics(setup, result)
        return published(job, lifted, result)
