"""In a pipeline: serving beside scikit-learn, stored embeddings, and export by cluster."""

import shutil
import timeit
from functools import partial

import dask.dataframe as dd
import datasets
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from pyarrow import feather
from safetensors.numpy import save_file
from sklearn.cluster import KMeans

import dslsdp
from benchmarks.harness import WORK, print_table, run_parts, timed
from benchmarks.stores import Real, vector_table


def serving(_):
    X, rows = zarr.open_array(Real("tokens", 200).path)[:20_000], []
    models = dslsdp.KMeans(200, effort="quick").fit(X), KMeans(200, max_iter=3).fit(X)
    for method, n, calls in (("predict", 1, 500), ("predict", 20_000, 3), ("transform", 20_000, 3)):
        timers = [timeit.Timer(partial(getattr(m, method), X[:n])) for m in models]
        runs = [[timer.timeit(calls) / calls for timer in timers] for _ in range(9)]
        ours, theirs = np.median(runs, axis=0)
        times = [f"{1000 * seconds:.3g}" for seconds in (ours, theirs)]
        rows.append([f"`{method}`, {n:,} x 256", *times, f"{ours / theirs:.2f}"])
    print_table("200 centres, in ms", ["", "dslsdp", "scikit-learn", "ratio"], rows)


def _write_vecs(X, path):
    lengths = np.full((len(X), 1), X.shape[1], "<i4").view(np.uint8)
    np.hstack([lengths, X.view(np.uint8)]).tofile(path)


WRITERS = {
    ".zarr": lambda X, path: zarr.create_array(path, data=X),
    ".parquet": lambda X, path: pq.write_table(vector_table(X), path),
    ".feather": lambda X, path: feather.write_feather(vector_table(X), path),
    ".dataset": lambda X, path: datasets.Dataset(vector_table(X)).save_to_disk(path),
    ".fvecs": _write_vecs,
    ".fbin": lambda X, path: path.write_bytes(np.array(X.shape, "<u4").tobytes() + X.tobytes()),
    ".safetensors": lambda X, path: save_file({"vectors": X}, path),
}


def formats(seeds):
    """With the quick effort and a small K, where reading is the largest share of the time."""
    import torch

    X, folder = zarr.open_array(Real("glosses", 64).path)[:], WORK / "formats"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    sources = {ending: folder / f"glosses{ending}" for ending in WRITERS}
    for ending, write in WRITERS.items():
        write(X, sources[ending])
    sources["Dataset"] = datasets.load_from_disk(sources[".dataset"])
    sources["torch"] = torch.from_numpy(X)
    times = {name: [] for name in sources}
    for seed in range(seeds + 1):  # the first round has the imports
        expected = np.asarray(dslsdp.fit(X, 64, effort="quick", seed=seed).labels)
        for name, data in sources.items():
            result, seconds = timed(dslsdp.fit, data, 64, effort="quick", seed=seed)
            assert np.array_equal(np.asarray(result.labels), expected), name
            times[name].append(seconds)
    medians = {name: np.median(each[1:]) for name, each in times.items()}
    rows = [[name, f"{t:.2f}", f"{t / medians['.zarr']:.2f}"] for name, t in medians.items()]
    print_table("Glosses, K=64, quick", ["from", "seconds", "x zarr"], rows)


def by_cluster(_):
    store, out = Real("glosses", 1024, ".parquet"), WORK / "by-cluster"
    result = dslsdp.fit(store.path, store.K, effort="quick")
    options = {"by_cluster": True, "features": True, "overwrite": True}
    rows = [["export", f"{timed(result.export, out, store.path, **options)[1]:.1f}"]]
    X, labels = zarr.open_array(Real("glosses", 1024).path)[:], np.asarray(result.labels)
    readers = {
        "pyarrow": lambda: pq.read_table(out),
        "polars": lambda: pl.read_parquet(f"{out}/*/*.parquet", hive_partitioning=True).to_arrow(),
        "Dask": lambda: pa.table(dd.read_parquet(out).compute()),
    }
    for name, read in readers.items():
        table, seconds = timed(read)
        table = table.sort_by("id")
        assert np.array_equal(table["cluster"].to_pylist(), labels)
        assert np.array_equal(np.stack(table["vector"].to_numpy()), X)
        rows.append([f"read back whole by {name}", f"{seconds:.1f}"])
    print_table("Glosses by cluster, K=1,024", ["", "seconds"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [serving, formats, by_cluster])
