"""Duplicates beside brute force and faiss, and their cost on large data. Run nothing else."""

import shutil

import dask
import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

import dslsdp
from benchmarks.contenders import in_new_process, loaded, peak_megabytes
from benchmarks.harness import WORK, plain_cluster, print_table, run_parts, timed, warm_client
from benchmarks.stores import Real
from dslsdp.methods.duplicates.finding import cluster_count

OUT, TABLE, BLOCK_ROWS = WORK / "duplicates.out", WORK / "duplicates.parquet", 4096
THRESHOLDS = (0.7, 0.9, 0.98)


def brute_force(store):
    """The greatest cosine with an earlier row, for every tenth row, and -1 for the others."""
    X = loaded(store.path)
    best = np.full(len(X), -1.0)
    for rows in np.array_split(np.arange(0, len(X), 10), len(X) // BLOCK_ROWS):
        cosines = X[rows] @ X[: rows[-1] + 1].T
        cosines[:, rows[0] :][np.arange(rows[0], rows[-1] + 1) >= rows[:, None]] = -1
        best[rows] = cosines.max(axis=1)
    return best


def recall(_):
    rows = []
    for store in (Real("glosses", 0), Real("words", 0)):
        X, best = loaded(store.path), brute_force(store)
        for threshold in THRESHOLDS:
            found, seconds = timed(dslsdp.duplicates, store.path, threshold)
            at = np.flatnonzero((partners := np.asarray(found.duplicate_of)) >= 0)
            false = np.sum((X[at] * X[partners[at]]).sum(axis=1) < threshold - 0.002)
            true, stated = best >= threshold, f"{found.recall:.1%} ± {found.recall_error:.1%}"
            reached = f"{np.mean(partners[true] >= 0):.2%}" if true.any() else ""
            rows.append(
                [store.name, threshold, true.sum(), false, reached, stated, f"{seconds:.1f}"]
            )
    header = ["data", "threshold", "duplicates checked", "false", "recall", "stated", "seconds"]
    print_table("Beside brute force, with recall=0.99", header, rows)


def _ours(path, threshold):
    found = dslsdp.duplicates(path, threshold)
    found.export(TABLE, path, overwrite=True)


def _range_search(path, threshold, K, probes):
    """With one probe, a row meets only its own cluster, as in SemDeDup."""
    table = pq.read_table(path)
    X = table["vector"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
    index = faiss.index_factory(X.shape[1], f"IVF{K},Flat", faiss.METRIC_INNER_PRODUCT)
    index.train(X)
    index.add(X)
    index.nprobe, keep = probes, np.ones(len(X), bool)
    ends, _, others = index.range_search(X, threshold)
    rows = np.arange(len(X)).repeat(np.diff(ends.astype(np.int64)))
    keep[np.maximum(rows, others)[rows != others]] = False
    pq.write_table(table.select(["id"]).append_column("keep", pa.array(keep)), TABLE)


def peers(_):
    """faiss takes more probes until it finds as many as we do."""
    store, threshold = Real("glosses", 0, ".parquet"), 0.8
    true = brute_force(Real("glosses", 0)) >= threshold

    def measured(name, way, *arguments):
        seconds = timed(way, store.path, threshold, *arguments)[1]
        return [name, seconds, 1 - pq.read_table(TABLE)["keep"].to_numpy()[true].mean()]

    dslsdp.duplicates(np.random.default_rng(0).random((9000, 384), np.float32), 0.99)
    rows = [measured("dslsdp", _ours)]
    for probes in (1, 4, 5, 6, 8, 12, 16, 32):
        rows.append(measured(f"faiss, 1,024 lists, {probes} probed", _range_search, 1024, probes))
        if rows[-1][2] >= rows[0][2]:
            break
    rows = [[name, f"{seconds:.1f}", f"{share:.2%}"] for name, seconds, share in rows]
    print_table(
        f"From Parquet to an export, glosses at {threshold}", ["", "seconds", "recall"], rows
    )


def _half_equal():
    if not (path := WORK / "half-equal.zarr").exists():
        X = zarr.open_array(Real("contexts", 0).path)[: 10**6].repeat(2, axis=0)
        X[1::2] = X[0]
        zarr.create_array(path, data=X, chunks=(16_384, X.shape[1]))
    return path


def _tenth():
    if not (path := WORK / "tenth.zarr").exists():
        X = zarr.open_array(Real("contexts", 0).path)
        zarr.create_array(path, data=X[: X.shape[0] // 10], chunks=(16_384, X.shape[1]))
    return path


def _beside_a_fit(name, path):
    """The driver's process has the scheduler too."""
    shutil.rmtree(OUT, ignore_errors=True)
    K = cluster_count(zarr.open_array(path).shape[0], 0)
    dask.config.set({"dslsdp.hold": 0})
    warm_client(plain_cluster(2))
    found, seconds = timed(dslsdp.duplicates, path, 0.95, out=OUT)
    megabytes, fit = peak_megabytes(), timed(dslsdp.fit, path, K, effort="quick")[1]
    return [name, K, f"{seconds:.1f}", f"{seconds / fit:.1f}", found.passes, f"{megabytes:.0f}"]


def large(_):
    paths = {
        "a tenth of contexts": _tenth(),
        "contexts": Real("contexts", 0, chunk_rows=16_384).path,
        "a million equal rows and a million others": _half_equal(),
    }
    rows = [in_new_process(_beside_a_fit, *case) for case in paths.items()]
    header = ["data", "K", "seconds", "x a quick fit", "reads", "the driver's peak, MB"]
    print_table("At 0.95, on two workers with no cache", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, [recall, peers, large])
