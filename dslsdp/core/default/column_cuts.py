"""Swaps on sparse rows. Each cuts from a cluster the rows that store one column, such as a word.

The principal axes show only the commonest columns. A search on them leaves the rows of all the
rarer ones together, in a few large clusters that descent cannot part.
"""

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.default.split_merge import NEIGHBOURS
from dslsdp.core.points import compacted, fill_empty
from dslsdp.core.scoring.scorer import Scorer


def swapped(rows: Batch, labels: Array, K: int) -> Array:
    """Labels after every swap that is expected to gain; or no labels, if there is none."""
    X, weights, scorer = rows.values, rows.weights, Scorer(rows.means(labels, K))
    masses, costs = np.bincount(labels, weights, K), weights * scorer.distances(X, labels)
    row_of = np.repeat(np.arange(len(rows)), np.diff(X.indptr))
    cuts, cut_of = compacted(labels[row_of] * X.shape[1] + X.indices)
    clusters, taken = cuts // X.shape[1], np.bincount(cut_of, weights[row_of])
    rest = 1 - taken / masses[clusters]
    in_its_column = np.bincount(cut_of, weights[row_of] * X.data) ** 2 * rest / taken
    # In the other columns, a cut gains what a random one would.
    by_chance = np.bincount(labels, costs, K) / np.maximum(np.bincount(labels, minlength=K) - 1, 1)
    gains = (in_its_column + by_chance[clusters]) * (rest > 1e-9)
    merge_costs, partners = _cheapest_merges(scorer, masses)
    chosen, freed = _paired(gains, clusters, merge_costs, partners)
    if not freed:
        return labels[:0]
    # A row in several of the cuts goes with the best.
    ranks, best = np.full(len(cuts), len(chosen)), np.full(len(rows), len(chosen))
    ranks[chosen] = np.arange(len(chosen))
    np.minimum.at(best, row_of, ranks[cut_of])
    new, cut_off = np.where(np.isin(labels, freed), partners[labels], labels), best < len(chosen)
    new[cut_off] = np.array(freed)[best[cut_off]]
    return fill_empty(new, costs, K)


def _cheapest_merges(scorer: Scorer, masses: Array) -> tuple[Array, Array]:
    """Each cluster's cost and partner. The centroids are ranked as sparse rows, which they are."""
    own, count = np.arange(len(masses)), min(NEIGHBOURS, len(masses) - 1)
    distances, near, _ = scorer.top(sparse.csr_array(scorer.centroids), count, True, own)
    costs = distances / (1 / masses[:, None] + 1 / masses[near])
    return costs.min(axis=1), near[own, costs.argmin(axis=1)]


def _paired(
    gains: Array, clusters: Array, merge_costs: Array, partners: Array
) -> tuple[list[int], list[int]]:
    """The best cuts, each with a cheaper merge. A cluster may be cut or joined many times."""
    stays, goes = np.zeros((2, len(partners)), bool)
    merges, chosen, freed = iter(np.argsort(merge_costs, kind="stable").tolist()), [], []
    for cut in np.argsort(-gains, kind="stable")[: len(partners)].tolist():
        if not goes[clusters[cut]]:
            stays[clusters[cut]] = True
            k = next((k for k in merges if not (stays[k] or goes[partners[k]])), None)
            if k is None or gains[cut] <= merge_costs[k]:
                break
            goes[k] = stays[partners[k]] = True
            chosen.append(cut)
            freed.append(k)
    return chosen, freed
