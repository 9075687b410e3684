"""Chunks are read once if there is room, and jobs share a process or a worker in peace."""

import asyncio
import re
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import dslsdp
from dslsdp.engine.local import LocalBackend
from dslsdp.methods.fit.moves import SampleMoves
from dslsdp.sources.zarrs.decoding import ZarrReader
from tests.support.data import blobs, store
from tests.support.processes import Cluster, Processes, kill, run, wait_until

X, _ = blobs(6000, spread=2.5)


@pytest.mark.usefixtures("small_tasks", "small_sample")
def test_the_setting_decides_how_often_chunks_are_read_but_not_the_labels(tmp_path, monkeypatch):
    path, reads, read = store(tmp_path / "x", X, chunks=(600, 5)), [], ZarrReader.read
    monkeypatch.setattr(ZarrReader, "read", lambda *a: reads.append(a[1][0]) or read(*a))
    monkeypatch.setattr(LocalBackend, "free_memory", lambda _: X.nbytes)
    labels, once = [], []
    for share in (0, 0.5, 1):
        reads.clear()
        with dask.config.set({"dslsdp.hold": share}):
            labels.append(np.asarray(dslsdp.fit(path, 3).labels).tolist())
        once.append(sum(reads.count(slice(at, at + 600)) == 1 for at in range(0, 6000, 600)))
    assert once == [0, 5, 10]
    assert labels[0] == labels[1] == labels[2]
    with dask.config.set({"dslsdp.hold": "2GB"}), pytest.raises(dslsdp.DslsdpError, match="0 to 1"):
        dslsdp.fit(path, 3)


@pytest.mark.slow
@pytest.mark.usefixtures("small_tasks", "small_sample")
def test_chunks_that_die_with_their_worker_are_read_again(tmp_path, monkeypatch):
    path, search = store(tmp_path / "x", X, chunks=(600, 5)), SampleMoves.proposed
    expected = dslsdp.fit(path, 3).labels
    with Cluster(tmp_path, workers=2) as own:

        def after_a_death(*arguments, **options):
            if own.workers[0].poll() is None:
                held = own.client.has_what().values()
                assert all(any(key.startswith("chunk-") for key in keys) for keys in held)
                kill(own.workers[0])
            return search(*arguments, **options)

        monkeypatch.setattr(SampleMoves, "proposed", after_a_death)
        assert np.array_equal(dslsdp.fit(path, 3, client=own.client).labels, expected)
        wait_until(lambda: own.tasks() == 0)


@pytest.mark.slow
def test_fits_in_several_threads_leave_each_other_and_the_settings_alone():
    lazy = da.from_array(X[::4], (400, 5))
    lazy = lazy[lazy[:, 0] < 99]
    expected = [dslsdp.fit(lazy, K).inertia for K in range(2, 6)]
    config, filters = repr(dask.config.config), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda K: dslsdp.fit(lazy, K).inertia, range(2, 6))) == expected
    assert (repr(dask.config.config), warnings.filters) == (config, filters)


@pytest.mark.parametrize("own_client", [False, True])
def test_a_fit_inside_every_task_of_a_cluster(own_client, cluster):
    rows = X[::4]

    def task(K):
        from distributed import get_client

        return dslsdp.fit(rows, K, client=get_client() if own_client else None).inertia

    futures = cluster.client.map(task, [2, 3, 4], pure=False)
    assert [f.result(120) for f in futures] == [dslsdp.fit(X[::4], K).inertia for K in (2, 3, 4)]


def test_an_asynchronous_client_is_refused(cluster):
    async def fit():
        async with Client(cluster.address, asynchronous=True) as client:
            for given in (client, None):
                with pytest.raises(dslsdp.DslsdpError, match="asynchronous"):
                    dslsdp.fit(X, 3, client=given)

    asyncio.run(fit())


def test_labels_of_a_rechunked_array_outlive_the_cluster(cluster):
    with Client(cluster.address):
        result = dslsdp.fit(da.from_array(X, (6000, 1)).rechunk((500, 5), method="p2p"), 3)
    assert np.array_equal(result.labels, dslsdp.fit(X, 3).labels)


@pytest.mark.parametrize("most", [0, len(X)])
def test_labels_that_the_driver_has_no_room_for_are_read_from_the_data(most, monkeypatch):
    monkeypatch.setattr("dslsdp.passes.lift._CACHED_LABELS_OF_A_GRAPH", most)
    reads = []
    lazy = da.from_array(X, (500, 5)).map_blocks(lambda x: reads.append(1) or x, meta=X[:0])
    result = dslsdp.fit(lazy, 3)
    reads.clear()
    assert np.array_equal(np.asarray(result.labels), dslsdp.fit(X, 3).labels)
    assert len(reads) == (0 if most else 12)


@pytest.mark.slow
def test_the_search_shows_progress_and_stops_for_ctrl_c(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((100_000, 32), dtype=np.float32))
    deaf = "import signal, sys; signal.signal(2, signal.default_int_handler)"
    script = f"{deaf}; from dslsdp.cli.main import main; sys.exit(main())"
    with Processes(tmp_path) as processes:
        flags = ["-k1000", "--progress", "--effort=thorough"]  # a short stage draws no bar
        job = processes.start(sys.executable, "-c", script, "fit", tmp_path / "x.npy", *flags)
        wait_until(lambda: re.search("search: .* left", job.log.read_text()))
        job.send_signal(signal.SIGINT)
        assert job.wait(30) == 130


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it is glibc's allocator")
def test_a_worker_with_dasks_allocator_setting_reuses_its_memory():
    script = """
import resource, numpy, dslsdp.engine.process as process
def faults():
    before = resource.getrusage(0).ru_minflt
    for _ in range(50): numpy.ones(2**17)
    return resource.getrusage(0).ru_minflt - before
print(faults(), process.reuse_freed_memory() or faults())
"""
    done = run(sys.executable, "-c", script, env={"MALLOC_TRIM_THRESHOLD_": "65536"})
    before, after = map(int, done.stdout.split())
    assert after * 10 < before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits on memory are read only on Linux")
def test_arrow_reserves_no_gigabyte_under_a_limit_on_memory(tmp_path):
    pd.DataFrame(blobs()[0]).rename(columns="x{}".format).to_parquet(path := tmp_path / "t.parquet")
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_DATA, (2**33, 2**33)); "
        f"import dslsdp; dslsdp.fit({str(path)!r}, 3, effort='quick'); import pyarrow; "
        "print(pyarrow.default_memory_pool().backend_name)"
    )
    assert run(sys.executable, "-c", script).stdout == "system\n"
