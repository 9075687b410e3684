"""Where benchmarks keep their files, and how they print."""

import argparse
import multiprocessing.util
import os
import sys
import time
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

WORK = Path(os.environ.get("DSLSDP_BENCH_DIR", Path(__file__).parent / "work"))
# Each public data set, with its K.
PUBLIC = {"levine": 8, "citeseq": 13, "statlog": 7, "glass": 6, "unbalance": 8, "s1": 15, "a3": 50}


def public_set(name):
    """The arrays of one .npz in the folder that DSLSDP_DATA names."""
    if "DSLSDP_DATA" not in os.environ:
        sys.exit("Set DSLSDP_DATA to the folder of public data sets (see docs/benchmarks.md).")
    return dict(np.load(Path(os.environ["DSLSDP_DATA"], f"{name}.npz")))


def print_table(title, header, rows):
    """As Markdown, ready for the docs."""
    print(f"\n### {title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def plain_cluster(workers, threads_per_worker=1, **options):
    """Workers on loopback, with Dask's default settings."""
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=workers, threads_per_worker=threads_per_worker, **loopback, **options
    )


def warm_client(cluster):
    """A client whose workers have imported the package. Its cluster ends with the process."""
    from distributed import Client

    client = Client(cluster)
    client.run(
        lambda: (
            __import__("dslsdp").fit.__name__ + __import__("dslsdp.sources.zarrs.finding").__name__
        )
    )
    for priority, ending in enumerate((cluster, client), 10):
        multiprocessing.util.Finalize(None, ending.close, exitpriority=priority)
    return client


def run_parts(description, parts, only_if_named=()):
    """The command line of a benchmark, whose parts are functions of the number of seeds."""
    named = {part.__name__: part for part in (*parts, *only_if_named)}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=named, default=[p.__name__ for p in parts])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.only:
        named[name](arguments.seeds)


def timed(function, *arguments, clock=time.perf_counter, **options):
    start = clock()
    return function(*arguments, **options), clock() - start


cpu_timed = partial(timed, clock=time.process_time)
