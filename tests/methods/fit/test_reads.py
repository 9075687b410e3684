"""What a large fit reads and writes, counted at the disk with nothing cached."""

import dask
import numpy as np
import pytest

import dslsdp
from tests.support.data import blobs, cost, nearest, same_partition, store

N, P, K = 128_000, 16, 8
CHUNKS = {"chunks": (500, P), "compressors": None}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Tasks are small, and the sample has the size that is planned for it."""
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 2**20)
    monkeypatch.setattr("dslsdp.passes.sample.sample.TASK_NUMBERS", 2**19)
    with dask.config.set({"dslsdp.hold": 0}):
        yield


@pytest.fixture(scope="module")
def rows():
    """Clusters that overlap, in no order, and their labels."""
    X, truth = blobs(N, P, K, spread=3.0)
    order = np.random.default_rng(0).permutation(N)
    return X[order].astype(np.float32), truth[order]


@pytest.fixture(scope="module")
def path(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reads")
    return store(folder / "x", rows[0], **CHUNKS)


@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_the_default_reads_twice(effort, rows, path, disk):
    result = dslsdp.fit(path, K, effort=effort)
    assert 2 <= disk.passes(path) < 2.25  # the pilot reads a few chunks more
    assert (result.passes, result.blocks.passes) == (2, 1)
    assert np.array_equal(result.labels, nearest(rows[0], result.centroids))
    assert result.inertia < 1.01 * cost(*rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"scale": "standard"},
        {"scale": "standard", "max_passes": 2},
        {"effort": "thorough"},
        {"effort": "thorough", "max_passes": 3},
        {"max_passes": 2},
    ],
    ids=str,
)
def test_the_result_counts_every_read(options, path, disk):
    result = dslsdp.fit(path, 4, **{"effort": "quick"} | options)
    assert result.passes == round(disk.passes(path)) <= options.get("max_passes", 6)


def test_one_pass_reads_at_most_a_fifth_more(rows, path, disk):
    result = dslsdp.fit(path, K, max_passes=1)
    assert 1 < disk.passes(path) <= 1.2
    assert result.passes == 1
    assert np.array_equal(result.labels, nearest(rows[0], result.centroids))
    assert result.inertia < 1.01 * cost(*rows)


def with_glitches(folder, at):
    X, truth = blobs(N, P, 3)
    X[at, range(len(at))], truth[at] = 5000, 3 + np.arange(len(at))
    return store(folder / "x", X, **CHUNKS), truth


@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_the_survey_draws_each_glitch_so_that_two_reads_find_it(effort, disk, tmp_path):
    path, truth = with_glitches(tmp_path, [7, 21_111, N - 1])
    result = dslsdp.fit(path, 6, effort=effort, max_passes=2)
    assert same_partition(result.labels, truth)
    assert result.passes == round(disk.passes(path)) == 2


def test_a_glitch_outside_the_sample_is_found_by_one_more_read(disk, tmp_path):
    path, truth = with_glitches(tmp_path, [7])
    # The hastiest fit trains on a few chunks, and the first is not among them.
    result = dslsdp.fit(path, 4, effort="quick:12:9,9,9,9,9")
    assert same_partition(result.labels, truth)
    assert result.blocks.passes == 2
    assert result.passes == round(disk.passes(path))


def test_labels_are_written_once(path, disk, tmp_path):
    result = dslsdp.fit(path, K, out=tmp_path / "out")
    assert disk.label_chunks == result.labels.npartitions > 5


@pytest.mark.slow
def test_the_labels_of_the_normal_effort_are_not_written_on_the_way_to_thorough(
    path, disk, tmp_path
):
    """At this K thorough gains. After a tie it may label again, with the normal answer."""
    result = dslsdp.fit(path, 12, effort="thorough", out=tmp_path / "out")
    assert result.blocks.passes >= 2
    assert disk.label_chunks == result.labels.npartitions


@pytest.mark.slow
def test_checkpoints_stay_small_beside_the_data_at_large_k(disk, tmp_path, monkeypatch):
    """With as many rows a cluster as contexts has at K=8,192, and the fixed sizes scaled down."""
    monkeypatch.setattr("dslsdp.passes.survey.FEW_ROWS", 128)
    monkeypatch.setattr("dslsdp.passes.lift.SUMMED_NUMBERS", 2**14)
    X = np.random.default_rng(0).standard_normal((170 * 256, 256), np.float32)
    path = store(tmp_path / "x", X, chunks=(1024, 256), compressors=None)
    disk.written.clear()
    dslsdp.fit(path, 256, effort="quick", out=tmp_path / "out")
    assert 0 < sum(size for _, size in disk.written) < X.nbytes / 4


@pytest.fixture(scope="module")
def many_rare(tmp_path_factory):
    """More rare clusters than a quick sample can be sure of: their store, rows and labels."""
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.r_[np.arange(N - 1500) % 50, 50 + np.arange(1500) % 250])
    X = 1e4 * rng.standard_normal((300, P))[truth] + rng.standard_normal((N, P))
    return store(tmp_path_factory.mktemp("rare") / "x", X, **CHUNKS), X, truth


@pytest.mark.slow
@pytest.mark.parametrize("max_passes", [1, 2])
def test_data_that_is_held_is_labelled_again_whatever_the_cap(
    max_passes, many_rare, disk, monkeypatch
):
    monkeypatch.setattr("dslsdp.methods.fit.plan._HELD_TASKS", 4)
    path, X, truth = many_rare
    result = dslsdp.fit(path, 300, effort="quick", max_passes=max_passes)
    assert result.inertia < 1.01 * cost(X, truth)
    assert result.blocks.passes > result.passes == round(disk.passes(path)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("max_passes", [1, 2])
def test_a_cap_that_leaves_rare_clusters_unfound_is_named(max_passes, many_rare):
    path, X, truth = many_rare
    with pytest.warns(dslsdp.DslsdpWarning, match="may be poor.*Raise max_passes"):
        result = dslsdp.fit(path, 300, effort="quick", max_passes=max_passes)
    assert result.inertia > 2 * cost(X, truth)
    assert result.passes == max_passes
