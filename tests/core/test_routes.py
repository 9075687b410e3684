"""Ranking centroids along routes."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dslsdp.core.routing import rerouted, routes_to
from dslsdp.core.scoring.routes import Routes
from dslsdp.core.scoring.scorer import Scorer


@pytest.mark.parametrize("p", [5, 130])
def test_overlapping_groups_lose_no_centroid_and_find_more_of_the_nearest(p):
    rng = np.random.default_rng(p)
    centroids, X = (rng.standard_normal((n, 5)) @ np.eye(5, p) for n in (1500, 2000))
    routes, distances = routes_to(centroids, 1), cdist(X, centroids, "sqeuclidean")
    centres = [centroids[routes.groups == g].mean(axis=0) for g in range(routes.groups.max() + 1)]
    in_group = np.where(
        routes.groups == cdist(X, centres).argmin(axis=1)[:, None], distances, np.inf
    )
    least, which, _ = Scorer(centroids, routes).top(X, 3, exact=True)
    np.testing.assert_allclose(least, np.take_along_axis(distances, which, axis=1), rtol=1e-5)
    assert (least <= np.sort(in_group)[:, :3] * (1 + 1e-5)).all()
    nearest = distances.argmin(axis=1)
    assert np.sum(which[:, 0] == nearest) > np.sum(in_group.argmin(axis=1) == nearest)


def test_a_centroid_that_is_met_twice_is_ranked_once():
    rng = np.random.default_rng(0)
    centroids, X = rng.standard_normal((1500, 4)), rng.standard_normal((2000, 4))
    which = Scorer(centroids, routes_to(centroids, 8)).top(X, 3, exact=True).which
    assert (np.diff(np.sort(which), axis=1) > 0).all()


def test_the_same_centroids_are_met_however_they_are_numbered():
    """Many are in a group that is not their nearest, as after a descent."""
    rng = np.random.default_rng(0)
    centroids, X = rng.standard_normal((1500, 4)), rng.standard_normal((2000, 4))
    groups = routes_to(centroids + 0.3 * rng.standard_normal((1500, 4))).groups
    first, second = (
        order[Scorer(centroids[order], Routes(groups[order], 1)).nearest(X).labels]
        for order in (np.arange(1500), rng.permutation(1500))
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize("p", [5, 130])
def test_rows_keep_to_the_visits_that_they_are_given(p):
    rng = np.random.default_rng(p)
    centroids, X = (rng.standard_normal((n, 5)) @ np.eye(5, p) for n in (1500, 2000))
    scorer = Scorer(centroids, routes_to(centroids, 2))
    visits, routed = scorer.visits(X, exact=True), scorer.nearest(X).labels
    assert np.array_equal(scorer.nearest(X, visits).labels, routed)
    # Rows that are all sent to one group meet only a block of centroids.
    assert len(np.unique(scorer.nearest(X, 0 * visits).labels)) <= 64 < len(np.unique(routed))


@pytest.mark.parametrize("probes", [1, 4])
@pytest.mark.parametrize("seed", range(6))
def test_far_centroids_hide_no_other_from_the_rows_about_it(seed, probes):
    rng = np.random.default_rng(seed)
    centroids = rng.standard_normal((3000, 64))
    before = routes_to(centroids, probes)
    centroids[: 10 * 3 ** (seed % 3)] *= 10.0 ** (2 + seed)
    for routes in (rerouted(before, centroids), routes_to(centroids, probes)):
        assert np.mean(Scorer(centroids, routes).nearest(centroids).distances > 0) < 0.002
