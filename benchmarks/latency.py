"""A quick fit from minio and back to it, with and without a delay before each reply.

    python -m benchmarks.latency [--megabytes 300] [--formats parquet zarr shards npy]

It needs minio on PATH.
"""

import argparse
import multiprocessing
import tempfile
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import s3fs
import zarr

import dslsdp
from benchmarks.harness import print_table
from benchmarks.stores import Real, vector_table
from tests.support.processes import s3_server
from tests.support.proxy import Proxy

DELAY, FILES = 0.03, 20


def write(kind, folder, X):
    """Tables have ids, and half as many bytes of text as of vectors."""
    if kind in ("zarr", "shards"):
        shards = {"chunks": (1024, X.shape[1]), "shards": (2**16, X.shape[1])}
        zarr.create_array(folder, data=X, **shards if kind == "shards" else {})
        return
    folder.mkdir()
    rng = np.random.default_rng(0)
    for number, rows in enumerate(np.array_split(X, FILES)):
        if kind == "npy":
            np.save(folder / f"{number:02}.npy", rows)
        else:
            text = pa.array([rng.bytes(X.shape[1]).hex() for _ in rows])
            table = vector_table(rows, number * len(X)).append_column("text", text)
            pq.write_table(table, folder / f"{number:02}.parquet")


def serve(options, pipe):
    """The proxy has a process of its own, so that it does not take turns with the fit's threads."""
    with Proxy(options) as proxy, suppress(EOFError):
        pipe.send(proxy.options)
        while True:
            proxy.delay = pipe.recv()
            requests = proxy.taken()
            pipe.send((len(requests), sum(request.sent for request in requests)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=300)
    parser.add_argument("--formats", nargs="+", default=["parquet", "shards"])
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("-k", type=int, default=64)
    arguments = parser.parse_args()
    real = zarr.open_array(Real("words", arguments.k).path)
    X = real[: arguments.megabytes * 10**6 // (4 * real.shape[1])]
    rows, (pipe, other_end) = [], multiprocessing.Pipe()
    with tempfile.TemporaryDirectory() as folder, s3_server(folder) as direct:
        spawning = multiprocessing.get_context("spawn")
        spawning.Process(target=serve, args=(direct, other_end), daemon=True).start()
        options = pipe.recv()

        def fit(data, out, delay=0):
            """Its seconds, its CPU seconds, its requests and their bytes."""
            pipe.send(delay)
            pipe.recv()
            start, cpu = time.perf_counter(), time.process_time()
            dslsdp.fit(data, arguments.k, effort="quick", out=out, storage_options=options)
            seconds = time.perf_counter() - start, time.process_time() - cpu
            pipe.send(0)
            return *seconds, *pipe.recv()

        fit(X[:5000], "s3://bucket/warm-up")
        for kind in arguments.formats:
            write(kind, local := Path(folder, kind), X)
            s3fs.S3FileSystem(**direct).put(f"{local}/", f"bucket/{kind}", recursive=True)
            on_disk, runs = fit(local, f"{local}-out")[0], {}
            for repeat, delay in product(range(arguments.repeats), (0, DELAY)):
                found = fit(
                    f"s3://bucket/{kind}", f"s3://bucket/out/{kind}-{delay}-{repeat}", delay
                )
                runs[delay] = min(runs.get(delay, found), found)
            near, (far, cpu, requests, sent) = runs[0][0], runs[DELAY]
            figures = on_disk, near, far, far / near, cpu, sent / X.nbytes
            rows.append([kind, *(f"{figure:.2f}" for figure in figures), requests])
    header = ["format", "on a disk, s", "no delay, s", "30 ms, s", "ratio", "CPU s"]
    title = f"A quick fit of {X.nbytes / 1e6:.0f} MB at K={arguments.k}, with out="
    print_table(title, [*header, "bytes read / float32 size", "requests"], rows)


if __name__ == "__main__":
    main()
