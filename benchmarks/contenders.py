"""Each way to get from a zarr store to labels in memory, timed in a process of its own.

A contender does its imports, which are not timed, and returns the function that is. That gives
the labels and the centroids, or for ours the whole result.
"""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import zarr

from benchmarks.harness import plain_cluster, print_table, warm_client

# A contender that takes more seconds than this runs only once.
ONCE_BEYOND = 30


def loaded(path):
    """The peers take no float16."""
    return zarr.open_array(path)[:].astype(np.float32, copy=False)


def floor(path, K, seed):
    da.ones(3).sum().compute()  # Dask imports more at its first computation

    def run():
        da.from_zarr(path).sum().compute()

    return run


def without_sdps():
    """Every SDP then gives back the guess that it would have started from."""
    return patch("dslsdp.sdp.solver.Run._iterate", return_value=True)


def ours(path, K, seed, workers=0, tuned=False, config=None, sdps=True, **options):
    """Workers have Dask's default settings, unless `tuned` by the allocator's variables."""
    import dslsdp
    import dslsdp.sources.tables.parquet
    import dslsdp.sources.zarrs.finding

    dslsdp.fit([[0.0], [1.0], [3.0]], 2).labels.compute()
    dask.config.set((config or {}) | (TUNED if tuned else {}))
    client = warm_client(plain_cluster(workers)) if workers else None
    if not sdps:
        without_sdps().start()

    def run():
        # Past 2^24 rows this is a further pass, since there is no `out` to keep the labels in.
        result = dslsdp.fit(path, K, seed=seed, client=client, **options)
        return result.labels.compute(scheduler="threads"), result

    return run


def stored(path, K, seed):
    """Ours, writing its labels to a store as a large job would."""
    import dslsdp

    dslsdp.fit([[0.0], [1.0], [3.0]], 2).labels.compute()

    def run():
        result = dslsdp.fit(path, K, seed=seed, out=f"{path}.out", overwrite=True)
        return result.labels, result

    return run


def scikit_learn(path, K, seed, name="KMeans", **options):
    from sklearn import cluster

    model = getattr(cluster, name)(K, random_state=seed, **options)
    return lambda: (model.fit(loaded(path)).labels_, model.cluster_centers_)


def faiss_kmeans(path, K, seed, name="Kmeans"):
    import faiss

    def run():
        X = loaded(path)
        model = getattr(faiss, name)(X.shape[1], K, seed=seed)
        model.train(X)
        return model.assign(X)[1], model.centroids

    return run


def super_kmeans(path, K, seed, **options):
    from superkmeans import SuperKMeans

    def run():
        X = loaded(path)
        model = SuperKMeans(K, X.shape[1], seed=seed, **options)
        centroids = model.train(X)
        return model.assign_training_points(X, centroids), centroids

    return run


def graph_kmeans(path, K, seed):
    from rabitqlib import QGKMeans

    def run():
        X = loaded(path)
        model = QGKMeans(X.shape[1], K, seed=seed)
        model.train(X)
        return model.assignments, model.centroids

    return run


def intelex(path, K, seed):
    from sklearnex.cluster import KMeans

    model = KMeans(K, random_state=seed)
    return lambda: (model.fit(loaded(path)).labels_, model.cluster_centers_)


def breathing(path, K, seed):
    from bkmeans import BKMeans

    def run():
        X, model = loaded(path), BKMeans(n_clusters=K, random_state=seed)
        model.fit(X)
        return model.predict(X), model.cluster_centers_

    return run


