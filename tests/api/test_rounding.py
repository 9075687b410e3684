"""A bound stays true, and an inertia exact, whatever is rounded on the way to it."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import dslsdp
from dslsdp.core.scoring.scorer import Scorer
from tests.support.data import cost


@given(st.integers(0, 1000), st.sampled_from([1, 1e5, 1.7e9, 1e15]), st.sampled_from([0.5, 1]))
def test_sparse_distances_and_sums_beside_a_large_column(seed, large, filled):
    rng = np.random.default_rng(seed)
    X = rng.random((30, 40)) * (rng.random((30, 40)) < 0.2)
    X[: int(30 * filled), :2] += large
    labels = np.arange(30) // 15
    centroids = np.array([X[labels == k].mean(axis=0) for k in (0, 1)])
    scorer, rows, sums = Scorer(centroids), sparse.csr_array(X), np.zeros((2, 40))
    expected = ((X[:, None] - centroids) ** 2).sum(axis=2)
    np.testing.assert_allclose(scorer.distance_table(rows), expected, rtol=1e-10)
    np.testing.assert_allclose(scorer.distances(rows, labels), expected[range(30), labels], 1e-10)
    scorer.add_residuals(rows, np.ones(30), labels, sums)
    np.testing.assert_allclose(sums[0], (X[:15] - centroids[0]).sum(axis=0), atol=1e-12)


@pytest.mark.filterwarnings("ignore:Column")
def test_a_time_column_changes_nothing_for_wide_sparse_rows():
    rng, truth, X = np.random.default_rng(0), np.arange(200) % 4, np.zeros((200, 3000))
    for row, k in zip(X, truth, strict=True):
        row[1 + 20 * k + rng.choice(20, 12, replace=False)] = 1
    X[:, 0], poor = 1.7e9, rng.integers(4, size=200)
    found = dslsdp.certify(sparse.csr_array(X), poor)
    assert found.inertia == pytest.approx(cost(X, poor))
    assert 0.9 * cost(X, truth) < found.lower_bound <= cost(X, truth)
    assert dslsdp.fit(sparse.csr_array(X), 4).inertia == pytest.approx(cost(X, truth))


@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.float64])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_for_cosine_is_below_the_cost_of_exact_unit_rows(dtype, seed):
    labels, noise = np.arange(12) % 2, np.random.default_rng(seed).integers(0, 3, (12, 3))
    X = (30_000 + 20 * np.eye(3)[labels] + noise).astype(dtype)
    wide = X.astype(np.longdouble)
    true = cost(wide / np.sqrt((wide**2).sum(axis=1, keepdims=True)), labels)
    assert true * (1 - 1e-6) < dslsdp.certify(X, labels, metric="cosine").lower_bound <= true
    result = dslsdp.fit(X, 2, metric="cosine")
    assert dslsdp.certify(X, result) is result.certificate


@pytest.mark.parametrize("seed", range(10))
def test_nanosecond_times_that_float64_cannot_hold(seed):
    labels = np.arange(12) % 2
    offsets = 10**5 * labels + np.random.default_rng(seed).integers(1000, size=12)
    found = dslsdp.certify((1_700_000_000 * 10**9 + offsets)[:, None], labels)
    assert found.lower_bound <= cost(offsets[:, None], labels)
    assert not found.optimal


@pytest.mark.parametrize("seed", range(5))
def test_scaling_a_column_far_from_the_origin(seed):
    labels = np.arange(12) % 2
    offsets = 100 * labels + np.random.default_rng(seed).integers(8, size=12)
    with pytest.warns(dslsdp.DslsdpWarning, match="precision"):
        result = dslsdp.fit(1e15 + offsets[:, None], 2, scale="standard")
    true = Fraction(cost(offsets[:, None], labels)) * Fraction(result.scales[0]) ** 2
    assert dslsdp.certify(1e15 + offsets[:, None], result).lower_bound <= true


def test_long_integers_that_are_read_as_equal_are_not_proved_optimal():
    X = 2**60 + np.array([[0], [9], [0], [9]])
    assert not dslsdp.certify(X, [0, 0, 1, 1]).optimal
    assert dslsdp.certify(X - 2**60, [0, 1, 0, 1]).optimal
