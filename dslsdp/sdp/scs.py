"""The reference solver: the SDP stated in cvxpy and solved by SCS."""

import warnings

import numpy as np

from dslsdp.sdp.problem import Problem, Relaxed


def solve_with_scs(problem: Problem, tolerance: float | None) -> tuple[Relaxed, bool]:
    """SCS's answer, and whether SCS says that it converged."""
    import cvxpy  # takes a second to import, and the default solver does not need it

    m, e = len(problem.points), problem.e
    scale = problem.points.total / m
    rows = problem.points.X * problem.roots[:, None]
    Z = cvxpy.Variable((m, m), PSD=True)
    non_negative = Z >= 0
    # <C, Z> is the total variance minus <A, Z>, where A is the Gram matrix.
    program = cvxpy.Problem(
        cvxpy.Maximize(cvxpy.sum(cvxpy.multiply(rows @ rows.T / scale, Z))),
        [non_negative, Z @ problem.roots == problem.roots, cvxpy.trace(Z) == problem.K],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # reported as unconverged
        program.solve(solver=cvxpy.SCS, **({"eps": tolerance / 100} if tolerance else {}))
    solution = np.asarray(Z.value)
    values, vectors = np.linalg.eigh(solution - np.outer(e, e))
    factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    rank = max(problem.K - 1, int(np.count_nonzero(values > 1e-6)))
    multiplier = scale * np.asarray(non_negative.dual_value)
    residual = float(np.linalg.norm(np.minimum(solution, 0)))
    return Relaxed(
        factor[:, :rank], lambda: (multiplier, None), residual
    ), program.status == cvxpy.OPTIMAL
