import logging
import math
from itertools import pairwise

import dask
import numpy as np
import pytest

import dslsdp
from dslsdp.core.randomness import Permutation
from dslsdp.engine.runner import Engine
from dslsdp.location import Location
from dslsdp.passes.blocks import Blocks, solve_from_data
from dslsdp.passes.job import Job
from dslsdp.passes.positions import Shuffled
from dslsdp.passes.shuffle import _parts, fans
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.data import blobs


@pytest.fixture(params=["driver", "scratch", "rounds of merging", "waves"])
def route(request, monkeypatch, tmp_path, caplog):
    """Sends the rows of blocks one way, and checks that they went that way and left no files."""
    if request.param != "driver":
        monkeypatch.setattr("dslsdp.passes.blocks._DRIVER_NUMBERS", 500)
    if request.param == "waves":
        monkeypatch.setattr(
            "dslsdp.passes.scratch.unshared", lambda *_: {"worker": "has its own disk"}
        )
    if request.param == "rounds of merging":
        monkeypatch.setattr("dslsdp.passes.shuffle._LAST_FAN", 2)
        monkeypatch.setattr("dslsdp.passes.shuffle._FAN", 3)
    with dask.config.set({"dslsdp.scratch": str(tmp_path)}), caplog.at_level(logging.INFO):
        yield
    titles = [record.getMessage().partition(":")[0] for record in caplog.get_records("call")]
    assert ("shuffle" in titles) == (request.param not in ("driver", "waves"))
    assert (titles.count("merge") > 1) == (request.param == "rounds of merging")
    assert (titles.count("gather") > 1) == (request.param == "waves")
    assert not list(tmp_path.iterdir())


def placed(source, blocks, placement):
    with Engine() as engine:
        buckets = solve_from_data(Job(source, engine), blocks, placement, list, None)
        return {
            number: rows.values[:, 0].astype(int) for found in buckets for number, rows in found
        }


@pytest.mark.usefixtures("route", "small_tasks")
@pytest.mark.filterwarnings("ignore:The workers share no")
def test_blocks_are_runs_of_the_permutation():
    source = open_source(np.arange(2003)[:, None], Reading())
    order = Permutation(2003, 5)
    found = placed(source, Blocks(range(3, 200), 10, 10), Shuffled(order))
    assert list(found) == list(range(3, 200))
    assert np.array_equal(np.concatenate(list(found.values())), order.row_at(np.arange(30, 2000)))


@pytest.mark.filterwarnings("ignore:The workers share no")
@pytest.mark.usefixtures("route", "small_sample", "small_tasks")
def test_every_block_counts_in_the_average():
    X, truth = blobs(3000)
    result = dslsdp.fit(X, 3, block_size=50, epochs="all", refine=False)
    blocks = Permutation(3000, 0).row_at(np.arange(3000)).reshape(60, 50)
    means = [[X[rows[truth[rows] == k]].mean(axis=0) for k in range(3)] for rows in blocks]
    np.testing.assert_allclose(result.centroids, np.mean(means, axis=0), atol=1e-12)
    assert (result.blocks.solved, result.blocks.matched) == (60, (0, 0, 0, 60))


def planned_operations(files, buckets):
    """The reads and writes of scratch files that a shuffle makes, at most."""
    total, piles = files, [range(buckets)]
    for fan in fans(files):
        piles = [part for pile in piles for part in _parts(pile, fan)]
        total, files = total + len(piles) * (files + math.ceil(files / fan)), math.ceil(files / fan)
    return total + buckets * files


@pytest.mark.slow
@pytest.mark.usefixtures("small_tasks")
def test_ten_times_the_rows_take_at_most_13_times_the_operations(monkeypatch):
    monkeypatch.setattr("dslsdp.passes.blocks._DRIVER_NUMBERS", 500)
    monkeypatch.setattr("dslsdp.passes.blocks._BUCKET_NUMBERS", 150)
    counted, attempt = [], Location.attempt
    monkeypatch.setattr(Location, "attempt", lambda *a: counted.append(a[1]) or attempt(*a))

    def operations(chunks):
        counted.clear()
        n, order = 150 * chunks, Permutation(150 * chunks, 0)
        found = placed(
            open_source(np.arange(n)[:, None], Reading()),
            Blocks(range(chunks), 150, 150),
            Shuffled(order),
        )
        assert np.array_equal(np.concatenate(list(found.values())), order.row_at(np.arange(n)))
        assert 0.8 < len(counted) / planned_operations(chunks, chunks) < 1.02
        return len(counted)

    assert operations(640) <= 13 * operations(64)


def test_the_plan_grows_as_n_log_n():
    def planned(n):
        source = open_source(dslsdp.datasets.mixture(n, 100, 4).X, Reading())
        return planned_operations(len(source.grid), Blocks(range(n // 200), 200, 20_000).buckets)

    counts = [planned(10**power) for power in range(6, 10)]
    assert all(larger <= 13 * smaller for smaller, larger in pairwise(counts))
    assert counts[-1] < 5e6
