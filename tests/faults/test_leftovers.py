"""A job fails while one of its tasks has yet to write a file."""

import time
from itertools import count

import dask
import pytest

import dslsdp
from dslsdp.api.jobs import Output, open_data, started
from dslsdp.engine.tasks import Pass
from dslsdp.passes import partitioning
from dslsdp.passes.scratch import scratch
from dslsdp.sources.protocol import Reading
from tests.support.data import blobs
from tests.support.processes import wait_until

X = blobs(600)[0]


@pytest.mark.parametrize("where", ["threads", pytest.param("workers", marks=pytest.mark.slow)])
def test_no_scratch_folder_is_left(where, request, tmp_path):
    begun, ended, parent = tmp_path / "begun", tmp_path / "ended", tmp_path / "scratch"

    def late(folder):
        begun.touch()
        time.sleep(1)
        (folder / "rows").write(b"")
        ended.touch()

    def failing():
        while not begun.exists():
            time.sleep(0.01)
        raise ZeroDivisionError

    output = Output(
        client=request.getfixturevalue("cluster").client if where == "workers" else None
    )
    with (
        dask.config.set({"dslsdp.scratch": str(parent), "num_workers": 2}),
        pytest.raises(ZeroDivisionError),
        started(open_data(X, Reading()), {}, Reading(), output) as job,
        scratch(job) as folder,
    ):
        list(job.engine.run(Pass.of("write", [(late, folder), (failing,)])))
    wait_until(ended.exists)
    assert not list(parent.iterdir())


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("kind", ["clusters", "codes"])
def test_no_part_of_an_exported_folder_is_left(kind, tmp_path, monkeypatch):
    calls, write = count(), partitioning.write_parquet

    def late_or_failing(*arguments):
        if next(calls):
            raise ZeroDivisionError
        time.sleep(1)
        write(*arguments)

    model = dslsdp.fit(X, 3) if kind == "clusters" else dslsdp.residual_codes(X, [3])
    options = {"by_cluster": True} if kind == "clusters" else {}
    monkeypatch.setattr(partitioning, "write_parquet", late_or_failing)
    with dask.config.set(num_workers=2), pytest.raises(ZeroDivisionError):
        model.export(tmp_path / "out", X, **options)
    assert not list(tmp_path.iterdir())


def test_a_second_interrupt_does_not_leave_out_locked(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr("dslsdp.api.running.run", interrupt)
        patched.setattr("dslsdp.results.workspace.tidying", lambda failed: interrupt())
        with pytest.raises(KeyboardInterrupt):
            dslsdp.fit(X, 3, out=tmp_path / "out")
    assert dslsdp.fit(X, 3, out=tmp_path / "out").sizes.sum() == len(X)
