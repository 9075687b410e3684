import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dslsdp
from dslsdp.core.proofs.moments import ClusterMeans, Moments
from dslsdp.views.report import report
from tests.support.data import blobs, cost, optimum, partitions, store, tiny_problems

X, TRUTH = blobs(900)


@settings(max_examples=120)
@given(tiny_problems(), st.integers(0, 3), st.sampled_from([None, 4]))
def test_no_bound_exceeds_the_optimum_and_no_proof_is_false(problem, rank, block_size):
    data, K = problem
    ranked = sorted(partitions(len(data), K), key=lambda labels: cost(data, labels))
    labels, best = ranked[min(rank, len(ranked) - 1)], cost(data, ranked[0])
    certificate = dslsdp.certify(data, labels, blocks="all", block_size=block_size)
    assert certificate.inertia == pytest.approx(cost(data, labels), rel=1e-12, abs=0)
    assert all(0 <= bound <= best for bound in certificate.bounds.values())
    assert 0 <= certificate.gap <= 1
    if certificate.optimal:
        assert cost(data, labels) <= best * (1 + 1e-12)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_optima_of_tiny_problems_do_get_proved(offset):
    data = blobs(8, K=2)[0] + offset
    assert dslsdp.certify(data, optimum(data, 2)[1]).optimal
    assert dslsdp.certify(data, np.zeros(8, dtype=int)).optimal
    assert dslsdp.certify(data[[0, 0, 7, 7, 7]], [1, 1, 0, 0, 0]).gap == 0


@pytest.mark.usefixtures("small_tasks")
def test_a_mixture_is_proved_optimal_until_one_label_is_flipped(tmp_path, cluster):
    data = dslsdp.datasets.mixture(100_000, 64, 4)
    data.to_zarr(tmp_path / "x", chunks=(15_000, 64))
    labels = data.labels.compute()
    proof = dslsdp.certify(tmp_path / "x", labels, client=cluster.client)
    assert (proof.optimal, proof.argument, proof.advice) == (True, "certificate", "")
    assert proof.gap < 1e-9
    labels[54_321] = 0
    flipped = dslsdp.certify(tmp_path / "x", labels, blocks="none")
    assert not flipped.optimal
    assert flipped.lower_bound < proof.inertia < flipped.inertia
    assert "not proved optimal" in str(flipped)
    assert "--blocks all" in str(flipped)


@pytest.mark.usefixtures("small_tasks")
def test_larger_blocks_tighten_the_gap_on_any_scheduler(tmp_path, cluster):
    data, _ = blobs(1200, 2, 4, spread=3.0)
    result = dslsdp.fit(data, 4)
    small, large = (dslsdp.certify(data, result, block_size=m) for m in (30, 300))
    assert (large.argument, result.certificate) == ("blocks", large)
    assert 0 < large.gap < small.gap < dslsdp.certify(data, result, blocks="none").gap
    assert "seconds=60" in large.advice
    path = store(tmp_path / "x", data, chunks=(150, 1))
    remote = dslsdp.certify(path, result, block_size=30, client=cluster.client)
    assert remote.lower_bound == pytest.approx(small.lower_bound)


@pytest.mark.slow
def test_blocks_are_automatic_only_while_they_are_quick(monkeypatch):
    data = np.random.default_rng(0).standard_normal((500, 2))
    assert "blocks" in dslsdp.certify(data, data[:, 0] > 0).bounds
    monkeypatch.setattr("dslsdp.methods.proofs.planning._AUTOMATIC_SECONDS", 1e-6)
    assert "blocks" not in dslsdp.certify(data, data[:, 0] > 0).bounds


@pytest.mark.parametrize(("name", "K"), [("levine", 8), ("s1", 15)])
def test_the_gap_on_real_data(name, K, public):
    data = public(name)["X"]
    assert dslsdp.certify(data, dslsdp.fit(data, K), blocks="all").gap <= 0.03


def test_labels_from_any_tool(tmp_path):
    names = np.array(["T cell", "B cell", "NK"])[TRUTH]
    np.save(tmp_path / "labels.npy", TRUTH)
    dslsdp.fit(X, 3, out=tmp_path / "out")
    forms = [TRUTH.tolist(), 7 + 10**12 * TRUTH, TRUTH.astype(float), da.from_array(TRUTH, 111)]
    forms += [names, pd.Series(names), pd.Series(names, dtype="category"), pd.Categorical(TRUTH)]
    forms += [tmp_path / "labels.npy", tmp_path / "out", store(tmp_path / "z", TRUTH + 1)]
    for labels in forms:
        certificate = dslsdp.certify(X, labels)
        assert certificate.optimal
        assert certificate.inertia == pytest.approx(cost(X, TRUTH))


def test_skipped_rows_are_left_out_of_every_bound():
    data, _ = blobs(900, spread=3.0)
    data[::3, 0] = np.nan
    result, kept = dslsdp.fit(data, 3, missing="skip"), ~np.isnan(data[:, 0])
    skipping = dslsdp.certify(data, result, missing="skip", block_size=100)
    clean = dslsdp.certify(data[kept], np.asarray(result.labels)[kept], block_size=100)
    assert skipping.bounds == pytest.approx(clean.bounds)
    assert "these 600 rows into 3 clusters" in skipping.verdict


