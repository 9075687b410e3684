"""At K=100 the labels depend on neither the workers, nor their deaths, nor the driver's."""

import logging
import re
import sys

import numpy as np
import pytest

import dslsdp
from dslsdp.passes.sample.sample import Sample
from tests.support.data import store
from tests.support.driver import SHARDED
from tests.support.processes import ROOT, Cluster, Processes, kill, wait_until

pytestmark = pytest.mark.slow
EFFORTS = ("quick", "normal", "thorough")


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """Its path, and the labels of each effort on threads."""
    X = np.random.default_rng(0).standard_t(8, (12_000, 16)).astype(np.float32)
    path = store(tmp_path_factory.mktemp("search") / "x.zarr", X, chunks=(2000, 16))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SHARDED.items():
            patch.setattr(name, value)
        yield path, {e: np.asarray(dslsdp.fit(path, 100, effort=e).labels) for e in EFFORTS}


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_any_number_of_workers(workers, problem, tmp_path):
    path, expected = problem
    with Cluster(tmp_path, workers) as own:
        for effort in EFFORTS:
            result = dslsdp.fit(path, 100, effort=effort, client=own.client)
            assert np.array_equal(result.labels, expected[effort])
        assert result.blocks.workers == workers


def test_a_worker_is_killed_during_each_search(problem, tmp_path, monkeypatch):
    (path, expected), costs, victims = problem, Sample.split_merge_costs, []

    def after_a_death(rows, *arguments):
        if victims:
            assert len(rows.shards) > 1
            assert all(own.client.has_what().values())
            kill(victims.pop())
        return costs(rows, *arguments)

    monkeypatch.setattr(Sample, "split_merge_costs", after_a_death)
    with Cluster(tmp_path, 1) as own:
        for effort in EFFORTS:
            victims.append(own.workers[-1])
            own.add_worker()
            wait_until(lambda: len(own.client.nthreads()) == 2)
            result = dslsdp.fit(path, 100, effort=effort, client=own.client)
            assert not victims
            assert np.array_equal(result.labels, expected[effort])
            wait_until(lambda: len(own.client.nthreads()) == 1)


@pytest.mark.parametrize(
    ("effort", "function", "call", "stages", "reads"),
    [
        (
            "quick",
            "passes.sample.sample.Sample.centres_of",
            1,
            "survey start search polish label",
            2,
        ),
        (
            "normal",
            "passes.sample.sample.Sample.split_merge_costs",
            2,
            "survey search polish label",
            2,
        ),
        ("normal", "methods.fit.stages.search.polish", 1, "survey polish label", 2),
        ("quick", "results.store.RowFolder.write", 3, "label", 1),
        ("thorough", "methods.fit.stages.search.polish", 2, "survey polish label", 2),
    ],
)
def test_a_killed_driver_resumes_and_repeats_no_finished_stage(
    effort, function, call, stages, reads, problem, tmp_path, caplog
):
    (path, expected), flag, out = problem, tmp_path / "paused", tmp_path / "out"
    with Processes(tmp_path) as processes:
        command = sys.executable, "-m", "tests.support.driver", function, call, flag, "SHARDED"
        arguments = "fit", path, "-k100", "--effort", effort, "--out", out
        driver = processes.start(*command, *arguments, cwd=ROOT)
        wait_until(lambda: flag.exists() or driver.poll() is not None)
        assert driver.poll() is None, driver.log.read_text()
    with caplog.at_level(logging.INFO, "dslsdp"):
        result = dslsdp.fit(path, 100, effort=effort, out=out)
    assert np.array_equal(result.labels, expected[effort])
    # The survey comes again only to draw the sample, which was lost with the workers.
    assert list(dict.fromkeys(re.findall(r"(\w+) \(stage", caplog.text))) == stages.split()
    assert result.passes <= reads
