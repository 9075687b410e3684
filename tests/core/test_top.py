"""The three nearest centroids and the neighbour graph, beside plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dslsdp.core.kernels import scoring
from dslsdp.core.neighbours import nearest_others
from dslsdp.core.scoring.scorer import Ranking, Scorer

DTYPES = st.sampled_from([np.float32, np.float64])


def distances(X, centroids):
    return ((X.astype(np.float64)[:, None] - centroids) ** 2).sum(axis=2)


def by_products(*arguments):
    scoring.by_products(*arguments, np.empty(len(arguments[0])))


KERNELS = {
    "differences": scoring.by_differences,
    "differences, not compiled": scoring.by_differences.__wrapped__,
    "products": by_products,
}


@pytest.mark.parametrize("kernel", KERNELS)
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    dtype=DTYPES,
    n=st.sampled_from([1, 3, 8, 13, 530]),
    p=st.sampled_from([1, 3, 4, 8, 11, 17]),
    K=st.sampled_from([1, 2, 3, 8, 9, 200]),
)
def test_small_integers_are_ranked_exactly_and_ties_go_to_the_first(kernel, seed, dtype, n, p, K):
    rng = np.random.default_rng(seed)
    X, centroids = (rng.integers(-3, 4, (rows, p)).astype(dtype) for rows in (n, K))
    factors, labels = (2.0 ** rng.integers(-1, 2, K)).astype(dtype), rng.integers(-1, K, n)
    found = Ranking.of_three(X)
    KERNELS[kernel](X, centroids, factors, labels, *found)

    exact, labelled = distances(X, centroids), np.flatnonzero(labels >= 0)
    scores = np.hstack([exact * factors, np.full((n, 3), np.inf)])
    scores[labelled, labels[labelled]] = np.inf
    order = np.argsort(scores, axis=1, kind="stable")[:, :3]
    least = np.take_along_axis(scores, order, axis=1)
    assert np.array_equal(found.least, least)
    assert np.array_equal(found.which, np.where(least < np.inf, order, 0))
    assert np.array_equal(found.own[labelled], exact[labelled, labels[labelled]])


@pytest.mark.parametrize(("K", "p"), [(20, 3), (20, 64), (40, 64), (300, 64)])
def test_a_tight_group_far_from_the_origin_is_ranked_too(K, p):
    rng = np.random.default_rng(0)
    X, centroids = (rng.standard_normal((rows, p)).astype(np.float32) for rows in (1100, K))
    X[::2] += 1e4
    centroids[::2] += 1e4
    exact, found = distances(X, centroids), Scorer(centroids).top(X, 3, exact=False)
    assert (found.which == exact.argmin(axis=1)[:, None]).any(axis=1).all()
    np.testing.assert_allclose(found.least[::2, 0], exact[::2].min(axis=1), rtol=1e-5)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    dtype=DTYPES,
    K=st.sampled_from([2, 5, 100, 333, 1030]),
    count=st.sampled_from([1, 4, 12]),
)
def test_each_centroid_gets_its_nearest_others_in_order(seed, dtype, K, count):
    centroids = np.random.default_rng(seed).integers(-40, 41, (K, 4)).astype(dtype)
    apart = distances(centroids, centroids)
    np.fill_diagonal(apart, np.inf)
    near = nearest_others(Scorer(centroids), count, np.arange(K))
    assert all(len(set(row)) == len(row) for row in near)
    expected = np.sort(apart, axis=1)[:, : min(count, K - 1)]
    assert np.array_equal(np.take_along_axis(apart, near, axis=1), expected)
