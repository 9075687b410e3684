import logging

import dask
import dask.array as da
import numpy as np
import pytest
from dslsdp.passes.labels import open_labels

import dslsdp
from dslsdp.core.randomness import Permutation
from dslsdp.engine.runner import Engine
from dslsdp.location import Location
from dslsdp.passes.blocks import Blocks, shuffle_passes, solve_dealt
from dslsdp.passes.deal import Even, Shuffled
from dslsdp.passes.job import Job
from dslsdp.passes.lift import Labeller, Request, lift_pass
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.data import blobs


@pytest.fixture(params=["driver", "scratch", "waves"])
def route(request, monkeypatch, tmp_path, caplog):
    """Sends the rows of blocks one way, and checks that they went that way and left no files."""
    if request.param != "driver":
        monkeypatch.setattr("dslsdp.passes.blocks._DRIVER_NUMBERS", 500)
    if request.param == "waves":
        monkeypatch.setattr(Job, "_unshared", lambda *_: {"worker": "has its own disk"})
    with dask.config.set({"dslsdp.scratch": str(tmp_path)}), caplog.at_level(logging.INFO):
        yield
    titles = [record.getMessage().partition(":")[0] for record in caplog.get_records("call")]
    assert ("shuffle" in titles) == (request.param == "scratch")
    assert (titles.count("gather") > 1) == (request.param == "waves")
    assert not list(tmp_path.iterdir())


def dealt(source, blocks, dealer):
    with Engine() as engine:
        buckets = solve_dealt(Job(source, engine), blocks, dealer, list, None)
        return {number: rows[:, 0].astype(int) for found in buckets for number, rows in found}


@pytest.mark.usefixtures("route", "small_tasks")
def test_blocks_are_runs_of_the_permutation():
    source = open_source(da.arange(2003, chunks=300)[:, None], Reading())
    order = Permutation(2003, 5)
    found = dealt(source, Blocks(range(3, 200), 10, 10), Shuffled(order))
    assert list(found) == list(range(3, 200))
    assert np.array_equal(np.concatenate(list(found.values())), order.row_at(np.arange(30, 2000)))


@pytest.mark.usefixtures("route", "small_tasks")
def test_even_blocks_cover_every_row_once_and_mirror_the_clusters():
    labels = np.random.default_rng(0).choice(3, 1000, p=[0.1, 0.3, 0.6])
    source = open_source(da.arange(1000, chunks=250)[:, None], Reading())
    counts = np.array([np.bincount(part) for part in labels.reshape(4, -1)])
    sizes = counts.sum(axis=0)
    firsts = np.cumsum(counts, axis=0) - counts + np.cumsum(sizes) - sizes
    dealer = Even(open_labels(labels, source, None), np.arange(3), firsts, 7, 143)
    found = dealt(source, Blocks(range(7), 143, 143), dealer)
    assert sorted(np.concatenate(list(found.values()))) == list(range(1000))
    assert all(np.abs(np.bincount(labels[rows]) - sizes / 7).max() < 1 for rows in found.values())


@pytest.mark.usefixtures("route", "small_sample")
def test_every_block_counts_in_the_average():
    X, truth = blobs(3000)
    result = dslsdp.fit(X, 3, block_size=50, epochs="all", refine=False)
    blocks = Permutation(3000, 0).row_at(np.arange(3000)).reshape(60, 50)
    means = [[X[rows[truth[rows] == k]].mean(axis=0) for k in range(3)] for rows in blocks]
    np.testing.assert_allclose(result.centroids, np.mean(means, axis=0), atol=1e-12)
    assert (result.blocks.solved, result.blocks.matched) == (60, (0, 0, 0, 60))


def test_task_counts_are_linear_in_the_chunks(tmp_path):
    def tasks(n):
        source = open_source(dslsdp.datasets.mixture(n, 100, 4).X, Reading())
        blocks, dealer = Blocks(range(n // 200), 200, 20_000), Shuffled(Permutation(n, 0))
        passes = shuffle_passes(Job(source, Engine()), blocks, dealer, list, Location.of(tmp_path))
        passes += (lift_pass(source, Request(Labeller(np.eye(4, 100))), None),)
        return sum(len(work.graph(range(work.count))[0]) for work in passes) / len(source.grid)

    assert tasks(10**8) == pytest.approx(tasks(10**7), rel=0.02)
