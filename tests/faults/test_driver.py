"""The driver is killed, interrupted, out of space, or not alone."""

import errno
import json
import signal
from itertools import count
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr

import dslsdp
from dslsdp.location import Location
from dslsdp.methods.fit import run
from dslsdp.passes import buckets as solve
from dslsdp.results.conditional import versions
from tests.support.processes import kill, wait_until
from tests.support.proxy import Reply

pytestmark = pytest.mark.filterwarnings("ignore:The blocks disagree")
# Where the driver stops, and how many of the 40 blocks at most are then left to solve.
PHASES = {
    "survey": ("sources.chunk.Chunk.fingerprint", 4, 40),
    "first blocks": ("passes.buckets.Solver.centroids", 4, 40),
    "shuffle": ("passes.shuffle._write", 5, 36),
    "solve": ("passes.buckets.Solver.ballot", 30, 29),
    "refine": ("methods.fit.moves.SampleMoves.proposed", 1, 0),
    "lift": ("results.store.RowFolder.write", 7, 0),
    "store": ("results.workspace.write_array", 3, 0),
}
LATE_PHASES = {
    "move": ("location.Location.copy_files", 2),
    "tidy": ("results.workspace.Workspace._clear", 1),
}


@pytest.fixture
def solved(monkeypatch):
    """The number of each block that is solved in this process."""
    numbers, original = [], solve.solve_block
    monkeypatch.setattr(solve, "solve_block", lambda *a: numbers.append(a[4]) or original(*a))
    return numbers


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("DASK_NUM_WORKERS", "2")


@pytest.mark.parametrize("phase", PHASES)
def test_a_killed_driver_resumes(phase, job, solved):
    function, call, most_left = PHASES[phase]
    kill(job.paused_at(function, call))
    with pytest.raises(dslsdp.DslsdpError, match="unfinished"):
        job.load()
    assert "labels" not in zarr.open_group(job.out, mode="r")
    solved.clear()
    result = job.fit()
    assert np.array_equal(result.labels, job.expected)
    assert len(solved) <= most_left
    assert result.blocks.solved == 40
    assert not (job.out / "work").exists()


@pytest.mark.parametrize(
    "moment", [("passes.round_trip._answer", 3), ("results.store.RowFolder.write", 9)]
)
def test_a_killed_search_for_duplicates_resumes(moment, job, monkeypatch):
    expected = dslsdp.duplicates(job.data, 0.995, clusters=20)
    job.command = ["duplicates", "--threshold=0.995", "--clusters=20"]
    kill(job.paused_at(*moment))
    monkeypatch.setattr("dslsdp.passes.round_trip._send", pytest.fail)
    found = dslsdp.duplicates(job.data, 0.995, clusters=20, out=job.out)
    assert np.array_equal(found.duplicate_of, expected.duplicate_of)
    assert found.curve == expected.curve
    assert found.dropped > 100


@pytest.mark.parametrize(
    "moment", [("methods.codes.training._refit", 1), ("results.store.RowFolder.write", 9)]
)
def test_a_killed_job_for_codes_resumes(moment, job, monkeypatch):
    expected = dslsdp.residual_codes(job.data, [9, 9], unique=True)
    job.command = ["codes", "--levels=9,9", "--unique"]
    kill(job.paused_at(*moment))
    monkeypatch.setattr("dslsdp.methods.codes.training._level", pytest.fail)
    book = dslsdp.residual_codes(job.data, [9, 9], unique=True, out=job.out)
    assert np.array_equal(book.codes, expected.codes)


@pytest.mark.parametrize("phase", LATE_PHASES)
def test_a_driver_killed_while_moving_its_result_into_place(phase, stored_job, solved):
    job = stored_job
    kill(job.paused_at(*LATE_PHASES[phase]))
    early = job.load()
    assert np.array_equal(early.labels, job.expected)
    solved.clear()
    job.fit()
    assert not solved
    assert np.array_equal(early.labels, job.expected)
    group = zarr.open_group(str(job.out), mode="r", storage_options=job.storage_options)
    assert np.array_equal(group["labels"][:], job.expected)


def test_other_settings_or_data_are_refused_and_lose_nothing(job, solved):
    kill(job.paused_at("methods.fit.moves.SampleMoves.proposed", 1))
    with pytest.raises(dslsdp.DslsdpError, match=r"other settings \(seed was 0, now 1\)"):
        job.fit(seed=1)
    array = zarr.open_array(job.data)
    for row in (0, 1, 2, 3):  # most of these are outside the sample
        array[row] = job.X[row, ::-1] if row % 2 else job.X[row] + 1e-9
        with pytest.raises(dslsdp.DslsdpError, match="other data"):
            job.fit()
        array[row] = job.X[row]
    solved.clear()
    assert np.array_equal(job.fit().labels, job.expected)
    assert not solved


def test_the_old_result_stays_until_the_new_one_is_complete(stored_job):
    job = stored_job
    old = np.asarray(job.fit(K=2).labels)
    kill(job.paused_at("results.workspace.write_array", 5, "--overwrite"))
    assert np.array_equal(job.load().labels, old)
    with pytest.raises(dslsdp.DslsdpError, match="already holds a result"):
        job.fit()
    assert np.array_equal(job.fit(overwrite=True).labels, job.expected)


