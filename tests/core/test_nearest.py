import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dslsdp.core.nearest import Assigner
from tests.support.data import nearest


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
    assigner = Assigner(centroids)
    labels = np.concatenate([assigner.add(tile)[0] for tile in np.array_split(X, 3)])
    assert np.array_equal(labels, nearest(X, centroids))
    residuals, totals = X - centroids[labels], assigner.totals
    assert totals.sizes.tolist() == np.bincount(labels, minlength=5).tolist()
    assert totals.inertia == pytest.approx((residuals**2).sum(), rel=1e-12, abs=0)
    pulls = [residuals[labels == k].sum(axis=0) for k in range(5)]
    np.testing.assert_allclose(totals.pull, pulls, atol=1e-9 * scale)


@given(st.integers(0, 1000), st.floats(0, 3))
def test_settled_means_that_no_label_would_change(seed, error):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, 2)) + [[0, 0], [6, 0]] * 20
    centroids = np.array([[0, 0], [6, 0]]) + error * rng.standard_normal((2, 2))
    assigner = Assigner(centroids)
    labels, _ = assigner.add(X)
    changed = not np.array_equal(labels, nearest(X, centroids + assigner.totals.shift))
    assert not (assigner.totals.settled and changed)


def test_by_hand_with_a_tie_and_a_pinned_row():
    assigner = Assigner(np.array([[0.0], [4.0]]))
    labels, distances = assigner.add(np.array([[1.0], [2.0], [0.0]]), np.array([-1, -1, 1]))
    assert (labels.tolist(), distances.tolist()) == ([0, 0, 1], [1, 4, 16])
    assert (assigner.totals.inertia, assigner.totals.gain) == (21, 2 * 1.5**2 + 16)
