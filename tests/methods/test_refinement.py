import logging
import re

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits

import dslsdp
from dslsdp.core.randomness import Permutation
from dslsdp.settings import EFFORTS
from dslsdp.views.report import report
from tests.support.data import blobs, cost, nearest, same_partition


def test_the_proven_optimum_of_glass(public):
    for seed in range(3):
        assert dslsdp.fit(public("glass")["X"], 6, seed=seed).inertia == pytest.approx(
            72.9647, abs=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "K"), [("levine", 8), ("statlog", 7), ("a3", 50), ("digits", 20)])
def test_it_beats_ten_restarts(name, K, request):
    X = load_digits().data if name == "digits" else request.getfixturevalue("public")(name)["X"]
    peer = np.mean([KMeans(K, n_init=10, random_state=seed).fit(X).inertia_ for seed in range(4)])
    assert dslsdp.fit(X, K).inertia < peer


def test_skewed_counts_get_a_round_of_sdps_although_their_coreset_is_small(public):
    """Without one, a third of the seeds cost 3% more."""
    X = public("citeseq")["X"]
    assert max(dslsdp.fit(X, 13, seed=seed).inertia for seed in range(6)) < 1.001 * 1.22895e8


def test_a_small_far_cluster_that_no_block_holds_is_found():
    X, truth = blobs(12_000)
    X[:3], truth[:3] = X[:3] + 500, 3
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
    sampled = Permutation(60_000, 0).row_at(np.array([100]))
    X[sampled, 1] += 400  # alone it costs less than a merge; weighted many times over, far more
    assert dslsdp.fit(X, 3).inertia <= cost(X, truth)


def test_it_converges_on_overlapping_clusters():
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
    assert re.findall(r"(survey|lift): \d+ tasks", caplog.text) == ["survey", "lift"]
    assert (result.blocks.solved, result.blocks.total, result.warnings) == (4, 600, ())
    means = [X[truth == k].mean(axis=0) for k in range(3)]
    np.testing.assert_allclose(result.centroids, means, atol=1e-10)


def test_blocks_that_disagree_are_reported_only_if_nothing_repairs_them():
    X = np.random.default_rng(0).standard_normal((3000, 8))
    with pytest.warns(dslsdp.DslsdpWarning, match="blocks disagree.*block_size=400"):
        result = dslsdp.fit(X, 6, refine=False)
    assert result.blocks.agreement < 0.75
    assert dslsdp.fit(X, 6).warnings == ()


def test_without_refinement_noisy_blocks_are_added_until_the_labels_settle():
    clear, _ = blobs(8000, spread=20.0)
    close, _ = blobs(8000, spread=3.0)
    solved = [dslsdp.fit(X, 3, block_size=60, refine=False).blocks.solved for X in (clear, close)]
    assert solved[0] == 8
    assert solved[1] >= 32


@pytest.mark.slow
def test_more_effort_gives_less_inertia():
    X = load_digits().data
    quick, normal, thorough = (
        np.mean([dslsdp.fit(X, 25, effort=effort, seed=seed).inertia for seed in range(2)])
        for effort in EFFORTS
    )
    assert quick > normal > thorough


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_thorough_is_never_worse_than_normal(seed):
    X = np.random.default_rng(seed).standard_normal((600, 40))  # countless equally good optima
    normal, thorough = (dslsdp.fit(X, 20, effort=e, seed=seed).inertia for e in EFFORTS[1:])
    assert thorough <= normal * (1 + 1e-9)


@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_many_separated_clusters_are_recovered_exactly(effort):
    rng, truth = np.random.default_rng(0), np.arange(9000) % 150
    X = 6 * rng.standard_normal((150, 16))[truth] + rng.standard_normal((9000, 16))
    assert same_partition(dslsdp.fit(X.astype(np.float32), 150, effort=effort).labels, truth)


@pytest.mark.slow
def test_with_very_many_clusters_none_is_empty_and_each_row_has_its_nearest(tmp_path):
    X = np.random.default_rng(0).standard_t(3, (12_000, 3)).round(1)
    result = dslsdp.fit(X, 1200, effort="quick", out=tmp_path / "out")
    assert result.sizes.min() >= 1
    assert np.array_equal(result.labels, nearest(X, result.centroids))
    assert "Blocks are left out" in dslsdp.certify(X, result).advice
    assert "largest 192 and the smallest 64 of the 1,200" in report(result)
    with pytest.raises(dslsdp.DslsdpError, match="at most 512"):
        dslsdp.certify(X, result, seconds=5)


def test_a_k_that_memory_cannot_hold_is_refused_before_any_work():
    with pytest.raises(dslsdp.DslsdpError, match="K=60,000 with 5,000,000 columns needs about"):
        dslsdp.fit(sparse.eye_array(70_000, 5_000_000), 60_000)


