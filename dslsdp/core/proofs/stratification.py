"""Divide labelled rows into stratified blocks, each of which is like the whole. See docs/bounds.md.

However the rows are divided, the blocks' optima add up to a lower bound, as long as no row's shares
add up to more than its weight. These choices only make that bound tight.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import members
from dslsdp.core.threads import check_cancelled

# A row is shared until each share has about the mean weight, and this many times the mean cost.
_SHARE_COST = 2.0
# The rows of a small cluster are shared until every block has this many of them.
_LEAST_PER_CLUSTER = 4
# Sharing adds at most this many shares for each row, or else this many in all.
_MOST_EXTRA, _SPARE_SHARES = 2, 2**14
# Shares are matched to this many blocks at a time, since that takes time as their cube.
_MATCHED_BLOCKS = 128
_POWER_STEPS = 3


def share_counts(weights: Array, distances: Array, sizes: Array, blocks: int) -> Array:
    """How many blocks each row goes to.

    Its weight and its squared distance are given over their means, with its cluster's size.
    """
    importance = weights * np.maximum(1, distances / _SHARE_COST)
    wanted = np.maximum(np.rint(importance), np.ceil(_LEAST_PER_CLUSTER * blocks / sizes))
    extra = np.minimum(wanted, blocks) - 1
    room = max(_MOST_EXTRA * len(weights), _SPARE_SHARES)
    return 1 + (extra * min(1, room / max(extra.sum(), 1))).astype(np.int64)


def stratify(
    X: Array, weights: Array, labels: Array, counts: Array, blocks: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The row and the block of each share, where row i makes `counts[i]` shares.

    Each cluster is cut into cells of one share for each block. A cell's shares then go where they
    best cancel what each block's part of that cluster has already drifted from the mean.
    """
    everywhere = np.flatnonzero(counts == blocks)
    rows, places = [np.repeat(everywhere, blocks)], [np.tile(np.arange(blocks), len(everywhere))]
    counts, turn = np.where(counts < blocks, counts, 0), int(rng.integers(blocks))
    for own in (own for own in members(labels, labels.max(initial=0) + 1) if counts[own].any()):
        R = X[own] - np.average(X[own], axis=0, weights=weights[own])
        R /= np.abs(R).max() or 1
        residuals = R * (weights[own] / weights[own].max() / np.maximum(counts[own], 1))[:, None]
        cells = _cells(R, np.repeat(np.arange(len(own)), counts[own]), blocks, rng)
        drift = np.zeros((blocks if len(cells) > 1 else 0, X.shape[1]))
        for cell in sorted(
            cells, key=lambda cell: (len(cell) == blocks, -R[cell].var(axis=0).sum())
        ):
            cell, chosen = rng.permutation(cell), (turn + np.arange(len(cell))) % blocks
            turn += len(cell)
            for at in range(0, len(cell) if len(drift) else 0, _MATCHED_BLOCKS):
                shares, group = (part[at : at + _MATCHED_BLOCKS] for part in (cell, chosen))
                group[:] = group[_match(residuals[shares] @ drift[group].T)]
                drift[group] += residuals[shares]
            rows.append(own[cell])
            places.append(chosen)
    return np.concatenate(rows), np.concatenate(places)


def _match(costs: Array) -> Array:
    from scipy.optimize import linear_sum_assignment

    # Centring changes no matching's rank, and halves the time where the data has few columns.
    return linear_sum_assignment(costs - costs.mean(axis=0))[1]


def _cells(R: Array, shares: Array, size: int, rng: np.random.Generator) -> list[Array]:
    """Halve the shares across their principal axis, again and again, into cells of `size`."""
    if len(shares) <= size:
        return [shares]
    check_cancelled()
    centred = R[shares] - R[shares].mean(axis=0)
    scores = rng.standard_normal(len(shares))
    for _ in range(_POWER_STEPS):
        scores = centred @ (scores @ centred)
        scores /= np.abs(scores).max() or 1
    shares, half = shares[np.argsort(scores, kind="stable")], -(-len(shares) // size) // 2 * size
    return _cells(R, shares[:half], size, rng) + _cells(R, shares[half:], size, rng)
