"""Workers die, come late, or are not fit for the job."""

from itertools import count

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client

import dslsdp
from dslsdp.engine.cluster import ClusterBackend
from tests.support.processes import Cluster, free_port, kill, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def empty(tmp_path):
    (tmp_path / "cluster").mkdir()
    with Cluster(tmp_path / "cluster", workers=0) as cluster:
        yield cluster


def during_fetches(monkeypatch, actions):
    """Do each action just before the driver fetches that many results, with a wave in flight."""
    fetch, fetches = ClusterBackend._fetch, count(1)

    def acting(self, future):
        actions.pop(next(fetches), lambda: None)()
        return fetch(self, future)

    monkeypatch.setattr(ClusterBackend, "_fetch", acting)


def test_workers_that_die_and_join_in_every_pass_change_nothing(job, empty, monkeypatch):
    def replace_the_worker():
        kill(empty.workers[-1])
        empty.add_worker()

    # The job starts with no worker. Then come the survey, 4 solve, 10 shuffle, 36 solve and the
    # lift.
    actions = dict.fromkeys([1, 3, 10, 30, 45], replace_the_worker)
    during_fetches(monkeypatch, actions)
    empty.add_worker()
    result = job.fit(client=empty.client)
    assert not actions
    assert np.array_equal(result.labels, job.expected)
    assert result.blocks.solved == 40
    assert result.blocks.workers >= 3


def test_no_workers_within_the_wait(job, empty):
    with (
        dask.config.set({"dslsdp.wait": 0.5}),
        pytest.raises(dslsdp.DslsdpError, match=r"no workers for 0\.5 s"),
    ):
        job.fit(client=empty.address)
    assert not job.out.exists()


@pytest.mark.parametrize(
    ("victim", "message"), [("worker", "no workers"), ("scheduler", "went away")]
)
def test_losing_the_whole_cluster_is_a_clear_error_and_resumes(
    victim, message, job, empty, monkeypatch
):
    worker = empty.add_worker()
    wait_until(empty.client.nthreads)
    during_fetches(
        monkeypatch, {15: lambda: kill(worker if victim == "worker" else empty.scheduler)}
    )
    with dask.config.set({"dslsdp.wait": 2}), pytest.raises(dslsdp.DslsdpError, match=message):
        job.fit(client=empty.address)
    assert np.array_equal(job.fit().labels, job.expected)


def test_a_client_that_is_closed_during_a_job(job, cluster, monkeypatch):
    client = Client(cluster.address, set_as_default=False)
    during_fetches(monkeypatch, {2: client.close})
    with pytest.raises(dslsdp.DslsdpError, match="cancelled the job"):
        job.fit(client=client)


def test_a_scheduler_that_does_not_answer(job):
    with (
        dask.config.set({"dslsdp.wait": 1}),
        pytest.raises(dslsdp.DslsdpError, match="did not answer"),
    ):
        job.fit(client=f"tcp://127.0.0.1:{free_port()}")


@pytest.mark.parametrize(
    ("source", "message"),
    [("__version__ = '0.0.1'", "has dslsdp 0.0.1"), ("raise ImportError", "cannot import dslsdp")],
)
def test_a_worker_with_another_version_or_none(source, message, job, empty, tmp_path):
    package = tmp_path / "other/dslsdp"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "version.py").write_text(source)
    empty.add_worker(env={"PYTHONPATH": str(package.parent)}, cwd=tmp_path)
    with pytest.raises(dslsdp.DslsdpError, match=f"Worker tcp://.* {message}"):
        job.fit(client=empty.client)


def test_paths_that_only_the_driver_can_see(job, cluster):
    zarr.create_array("memory://private/x", data=job.X)  # a file system inside this process
    with pytest.raises(dslsdp.DslsdpError, match=r"Worker .* cannot see .*memory://private/x"):
        dslsdp.fit("memory://private/x", 3, client=cluster.client)
    with pytest.raises(dslsdp.DslsdpError, match=r"Worker .* cannot see .*memory://private/out"):
        job.fit(out="memory://private/out", client=cluster.client)
    with (
        dask.config.set({"dslsdp.scratch": "memory://private/scratch"}),
        pytest.raises(dslsdp.DslsdpError, match=r"Worker .* cannot see .*private/scratch"),
    ):
        job.fit(client=cluster.client)


def test_chunks_too_large_for_a_worker(empty, tmp_path):
    empty.add_worker("--memory-limit=500MB")
    zarr.create_array(tmp_path / "x", shape=(10**6, 100), chunks=(10**6, 100), dtype="f4")[0] = 1
    with pytest.raises(dslsdp.DslsdpError, match=r"chunks of \(1000000, 100\).*smaller chunks"):
        dslsdp.fit(tmp_path / "x", 3, client=empty.client)


def test_a_task_that_times_out_by_itself_is_not_waited_for(cluster):
    def stalled(block):
        raise TimeoutError("the user's own")

    with pytest.raises(TimeoutError, match="own"):
        dslsdp.fit(
            da.zeros((9, 2)).map_blocks(stalled, meta=np.empty((0, 0))), 2, client=cluster.client
        )


def test_a_users_error_stops_the_other_tasks(job, cluster):
    def tracebacks():
        return sum(worker.log.read_text().count("Traceback") for worker in cluster.workers)

    before = tracebacks()
    zarr.open_array(job.data)[1234, 0] = np.nan
    with pytest.raises(dslsdp.DslsdpError, match=r"^Row 1234 "):
        job.fit(client=cluster.client)
    wait_until(lambda: cluster.tasks() == 0, 30)
    assert tracebacks() == before
