"""Time and memory on made-up data, whose clusters are known. Run nothing else. Linux only.

The floor is one Dask pass that only sums the store.
"""

from functools import partial

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans

import dslsdp
from benchmarks.contenders import compare, in_new_process, peak_megabytes
from benchmarks.harness import print_table, run_parts, timed
from benchmarks.stores import Store
from dslsdp.engine.memory import memory_limit
from dslsdp.metrics import misclassification_rate

WHOLE_ROWS = (100_000, 100)


def separated(seeds):
    ours = ["floor", "dslsdp", "caching off", "2 workers", "2 tuned workers"]
    compare("2M x 100, K=10, whole rows", Store(2_000_000, 100, 10, WHOLE_ROWS), ours, seeds, False)
    compare(
        "The same in zarr's default chunks",
        Store(2_000_000, 100, 10),
        [*ours[:3], "faiss"],
        seeds,
        False,
    )


def every_block(_):
    compare("5,000 SDPs", Store(1_000_000, 64, 4), ["floor", "every block, 2 workers"], 1, False)


def beyond_memory(_):
    store = Store(int(1.2 * memory_limit() / 400 / 10**6) * 10**6, 100, 10, WHOLE_ROWS)
    compare("Larger than memory", store, ["floor", "dslsdp, with out"], 1, with_inertia=False)


def many_clusters(seeds):
    rows = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        truth = rng.permutation(200_000) % 1000
        X = (
            3 * rng.standard_normal((1000, 64))[truth] + rng.standard_normal((200_000, 64))
        ).astype("f4")
        result, seconds = timed(dslsdp.fit, X, 1000, seed=seed)
        rows.append([seed, f"{seconds:.1f}", round(len(X) * misclassification_rate(truth, result))])
    print_table("1,000 separated clusters, 200,000 x 64", ["seed", "seconds", "rows wrong"], rows)


def _documents(n, who):
    """50 terms a row of 200,000: 20 from the 60 of its topic, and 30 from anywhere."""
    rng, truth = np.random.default_rng(0), np.arange(n) % 5
    terms = np.hstack(
        [truth[:, None] * 60 + rng.integers(60, size=(n, 20)), rng.integers(200_000, size=(n, 30))]
    )
    places = np.arange(n, dtype="i4").repeat(50), terms.ravel().astype("i4")
    X = sparse.csr_array((np.ones(terms.size, "f4"), places), (n, 200_000))
    fit = KMeans(5, random_state=0).fit if who == "KMeans" else partial(dslsdp.fit, K=5)
    found, seconds = timed(fit, X)
    megabytes, labels = (
        peak_megabytes(),
        np.asarray(found.labels_ if who == "KMeans" else found.labels),
    )
    X = X.astype(np.float64)
    explained = sum((X[labels == k].sum(axis=0) ** 2).sum() / (labels == k).sum() for k in range(5))
    return [
        f"{n:,}",
        who,
        f"{seconds:.2f}",
        f"{megabytes:.0f}",
        f"{(X.data**2).sum() - explained:,.0f}",
    ]


def wide_sparse(_):
    rows = [
        in_new_process(_documents, n, who)
        for n in (20_000, 200_000)
        for who in ("dslsdp", "KMeans")
    ]
    print_table("Sparse, 200,000 columns, K=5", ["rows", "", "seconds", "peak MB", "inertia"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [separated, every_block, many_clusters, wide_sparse], [beyond_memory])