def documents(n, p=30_000, K=4):
    rng, truth = np.random.default_rng(0), np.arange(n) % K
    terms = np.hstack(
        [truth[:, None] * 20 + rng.integers(20, size=(n, 12)), rng.integers(p, size=(n, 6))]
    )
    return sparse.csr_array(
        (np.ones(terms.size), (np.arange(n).repeat(18), terms.ravel())), (n, p)
    ), truth


@pytest.mark.filterwarnings("ignore:The blocks disagree")
@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "cosine"},
        {"effort": "quick"},
        {"epochs": "all", "refine": False},
        {"method": "wsl"},
    ],
)
def test_wide_sparse_rows_are_never_made_dense(options, monkeypatch, tmp_path):
    X, truth = documents(2400)
    toarray = sparse.csr_array.toarray

    def only_a_few_rows(matrix, *arguments, **keywords):
        assert matrix.shape[0] * matrix.shape[1] <= 2**21
        return toarray(matrix, *arguments, **keywords)

    monkeypatch.setattr(sparse.csr_array, "toarray", only_a_few_rows)
    monkeypatch.setattr("dslsdp.passes.blocks._DRIVER_NUMBERS", 500)
    result = dslsdp.fit(X, 4, out=tmp_path / "out", **options)
    assert same_partition(result.labels, truth)
    assert np.array_equal(result.predict(X), result.labels)
    if not options:
        explained = sum((X[truth == k].sum(axis=0) ** 2).sum() / 600 for k in range(4))
        assert result.inertia == pytest.approx(X.multiply(X).sum() - explained)
        proof = dslsdp.certify(X, result, block_size=200)
        assert proof is result.certificate
        assert 0 <= proof.gap < 0.05


def test_naming_a_solver_keeps_the_default_algorithm_and_its_memory_check():
    X = blobs(2000, 4, 20)[0]
    assert dslsdp.fit(X, 20, solver="admm").blocks.solved == 0
    with pytest.raises(dslsdp.DslsdpError, match="needs about"):
        dslsdp.fit(da.zeros((10**6, 10**6), chunks=(10, -1)), 60_000, solver="admm")


def test_the_chunks_of_sparse_rows_change_nothing():
    X = sparse.random_array((6000, 4000), density=0.004, format="csr", rng=0)
    small, large = (da.from_array(X, (rows, -1), asarray=False) for rows in (150, 2500))
    assert np.array_equal(dslsdp.fit(small, 6).labels, dslsdp.fit(large, 6).labels)


def test_a_column_that_is_constant_but_for_rounding_is_not_scaled_up():
    X, _ = blobs(600, 2)
    total = np.random.default_rng(0).dirichlet(np.ones(5), 600).sum(axis=1)
    assert dslsdp.fit(np.c_[X, total], 3, scale="standard").scales[2] == 1


@pytest.mark.parametrize(("p", "weighted"), [(4000, False), (4000, True), (2000, False)])
@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_rare_words_get_clusters_though_no_principal_axis_shows_them(effort, p, weighted):
    rng, n, K = np.random.default_rng(0), 6000, 200
    chances = 1 / np.arange(30, 30 + p)
    words = rng.choice(p, 4 * n, p=chances / chances.sum()).astype(np.int32)
    X = sparse.csr_array((np.ones(4 * n), (np.arange(n, dtype=np.int32).repeat(4), words)))
    weights = rng.uniform(0.5, 2, n) if weighted else None
    theirs = KMeans(K, random_state=0).fit(X, sample_weight=weights).inertia_
    assert dslsdp.fit(X, K, effort=effort, weights=weights).inertia < 0.98 * theirs


@pytest.mark.parametrize(
    "options",
    [{}, {"probes": 2}, {"size_max": 80}, {"scale": "standard"}, {"weights": np.arange(600)}],
)
def test_thin_narrow_rows_serve_all_that_dense_ones_do(options, tmp_path):
    X = sparse.random_array((600, 400), density=0.008, format="csr", rng=0)
    result = dslsdp.fit(X, 10, **options, out=tmp_path / "out")
    assert np.array_equal(result.predict(X), result.labels) or "size_max" in options
    result.export(tmp_path / "rows.parquet", X, features=True)
    proof = dslsdp.certify(X, result, blocks="none", weights=options.get("weights"))
    assert proof.inertia == pytest.approx(result.inertia)


def test_one_column_of_nearly_all_zeros():
    X = sparse.csr_array(np.repeat([0.0, 1.0], [990, 10])[:, None])
    assert dslsdp.fit(X, 2).sizes.tolist() == [990, 10]
