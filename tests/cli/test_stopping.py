"""After a signal in any stage, the two commands in the message both work."""

import json
import logging
import shlex
import shutil
import signal

import numpy as np
import pytest

import dslsdp
from dslsdp.cli.main import main
from tests.support.data import blobs, same_partition, store

X = blobs(3000, 4, 6, spread=3.0)[0] * [1, 2, 0.5, 1]
FIT = ["fit", "my rows.zarr", "-k", "6", "--effort", "quick", "--out", "out"]


@pytest.fixture
def stop(tmp_path, monkeypatch, capsys, small_tasks):
    """Runs a command, sends a signal as the stage begins, and returns the lines that it says."""
    monkeypatch.setattr("dslsdp.methods.fit.plan.sample_rows", lambda budget: (1500, 500))
    monkeypatch.setattr("dslsdp.methods.fit.plan.FEW_ROWS", 400)
    monkeypatch.chdir(tmp_path)
    store("my rows.zarr", X)
    log = logging.getLogger("dslsdp")
    level, before = log.level, signal.signal(signal.SIGINT, signal.default_int_handler)
    log.setLevel(logging.INFO)

    def stopped(stage, command, sent=signal.SIGINT):
        def interrupt(record):
            if record.getMessage().startswith(f"{stage} (stage"):
                signal.raise_signal(sent)

        log.addFilter(interrupt)
        try:
            assert (command() if callable(command) else main(command)) == 128 + sent
        finally:
            log.removeFilter(interrupt)
        return capsys.readouterr().err.splitlines()

    yield stopped
    log.setLevel(level)
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "sent", "flags"),
    [
        ("survey", signal.SIGTERM, []),
        ("start", signal.SIGINT, []),
        ("search", signal.SIGTERM, []),
        ("polish", signal.SIGINT, ["--scale=standard"]),
        ("label", signal.SIGTERM, ["--overwrite"]),
        ("limits", signal.SIGINT, ["--size-max", "500"]),
    ],
)
def test_both_commands_work(stop, tmp_path, stage, sent, flags):
    assert main([*FIT[:-1], "whole", *flags]) == 0
    _, resume, _, finish = map(shlex.split, stop(stage, [*FIT, *flags], sent))
    if (out := tmp_path / "out").exists():
        shutil.copytree(out, "copy")
    assert (resume[0], main(resume[1:])) == ("dslsdp", 0)
    whole = dslsdp.load("whole")
    assert np.array_equal(dslsdp.load("out").labels, whole.labels)
    shutil.rmtree(out)
    if (tmp_path / "copy").exists():
        shutil.move("copy", out)
    assert (finish[0], main(finish[1:])) == ("dslsdp", 0)
    hasty = dslsdp.load("out")
    assert hasty.sizes.sum() == len(X)
    assert hasty.inertia < 1.5 * whole.inertia


def test_a_time_limit_gives_way_and_secrets_are_not_repeated(stop):
    options = json.dumps({"secret": "hunter2"})
    said = stop("search", [*FIT, "--seconds=900", "--storage-options", options])
    assert "hunter2" not in "".join(said)
    assert "--storage-options or credentials put back" in said[0]
    assert ("900" in said[1], "900" in said[3]) == (True, False)
    assert main(shlex.split(said[3])[1:]) == 0
    assert dslsdp.load("out").settings["effort"] == "quick"


def test_only_commands_that_would_work_are_given(stop):
    assert "Nothing was kept" in stop("start", FIT[:-2])[0]
    assert "--seconds" not in "".join(stop("start", [*FIT, "--method", "sl"]))


def test_start_takes_a_stopped_job(stop):
    stop("label", [*FIT, "--scale", "standard"])
    went_on = dslsdp.fit(X, 6, start="out", scale="standard", seconds=0)
    assert main([*FIT, "--scale", "standard", "--seconds", "0"]) == 0
    assert same_partition(np.asarray(went_on.labels), np.asarray(dslsdp.load("out").labels))


def test_a_job_that_had_no_centroids_is_no_start(stop):
    stop("start", FIT)
    with pytest.raises(dslsdp.DslsdpError, match="stopped before it had any centroids"):
        dslsdp.fit(X, 6, start="out")


def test_python_says_how_to_go_on(stop):
    with pytest.raises(KeyboardInterrupt) as caught:
        stop("search", lambda: dslsdp.fit(X, 6, out="out"))
    assert "seconds=0" in caught.value.__notes__[0]


def test_a_dry_run_starts_no_workers_and_writes_nothing(stop, capsys, tmp_path):
    assert main([*FIT, "--dry-run", "--workers", "640", "--json"]) == 0
    price = json.loads(capsys.readouterr().out)
    assert (price["workers"], price["stages"][-1]["name"]) == (640, "label")
    assert not (tmp_path / "out").exists()
