"""How many clusters each part of the data needs, if all their sizes are to be within limits.

Descent cannot carry a centroid from one far group to another, so that is settled first. The
clusters of a fit without limits are the leaves of Ward's tree. A node whose rows are too many or
too few for its share of the K clusters must trade the difference, at about the squared distance to
its sibling for each row. That cost is convex in the share, and the nodes are nested, so the best
shares come from merging sorted lists of what each further cluster would save.
"""

from collections.abc import Iterator

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.split_merge import cheapest_merges
from dslsdp.core.distances import squared_norms
from dslsdp.core.points import Points
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.subspace import principal_axes
from dslsdp.settings import Limits


def allot(
    centroids: Array, sizes: Array, masses: Array, gains: Array, K: int, limits: Limits
) -> Array:
    """Each cluster's share of K, which may be 0. Halving cluster k would save `gains[k]`."""
    leaves, merges = len(sizes), list(_ward(centroids, masses))
    sizes, masses = sizes.astype(float), masses.copy()
    counts = (sizes * K / sizes.sum()).astype(int) + 3  # more than that saves too little to list
    savings = [
        np.append(0, gain / np.arange(1, min(count, K)) ** 2)
        for gain, count in zip(gains, counts, strict=True)
    ]
    owners = [np.full(len(saved), k) for k, saved in enumerate(savings)]
    for a, b, apart in merges:
        for k in (a, b):
            shares = np.arange(len(savings[k]) + 1)
            traded = np.abs(
                sizes[k] - np.clip(sizes[k], shares * limits.least, shares * limits.most)
            )
            savings[k] = savings[k] - np.diff(traded) * apart * masses[k] / sizes[k]
        order = np.argsort(-(both := np.append(savings[a], savings[b])), kind="stable")[:K]
        savings[a], owners[a] = both[order], np.append(owners[a], owners[b])[order]
        sizes[a], masses[a] = sizes[a] + sizes[b], masses[a] + masses[b]
    return np.bincount(owners[merges[-1][0] if merges else 0], minlength=leaves)


def _ward(centroids: Array, masses: Array) -> Iterator[tuple[int, int, float]]:
    """Merges of b into a, with their squared distance. Each round takes all that are mutual."""
    centroids, masses, alive = centroids.copy(), masses.copy(), np.arange(len(masses))
    while (count := len(alive)) > 1:
        own, every = centroids[alive], np.arange(count)
        costs, partners, _ = cheapest_merges(
            Scorer(own - np.median(own, axis=0)), masses[alive], every
        )
        chosen = every[(partners[partners] == every) & (every < partners)]
        chosen = chosen if len(chosen) else np.array([costs.argmin()])
        a, b = alive[chosen], alive[partners[chosen]]
        steps = centroids[b] - centroids[a]
        yield from zip(a, b, squared_norms(steps), strict=True)
        masses[a] += masses[b]
        centroids[a] += steps * (masses[b] / masses[a])[:, None]
        alive = np.delete(alive, partners[chosen])


def slices(points: Points, group: tuple[Array, int], rng: np.random.Generator) -> Array:
    """Labels of equal parts, by cuts across the longest axis of each part in turn.

    The `group` is how many rows each point stands for, and the number of parts.
    """
    counts, share = group
    labels, waiting = np.empty(len(points), np.int64), [(np.arange(len(points)), 0, share)]
    while waiting:
        own, first, share = waiting.pop()
        if share == 1 or len(own) <= 1:
            labels[own] = first
            continue
        X = points.X[own] - points.X[own].mean(axis=0, dtype=float)
        own = own[np.argsort(X @ principal_axes(X, 1, rng)[:, 0], kind="stable")]
        ends, half = np.cumsum(counts[own]), share // 2
        cut = np.clip(np.searchsorted(ends, ends[-1] * half / share, "right"), 1, len(own) - 1)
        waiting += [(own[:cut], first, half), (own[cut:], first + half, share - half)]
    return labels
