import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dslsdp
from dslsdp.core.points import Points
from dslsdp.sdp.problem import Problem
from dslsdp.sdp.solver import Run, SolverOptions
from tests.support.data import blobs, cost, optimum, same_partition, tiny_problems


@settings(max_examples=250)
@given(tiny_problems(), st.sampled_from(["auto", "admm"]))
def test_bounds_and_certificates_against_brute_force(problem, solver):
    X, K = problem
    best, _ = optimum(X, K)
    solution = dslsdp.solve_sdp(X, K, solver)
    assert len(set(solution.labels)) == K
    assert solution.cost == pytest.approx(cost(X, solution.labels), rel=1e-9, abs=0)
    assert 0 <= solution.lower_bound <= best
    if solution.certified:
        assert cost(X, solution.labels) <= best * (1 + 1e-12)


@given(st.integers(0, 1000), st.sampled_from([0.01, 1, 100]))
def test_any_multiplier_at_all_gives_a_valid_bound(seed, size):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((7, 4))
    problem = Problem(Points.centred(X)[0], 3, 4)
    assert problem.lower_bound(size * rng.standard_normal((7, 7))) <= optimum(X, 3)[0]


def papers_sdp(X, K):
    """The paper's SDP as a K-means cost, stated here from scratch."""
    import cvxpy

    A, Z = X @ X.T, cvxpy.Variable((len(X), len(X)), PSD=True)
    constraints = [Z >= 0, cvxpy.sum(Z, axis=1) == 1, cvxpy.trace(Z) == K]
    program = cvxpy.Problem(cvxpy.Maximize(cvxpy.trace(A @ Z)), constraints)
    return np.trace(A) - program.solve(solver="SCS", eps=1e-7)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([2, 6, 60]), st.integers(2, 6), st.booleans())
@pytest.mark.slow
def test_a_tight_tolerance_meets_the_objective_of_scs(seed, p, K, heavy_tails):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3 if heavy_tails else 100, (30, p))
    value = papers_sdp(X - X.mean(axis=0), K)
    for solver in ("admm", "scs"):
        solution = dslsdp.solve_sdp(X, K, solver, tolerance=1e-4)
        assert solution.converged
        assert value * (1 - 1e-3) <= solution.lower_bound <= value * (1 + 1e-5)


@pytest.mark.parametrize("solver", ["auto", "admm", "scs"])
def test_separated_clusters_are_recovered_and_proved(solver):
    X, truth = blobs(45)
    solution = dslsdp.solve_sdp(X, 3, solver)
    assert same_partition(solution.labels, truth)
    assert solution.certified
    assert solution.lower_bound == pytest.approx(cost(X, truth))


def test_a_weight_acts_as_that_many_copies():
    rng = np.random.default_rng(0)
    X, copies = rng.standard_normal((15, 3)), rng.integers(1, 4, 15)
    options = SolverOptions("admm", tolerance=1e-4)
    run = Run(Problem.of(X, copies, 4), options, rng)
    repeated = X.repeat(copies, axis=0)
    assert run.lower_bound() == pytest.approx(papers_sdp(repeated - repeated.mean(0), 4), rel=1e-3)


def test_an_unconverged_solve_says_so_and_still_bounds(monkeypatch):
    monkeypatch.setattr("dslsdp.sdp.solver._REPORTS_TO_TOLERANCE", 1)
    X = np.random.default_rng(0).standard_normal((30, 2))
    solution = dslsdp.solve_sdp(X, 5, tolerance=1e-5)
    assert not solution.converged
    assert 0 < solution.lower_bound <= papers_sdp(X, 5)


def test_many_clusters_in_the_plane_converge():
    grid = 8.0 * np.indices((6, 6)).reshape(2, -1).T
    X = grid.repeat(8, axis=0) + np.random.default_rng(0).standard_normal((288, 2))
    solution = dslsdp.solve_sdp(X, 36, "admm")
    assert solution.converged
    assert solution.lower_bound > 0.99 * solution.cost


@pytest.mark.parametrize(
    ("X", "K", "options", "message"),
    [
        (np.zeros(5), 2, {}, "2-D"),
        ([[0], [1, 2]], 2, {}, "differ in length"),
        ([[0.0], [np.nan]], 1, {}, "Row 1"),
        (np.ones((5, 2)), 2, {}, "1 distinct"),
        (np.eye(3), 4, {}, "only 3 rows"),
        (np.eye(3) * 1e-200, 2, {}, "too little to square"),
        (np.eye(3), 2, {"solver": "mosek"}, "solver must be"),
        (np.eye(3), 2, {"tolerance": 0}, "tolerance"),
        (np.zeros((10**6, 1)), 2, {}, "the limit here is"),
    ],
)
def test_bad_input(X, K, options, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.solve_sdp(X, K, **options)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200, np.ma.masked])
def test_the_cure_for_a_bad_value_needs_no_other_keyword(value):
    X = np.ma.array(np.eye(3))
    X[1, 2] = value
    with pytest.raises(dslsdp.DslsdpError, match=r"Row 1 .* column 2[^=]*leave that row out\.$"):
        dslsdp.solve_sdp(X, 2)
