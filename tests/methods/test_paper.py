"""With refine=False, the methods are the paper's."""

import numpy as np
import pytest
from scipy import stats

import dslsdp
from dslsdp.core.randomness import Permutation
from dslsdp.methods.paper import single_sketch
from dslsdp.metrics import misclassification_rate
from tests.support.data import blobs, nearest

pytestmark = pytest.mark.filterwarnings("ignore:Cluster .* too few for blocks")


@pytest.fixture
def sketches(monkeypatch):
    """Each (sketch, estimate) that a fit solves."""
    seen, solve = [], single_sketch._solve

    def spy(setup, sketch):
        seen.append((sketch, solve(setup, sketch)))
        return seen[-1][1]

    monkeypatch.setattr(single_sketch, "_solve", spy)
    return seen


def unequal():
    truth = np.repeat([0, 1, 2], [20, 980, 5000])
    return 300.0 * truth[:, None] + np.random.default_rng(0).standard_normal((6000, 2)), truth


@pytest.mark.slow
def test_me_sl_recovers_the_baseline():
    exact = 0
    for seed in range(20):
        data = dslsdp.datasets.mixture(2000, 1000, 4, seed=seed)
        result = dslsdp.fit(data.X.compute(), 4, gamma=0.1, epochs="all", refine=False, seed=seed)
        assert (result.blocks.solved, result.blocks.size) == (10, 200)
        exact += misclassification_rate(data.labels, result) == 0
    assert exact >= 19


def test_me_sl_is_the_plain_average_of_the_blocks():
    X, truth = blobs(1030)
    result = dslsdp.fit(X, 3, block_size=100, epochs="all", refine=False, seed=4)
    blocks = Permutation(1030, 4).row_at(np.arange(1000)).reshape(10, 100)
    means = [[X[rows[truth[rows] == k]].mean(axis=0) for k in range(3)] for rows in blocks]
    np.testing.assert_allclose(result.centroids, np.mean(means, axis=0), atol=1e-12)


def test_sl_samples_rows_independently(sketches):
    X, _ = blobs(400)
    for seed in range(60):
        dslsdp.fit(X, 3, method="sl", gamma=0.15, refine=False, seed=seed)
    sizes, expected = [len(sketch.batch.rows) for sketch, _ in sketches], stats.binom(400, 0.15)
    assert np.mean(sizes) == pytest.approx(expected.mean(), abs=3)
    assert np.std(sizes) == pytest.approx(expected.std(), rel=0.3)


def test_sketched_rows_keep_the_label_from_the_sdp(sketches):
    X = np.random.default_rng(0).standard_normal((400, 60))
    result = dslsdp.fit(X, 4, method="bcsl", gamma=0.3, refine=False)
    ((sketch, estimate),), labels = sketches, np.asarray(result.labels)
    assert misclassification_rate(estimate.labeller.labels, labels[sketch.batch.rows]) == 0
    differ = np.flatnonzero(labels != nearest(X, result.centroids))
    assert len(differ)
    assert set(differ) <= set(sketch.batch.rows)


@pytest.mark.parametrize(
    "options", [{"method": "bcsl"}, {"method": "wsl", "bias_correction": True}]
)
def test_bias_corrected_centroids_each_average_as_many_rows(options, sketches):
    # Each row has a column of its own, so a centroid shows which rows went into it.
    truth = np.repeat([0, 1], [60, 240])
    X = np.column_stack([50.0 * truth, np.eye(300)])
    result = dslsdp.fit(X, 2, gamma=0.3, refine=False, **options)
    smallest = np.bincount(truth[sketches[0][0].batch.rows]).min()
    assert (result.centroids[:, 1:] > 1e-9).sum(axis=1).tolist() == [smallest, smallest]


@pytest.mark.parametrize("given", [False, True])
def test_wsl_samples_the_clusters_equally_with_weights_capped_at_one(given, sketches):
    X, truth = unequal()
    init = {"init": 10 * truth} if given else {}
    for seed in range(12):
        dslsdp.fit(X, 3, method="wsl", block_size=150, refine=False, seed=seed, **init)
    counts = np.array([np.bincount(truth[sketch.batch.rows]) for sketch, _ in sketches])
    assert set(counts[:, 0]) == {20}
    assert counts[:, 1:].mean(axis=0) == pytest.approx([50, 50], abs=6)


@pytest.mark.parametrize("method", ["wsl", "mr-wsl"])
def test_rows_of_no_weight_do_not_shrink_a_weighted_sketch(method, sketches):
    (X, _), weights = blobs(6000), np.random.default_rng(0).random(6000) < 0.1
    dslsdp.fit(X, 3, method=method, block_size=150, weights=weights, refine=False)
    sizes = [len(sketch.batch.rows) for sketch, _ in sketches]
    assert sizes == pytest.approx([150] * len(sizes), abs=40)


def test_mr_wsl_takes_its_weights_from_the_round_before(sketches):
    X, truth = unequal()
    start = np.where(truth == 2, 1 + np.arange(6000) % 2, 0)  # merges two, and splits the third
    result = dslsdp.fit(X, 3, method="mr-wsl", rounds=3, block_size=600, init=start, refine=False)
    rare = [np.sum(truth[sketch.batch.rows] == 0) for sketch, _ in sketches]
    assert rare[0] < 12
    assert rare[1:] == [20, 20]
    assert result.blocks.solved == 3


def test_a_sketch_of_fewer_than_k_rows_is_widened(sketches):
    X, _ = blobs(300, K=6)
    for seed in range(15):
        result = dslsdp.fit(X, 6, method="sl", block_size=7, refine=False, seed=seed)
        assert result.sizes.min() >= 1
    assert min(len(sketch.batch.rows) for sketch, _ in sketches) >= 6


def test_mr_wsl_on_unbalance(public):
    data, options = public("unbalance"), {"method": "mr-wsl", "gamma": 0.01, "refine": False}
    fits = [dslsdp.fit(data["X"], 8, seed=seed, **options) for seed in range(20)]
    assert np.mean([misclassification_rate(data["y"], fit) for fit in fits]) < 0.01