@pytest.mark.parametrize("refine", [False, True])
def test_a_result_keeps_only_the_certificate_of_its_own_data(refine):
    result = dslsdp.fit(X, 3, refine=refine)
    for other in (X * 2, X / 2, X + 1, X[:, :2]):
        dslsdp.certify(other, result)
        assert result.certificate is None
    assert dslsdp.certify(X, result) is result.certificate


@pytest.mark.parametrize("scale", [1e-120, 1e90])
def test_extreme_scales_change_nothing_but_the_units(scale):
    for spread in (3.0, 9.0, 12.0):
        data, labels = blobs(120, spread=spread)
        plain, scaled = (dslsdp.certify(rows, labels) for rows in (data, data * scale))
        assert scaled.optimal == plain.optimal
        assert {k: v / scale**2 for k, v in scaled.bounds.items()} == pytest.approx(
            plain.bounds, rel=3e-3
        )
    with pytest.raises(dslsdp.DslsdpError, match="too little to square"):
        dslsdp.certify(X * 1e-170, TRUTH)


def test_large_p_and_k_keep_the_moments_small():
    for K, p in ((4, 100_000), (1000, 500), (50, 500), (20_000, 10)):
        clusters = ClusterMeans(
            np.arange(K), np.ones(K), np.ones(K), np.zeros((K, p)), np.zeros((K, p))
        )
        assert Moments(clusters).nbytes < 100e6


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (TRUTH[:-1], {}, r"shape \(899,\), but the data needs \(900,\)"),
        (TRUTH - 1, {}, "Row 0 has the label -1"),
        (pd.Series([None, *"a" * 899], dtype="string"), {}, "Row 0 has the label -1"),
        (TRUTH / 2, {}, "Row 300 has the label 0.5"),
        (np.ma.masked_equal(TRUTH, 1), {}, "Row 300 has a missing or masked label"),
        (da.ma.masked_equal(da.from_array(TRUTH, 200), 1), {}, "Row 300 has a missing or masked"),
        (np.ma.masked_equal(TRUTH.astype(str), "2"), {}, "Row 600 has the label -1"),
        (pd.Series([None, *TRUTH[1:]], dtype="Int64"), {}, "Row 0 has "),
        (pd.Series(TRUTH - 1, dtype=object), {}, "Row 0 has the label -1"),
        (TRUTH, {"gap": 1}, "gap must be"),
        (TRUTH, {"seconds": 0}, "seconds must be"),
        (TRUTH, {"confidence": 99}, "confidence must be"),
        (TRUTH, {"confidence": 0.9, "blocks": "all"}, "does not apply"),
        (TRUTH, {"seed": 1}, "does not apply"),
        (TRUTH, {"blocks": "some"}, "blocks must be"),
        (TRUTH, {"blocks": "none", "block_size": 50}, "does not apply"),
    ],
)
def test_bad_input(labels, options, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.certify(X, labels, **options)


def test_size_limits_count_rows_when_the_weights_are_a_column_of_an_array(tmp_path):
    rows, named = np.random.default_rng(0).standard_normal((2, 8, 2)), {"columns": ["a", "b", "w"]}
    fitted, later = (
        store(tmp_path / f"{i}.zarr", np.c_[own, np.full(8, 3.0)], attributes=named)
        for i, own in enumerate(rows)
    )
    found = dslsdp.certify(later, dslsdp.fit(fitted, 2, weights="w", size_max=5))
    best = 3 * min(cost(rows[1], y) for y in partitions(8, 2) if np.bincount(y).max() <= 5)
    assert 0 < found.lower_bound <= best < found.inertia
    assert not found.within_limits


def test_more_time_is_not_advised_once_a_better_clustering_meets_the_bound():
    found = dslsdp.certify(X[::9], np.roll(TRUTH[::9], 1))
    assert found.lower_bound == pytest.approx(found.better.inertia)
    assert "only better labels" in found.advice


def test_a_proof_ends_when_size_limits_part_equal_rows():
    rows = np.array([0.0, 1, 1, 1, 1, 1, 1, 0, 1, 1])[:, None]
    found = dslsdp.certify(rows, dslsdp.fit(rows, 3, size_min=3))
    assert found.within_limits
    assert 0 <= found.lower_bound <= found.inertia == pytest.approx(2 / 3)


def test_a_gap_is_shown_with_the_inertia_that_it_was_measured_from(tmp_path):
    fitted, new = dslsdp.fit(X, 3), X[::3] + 0.5
    fitted.predict(new, out=tmp_path / "new")
    for result in (fitted.update(new), dslsdp.load(tmp_path / "new")):
        proof = dslsdp.certify(new, result)
        assert proof.inertia < 0.99 * result.inertia
        for shown in (repr(result), report(result), result.plot().get_suptitle()):
            assert f"{proof.inertia:.8g}" in shown
    assert f"{dslsdp.certify(X, fitted).verdict}\n" in repr(fitted)
