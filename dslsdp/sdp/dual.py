"""The dual certificate of Iguchi, Mixon, Peterson and Villar. docs/bounds.md derives it.

For row i of cluster a, with residual r_i = x_i - c_a, and another cluster b:

    g_ib   = |x_i - c_b|^2 - |x_i - c_a|^2 = |c_a - c_b|^2 + 2 r_i . (c_a - c_b)
    z      = min over i, b of  2 n_a n_b / (n_a + n_b) * g_ib
    rho_ab = n_a n_b |c_a - c_b|^2 - z (n_a + n_b) / 2
    v_ib   = 2 n_b r_i . (c_a - c_b)

The partition is optimal if lambda_max(2 R R^T + B) <= z, where B_ij = v_ib v_ja / rho_ab for i in
a and j in b. The formulas that need only K x K summaries are shared with the out-of-core proof.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms
from dslsdp.core.points import Partition
from dslsdp.sdp.problem import Problem

# z stays this far below its limit, which keeps every rho positive and well away from cancellation.
BACK_OFF = 1e-3


def separations(centroids: Array) -> Array:
    """|c_a - c_b|^2 for every pair, from differences, so that close pairs keep their digits."""
    return np.array([squared_norms(centroids - centroid) for centroid in centroids])


def trace_multiplier(masses: Array, separation: Array, lowest: Array) -> float:
    """z, where `lowest[a, b]` is the least value of r_i . (c_a - c_b) over the rows of a."""
    harmonic = 2 * np.outer(masses, masses) / (masses[:, None] + masses)
    limits = harmonic * (separation + 2 * lowest)
    np.fill_diagonal(limits, np.inf)
    z = float(limits.min())
    return z - BACK_OFF * abs(z)


def coupling(masses: Array, separation: Array, z: float) -> Array | None:
    """4 n_a n_b / rho_ab, with a zero diagonal; None where two centroids coincide and z is 0."""
    pairs = np.outer(masses, masses)
    rho = pairs * separation - z * (masses[:, None] + masses) / 2
    np.fill_diagonal(rho, np.inf)
    return 4 * pairs / rho if rho.min() > 0 else None


def proves(problem: Problem, partition: Partition) -> bool:
    """Whether the certificate shows that `partition` is the solution of the SDP."""
    if problem.K == 1 or partition.cost == 0:
        return True
    order = np.argsort(partition.labels, kind="stable")
    labels, centroids, masses = partition.labels[order], partition.centroids, partition.masses
    starts = np.searchsorted(labels, np.arange(problem.K + 1))
    R = problem.points.X[order] - centroids[labels]
    along = R @ centroids.T
    reach = along[np.arange(len(R)), labels][:, None] - along  # r_i . (c_a - c_b)
    lowest = np.minimum.reduceat(reach, starts[:-1])
    separation = separations(centroids)
    z = trace_multiplier(masses, separation, lowest)
    strength = coupling(masses, separation, z)
    if z <= 0 or strength is None:
        return False
    R *= problem.roots[order, None]
    reach *= problem.roots[order, None]
    # One m x m array, and only its lower half: Dask's workers pay dearly for large temporaries.
    slack = blas.dsyrk(-2.0, R.T, trans=True).T
    for a, (start, stop) in enumerate(pairwise(starts)):
        partners = strength[a, labels[:start]] * reach[:start, a]
        slack[start:stop, :start] -= reach[start:stop, labels[:start]] * partners
    slack.flat[:: len(R) + 1] += z - problem.allowance / BACK_OFF
    return bool(lapack.dpotrf(slack.T, overwrite_a=True, clean=False)[1] == 0)
