"""Large jobs in little memory, and the plan of a job far too large to run here. Linux only."""

import os
import resource

import dslsdp
from benchmarks.contenders import in_new_process, peak_megabytes
from benchmarks.harness import WORK, plain_cluster, print_table, run_parts, timed, warm_client
from benchmarks.stores import Overlapping, Store, copy_of
from dslsdp.passes.blocks import Blocks
from dslsdp.passes.shuffle import fans, planned_operations
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source


def _on_small_workers(store):
    client = warm_client(plain_cluster(2, memory_limit="1GB"))
    before, rows = set(client.nthreads()), []

    def note(name, seconds, outcome):
        peaks = peak_megabytes(), max(client.run(peak_megabytes).values())
        restarted = len(before - set(client.nthreads()))
        rows.append(
            [name, f"{seconds:.0f}", *(f"{peak:.0f}" for peak in peaks), restarted, outcome]
        )

    result, seconds = timed(
        dslsdp.fit, store.path, store.K, out=WORK / "limits.out", overwrite=True
    )
    note("fit", seconds, f"inertia {result.inertia:.7g}")
    proof, seconds = timed(dslsdp.certify, store.path, result, confidence=0.99)
    note("certify(confidence=0.99)", seconds, f"gap {proof.gap:.1%} ({proof.argument})")
    return rows


def small_workers(_):
    store = Overlapping(20_000_000, 100, 10, (50_000, 100))
    assert store.path.exists()
    header = ["", "seconds", "driver MB", "worker MB", "restarts", "outcome"]
    print_table("8 GB on two workers of 1 GB", header, in_new_process(_on_small_workers, store))


def _under_cap(path, K, cap):
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    result, seconds = timed(dslsdp.fit, path, K, out=WORK / "limits.out", overwrite=True)
    exporting = timed(result.export, WORK / "limits.parquet", path, overwrite=True)[1]
    figures = (f"{figure:.0f}" for figure in (seconds, exporting, peak_megabytes()))
    return [path.suffix, *figures, f"{result.inertia:.9g}"]


def capped(_):
    store = Overlapping(8_000_000, 100, 10, (50_000, 100))
    paths = [store.path, copy_of(store, ".parquet"), copy_of(store, ".h5ad")]
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # since pyarrow is imported before the cap
    rows = [in_new_process(_under_cap, path, store.K, 1_500_000_000) for path in paths]
    header = ["from", "fit, s", "export, s", "peak MB", "inertia"]
    print_table("3.2 GB in a process that may have 1.5 GB", header, rows)


def _certify(store):
    proof, seconds = timed(dslsdp.certify, store.path, store.truth)
    return [proof.optimal, f"{proof.gap:.1e}", f"{seconds:.1f}"]


def proof(_):
    store = Store(2_000_000, 100, 10, (100_000, 100))
    assert store.path.exists()
    print_table(
        "`certify` on 2M x 100, K=10",
        ["optimal", "gap", "seconds"],
        [in_new_process(_certify, store)],
    )


def shuffles(_):
    rows = []
    for n in (10**6, 10**7, 10**8, 10**9):
        chunks = len(open_source(dslsdp.datasets.mixture(n, 100, 10).X, Reading()).grid)
        count = planned_operations(chunks, Blocks(range(n // 200), 200, 200 * 100).buckets)
        rows.append([f"{n:.0e}", f"{chunks:,}", 1 + len(fans(chunks)), f"{count:,}"])
    print_table(
        "The shuffle's plan for 100 columns", ["rows", "chunks", "copies", "reads and writes"], rows
    )


if __name__ == "__main__":
    run_parts(__doc__, [small_workers, capped, proof, shuffles])
