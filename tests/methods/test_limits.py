"""Clusters of bounded size."""

import pickle
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris

import dslsdp
from dslsdp.cli.main import main
from tests.support.data import blobs, cost, partitions, store
from tests.support.limits import cheapest_labels, planted

pytestmark = pytest.mark.filterwarnings("ignore:Column . has nearly all")
SKEWED = np.random.default_rng(0).lognormal(size=(6000, 3))


@pytest.fixture
def small_draw(monkeypatch):
    """The limits search on 32 rows for each cluster, and draw twice as many."""
    monkeypatch.setattr("dslsdp.passes.sample.sample.TASK_NUMBERS", 2**10)


def excess(result, X, weights, least, most):
    """What the labels cost beyond the cheapest for the centroids, as a share of their cost."""
    costs = cdist(X, result.centroids, "sqeuclidean") * (1 if weights is None else weights[:, None])
    own, best = (
        costs[np.arange(len(X)), labels]
        for labels in (np.asarray(result.labels), cheapest_labels(costs, least, most))
    )
    assert result.inertia == pytest.approx(own.sum(), rel=1e-6, abs=1e-9)
    return (own - best).sum() / (own.sum() + 1e-9)


def sizes_of(result):
    labels = np.asarray(result.labels)
    assert np.bincount(labels[labels >= 0]).tolist() == result.sizes.tolist()
    return result.sizes


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(["quick", "normal"]))
def test_the_limits_hold_and_the_assignment_is_the_cheapest(seed, effort):
    rng = np.random.default_rng(seed)
    K = int(rng.choice([2, 3, 7, 20]))
    n = K + int(rng.integers(100))
    X = rng.lognormal(size=(n, rng.choice([1, 2, 12])))
    X = X[rng.integers(rng.choice([1, 3, n]), size=n)] if rng.random() < 0.5 else X
    weights = rng.choice([0, 0.1, 1, 30], n) if rng.random() < 0.4 else np.ones(n)
    weights[:K] = np.maximum(weights[:K], 0.1)
    least, most = max(1, n // K - rng.choice([0, 2, n])), -(-n // K) + rng.choice([0, 3, n])
    result = dslsdp.fit(X, K, size_min=least, size_max=most, weights=weights, effort=effort)
    assert least <= sizes_of(result).min() <= result.sizes.max() <= most
    assert excess(result, X, weights, least, most) < 1e-6


@pytest.mark.parametrize(
    ("seed", "K", "per"),
    [(seed, [2, 3, 7, 20, 50][seed % 5], [1, 10, 30][seed % 3]) for seed in range(24)]
    + [(24, 300, 10), pytest.param(25, 2000, 5, marks=pytest.mark.slow)],
)
def test_awkward_data_costs_no_more_than_its_planted_clusters(seed, K, per):
    data, (effort, allowed) = planted(seed, K, per), [("normal", 1.02), ("quick", 1.1)][seed % 2]
    result = dslsdp.fit(data.X, K, effort=effort, **data.options)
    assert data.least <= sizes_of(result).min() <= result.sizes.max() <= data.most
    assert result.inertia <= allowed * data.cost + 1e-9
    if K * data.most <= 1500:
        assert excess(result, data.X, data.weights, data.least, data.most) < 1e-6


@pytest.mark.usefixtures("small_draw")
@pytest.mark.parametrize("seed", range(8))
def test_rows_beyond_the_draw_keep_to_the_limits_within_the_passes_that_were_asked_for(seed):
    data = planted(seed, 6, 1000)
    with pytest.raises(dslsdp.DslsdpError, match=r"needs max_passes=\d+") as refusal:
        dslsdp.fit(data.X, 6, max_passes=2, **data.options)
    needed = int(re.findall(r"max_passes=(\d+)", str(refusal.value))[0])
    result = dslsdp.fit(data.X, 6, effort="quick", max_passes=needed, **data.options)
    assert data.least <= sizes_of(result).min() <= result.sizes.max() <= data.most
    assert result.passes <= needed
    assert result.inertia <= 1.1 * data.cost


@pytest.mark.usefixtures("small_draw")
def test_rows_beyond_the_draw_get_nearly_the_cheapest_assignment():
    result = dslsdp.fit(SKEWED[:1600], 4, size_max=400)
    assert sizes_of(result).tolist() == [400] * 4
    assert excess(result, SKEWED[:1600], None, 1, 400) < 1e-3


@pytest.mark.usefixtures("small_draw")
def test_many_equal_rows_are_parted_by_the_offsets(monkeypatch):
    monkeypatch.setattr("dslsdp.passes.lift.CACHED_LABELS", 0)
    X = np.vstack([SKEWED, np.ones((54_000, 3))])
    result = dslsdp.fit(X, 6, size_min=10_000, effort="quick")
    assert sizes_of(result).tolist() == [10_000] * 6
    assert len(pickle.dumps(result.labels)) < X.nbytes + 50_000  # its graph has few exceptions


@pytest.mark.parametrize("limits", [{"size_min": 71}, {"size_min": 125, "size_max": 125}])
def test_a_wild_row_leaves_the_others_where_they_cost_least(limits):
    X = blobs(1000, spread=2.0)[0].astype(float)
    X[0] = 999_999_999
    result = dslsdp.fit(X, 8, **limits)
    labels = np.asarray(result.labels)
    rest, kept = labels != labels[0], np.arange(8) != labels[0]
    costs, own = cdist(X[rest], result.centroids[kept], "sqeuclidean"), np.cumsum(kept) - 1
    best = cheapest_labels(costs, limits["size_min"], min(limits.get("size_max", 400), 400))
    rows = np.arange(len(costs))
    assert costs[rows, own[labels[rest]]].sum() <= costs[rows, best].sum() * (1 + 1e-6)


@pytest.mark.parametrize("weights", [None, np.arange(6000) % 7])
def test_predict_gives_the_fitted_rows_the_sizes_of_the_fit(weights):
    result = dslsdp.fit(SKEWED, 12, size_max=500, weights=weights, effort="quick")
    assert np.bincount(np.asarray(result.predict(SKEWED))).tolist() == [500] * 12


def test_clusters_that_are_not_needed_elsewhere_keep_the_numbers_of_the_start():
    centres = np.array([[90.0, 0], [0, 0], [0, 40], [0, 44]])
    X = np.random.default_rng(0).standard_normal((400, 2)) + centres[np.repeat([0, 1, 1, 2], 100)]
    labels = np.asarray(dslsdp.fit(X, 4, size_max=100, start=centres).labels)
    assert set(labels[:100]) == {0}
    assert {1} < set(labels[100:300])


@pytest.mark.usefixtures("small_draw")
def test_the_labels_are_the_same_on_any_scheduler_and_chunking(cluster, tmp_path, monkeypatch):
    X, limits = SKEWED.round(1), {"size_min": 250, "size_max": 320, "effort": "quick"}
    expected = np.asarray(dslsdp.fit(X, 20, **limits).labels)
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 64 * 700)
    assert np.array_equal(dslsdp.fit(da.from_array(X, (999, 2)), 20, **limits).labels, expected)
    path = store(tmp_path / "x", X, chunks=(350, 3))
    assert np.array_equal(dslsdp.fit(path, 20, client=cluster.client, **limits).labels, expected)


