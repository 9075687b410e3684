import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.totals import Totals
from dslsdp.passes.labeller import Labeller
from dslsdp.sources.chunk import Chunk, Layout
from tests.support.data import nearest


def lifted(X, labeller):
    chunk = Chunk(0, Layout(1, None, False, sparse=sparse.issparse(X)), X)
    residual_sums = np.zeros_like(labeller.centroids)
    rows, found = labeller.in_chunk(chunk, residual_sums)
    own = Totals.of(rows, np.ones(X.shape[0]), found, residual_sums)
    return found, Totals.added([own], np.arange(len(residual_sums)))


@given(
    st.integers(0, 1000),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([0, 10, 1e6]),
    st.sampled_from([1, 1e-20, 1e-12, 1e9]),
    st.sampled_from([0, 1e5]),
)
def test_it_equals_plain_numpy(seed, dtype, offset, scale, far):
    rng = np.random.default_rng(seed)
    X = ((rng.standard_normal((300, 7)) + offset) * scale).astype(dtype)
    centroids = (rng.standard_normal((5, 7)) + offset + far * np.eye(5, 1)) * scale
    (labels, _, _), totals = lifted(X, Labeller(centroids))
    assert np.array_equal(labels, nearest(X, centroids))
    residuals = X - centroids[labels]
    assert totals.sizes.tolist() == np.bincount(labels, minlength=5).tolist()
    assert totals.inertia == pytest.approx((residuals**2).sum(), rel=1e-12, abs=0)
    pulls = [residuals[labels == k].sum(axis=0) for k in range(5)]
    np.testing.assert_allclose(totals.residual_sums, pulls, atol=1e-9 * scale)


@given(st.integers(0, 1000), st.floats(0, 3))
def test_settled_means_that_no_label_would_change(seed, error):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, 2)) + [[0, 0], [6, 0]] * 20
    centroids = np.array([[0, 0], [6, 0]]) + error * rng.standard_normal((2, 2))
    (labels, _, _), totals = lifted(X, Labeller(centroids))
    changed = not np.array_equal(labels, nearest(X, centroids + totals.shift))
    assert not (totals.settled and changed)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_by_hand_with_a_tie_and_a_pinned_row(form):
    labeller = Labeller(np.array([[0.0], [4.0]]), np.array([2]), np.array([1]))
    (labels, distances, _), totals = lifted(form(np.array([[1.0], [2.0], [0.0]])), labeller)
    assert (labels.tolist(), distances.tolist()) == ([0, 0, 1], [1, 4, 16])
    assert (totals.inertia, totals.gain) == (21, 2 * 1.5**2 + 16)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_centroids_with_ties_and_near_ties(dtype):
    rng = np.random.default_rng(0)
    centroids = rng.integers(4, size=(500, 4)) + 2.0**-22 * rng.integers(2, size=(500, 4))
    X = (rng.integers(8, size=(1500, 4)) / 2).astype(dtype)
    assert np.array_equal(Scorer(centroids).nearest(X).labels, nearest(X, centroids))
