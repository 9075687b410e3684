"""The transport problem of size limits, against SciPy's solver."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dslsdp.core.batch import Batch
from dslsdp.core.limits.assignment import assign
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.limits.rows import CountedRows, calibrated
from dslsdp.core.limits.transport import Transport
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.settings import Limits
from tests.support.limits import cheapest_labels


@pytest.mark.parametrize("seed", range(40))
def test_any_offsets_lead_to_the_cheapest_flows(seed):
    rng = np.random.default_rng(seed)
    n, K = rng.integers(40, 80), rng.integers(2, 40)
    X, centroids, counts = rng.lognormal(size=(n, 2)), rng.random((K, 2)), rng.integers(1, 5, n)
    X, total = X.round(rng.choice([0, 9])), counts.sum()
    limits = Limits(max(total // K - rng.choice([0, 2]), 1), -(-total // K) + rng.choice([0, 3]))
    rows = CountedRows.of(Batch(np.arange(n), X, np.ones(n)), counts)
    start = Offsets.zero(K, np.ones(1), 1.0).moved_to(rng.normal(size=K) * 10.0 ** rng.integers(20))
    problem = Transport.of(counts, K, limits)
    found = assign(rows, problem, centroids, start)
    assert problem.allows(problem.sizes(found.arcs, found.flows))
    assert np.array_equal(np.bincount(found.arcs.rows, found.flows), counts)
    costs = cdist(X.repeat(counts, axis=0), centroids, "sqeuclidean")
    best = costs[np.arange(total), cheapest_labels(costs, limits.least, limits.most)].sum()
    assert found.costs.sum() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(("K", "p", "dtype"), [(3, 2, "f8"), (33, 40, "f4"), (700, 5, "f4")])
def test_shortlists_are_exact_in_any_precision(K, p, dtype):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((500, p)) + 1000 * rng.integers(2, size=(500, 1))).astype(dtype)
    centroids, weights = X[rng.integers(500, size=K)] + rng.random((K, p)) / 9, rng.random(500)
    offsets = Offsets(rng.random(K), weighted=True)
    which, totals = offsets.shortlist(Scorer(centroids), X, np.arange(500), weights, 5)
    expected = weights[:, None] * cdist(X, centroids, "sqeuclidean") + offsets.values
    assert np.array_equal(which, expected.argsort(axis=1)[:, :5])
    np.testing.assert_allclose(totals, np.sort(expected)[:, :5], rtol=1e-12)


def test_counts_add_up_to_the_total_of_each_stratum():
    counts = calibrated(
        np.array([1, 1, 10, 1, 30.0]), np.array([2, 0, 2, 0, 2]), np.array([2, 5, 79])
    )
    assert counts.tolist() == [1, 1, 19, 1, 59]