def test_the_search_knows_of_the_limits():
    """The large blob needs three centroids, so the three small ones must share the fourth."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 2)) + np.repeat(
        [[0, 0], [50, 0], [50, 9], [59, 0]], [300, 34, 33, 33], 0
    )
    labels = np.asarray(dslsdp.fit(X, 4, size_max=100).labels)
    assert (len(set(labels[:300])), len(set(labels[300:]))) == (3, 1)


@pytest.mark.parametrize("weights", [None, np.arange(6000) % 4 == 0])
def test_limits_that_do_not_bind_change_nothing(weights):
    free = dslsdp.fit(SKEWED, 8, weights=weights)
    limits = {"size_min": free.sizes.min(), "size_max": free.sizes.max()}
    limited = dslsdp.fit(SKEWED, 8, weights=weights, **limits)
    assert np.array_equal(limited.labels, free.labels)
    assert (free.offsets, limited.offsets.tolist()) == (None, [0] * 8)


def test_skipped_rows_do_not_count_and_sparse_rows_do():
    X = SKEWED[:500].copy()
    X[::5] = np.nan
    assert sizes_of(dslsdp.fit(X, 4, size_max=100, missing="skip")).tolist() == [100] * 4
    with pytest.raises(dslsdp.DslsdpError, match="need 404 rows, and there are 400"):
        dslsdp.fit(X, 4, size_min=101, missing="skip")
    wide = sparse.random_array((900, 3000), density=0.005, rng=0)
    assert sizes_of(dslsdp.fit(wide, 3, size_min=300)).tolist() == [300] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size_max": 1000}, "hold 4,000 rows, and there are 6,000. Raise size_max to 1,500"),
        ({"size_min": 1501}, "need 6,004 rows.*Lower size_min to 1,500"),
        ({"size_min": 9, "size_max": 8}, "above size_max"),
        ({"size_max": 0.5}, "whole number"),
        ({"size_max": 2000, "refine": False}, "do not apply"),
        ({"size_max": 2000, "max_passes": 2}, "needs max_passes=3 or more"),
    ],
)
def test_limits_are_refused_before_any_pass(options, message):
    unreadable = da.from_array(SKEWED).map_blocks(lambda _: 1 / 0, meta=SKEWED[:0])
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.fit(unreadable, 4, **options)


def test_a_stored_result_keeps_its_offsets_and_predicts_by_them(tmp_path, capsys):
    path, out = store(tmp_path / "x", SKEWED[:3000]), tmp_path / "out"
    assert main(["fit", str(path), "-k5", "--size-max=600", "--out", str(out)]) == 0
    assert "at most 600 rows in each cluster" in capsys.readouterr().out
    result, new = dslsdp.load(out), SKEWED[3000:]
    expected = (cdist(new, result.centroids, "sqeuclidean") + result.offsets).argmin(axis=1)
    assert np.array_equal(result.predict(new), expected)
    assert np.abs(np.bincount(expected) - 600).max() < 90
    assert np.array_equal(result.predict(new[:1]), expected[:1])
    assert np.array_equal(result.predict(path), result.labels)
    result.export(tmp_path / "rows.csv", path)
    assert np.array_equal(pd.read_csv(tmp_path / "rows.csv").cluster, result.labels)
    model = dslsdp.KMeans(5, size_max=600, random_state=0).fit(SKEWED[:3000])
    assert np.array_equal(model.predict(new), expected)


def test_iris_in_three_groups_of_fifty():
    X = load_iris().data
    result = dslsdp.fit(X, 3, size_min=50, size_max=50)
    assert result.inertia == pytest.approx(81.2778, abs=5e-5)  # Piccialli and Sudoso's optimum
    certificate = dslsdp.certify(X, result)
    assert certificate.gap < 0.005
    assert "clusters of exactly 50 rows" in certificate.verdict
    assert certificate.better is None
    assert "exactly" not in dslsdp.certify(X, result.labels).verdict


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6))
@example(613)
def test_a_bound_within_limits_is_never_above_brute_force(seed):
    rng = np.random.default_rng(seed)
    X, K = rng.lognormal(size=(8, 2)), int(rng.integers(2, 4))
    least, most = 8 // K - int(rng.integers(2)), -(-8 // K) + int(rng.integers(2))
    allowed = (y for y in partitions(8, K) if least <= min(s := np.bincount(y)) <= max(s) <= most)
    best = min(cost(X, labels) for labels in allowed)
    result = dslsdp.fit(X, K, size_min=least, size_max=most)
    assert result.inertia <= 1.05 * best
    assert 0.75 * best <= dslsdp.certify(X, result).lower_bound <= best


@pytest.mark.slow
def test_beyond_one_block_the_proof_compares_with_all_clusterings():
    X = blobs(900, spread=2.0)[0]
    certificate = dslsdp.certify(X, dslsdp.fit(X, 4, size_max=225), block_size=100)
    assert certificate.lower_bound <= dslsdp.fit(X, 4).inertia
    assert "clusters of any size" in certificate.verdict


def test_the_published_costs_for_equal_sizes(public):
    data = public("balanced")
    for name in (name for name in data if f"{name}_K" in data):
        X, K = data[name], int(data[f"{name}_K"])
        result = dslsdp.fit(X, K, size_min=len(X) // K, size_max=-(-len(X) // K))
        assert result.inertia <= 1.005 * data[f"{name}_cost"], name


@pytest.mark.filterwarnings("ignore::dslsdp.DslsdpWarning")
def test_the_search_ends_on_rows_that_are_equal_but_for_rounding():
    X = np.resize([0.4, 2.1, 3.8, 5.5], (300, 1))
    assert dslsdp.fit(X, 10, size_max=30, metric="cosine").sizes.tolist() == [30] * 10


@pytest.mark.filterwarnings("ignore::dslsdp.DslsdpWarning")
@pytest.mark.parametrize("seed", range(24, 32))
def test_descent_ends_on_rows_that_differ_in_their_last_digit(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((3, 2))[rng.integers(3, size=100)]
    X *= 1 + rng.integers(3, size=X.shape) * 2.0**-52
    assert dslsdp.fit(X, 20, size_max=5).sizes.tolist() == [5] * 20
