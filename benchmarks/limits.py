"""Large jobs in little memory, and the graphs of a job far too large to run here. Linux only."""

import argparse
import time

import numpy as np

import dslsdp
from benchmarks.contenders import in_new_process, peak_megabytes
from benchmarks.harness import WORK, plain_cluster, print_table, warm_client
from benchmarks.peers import CHUNKS
from benchmarks.stores import Store
from dslsdp.core.randomness import Permutation
from dslsdp.engine.runner import Engine
from dslsdp.location import Location
from dslsdp.metrics import misclassification_rate
from dslsdp.passes.blocks import Blocks, shuffle_passes
from dslsdp.passes.job import Job
from dslsdp.passes.lift import Labeller, Request, lift_pass
from dslsdp.passes.positions import Shuffled
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source


def _on_small_workers(store, epochs):
    client = warm_client(plain_cluster(2, memory_limit="1GB"))
    before, start = client.nthreads(), time.perf_counter()
    result = dslsdp.fit(store.path, store.K, epochs=epochs, out=WORK / "limits.out", overwrite=True)
    seconds, driver = time.perf_counter() - start, peak_megabytes()
    restarted, workers = len(set(before) - set(client.nthreads())), client.run(peak_megabytes)
    wrong = round(store.n * misclassification_rate(store.truth, result))
    name = f'{store.n * store.p * 4 / 1e9:g} GB, `epochs="{epochs}"`'
    peaks = [f"{driver:.0f}", f"{max(workers.values()):.0f}"]
    return [name, f"{result.blocks.solved:,}", f"{seconds:.0f}", *peaks, restarted, wrong]


def small_workers():
    jobs = [(Store(20_000_000, 100, 10, CHUNKS), "auto"), (Store(16_000_000, 64, 4), "all")]
    assert all(store.path.exists() for store, _ in jobs)
    header = ["store", "SDPs", "seconds", "driver MB", "worker MB", "restarts", "rows wrong"]
    rows = [in_new_process(_on_small_workers, *job) for job in jobs]
    print_table("Two workers limited to 1 GB each", header, rows)


def _certify(store, flipped):
    labels = store.truth.copy()
    if flipped:
        labels[123] = 1
    start = time.perf_counter()
    proof = dslsdp.certify(store.path, labels)
    figures = [f"{time.perf_counter() - start:.1f}", f"{peak_megabytes():.0f}"]
    return ["one flipped" if flipped else "true", proof.optimal, f"{proof.gap:.1e}", *figures]


def proof():
    store = Store(10_000_000, 64, 4)
    assert store.path.exists()
    rows = [in_new_process(_certify, store, flipped) for flipped in (False, True)]
    print_table(
        "`certify` on 10M x 64, K=4", ["labels", "optimal", "gap", "seconds", "peak MB"], rows
    )


def graphs():
    rows = []
    for n in (10**9, 10**10):
        start = time.perf_counter()
        source = open_source(dslsdp.datasets.mixture(n, 100, 10).X, Reading())
        lift = lift_pass(source, Request(Labeller(np.eye(10, 100))), None)
        blocks, dealer = Blocks(range(n // 200), 200, 200 * 100), Shuffled(Permutation(n, 0))
        shuffle = shuffle_passes(Job(source, Engine()), blocks, dealer, list, Location.of(WORK))
        rows.append([f"{n:.0e}", f"{len(source.grid):,}"])
        for passes in ([lift], shuffle):
            tasks = sum(len(work.graph(range(work.count))[0]) for work in passes)
            rows[-1].append(f"{tasks:,} in {time.perf_counter() - start:.1f} s")
            start = time.perf_counter()
    header = ["rows", "chunks", "tasks of one pass", "tasks to solve every block"]
    print_table("Graphs for a lazy array of 100 columns, its own tasks included", header, rows)


def main():
    parts = {f.__name__: f for f in (small_workers, proof, graphs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