def test_a_disk_that_fills_at_any_write_leaves_a_whole_result(job, monkeypatch):
    write, quick = Path.write_bytes, {"epochs": 2, "refine": False, "overwrite": True}
    wanted = {K: np.asarray(job.fit(K, **quick).labels) for K in (2, 3)}
    for failing in count(0, 3):
        job.fit(2, **quick)
        writes = count()

        def full(path, content, writes=writes, failing=failing):
            if next(writes) >= failing:
                write(path, bytes(content)[:9])
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(path, content)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "write_bytes", full)
            try:
                job.fit(3, **quick)
                break
            except dslsdp.DslsdpError as error:
                message = str(error)
        assert "Free some space" in message
        left = job.load()
        assert np.array_equal(left.labels, wanted[len(left.sizes)])
        assert np.array_equal(job.fit(3, **quick).labels, wanted[3])
    assert failing > 15


def test_on_a_disk_a_second_job_is_refused(job):
    first = job.paused_at("results.store.RowFolder.write", 5)
    with pytest.raises(dslsdp.DslsdpError, match="Another job is writing"):
        job.fit(K=2, overwrite=True)
    assert job.release(first) == 0
    assert np.array_equal(job.load().labels, job.expected)


@pytest.mark.parametrize(
    "moment", [("results.store.RowFolder.write", 5), ("results.workspace.write_array", 2)]
)
def test_on_an_object_store_the_newer_job_takes_over(moment, job, s3, tmp_path):
    job.out, job.storage_options = f"s3://bucket/{tmp_path.name}", s3
    first = job.paused_at(*moment)
    second = np.asarray(job.fit(K=2, overwrite=True).labels)
    assert job.release(first) == 1
    assert "taken over" in first.log.read_text()
    assert np.array_equal(job.load().labels, second)
    assert json.loads((Location.of(job.out, s3) / "zarr.json").read())["attributes"]["complete"]


@pytest.mark.parametrize("call", [2, 5])
def test_a_job_frozen_just_before_a_last_write_cannot_spoil_the_next_jobs_result(
    call, job, s3, proxy, tmp_path
):
    def as_on_aws(request):
        """minio obeys the condition of a write, but not that of a delete."""
        if request.method == "DELETE" and (tag := request.headers.get("If-Match")):
            stat = Location.of(f"s3:/{request.key}", s3).stat()
            return Reply.error(412) if stat and stat.tag != tag else None

    proxy.fault = as_on_aws
    job.out, job.storage_options = f"s3://bucket/{tmp_path.name}", proxy.options
    job.fit(K=4, epochs=2, refine=False)
    first = job.paused_at("results.workspace.change", call, "--overwrite", "--no-refine")
    second = job.fit(K=2, epochs=2, overwrite=True)
    labels, files = np.asarray(second.labels), versions(Location.of(job.out, s3))
    assert job.release(first) == 1
    assert versions(Location.of(job.out, s3)) == files
    assert np.array_equal(job.load().labels, labels)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_leaves_no_process_and_loses_nothing(stop, status, job, solved):
    driver = job.paused_at("results.journal.Journal.append", 6, "--workers=2")
    family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
    addresses = {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"}
    assert addresses == {"127.0.0.1"}
    driver.send_signal(stop)
    assert driver.wait(60) == status
    wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), 30)
    assert driver.log.read_text().count("\n") == 2
    assert not list(job.out.glob("work/*/scratch/*/*"))
    solved.clear()
    assert np.array_equal(job.fit().labels, job.expected)
    assert len(solved) < 30


def test_a_signal_leaves_no_task_on_a_shared_cluster(job, cluster):
    driver = job.paused_at(
        "engine.cluster.ClusterBackend._fetch", 12, "--scheduler", cluster.address
    )
    assert cluster.tasks() > 0
    driver.terminate()
    assert driver.wait(60) == 143
    wait_until(lambda: cluster.tasks() == 0, 30)


@pytest.mark.parametrize("call", [5, 25])
def test_a_killed_job_with_size_limits_resumes(call, job):
    limits = {"size_min": 1330, "size_max": 1335, "out": None}
    expected = job.fit(**limits)
    flags = "--size-min=1330", "--size-max=1335"
    kill(job.paused_at("results.store.RowFolder.write", call, *flags))
    resumed = job.fit(**limits | {"out": job.out})
    assert np.array_equal(resumed.labels, expected.labels)
    assert np.array_equal(job.load().offsets, expected.offsets)


def test_a_job_with_scales_resumes_where_they_round_differently(job, monkeypatch):
    kill(job.paused_at("results.store.RowFolder.write", 5, "--scale=standard"))
    scales = run.standard_scales
    monkeypatch.setattr(run, "standard_scales", lambda own: np.nextafter(scales(own), 9))
    assert job.fit(scale="standard").sizes.sum() == 4000
