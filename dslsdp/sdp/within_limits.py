"""Arrange many points into a few clusters of limited size, by one SDP on cells of them."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import merge
from dslsdp.core.limits.assignment import Assignment
from dslsdp.core.limits.descent import descend_points
from dslsdp.core.points import Points
from dslsdp.sdp.guess import guess
from dslsdp.sdp.local_solver import MOST_ARRANGED, LocalSolver
from dslsdp.sdp.problem import Problem
from dslsdp.sdp.solver import Run
from dslsdp.settings import Limits

# ADMM takes this many times the steps, since its guess ignores the limits.
_STEPS = 4


def arrange_within(
    solver: LocalSolver,
    points: Points,
    counts: Array,
    K: int,
    limits: Limits,
    rng: np.random.Generator,
) -> Assignment:
    """As `solver.arrange`, for points that each stand for `counts` rows of their weight.

    The cells have about equally many rows, and the SDP has the limits.
    """
    rows = Points(points.X, counts.astype(float))
    count = solver.cells_per_cluster * max(K, MOST_ARRANGED // 2)
    cells = merge(rows, rows.nearest(rows.X[rng.permutation(len(rows))[:count]])[0])
    cells = merge(rows, rows.nearest(cells.X)[0])
    starts = [np.resize(cells.X, (K, cells.X.shape[1]))]
    if len(cells) > K:
        steps = _STEPS * (solver.options.steps or 1)
        options = replace(solver.options, solver="admm", polish=False, steps=steps, cuts=False)
        problem = Problem.of(cells.X, cells.weights, K, (limits.least, limits.most))
        roundings = list(Run(problem, options, rng).found.values())[: solver.polished]
        if len(roundings) < solver.polished:  # limits can hide that a far row deserves a centroid
            roundings.append(guess(problem, rng))
        starts = [cells.means(rounding.labels, K)[0] for rounding in roundings]
    return descend_points(points, counts, starts, limits, solver.tolerance)
