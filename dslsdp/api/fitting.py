"""`fit`: check the arguments, run one method, and present its result."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from dslsdp.api.result import Result
from dslsdp.api.running import checked_arguments, fit_as_read


def fit(
    data: Any,
    K: int,
    *,
    effort: str = "normal",
    metric: str = "euclidean",
    scale: str | None = None,
    weights: Any = None,
    size_min: int | None = None,
    size_max: int | None = None,
    start: Any = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    columns: Sequence[str] | None = None,
    dimensions: int | None = None,
    filters: Any = None,
    key: str | None = None,
    missing: str = "raise",
    feature_axis: int | str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    max_passes: int | None = None,
    seconds: float | None = None,
    probes: int | None = None,
    client: Any = None,
    device: str | None = None,
    progress: bool | None = None,
    method: str = "auto",
    block_size: int | None = None,
    gamma: float | None = None,
    epochs: int | str = "auto",
    rounds: int = 4,
    init: Any = None,
    bias_correction: bool = False,
    refine: bool = True,
    solver: str = "auto",
) -> Result:
    """Cluster the rows of `data` into `K` clusters, without loading it.

    Most fits need only the first few keywords. The others are for reading, budgets, the cluster and
    the paper's methods, in that order.

    Parameters
    ----------
    data : path, array or data frame
        The path or URL of zarr, Parquet, Delta, Arrow, CSV, .h5ad, .npy, .npz, .safetensors,
        .fvecs, .bvecs or .fbin, or a folder, pattern or list of such parts. Or a zarr, NumPy,
        SciPy, Dask, xarray or torch array, an AnnData, a Hugging Face `Dataset`, a data frame or a
        column of vectors. Its shape is (n, p), unless `feature_axis` is given.
    K : int
        The number of clusters.
    effort : {"quick", "normal", "thorough"}, default="normal"
        How much work to do. It is never an amount of time, so the answer does not depend on the
        machine's speed. It also takes the ``settings["effort"]`` of a fit that had `seconds`, and
        then does the same work again.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", each row is scaled to unit length as it is read, and the centroids are the
        means of those rows. A row of zeros is then an error, unless `missing` is "skip".
    scale : {"standard"}, optional
        Give each column unit variance, which costs a pass. A column that is constant, or constant
        but for rounding, is left as it is. The centroids stay in the data's units. It cannot be
        used with "cosine".
    weights : array-like, path or str, optional
        How much each row counts: an array, a path, or the name of a column. A weight of 2 acts as
        two rows, and a row of weight 0 is only labelled. A negative or missing weight is an error.
    size_min, size_max : int, optional
        The fewest and the most rows in a cluster. They hold exactly, and count the rows that are
        not skipped, whatever their weights. Equal rows are parted if they must be.
    start : array-like, Result or path, optional
        Centroids to go on from, or the `out` of a job that was stopped. Cluster k grows from row k.
        It warns if a result had another metric or other scales, or if one of its cluster numbers
        goes to other rows.
    seed : int, default=0
        The same seed gives the same labels for any scheduler, worker count and chunking.
    out : path, optional
        Where to store the result, as a zarr group. Progress is saved there, so the same call
        resumes a job that was stopped.
    overwrite : bool, default=False
        Replace an earlier result at `out`, once the new one is complete.

    Returns
    -------
    Result
        The labels, the centroids and the inertia.

    Other Parameters
    ----------------
    columns : sequence of str, optional
        **Reading.**
        The names of the columns or variables that are the features. By default these are a table's
        one column of vectors, or else its numeric columns that are not named like ids.
    dimensions : int, optional
        Use only so many first columns of each vector, as Matryoshka embeddings allow. The cut comes
        before the scaling of "cosine", and `Result.predict` repeats it.
    filters : list or pyarrow.compute.Expression, optional
        Cluster only the rows of a table that match, and label the others -1. As in pyarrow and
        Dask, give conditions that must all hold, such as ``[("lang", "==", "en")]``, or a list of
        such lists of which one must. Row groups that cannot match are not read.
    key : str, optional
        The array to take from a group or a file of several, such as "obsm/X_pca".
    missing : {"raise", "skip"}, default="raise"
        With "skip", a row that has a NaN is left out and labelled -1.
    feature_axis : int or str, optional
        The number or name of the axis that holds the features, for an image or a cube.
    encoding : str, optional
        That of a text file, such as "cp1252" for a CSV from Excel on Windows. The default is
        Unicode.
    storage_options : dict, optional
        The fsspec options for whichever of the paths are URLs.
    max_passes : int, optional
        **Budgets.**
        The most times that the data is read. With 1, the fit trains on a part of the chunks, so its
        answer depends on the chunking.
    seconds : float, optional
        Give the best clustering that fits in this time, labelling included. With 0 it ends as soon
        as it can, which is how to finish a stopped job at once.
    probes : int, optional
        Compare each row only with the centroids in so many groups. That is far quicker for many
        thousands of clusters, and a few rows miss their nearest. Above K=65,536 the default is 8.
    client : Client, cluster or str, optional
        **The cluster.**
        A Dask client, cluster or scheduler address. The default is the current client, or else the
        scheduler in Dask's config, or else threads.
    device : str, optional
        One of torch's devices, such as "cuda", on which to score dense rows. Labels are as exact as
        without it.
    progress : bool, optional
        Whether to show progress bars. By default they appear only in a terminal or a notebook.
    method : {"auto", "me-sl", "sl", "bcsl", "wsl", "mr-wsl", "sdp"}, default="auto"
        **The paper's methods.**
        Which of the paper's methods finds the first centroids. "sdp" is the full SDP, for small
        data. "auto" is "me-sl" up to K=16, and SDPs on groups of rows above that.
    block_size : int, optional
        The rows m in each SDP. By default, `dslsdp.theory.default_block_size`. An SDP needs about
        80 m^2 bytes, or 4,000 m^2 with the solver "scs", and one that would not fit is refused.
    gamma : float, optional
        The same, as a share of n.
    epochs : int, "all" or "auto", default="auto"
        For "me-sl", how many of the ``n // block_size`` blocks to solve. "auto" solves four, and
        without refinement it doubles them until more would not change the answer. "all" has to
        shuffle the data. Data smaller than two blocks is one full SDP.
    rounds : int, default=4
        The rounds of "mr-wsl".
    init : array-like or path, optional
        For "wsl" and "mr-wsl", labels to take the first weights from. By default they come from
        K-means++ on the sample, followed by Lloyd's passes.
    bias_correction : bool, default=False
        For "wsl" and "mr-wsl", use the equal-size centroids of BCSL.
    refine : bool, default=True
        Go on from the method's centroids with weighted SDPs and descent. False gives the paper's
        algorithm with nothing added.
    solver : {"auto", "admm", "scs"}, default="auto"
        The SDP solver, as for `solve_sdp`.

    Examples
    --------
    >>> result = fit([[0.0], [1.0], [10.0], [11.0]], 2)
    >>> result.labels.compute().tolist(), result.centroids.tolist(), result.inertia
    ([0, 0, 1, 1], [[0.5], [10.5]], 1.0)
    """
    return Result(**vars(fit_as_read(data, init, start, *checked_arguments(locals()))[0]))
