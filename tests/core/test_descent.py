import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dslsdp.core.cells import coreset, merge, overlay
from dslsdp.core.descent import descend
from dslsdp.core.points import Points
from tests.support.data import cost, nearest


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


def test_overlay_and_merge_by_hand():
    halves, parity = np.array([0, 0, 0, 1, 1, 1]), np.array([0, 1, 0, 1, 0, 1])
    assert overlay([halves, parity], most=3).tolist() == halves.tolist()
    cells = merge(Points(np.arange(6.0)[:, None], np.ones(6)), overlay([halves, parity], most=4))
    assert (cells.X.ravel().tolist(), cells.weights.tolist()) == ([1, 1, 4, 4], [2, 1, 1, 2])
