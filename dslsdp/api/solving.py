"""`solve_sdp`: the K-means SDP of one block held in memory."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from dslsdp.core.fingerprint import distinct_rows
from dslsdp.engine.memory import memory_limit
from dslsdp.engine.process import single_thread
from dslsdp.errors import InputError
from dslsdp.passes.checks import check_block_fits
from dslsdp.passes.survey import check_differences, check_distinct
from dslsdp.sdp.solver import SdpSolution, SolverOptions, solve_block
from dslsdp.settings import SOLVERS, Settings, one_of
from dslsdp.sources.chunk import Chunk, Layout
from dslsdp.sources.readers import is_real

# The iterations run in float32, which cannot resolve less.
_TIGHTEST = 1e-5


def solve_sdp(
    X: Any, K: int, solver: str = "auto", *, tolerance: float | None = None, seed: int = 0
) -> SdpSolution:
    """Solve the K-means SDP of the rows of `X`, and round it to a partition.

    Parameters
    ----------
    X : array-like of shape (m, p)
        Finite numbers. Time and memory grow as the square of m, or faster.
    K : int
        The number of clusters.
    solver : {"auto", "admm", "scs"}, default="auto"
        With "auto" it tries to prove a guessed partition, and otherwise runs ADMM. "admm" always
        iterates, and "scs" is the slow reference, through cvxpy.
    tolerance : float, optional
        Iterate until `lower_bound` is within about this share of the SDP's value, from 1e-5 to
        0.1. By default ADMM stops as soon as the rounded partition is settled.
    seed : int, default=0
        For the guess and the rounding.

    Returns
    -------
    SdpSolution
        It has `labels`, `centroids`, `sizes`, `cost`, `lower_bound`, `converged`, and `certified`,
        which says that the partition is proved optimal.

    Examples
    --------
    >>> solution = solve_sdp([[0.0], [1.0], [10.0], [11.0]], 2)
    >>> solution.cost, solution.certified
    (1.0, True)
    """
    one_of("solver", solver, SOLVERS)
    settings = Settings(K, "sdp", seed=seed)
    if tolerance is not None and not (
        isinstance(tolerance, Real) and _TIGHTEST <= tolerance <= 0.1
    ):
        raise InputError(f"tolerance must be from {_TIGHTEST:g} to 0.1; got {tolerance!r}.")
    try:
        X = X if sparse.issparse(X) else np.asanyarray(X)
    except ValueError:
        raise InputError("The rows of X differ in length, so they do not form an array.") from None
    if X.ndim != 2 or not is_real(X.dtype) or 0 in X.shape:
        raise InputError(
            f"X must be a 2-D array of real numbers; got shape {X.shape} and dtype {X.dtype}."
        )
    m = settings.rows_per_block(*X.shape)
    check_block_fits(m, solver, memory_limit(), "Use dslsdp.fit, which solves many small blocks.")
    with single_thread():
        try:
            rows = Chunk(0, Layout(1, None, False), X).take(np.arange(m))[1].values
        except InputError as error:  # its cure is a keyword of `fit`
            cause = str(error).partition(". ")[0]
            raise InputError(f"{cause}. Correct the value, or leave that row out.") from None
        check_distinct("X", distinct_rows(rows), settings.K)
        check_differences(float(np.square(rows - rows[0], dtype=np.float64).sum()), settings.K > 1)
        return solve_block(rows, settings.K, SolverOptions(solver, tolerance), settings.seed)
