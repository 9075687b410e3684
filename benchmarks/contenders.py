"""Each way to get from a zarr store to labels in memory, timed in a process of its own.

A contender does its imports, which are not timed, and returns the function that is.
"""

import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import zarr


def floor(path, K, seed):
    def run():
        da.from_zarr(path).sum().compute()

    return run


def ours(path, K, seed, workers=0, plain=False, **options):
    """Workers are as `--workers` starts them or, if `plain`, as Dask does."""
    import dslsdp
    from benchmarks.harness import plain_cluster, warm_client
    from dslsdp.cli.scheduling import local_cluster

    warnings.simplefilter("ignore", dslsdp.DslsdpWarning)
    cluster = plain_cluster if plain else local_cluster
    client = warm_client(cluster(workers)) if workers else None

    def run():
        # Past 2^24 rows this is a further pass, since there is no `out` to keep the labels in.
        labels = dslsdp.fit(path, K, seed=seed, client=client, **options).labels
        return labels.compute(scheduler="threads")

    return run


def stored(path, K, seed):
    """Ours, writing its labels to a store as a large job would."""
    import dslsdp

    return lambda: dslsdp.fit(path, K, seed=seed, out=f"{path}.out", overwrite=True).labels


def scikit_learn(path, K, seed, name="KMeans", **options):
    from sklearn import cluster

    model = getattr(cluster, name)(K, random_state=seed, **options)
    return lambda: model.fit(zarr.open_array(path)[:]).labels_


def faiss_kmeans(path, K, seed):
    import faiss

    def run():
        X = zarr.open_array(path)[:]
        model = faiss.Kmeans(X.shape[1], K, seed=seed)
        model.train(X)
        return model.index.search(X, 1)[1].ravel()

    return run


def dask_ml(path, K, seed):
    from dask_ml.cluster import KMeans

    def run():
        X = da.from_zarr(path).rechunk({1: -1})  # it needs whole rows in a chunk
        return KMeans(K, random_state=seed).fit(X).labels_.compute()

    return run


CONTENDERS = {
    "floor": floor,
    "dslsdp": ours,
    "dslsdp, with out": stored,
    "--workers 2": partial(ours, workers=2),
    "2 workers, Dask's defaults": partial(ours, workers=2, plain=True),
    "dslsdp, every block": partial(ours, epochs="all", block_size=200),
    "every block, 1 worker": partial(ours, epochs="all", block_size=200, workers=1),
    "every block, 2 workers": partial(ours, epochs="all", block_size=200, workers=2),
    "faiss": faiss_kmeans,
    "MiniBatchKMeans": partial(scikit_learn, name="MiniBatchKMeans"),
    "KMeans": scikit_learn,
    "KMeans, n_init=10": partial(scikit_learn, n_init=10),
    "dask-ml": dask_ml,
}


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float
    error: float = np.nan
    inertia: float = np.nan


def peak_megabytes():
    """The most memory this process has held. `getrusage` would count the parent's too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1.024e-3


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(name, store, seed, with_inertia):
    path = str(store.path)
    run = CONTENDERS[name](path, store.K, seed)
    start = time.perf_counter()
    labels = run()
    seconds, megabytes = time.perf_counter() - start, peak_megabytes()
    if labels is None:
        return Measurement(seconds, megabytes)
    from dslsdp.metrics import misclassification_rate

    error = np.nan if store.truth is None else misclassification_rate(store.truth, labels)
    return Measurement(
        seconds, megabytes, error, _inertia(path, labels) if with_inertia else np.nan
    )


def _inertia(path, labels):
    """About each cluster's mean, in float64. The peers each define it their own way."""
    X, labels = zarr.open_array(path)[:], np.asarray(labels)
    clusters = (X[labels == k] for k in np.unique(labels))
    return sum(rows.var(axis=0, dtype=np.float64).sum() * len(rows) for rows in clusters)
