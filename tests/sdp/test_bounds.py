import numpy as np
import pytest

from dslsdp.core.points import Points
from dslsdp.core.proofs.moments import ClusterStatistics, Moments
from dslsdp.sdp.bounds import Bounds
from dslsdp.sdp.dual import BACK_OFF, proves
from dslsdp.sdp.problem import Problem
from tests.support.data import cost, nearest


def bounds_of(X, labels):
    statistics, tiles = ClusterStatistics(), np.array_split(np.arange(len(X)), 3)
    for rows in tiles:
        statistics.add(X[rows], np.ones(len(rows)), labels[rows])
    clusters = statistics.result()
    moments = Moments(clusters)
    for rows in tiles:
        moments.add(clusters, X[rows], np.ones(len(rows)), labels[rows])
    return Bounds(clusters, moments, len(X))


def explicit_certificate(X, a):
    """z, B and lambda_max(P B P + 2 R R^T), from the definitions, with n x n matrices."""
    sizes = np.bincount(a)
    means = np.array([X[a == k].mean(axis=0) for k in range(len(sizes))])
    D = ((X[:, None] - means) ** 2).sum(axis=2)
    g, n_a = D - D[np.arange(len(X)), a][:, None], sizes[a][:, None]
    other = a[:, None] != np.arange(len(sizes))
    z = (2 * n_a * sizes / (n_a + sizes) * g)[other].min() * (1 - BACK_OFF)
    u = sizes * g - z * (n_a + sizes) / (2 * n_a)
    rho = np.array([u[a == k].sum(axis=0) for k in range(len(sizes))])
    B = np.where(a[:, None] != a, u[:, a] * u[:, a].T / rho[a][:, a], 0)
    P, R = np.eye(len(X)) - (a[:, None] == a) / n_a, X - means[a]
    return z, B, np.linalg.eigvalsh(P @ B @ P + 2 * R @ R.T)[-1]


def instance(apart, seed):
    rng = np.random.default_rng(seed)
    centres = apart * np.eye(4, 9)
    X = centres[rng.choice(4, 90, p=[0.1, 0.2, 0.3, 0.4])] + rng.standard_normal((90, 9))
    return X, nearest(X, centres)


def test_the_streamed_certificate_equals_the_explicit_one():
    outcomes = []
    for seed, apart in enumerate(np.linspace(4.5, 7, 40)):
        X, labels = instance(apart, seed)
        z, B, top = explicit_certificate(X, labels)
        bound, optimal = bounds_of(X, labels).certificate()
        points, _ = Points.centred(X)
        problem = Problem(points, 4, 9)
        assert optimal == (top <= z) == proves(problem, points.partition(labels, 4))
        if z > 0:
            expected = max(0, cost(X, labels) - 3 * max(top - z, 0) / 2)
            assert bound == pytest.approx(expected, rel=1e-5)
            assert bound <= problem.lower_bound(B / 2) * (1 + 1e-9)
        outcomes.append(optimal)
    assert 5 < sum(outcomes) < 35


def test_the_spectral_bound_is_the_variance_beyond_the_top_components():
    X, labels = instance(3, 0)
    squares = np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2
    assert bounds_of(X, labels).spectral() == pytest.approx(squares[3:].sum())


@pytest.mark.parametrize(
    "limit", [("_SCATTER_NUMBERS", 45), ("_EXACT_SIDE", 0), ("_COARSE_SIDE", 0)]
)
def test_saving_memory_only_ever_weakens_the_bounds(limit, monkeypatch):
    instances = [instance(apart, 1) for apart in (5, 6, 7, 30)]
    full = [bounds_of(*pair) for pair in instances]
    monkeypatch.setattr(f"dslsdp.core.proofs.moments.{limit[0]}", limit[1])
    lean = [bounds_of(*pair) for pair in instances]
    found = [(bounds.spectral(), *bounds.certificate()) for bounds in lean]
    monkeypatch.undo()
    for exact, small, (spectral, certificate, _) in zip(full, lean, found, strict=True):
        assert small.moments.nbytes < exact.moments.nbytes
        assert 0 < spectral <= exact.spectral() * (1 + 1e-12)
        assert certificate <= exact.certificate()[0] * (1 + 1e-12)
    assert found[-1][2] == (limit[0] != "_COARSE_SIDE")
