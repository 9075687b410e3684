"""Size limits: beside a fit without them, and on ten times the rows."""

import math
import resource

import numpy as np
import zarr

import dslsdp
from benchmarks.contenders import in_new_process, inertia, peak_megabytes
from benchmarks.harness import WORK, print_table, run_parts, timed
from benchmarks.stores import Overlapping, Real

CAP_BYTES = 1_500_000_000


def equal(store):
    n = zarr.open_array(store.path).shape[0]
    return {"size_min": n // store.K, "size_max": math.ceil(n / store.K)}


def _ours(store, seed, limits):
    """The seconds, inertia, and least and greatest size."""
    dslsdp.fit(np.random.default_rng(0).random((600, 9)), 20, size_max=30)
    result, seconds = timed(dslsdp.fit, store.path, store.K, seed=seed, **limits)
    labels = np.asarray(result.labels)
    sizes = np.bincount(labels)
    return (
        seconds,
        inertia(zarr.open_array(store.path)[:], labels, result.centroids),
        sizes.min(),
        sizes.max(),
    )


def _medians(store, seeds, limits):
    runs = [in_new_process(_ours, store, seed, limits) for seed in range(seeds)]
    return np.median(runs, axis=0)


def without_limits(seeds):
    patches, glosses, rows = Real("patches", 100), Real("glosses", 1024), []
    roomy = {"size_max": round(1.5 * equal(glosses)["size_max"])}
    for store, limits in ((patches, equal(patches)), (glosses, roomy)):
        free, limited = (_medians(store, seeds, asked) for asked in ({}, limits))
        runs = [f"{run[0]:.1f}; {run[1]:,.0f}" for run in (free, limited)]
        ratio, sizes = f"{limited[0] / free[0]:.1f}x", f"{limited[2]:,.0f} to {limited[3]:,.0f}"
        rows.append([f"{store.name}, K={store.K:,}", *runs, ratio, sizes])
    print_table("Seconds; inertia", ["", "without limits", "with", "time", "sizes"], rows)


def _under_cap(store):
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
    out = {"out": WORK / "sizes.out", "overwrite": True}
    dslsdp.fit(np.random.default_rng(0).random((600, 9)), 20, size_max=30)
    result, seconds = timed(dslsdp.fit, store.path, store.K, **equal(store), **out)
    return [f"{store.n:,}", f"{seconds:.1f}", f"{peak_megabytes():.0f}", result.passes]


def more_rows(_):
    stores = [Overlapping(n, 100, 10, (50_000, 100)) for n in (500_000, 5_000_000)]
    assert all(store.path.exists() for store in stores)
    rows = [in_new_process(_under_cap, store) for store in stores]
    print_table("Equal sizes in 1.5 GB", ["rows", "seconds", "peak MB", "passes"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [without_limits, more_rows])
