"""What would slow a hundred workers: the driver's share of the work, the reads and the writes."""

import shutil
import time
from pathlib import Path

import dask
import psutil

import dslsdp
from benchmarks.contenders import in_new_process
from benchmarks.harness import WORK, plain_cluster, print_table, run_parts, timed, warm_client
from benchmarks.stores import Real

OUT = WORK / "scaling.out"


def _warm_up():
    shutil.rmtree(OUT, ignore_errors=True)  # or a stopped run would resume
    dslsdp.fit(dslsdp.datasets.mixture(50_000, 256, 64).X, 256, effort="quick")  # the kernels


def _shares(store):
    """The driver's process has the scheduler too."""
    client = warm_client(plain_cluster(2))
    _warm_up()

    def cpu():
        return time.process_time(), sum(client.run(time.process_time).values())

    before, seconds = cpu(), timed(dslsdp.fit, store.path, store.K, out=OUT)[1]
    driver, workers = (end - begin for begin, end in zip(before, cpu(), strict=True))
    times = (f"{each:.1f}" for each in (seconds, driver, workers))
    return [store.title, *times, f"{driver / (driver + workers):.0%}"]


def driver(_):
    stores = Real("patches", 100), Real("glosses", 1024), Real("words", 4096)
    rows = [in_new_process(_shares, store) for store in stores]
    header = ["", "seconds", "driver, CPU s", "workers, CPU s", "the driver's share"]
    print_table("On two workers, with `out=`", header, rows)


def _traffic(store, options):
    """Bytes are those of this process's system calls, beside the bytes of the store's files."""
    _warm_up()
    stored = sum(file.stat().st_size for file in filter(Path.is_file, store.path.rglob("*")))
    before = psutil.Process().io_counters()
    with dask.config.set({"dslsdp.hold": 0}):
        result, seconds = timed(dslsdp.fit, store.path, store.K, out=OUT, **options)
    after = psutil.Process().io_counters()
    moved = after.read_chars - before.read_chars, after.write_chars - before.write_chars
    asked = ", ".join(f"{name}={value}" for name, value in options.items())
    shares = (f"{count / stored:.3f}" for count in moved)
    return [store.title, asked, f"{seconds:.1f}", result.passes, *shares, f"{result.inertia:,.0f}"]


def traffic(_):
    cases = [
        (Real("contexts", 256, chunk_rows=16_384), {}),
        (Real("contexts", 256, chunk_rows=1024), {"max_passes": 1}),
        (Real("contexts", 8192, chunk_rows=16_384), {"effort": "quick"}),
        (Real("patches", 100, copies=5, chunk_rows=16_384), {}),
    ]
    assert all(store.path.exists() for store, _ in cases)
    rows = [in_new_process(_traffic, *case) for case in cases]
    header = ["", "options", "seconds", "passes", "read / size", "written / size", "inertia"]
    print_table("With nothing cached, and `out=`", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, [driver, traffic])