TUNED = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**23,
}
CONTENDERS = {
    "floor": floor,
    "dslsdp quick": partial(ours, effort="quick"),
    "dslsdp quick, probes=8": partial(ours, effort="quick", probes=8),
    "dslsdp quick, caching off": partial(ours, effort="quick", config={"dslsdp.hold": 0}),
    "dslsdp": ours,
    "dslsdp thorough": partial(ours, effort="thorough"),
    "dslsdp without SDPs": partial(ours, sdps=False),
    "dslsdp, with out": stored,
    "caching off": partial(ours, config={"dslsdp.hold": 0}),
    "2 workers": partial(ours, workers=2),
    "2 tuned workers": partial(ours, workers=2, tuned=True),
    "every block, 2 workers": partial(ours, epochs="all", block_size=200, workers=2),
    "faiss": faiss_kmeans,
    "faiss SuperKMeans": partial(faiss_kmeans, name="SuperKmeans"),
    "superkmeans": super_kmeans,
    "superkmeans, fastest": partial(super_kmeans, quantizer="rabitq"),
    "superkmeans, flat": partial(super_kmeans, hierarchical=False, sampling_fraction=1.0),
    "QGKMeans": graph_kmeans,
    "MiniBatchKMeans": partial(scikit_learn, name="MiniBatchKMeans"),
    "KMeans": scikit_learn,
    "KMeans, n_init=10": partial(scikit_learn, n_init=10),
    "scikit-learn-intelex": intelex,
    "bkmeans": breathing,
}


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float
    reads: int = 1
    exact: float = np.nan
    error: float = np.nan
    inertia: float = np.nan
    empty: int = 0


def peak_megabytes():
    """The most memory this process has held. `getrusage` would count the parent's too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1.024e-3


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(name, store, seed, with_inertia, options):
    path = str(store.path)
    run = CONTENDERS[name](path, store.K, seed, **options)
    start = time.perf_counter()
    given = run()
    seconds, megabytes = time.perf_counter() - start, peak_megabytes()
    if given is None:
        return Measurement(seconds, megabytes)
    found, (labels, centroids) = Measurement(seconds, megabytes), given
    if not isinstance(result := centroids, np.ndarray):
        centroids = result.centroids
        found = replace(found, reads=result.passes, exact=result.exact_share or np.nan)
    if store.truth is not None:
        from dslsdp.metrics import misclassification_rate

        found = replace(found, error=misclassification_rate(store.truth, labels))
    if not with_inertia:
        return found
    X, labels = zarr.open_array(Path(path).with_suffix(".zarr"))[:], np.asarray(labels)
    return replace(
        found, inertia=inertia(X, labels, centroids), empty=store.K - len(np.unique(labels))
    )


def inertia(X, labels, centroids):
    """In float64, about the centroids that a tool returns, which are what its user gets."""
    parts = (slice(at, at + 2**14) for at in range(0, len(X), 2**14))
    return sum(((X[at] - centroids[labels[at]].astype(np.float64)) ** 2).sum() for at in parts)


def compare(title, store, names, repeats, with_inertia=True, options=None):
    """Contenders take turns, so that a change in the machine's speed falls on them all.

    The first is the one that the others are measured against.
    """
    assert store.path.exists()
    runs = {name: [] for name in names}
    for seed in range(repeats):
        for name in names:
            if not runs[name] or runs[name][0].seconds < ONCE_BEYOND:
                runs[name].append(
                    in_new_process(measure, name, store, seed, with_inertia, options or {})
                )

    def median(name, field):
        return np.median([getattr(run, field) for run in runs[name]])

    rows = [
        [
            name,
            len(runs[name]),
            f"{median(name, 'seconds'):.3g}",
            f"{median(name, 'seconds') / median(names[0], 'seconds'):.2f}",
            f"{median(name, 'megabytes'):.0f}",
            f"{median(name, 'reads'):.0f}",
            f"{median(name, 'inertia'):,.0f}".replace("nan", ""),
            f"{median(name, 'exact'):.1%}".replace("nan%", ""),
            ", ".join(f"{100 * run.error:.3g}" for run in runs[name] if not np.isnan(run.error)),
            max(run.empty for run in runs[name]),
        ]
        for name in names
    ]
    header = ["", "runs", "seconds", f"x {names[0]}", "peak MB", "reads", "inertia"]
    print_table(title, [*header, "exact labels", "% wrong", "empty"], rows)
    return {name: (median(name, "seconds"), median(name, "inertia")) for name in names}
