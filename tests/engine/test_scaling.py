"""What a pass costs on many workers, counted on two cores."""

import operator
import threading
import time
from collections import Counter

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from distributed.protocol import pickle

import dslsdp
from dslsdp.engine.cluster import ClusterBackend
from dslsdp.engine.pool import Pool
from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Pass
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lazy import lazy_labels
from dslsdp.passes.lift import Request, lift
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from dslsdp.sources.zarrs.decoding import ZarrReader
from dslsdp.sources.zarrs.plain import PlainArray
from tests.support.data import blobs, nearest, store
from tests.support.processes import Cluster

ROWS_PER_TASK = 16


@pytest.fixture
def many_threads():
    """32 worker threads in this process, where a test can watch them."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    shape = {"n_workers": 4, "threads_per_worker": 8, "processes": False, "memory_limit": 0}
    with LocalCluster(**shape, **loopback) as own, Client(own, set_as_default=False) as client:
        yield client


def lift_of(folder, chunks, centroids, client, monkeypatch):
    X = np.random.default_rng(0).random((chunks * ROWS_PER_TASK, centroids.shape[1]), np.float32)
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", X[:ROWS_PER_TASK].nbytes)
    path = store(folder / f"x{chunks}", X, chunks=X[:ROWS_PER_TASK].shape)
    source = open_source(path, Reading())
    assert len(source.grid) == chunks
    with Engine(client) as engine:
        return X, lift(Job(source, engine), Request(Labeller(centroids), keep_labels=False))


class Gate:
    """Slow storage: every read waits until that many are under way, or it gives up on that."""

    def __init__(self, wanted):
        self.now = self.most = 0
        self._wanted, self._lock, self._open = wanted, threading.Lock(), threading.Event()

    def __enter__(self):
        with self._lock:
            self.now += 1
            self.most = max(self.most, self.now)
        if self.most < self._wanted:
            self._open.wait(60)
        self._open.set()

    def __exit__(self, *_):
        with self._lock:
            self.now -= 1


@pytest.mark.slow
def test_most_threads_read_at_once_whatever_k_and_p(many_threads, tmp_path, monkeypatch):
    gate, read = Gate(24), PlainArray.read

    def slowly(*arguments):
        with gate:
            return read(*arguments)

    monkeypatch.setattr(PlainArray, "read", slowly)
    centroids = np.random.default_rng(1).random((4096, 768))
    _, lifted = lift_of(tmp_path, 40, centroids, many_threads, monkeypatch)
    assert gate.most >= 24
    assert lifted.totals.sizes.sum() == 40 * ROWS_PER_TASK


@pytest.fixture
def traffic(monkeypatch):
    """The bytes of the graphs that leave the driver, and of the values that reach it."""
    counts, start, fetch = {"out": 0, "in": 0}, ClusterBackend.start, ClusterBackend._fetch

    def starting(backend, graph, *others):
        counts["out"] += len(pickle.dumps(graph))
        return start(backend, graph, *others)

    def fetching(backend, future):
        counts["in"] += len(pickle.dumps(value := fetch(backend, future)))
        return value

    monkeypatch.setattr(ClusterBackend, "start", starting)
    monkeypatch.setattr(ClusterBackend, "_fetch", fetching)
    return counts


@pytest.mark.parametrize("chunks", [3, 60])
def test_centroids_and_sums_cross_the_driver_once(chunks, cluster, traffic, tmp_path, monkeypatch):
    centroids = np.random.default_rng(1).random((512, 256))
    X, lifted = lift_of(tmp_path, chunks, centroids, cluster.client, monkeypatch)
    assert centroids.nbytes < traffic["out"] < 1.5 * centroids.nbytes
    sums = centroids[lifted.totals.sizes > 0]  # only clusters that have rows send any
    assert sums.nbytes < traffic["in"] < 1.5 * sums.nbytes
    assert np.array_equal(lifted.totals.sizes, np.bincount(nearest(X, centroids), minlength=512))


def test_the_coreset_never_reaches_the_driver(cluster, traffic, tmp_path, monkeypatch):
    X = blobs(60_000, 256, 20, spread=0.5)[0].astype(np.float32)
    dslsdp.fit(store(tmp_path / "x", X), 20, client=cluster.client)
    assert 0 < traffic["in"] < X[: 2**15].nbytes / 2


def test_nothing_on_the_driver_has_an_entry_for_each_sampled_row(cluster, tmp_path, monkeypatch):
    """The largest array that it sends or fetches is of the few rows that it keeps for previews."""
    monkeypatch.setattr("dslsdp.passes.sample.sample.TASK_NUMBERS", 2**19)
    X, sizes = np.random.default_rng(0).standard_normal((300_000, 16), np.float32), []
    start, fetch = ClusterBackend.start, ClusterBackend._fetch

    def weighed(value):
        sizes.append(len(pickle.dumps(value)))
        return value

    monkeypatch.setattr(
        ClusterBackend, "start", lambda own, graph, *others: start(own, weighed(graph), *others)
    )
    monkeypatch.setattr(ClusterBackend, "_fetch", lambda *given: weighed(fetch(*given)))
    monkeypatch.setattr("dslsdp.methods.fit.plan.FEW_ROWS", 256)
    monkeypatch.setattr("dslsdp.methods.fit.stages.survey.FEW_ROWS", 256)
    monkeypatch.setattr("dslsdp.methods.fit.plan.sample_rows", lambda budget: (300_000, 100_000))
    dslsdp.fit(
        store(tmp_path / "x", X), 30, effort="quick", client=cluster.client, out=tmp_path / "o"
    )
    assert 0 < max(sizes) < len(X) / 2


def test_a_thread_gets_one_task_for_several_calls(cluster):
    with Engine(cluster.client) as engine, get_task_stream(cluster.client) as stream:
        pool, count = Pool(engine, here=False), 3 * engine.backend.threads
        squares = pool.each("square", [(pow, number, 2) for number in range(count)])
        sums = pool.each("add", [(operator.add, own, pool.put(1)) for own in squares[::-1]])
        negated = pool.each("negate", [(operator.neg, own) for own in sums], apart=True)
        assert pool.fetch_each(negated[::-1] + squares[1:3]) == [
            *(-1 - number**2 for number in range(count)),
            *(1, 4),
        ]
    tasks = Counter(str(task["key"]).partition("-")[0] for task in stream.data)
    assert (tasks["square"], tasks["add"], tasks["negate"]) == (count / 3, count / 3, count)


def test_one_slow_task_does_not_idle_the_rest():
    finished = []

    def work(number):
        deadline = time.monotonic() + 30
        while number == 0 and len(finished) < 99 and time.monotonic() < deadline:
            time.sleep(0.01)
        finished.append(number)
        return [number]

    with dask.config.set(num_workers=2), Engine() as engine:
        whole = engine.reduce(Pass("", 100, lambda i: (work, i)), lambda *p: sum(p, []), 8)  # noqa: RUF017
    assert (finished[-1], whole) == (0, list(range(100)))


def test_predict_reads_once_however_many_rows(tmp_path, monkeypatch):
    X, truth = blobs()
    result, reads, read = dslsdp.fit(X, 3), [], ZarrReader.read
    monkeypatch.setattr("dslsdp.passes.lift.CACHED_LABELS", 0)
    monkeypatch.setattr(ZarrReader, "read", lambda *a: reads.append(1) or read(*a))
    assert np.array_equal(np.asarray(result.predict(store(tmp_path / "x", X))), truth)
    assert len(reads) == 1


@pytest.mark.usefixtures("small_tasks")
def test_lazy_labels_hold_the_centroids_in_one_task(tmp_path):
    rng, sent = np.random.default_rng(0), []
    X, centroids = rng.random((1500, 16)), rng.random((2048, 16))
    source = open_source(store(tmp_path / "x", X, chunks=(75, 16)), Reading())

    def weighing(graph, keys, **_):
        sent.extend(len(pickle.dumps(task)) for task in graph.__dask_graph__().values())
        return dask.get(graph, keys)

    labels = lazy_labels(source, None, Labeller(centroids))
    assert np.array_equal(labels.compute(scheduler=weighing), nearest(X, centroids))
    assert len(sent) > labels.npartitions == 20
    assert centroids.nbytes < sum(sent) < 1.5 * centroids.nbytes


@pytest.mark.slow
def test_the_scheduler_never_imports_the_kernels(tmp_path):
    """It has a cluster of its own, since the graphs of other tests may import anything."""
    path = store(tmp_path / "x", blobs()[0])
    with Cluster(tmp_path, workers=1) as own:
        result = dslsdp.fit(path, 3, client=own.client)
        result.update(path, client=own.client)
        dslsdp.plan(path, 3, client=own.client)
        modules = own.client.run_on_scheduler(lambda: list(__import__("sys").modules))
    assert "dslsdp.sources.graphs" in modules
    assert not {"numba", "dslsdp.core.kernels.compiling"} & set(modules)
