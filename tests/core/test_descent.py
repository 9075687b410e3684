import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.cluster.hierarchy import cut_tree, linkage

from dslsdp.core.batch import Batch
from dslsdp.core.default.cells import coreset, merge
from dslsdp.core.descent import Descent, descend, descend_sparse
from dslsdp.core.points import Partition, Points
from dslsdp.sdp.guess import ward
from tests.support.data import cost, nearest, same_partition


@given(st.integers(0, 1000), st.booleans())
def test_no_single_move_improves_the_result(seed, weighted):
    rng = np.random.default_rng(seed)
    X, copies = rng.standard_normal((14, 2)), rng.integers(1, 5 if weighted else 2, 14)
    found = descend(Points.centred(X, copies)[0], np.arange(14) % 3, 3)

    def repeated_cost(labels):
        return cost(X.repeat(copies, axis=0), labels.repeat(copies))

    assert found.cost == pytest.approx(repeated_cost(found.labels))
    assert set(found.labels) == {0, 1, 2}
    for row, k in np.ndindex(14, 3):
        moved = np.where(np.arange(14) == row, k, found.labels)
        assert repeated_cost(moved) >= found.cost * (1 - 1e-9)


def test_it_leaves_a_fixed_point_of_lloyd():
    # 2 is nearer to 1 than to 3.1, but {0}, {2, 3.1} costs 0.605 where {0, 2}, {3.1} costs 2.
    found = descend(Points.centred(np.array([[0.0], [2.0], [3.1]]))[0], np.array([0, 0, 1]), 2)
    assert found.cost == pytest.approx(0.605)


def test_screening_many_rows_misses_no_move():
    points, _ = Points.centred(np.random.default_rng(0).standard_normal((5000, 3)))
    found = descend(points, np.arange(5000) % 6, 6)
    assert np.array_equal(found.labels, nearest(points.X, found.centroids))


def test_a_coreset_keeps_the_far_rows_and_the_cost():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.standard_normal((50_000, 2)), [[900, 0], [0, 900]]])
    points = Points(X, np.ones(len(X)))
    small = coreset(points, np.zeros((1, 2)), 2000, rng)
    assert len(small) < 2200
    assert small.weights[small.norms > 1e5].tolist() == [1, 1]
    assert small.total == pytest.approx(points.total, rel=0.01)


def test_merge_by_hand():
    cells = merge(Points(np.arange(6.0)[:, None], np.ones(6)), np.array([0, 1, 0, 3, 4, 3]))
    assert (cells.X.ravel().tolist(), cells.weights.tolist()) == ([1, 1, 4, 4], [2, 1, 2, 1])


def test_among_many_clusters_the_near_ones_suffice():
    points, _ = Points.centred(np.random.default_rng(0).random((12_000, 2)))
    found = descend(points, points.assign(points.X[:600]), 600)
    assert np.array_equal(found.labels, nearest(points.X, found.centroids))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_some_rows_move_while_the_rest_of_their_clusters_stay(form):
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((400, 3)), np.arange(400) % 4
    whole, moved = Batch(np.arange(400), form(X), np.ones(400)), labels.copy()
    centroids, masses = whole.means(labels, 4), np.full(4, 100.0)
    if sparse.issparse(whole.values):
        moving = whole.values[:100], np.ones(100), moved[:100]
        centroids, gain = descend_sparse(*moving, centroids, masses, 0)
    else:
        clusters = Partition(moved, centroids, masses, 0.0)
        gain = Descent(Points(X, np.ones(400)), clusters, pinned=np.arange(400) >= 100).run(0)
    assert np.array_equal(moved, np.append(nearest(X[:100], centroids), labels[100:]))
    np.testing.assert_allclose(centroids, whole.means(moved, 4), atol=1e-12)
    assert gain == pytest.approx(cost(X, labels) - cost(X, moved))


@given(st.integers(0, 1000), st.integers(1, 9))
def test_ward_is_scipys(seed, K):
    X = np.random.default_rng(seed).standard_normal((30, 3))
    assert same_partition(ward(X, np.ones(30), K), cut_tree(linkage(X, "ward"), K))
