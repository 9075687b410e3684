import json
import sys

import numpy as np
import pytest

import dslsdp
from tests.support.data import blobs, store
from tests.support.driver import SMALL
from tests.support.processes import ROOT, Processes, wait_until


class Scenario:
    """One job on overlapping clusters, to be run in this process or as a driver of its own."""

    def __init__(self, folder, processes):
        self.X = blobs(4000, spread=2.5)[0]
        self.data = store(folder / "x.zarr", self.X, chunks=(400, 5))
        self.out, self.flag, self.storage_options = folder / "out", folder / "paused", None
        self._processes, self.command = (
            processes,
            ["fit", "-k3", "--block-size=100", "--epochs=all"],
        )
        self.expected = np.asarray(self.fit(out=None).labels)

    def fit(self, K=3, **options):
        defaults = {"out": self.out, "block_size": 100, "epochs": "all"}
        return dslsdp.fit(self.data, K, storage_options=self.storage_options, **defaults | options)

    def load(self):
        return dslsdp.load(self.out, storage_options=self.storage_options)

    def paused_at(self, function, call, *flags):
        """A driver process that has stopped on entering that call."""
        self.flag.unlink(missing_ok=True)
        arguments = [*self.command, self.data, "--out", self.out]
        if self.storage_options:
            arguments += ["--storage-options", json.dumps(self.storage_options)]
        command = [sys.executable, "-m", "tests.support.driver", function, call, self.flag]
        driver = self._processes.start(*command, *arguments, *flags, cwd=ROOT)
        wait_until(lambda: self.flag.exists() or driver.poll() is not None)
        assert driver.poll() is None, driver.log.read_text()
        return driver

    def release(self, driver):
        self.flag.unlink()
        return driver.wait(120)


@pytest.fixture
def job(tmp_path, monkeypatch):
    for name, value in SMALL.items():
        monkeypatch.setattr(name, value)
    with Processes(tmp_path) as processes:
        yield Scenario(tmp_path, processes)


@pytest.fixture(params=["disk", "s3"])
def stored_job(request, job, tmp_path):
    if request.param == "s3":
        job.out, job.storage_options = f"s3://bucket/{tmp_path.name}", request.getfixturevalue("s3")
    return job
