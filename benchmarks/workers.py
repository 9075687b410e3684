"""What many workers would see, measured on two cores: idle time, tasks and the driver's memory.

Large data is a store whose chunks are hard links to those of contexts. Repeated rows say nothing
about quality.
"""

import os
import shutil
import tempfile
import threading

import dask
import numpy as np
import psutil
import zarr
from distributed import get_task_stream

import dslsdp
from benchmarks.contenders import in_new_process
from benchmarks.harness import WORK, plain_cluster, print_table, run_parts, timed, warm_client
from benchmarks.stores import Real

OUT, CHUNK_ROWS, THREADS = WORK / "workers.out", 16_384, 32
LARGE_K = {"effort": "quick", "probes": 8}


def repeated(times):
    """Contexts so many times over."""
    original, path = Real("contexts", 0, chunk_rows=CHUNK_ROWS).path, WORK / f"linked-{times}.zarr"
    if not path.exists():
        n, p = (X := zarr.open_array(original)).shape
        zarr.create_array(path, shape=(times * n, p), chunks=X.chunks, dtype=X.dtype)
        for number in range(-(-times * n // CHUNK_ROWS)):
            (folder := path / "c" / str(number)).mkdir(parents=True)
            os.link(original / "c" / str(number % (n // CHUNK_ROWS)) / "0", folder / "0")
    return path


def _client(threads, workers=2):
    shutil.rmtree(OUT, ignore_errors=True)  # or a stopped run would resume
    dask.config.set({"dslsdp.hold": 0})
    client = warm_client(plain_cluster(workers, threads_per_worker=threads))
    dslsdp.fit(dslsdp.datasets.mixture(50_000, 256, 64).X, 256, effort="quick")  # the kernels
    return client


def _runs(stream):
    return [own for task in stream for own in task["startstops"] if own["action"] == "compute"]


def busy_workers(stream, seconds):
    return sum(own["stop"] - own["start"] for own in _runs(stream)) / seconds


def projected_speed_up(stream, seconds):
    """While k tasks run on two cores, k cores would take min(k, 2) / k as long."""
    runs = _runs(stream)
    times = np.array([own[end] for end in ("start", "stop") for own in runs])
    order = np.argsort(times)
    running, lasting = np.cumsum(np.repeat([1, -1], len(runs))[order])[:-1], np.diff(times[order])
    work, idle = np.minimum(running, 2) * lasting, seconds - lasting[running > 0].sum()
    return work.sum() / ((work / np.maximum(running, 1)).sum() + idle)


def _job(K, options, threads, workers, measure):
    path, client = repeated(8), _client(threads, workers)
    if options is None:
        model = dslsdp.fit(zarr.open_array(path)[:CHUNK_ROWS], K, effort="quick")
    with get_task_stream(client) as stream:
        job = (model.predict, path) if options is None else (dslsdp.fit, path, K)
        seconds = timed(*job, out=OUT, **options or {})[1]
    name = "predict" if options is None else options.get("effort", "normal")
    return [name, K, f"{seconds:.0f}", len(stream.data), f"{measure(stream.data, seconds):.1f}"]


def _jobs(threads, workers, measure):
    cases = (256, None), (256, {}), (16_384, LARGE_K)
    rows = [in_new_process(_job, *case, threads, workers, measure) for case in cases]
    header = ["job", "K", "seconds", "tasks", measure.__name__.replace("_", " ")]
    print_table(f"Contexts x 8 on {workers} workers of {threads} threads", header, rows)


def speed_up(_):
    _jobs(THREADS, 2, projected_speed_up)


def every_core(_):
    """For a machine that has many."""
    _jobs(1, os.cpu_count(), busy_workers)


def peaks_during(work):
    """Its value, what this process grew by, and the most that any of its children had, in MB."""
    own, done, seen = psutil.Process(), threading.Event(), []

    def watch():
        while not seen or not done.wait(0.1):
            seen.append([each.memory_info().rss for each in (own, *children)])

    children, watcher = own.children(recursive=True), threading.Thread(target=watch)
    watcher.start()
    try:
        found = work()
    finally:
        done.set()
        watcher.join()
    driver, *others = np.transpose(seen) / 1e6
    return found, driver.max() - driver[0], np.max(others, initial=0)


def _beside_its_plan(times, K, options):
    """The driver's process has the scheduler too."""
    path, _ = repeated(times), _client(1)
    plan = dslsdp.plan(path, K, **options)
    resident = psutil.Process().memory_info().rss
    (result, seconds), grown, worker = peaks_during(
        lambda: timed(dslsdp.fit, path, K, out=OUT, **options)
    )
    planned = plan.seconds, (plan.driver_bytes - resident) / 1e6, plan.worker_bytes / 1e6
    both = (f"{a:,.0f} ({b:,.0f})" for a, b in zip((seconds, grown, worker), planned, strict=True))
    return [f"{result.sizes.sum():,}", K, options.get("effort", "normal"), *both, result.passes]


def _large(times, K, options):
    header = [
        "rows",
        "K",
        "effort",
        "seconds",
        "driver's growth, MB",
        "a worker's peak, MB",
        "reads",
    ]
    row = in_new_process(_beside_its_plan, times, K, options)
    print_table(f"Contexts x {times} on two workers, with the plan in brackets", header, [row])


def driver_memory(_):
    _large(20, 16_384, LARGE_K)


def hundred_million(_):
    _large(72, 256, {"effort": "quick"})


def plans(_):
    """Estimates that no run has checked."""
    for n, K, workers in ((10**9, 100, 256), (10**9, 50_000, 256), (10**10, 10**6, 1000)):
        with tempfile.TemporaryDirectory() as folder:
            zarr.create_array(folder, shape=(n, 768), chunks=(CHUNK_ROWS, 768), dtype="float32")
            print(f"\n{dslsdp.plan(folder, K, workers, worker_memory='32GiB')}")


if __name__ == "__main__":
    run_parts(__doc__, [speed_up, driver_memory, hundred_million, plans], [every_core])
