"""A large update, with its sample in parts: on any workers, within budgets, and when killed."""

import logging
import re
import sys

import dask
import numpy as np
import pytest

import dslsdp
from tests.support.data import same_partition, store
from tests.support.driver import SHARDED
from tests.support.processes import ROOT, Processes, wait_until

pytestmark = pytest.mark.slow
_rng = np.random.default_rng(0)
CENTRES, TRUTH = 4 * _rng.standard_normal((30, 16)), _rng.integers(10, 30, 12_000)
OLD = CENTRES[np.arange(3000) % 20] + _rng.standard_normal((3000, 16))
NEW = (CENTRES[TRUTH] + _rng.standard_normal((12_000, 16))).astype(np.float32)
# Two more than there are new topics, so that the answer is one of many that are nearly as good.
ADD = 12


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """The first result, the path of the new rows, and their update on threads."""
    folder = tmp_path_factory.mktemp("update")
    first = dslsdp.fit(OLD, 20, out=folder / "first")
    path = store(folder / "new.zarr", NEW, chunks=(1000, 16))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SHARDED.items():
            patch.setattr(name, value)
        yield first, path, first.update(path, add=ADD)


@pytest.mark.parametrize(
    ("options", "most"), [({}, 3), ({"max_passes": 1}, 1.25), ({"seconds": 0}, 1.25)]
)
def test_the_topics_are_found_within_the_reads(options, most, problem):
    first, path, _ = problem
    with dask.config.set({"dslsdp.hold": 0}):
        later = first.update(path, add=10, **options)
    assert later.passes <= most
    assert later.sizes[20:].all()
    assert "seconds" in options or same_partition(later.labels, TRUTH)
    assert np.array_equal(later.predict(OLD), first.labels)


def test_the_labels_depend_on_neither_the_workers_nor_the_chunks(problem, cluster):
    first, path, expected = problem
    assert np.array_equal(
        first.update(path, add=ADD, client=cluster.client).labels, expected.labels
    )
    assert np.array_equal(first.update(NEW, add=ADD).labels, expected.labels)
    assert first.drift(path, client=cluster.client).to_dict() == first.drift(path).to_dict()


def test_routed_labels_stay_routed(problem):
    later = dslsdp.fit(OLD, 200, probes=4, effort="quick").update(problem[1], add=ADD)
    assert later.settings["probes"] == 4
    assert later.exact_share > 0.95
    assert np.array_equal(later.predict(NEW), later.labels)
    assert (np.asarray(later.labels)[TRUTH >= 20] >= 200).all()


@pytest.mark.parametrize(
    ("function", "call", "stages"),
    [
        ("passes.sample.sample.Sample.descend", 2, "survey search polish label"),
        ("methods.fit.stages.search.polish", 1, "survey polish label"),
        ("results.store.RowFolder.write", 3, "label"),
    ],
)
def test_a_killed_update_resumes(function, call, stages, problem, tmp_path, caplog):
    (first, path, expected), flag, out = problem, tmp_path / "paused", tmp_path / "out"
    with Processes(tmp_path) as processes:
        command = sys.executable, "-m", "tests.support.driver", function, call, flag, "SHARDED"
        arguments = "update", path.parent / "first", path, "--add", ADD, "--out", out
        driver = processes.start(*command, *arguments, cwd=ROOT)
        wait_until(lambda: flag.exists() or driver.poll() is not None)
        assert driver.poll() is None, driver.log.read_text()
    with pytest.raises(dslsdp.DslsdpError, match="other settings"):
        dslsdp.fit(OLD[1:], 20).update(path, add=ADD, out=out)
    caplog.clear()
    with caplog.at_level(logging.INFO, "dslsdp"):
        later = first.update(path, add=ADD, out=out)
    assert np.array_equal(later.labels, expected.labels)
    assert later.changes.to_dict() == expected.changes.to_dict()
    assert list(dict.fromkeys(re.findall(r"(\w+) \(stage", caplog.text))) == stages.split()
