import io
import json
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

import dslsdp
from dslsdp.core.threads import parallel_map
from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Pass
from tests.support.data import blobs, store
from tests.support.processes import dslsdp_command, run, wait_until

X, TRUTH = blobs(3000)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_tasks_get_one_blas_thread_and_the_caller_gets_its_own_back():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with Engine() as engine:
            seen = list(engine.run(Pass("look", 8, lambda _: (blas_threads,))))
        assert (seen, blas_threads()) == ([{1}] * 8, before)
    assert 2 in before


def test_a_few_tasks_in_this_process_keep_every_core_busy():
    """No part ends until six are running."""
    together = threading.Barrier(6, timeout=60)
    call = parallel_map, lambda _: together.wait(), range(3)
    with dask.config.set(num_workers=6), Engine() as engine:
        first, second = engine.run_here(Pass.of("wait", [call, call]))
    assert sorted(first + second) == [*range(6)]


def test_the_configured_scheduler_runs_the_graphs():
    graphs = []

    def counting(graph, keys, **_):
        graphs.append(len(graph))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        result = dslsdp.fit(X, 3)
    assert len(graphs) >= 3
    assert np.array_equal(result.labels, TRUTH)


@pytest.mark.parametrize("held", [True, False])
def test_labels_outlive_the_fit_and_its_client(held, cluster, tmp_path, monkeypatch):
    if not held:
        monkeypatch.setattr("dslsdp.passes.lift.CACHED_LABELS", 0)
    with Client(cluster.address):
        result = dslsdp.fit(store(tmp_path / "x.zarr", X), 3, epochs="all")
    assert result.blocks.workers == 2
    assert result.labels.dtype == np.asarray(result.labels).dtype == np.int32
    assert np.array_equal(pickle.loads(pickle.dumps(result)).labels, TRUTH)
    wait_until(lambda: cluster.tasks() == 0)


def test_dask_arrays_and_labels_work_on_a_cluster(cluster):
    data = dslsdp.datasets.mixture(4000, 10, 3, separation=2, chunk_rows=700)
    with Client(cluster.address):
        persisted = data.X.persist()
        result = dslsdp.fit(persisted, 3)
        assert dslsdp.metrics.misclassification_rate(data.labels, result) == 0
        assert dslsdp.certify(persisted, data.labels).optimal


def test_unknown_chunk_sizes_are_found_on_the_given_cluster(cluster):
    def only_on_workers(block):
        distributed.get_worker()
        return block

    rows = da.from_array(X, (700, 5)).map_blocks(only_on_workers, meta=X[:0])
    assert np.array_equal(
        dslsdp.fit(rows[rows[:, 0] < 99], 3, client=cluster.address).labels, TRUTH
    )


def test_an_executor_as_the_scheduler():
    with ThreadPoolExecutor(2) as pool, dask.config.set(scheduler=pool):
        assert np.array_equal(dslsdp.fit(X, 3).labels, TRUTH)


def test_levine_by_the_cli_on_two_workers(cluster, public, tmp_path):
    path = store(tmp_path / "levine.zarr", public("levine")["X"])
    done = dslsdp_command("fit", path, "-k", 8, "--scheduler", cluster.address, "--json")
    summary = json.loads(done.stdout)
    assert summary["blocks"]["workers"] == 2
    assert summary["inertia"] <= 48363.41  # the best of 50 scikit-learn runs


def test_the_address_in_the_environment_is_used(cluster, tmp_path):
    script = "import sys, dslsdp; print(dslsdp.fit(sys.argv[1], 3, epochs='all').blocks.workers)"
    env = {"DASK_SCHEDULER_ADDRESS": cluster.address}
    assert run(sys.executable, "-c", script, store(tmp_path / "x", X), env=env).stdout == "2\n"


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (False, True, True), (True, False, False), (True, None, True)],
)
def test_progress_bars(terminal, progress, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with Engine(progress=progress) as engine:
        list(engine.run(Pass("waiting", 2, lambda _: (time.sleep, 0.4))))
    assert ("waiting" in stream.getvalue()) == shown
