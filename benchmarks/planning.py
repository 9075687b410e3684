"""How well `dslsdp.plan` foretells a fit, and how well a fit keeps to `seconds=`."""

import ctypes
import itertools
import os
import sys
import threading
from contextlib import contextmanager, suppress

import dask
import psutil
import zarr

import dslsdp
from benchmarks.harness import plain_cluster, print_table, run_parts, timed, warm_client
from benchmarks.stores import Real
from dslsdp.engine.memory import DEFAULT_HOLD

SETS = [Real("patches", 100), Real("glosses", 1024), Real("words", 1024), Real("contexts", 256)]


def trim():
    """Give back what earlier cases freed, so that it counts in no later peak."""
    import gc

    gc.collect()
    with suppress(OSError, AttributeError):  # not glibc
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def peaks(pids):
    """The most resident memory of each process, sampled every 20 ms."""
    processes, found, done = [*map(psutil.Process, pids)], [0] * len(pids), threading.Event()

    def sample():
        while not done.wait(0.02):
            found[:] = [max(a, b.memory_info().rss) for a, b in zip(found, processes, strict=True)]

    (sampler := threading.Thread(target=sample)).start()
    try:
        yield found
    finally:
        done.set()
        sampler.join()


def warm_up(client):
    """Load the kernels, in every process."""
    rows = zarr.open_array(SETS[1].path)[:50_000]
    dslsdp.fit(rows, 256, effort="quick", client=client)


def foretold(title, client):
    warm_up(client)
    pids, rows, ratios = [os.getpid(), *(client.run(os.getpid).values() if client else ())], [], []
    for data, effort, hold in itertools.product(SETS, ("quick", "normal"), (DEFAULT_HOLD, 0)):
        trim()
        if client:
            client.run(trim)
        with dask.config.set({"dslsdp.hold": hold}):
            plan, planning = timed(dslsdp.plan, data.path, data.K, effort=effort, client=client)
            with peaks(pids) as peak:
                result, seconds = timed(dslsdp.fit, data.path, data.K, effort=effort, client=client)
        memory = plan.driver_bytes / peak[0], plan.worker_bytes / max(peak[1:] or peak)
        ratios.append((plan.seconds / seconds, result.passes <= plan.passes, *memory))
        case = f"{data.name}, K={data.K:,}", effort, f"{plan.cached:.0%}", f"{planning:.1f}"
        times = f"{plan.seconds:.1f}", f"{seconds:.1f}", plan.passes, result.passes
        rows.append([*case, *times, *(f"{ratio:.2f}" for ratio in memory)])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["data", "effort", "cached", "planning (s)", "planned (s)", "taken (s)"]
    header += ["planned reads", "reads", "driver: planned / peak", "worker: planned / peak"]
    print_table(title, header, rows)
    print(
        f"\nOf {len(ratios)} cases, {sum(1 / 1.5 <= r[0] <= 1.5 for r in ratios)} have the seconds "
        f"within a factor of 1.5, {sum(r[1] for r in ratios)} keep to the reads, and "
        f"{sum(min(r[2:]) >= 1 and max(r[2:]) <= 1.5 for r in ratios)} have the memory from 1 to "
        "1.5 times the peak."
    )


def threads(_):
    foretold("Plans on threads", None)


def workers(_):
    foretold("Plans on two workers", warm_client(plain_cluster(2)))


def limits(_):
    warm_up(None)
    rows = []
    for data in SETS:
        default, usual = timed(dslsdp.fit, data.path, data.K, client=None)
        for share in (1 / 2, 1 / 4):
            result, seconds = timed(dslsdp.fit, data.path, data.K, seconds=share * usual)
            times = (f"{each:.1f}" for each in (usual, share * usual, seconds))
            worse = f"{result.inertia / default.inertia - 1:+.2%}"
            rows.append([f"{data.name}, K={data.K:,}", *times, worse, result.settings["effort"]])
            print(*rows[-1], file=sys.stderr, flush=True)
    header = ["data", "default (s)", "limit (s)", "taken (s)", "inertia", "recorded effort"]
    print_table("Time limits, on threads", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, [limits, threads, workers])
