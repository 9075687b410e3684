"""Find clusters that none of their own rows is nearest to, without labelling every row."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.nearest import Assigner
from dslsdp.core.points import Points, members

# The rows of a cluster are tried in turns, each of which brings their count to this many times.
_GROWTH = 4


def leave_deserted(assigner: Assigner, points: Points, labels: Array) -> tuple[Array, Array]:
    """Labels in which the rows of such clusters have gone to their nearest centroids.

    It also returns the costs of the rows that it tried, and 0 for the others.
    """
    present, local = np.unique(labels, return_inverse=True)
    turn = np.empty(len(labels), np.int64)
    for own in members(local, len(present)):
        turn[own] = np.ceil(np.emath.logn(_GROWTH, 1 + np.arange(len(own))))
    nearest, costs, doubtful = labels.copy(), np.zeros(len(labels)), np.ones(len(labels), bool)
    for number in range(turn.max() + 1):
        if len(tried := np.flatnonzero(doubtful & (turn == number))):
            nearest[tried], costs[tried], _ = assigner.nearest(points.X[tried])
            doubtful &= ~np.isin(labels, nearest[tried])
    return np.where(doubtful, nearest, labels), points.weights * costs
