"""Find clusters that none of their own rows is nearest to, without labelling every row."""

from collections.abc import Callable

import numpy as np

from dslsdp.core.arrays import Array


def reassigned_if_unclaimed(nearest: Callable[[Array], Array], labels: Array) -> Array:
    """Labels in which the rows of such clusters have gone to their `nearest(rows)`.

    The rows of a cluster are tried in turns, each of which doubles their count.
    """
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    places, turn = np.arange(len(order)) - (np.cumsum(sizes) - sizes).repeat(sizes), order.copy()
    turn[order] = np.ceil(np.log2(1 + places))
    found, doubtful = labels.copy(), np.ones(len(labels), bool)
    for number in range(turn.max(initial=0) + 1):
        if len(tried := np.flatnonzero(doubtful & (turn == number))):
            found[tried] = nearest(tried)
            doubtful &= ~np.isin(labels, found[tried])
    return np.where(doubtful, found, labels)
