import logging

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits

import dslsdp
from dslsdp.core.randomness import Permutation
from tests.support.data import blobs, cost, nearest


def test_the_proven_optimum_of_glass(public):
    for seed in range(3):
        assert dslsdp.fit(public("glass")["X"], 6, seed=seed).inertia == pytest.approx(
            72.9647, abs=1e-4
        )


@pytest.mark.parametrize(("name", "K"), [("levine", 8), ("statlog", 7), ("a3", 50), ("digits", 20)])
def test_it_beats_ten_restarts(name, K, request):
    X = load_digits().data if name == "digits" else request.getfixturevalue("public")(name)["X"]
    peer = np.mean([KMeans(K, n_init=10, random_state=seed).fit(X).inertia_ for seed in range(4)])
    assert dslsdp.fit(X, K).inertia < peer


def test_a_small_far_cluster_that_no_block_holds_is_found():
    X, truth = blobs(12_000)
    X[:3], truth[:3] = X[:3] + 500, 3
    with pytest.warns(dslsdp.DslsdpWarning, match="has 3 of 12,000 rows.*mr-wsl"):
        result = dslsdp.fit(X, 4, epochs=2)
    assert result.inertia == pytest.approx(cost(X, truth))
    assert dslsdp.fit(X, 4, epochs=2, refine=False).inertia > 5 * result.inertia


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("seed", range(3))
def test_a_far_cluster_that_the_whole_sample_misses_is_found(seed):
    X, truth = blobs(60_000)
    X[:2], truth[:2] = X[:2] + 900, 3
    assert dslsdp.fit(X, 4, seed=seed).inertia == pytest.approx(cost(X, truth))


@pytest.mark.usefixtures("small_sample")
def test_an_outlier_that_the_sample_overstates_gets_no_cluster():
    X, truth = blobs(60_000, spread=8.0)
    sampled = Permutation(60_000, 0).row_at(np.array([900]))
    X[sampled, 1] += 400  # alone it costs less than a merge; weighted sixty-fold, far more
    assert dslsdp.fit(X, 3).inertia <= cost(X, truth)


@pytest.mark.usefixtures("small_sample")
def test_lloyd_passes_converge_on_overlapping_clusters():
    X, _ = blobs(30_000, K=4, spread=2.0)
    result = dslsdp.fit(X, 4)
    assert np.array_equal(result.labels, nearest(X, result.centroids))
    converged = KMeans(4, init=result.centroids, n_init=1, tol=0).fit(X).inertia_
    assert result.inertia <= converged * (1 + 5e-5)


@pytest.mark.usefixtures("small_sample")
def test_separated_clusters_take_two_passes_and_few_blocks(caplog):
    X, truth = blobs(30_000, spread=20.0)
    with caplog.at_level(logging.INFO, "dslsdp"):
        result = dslsdp.fit(X, 3, block_size=50)
    titles = [record.getMessage().partition(":")[0] for record in caplog.records]
    assert [title for title in titles if title not in ("solve", "refine")] == ["survey", "lift"]
    assert (result.blocks.solved, result.blocks.total, result.warnings) == (8, 600, ())
    means = [X[truth == k].mean(axis=0) for k in range(3)]
    np.testing.assert_allclose(result.centroids, means, atol=1e-10)


def test_blocks_that_disagree_are_reported():
    X = np.random.default_rng(0).standard_normal((3000, 8))
    with pytest.warns(dslsdp.DslsdpWarning, match="blocks disagree.*block_size=400"):
        result = dslsdp.fit(X, 6)
    assert result.blocks.agreement < 0.75


def test_without_refinement_noisy_blocks_are_added_until_the_labels_settle():
    clear, _ = blobs(8000, spread=20.0)
    close, _ = blobs(8000, spread=3.0)
    solved = [dslsdp.fit(X, 3, block_size=60, refine=False).blocks.solved for X in (clear, close)]
    assert solved[0] == 8
    assert solved[1] >= 32
