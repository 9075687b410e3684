"""Near centroids among very many: a row looks only at the members of its nearest groups.

With about sqrt(K) groups, a row meets a few times sqrt(K) centroids in place of K.
"""

import math
from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import group_means
from dslsdp.core.kernels import routing
from dslsdp.core.kernels.integer_scoring import BLOCK
from dslsdp.settings import DEFAULT_PROBES

# Rows are routed so many at a time, which fills the strips of each group.
ROUTED_ROWS = 2**13
# A search needs fewer probes than the labels do, since a row that misses its nearest stays put.
SEARCH_PROBES = DEFAULT_PROBES // 2


@dataclass(frozen=True)
class Routes:
    """Centroid k is in `groups[k]`, and a row visits the `probes` groups with the nearest means."""

    groups: Array
    probes: int


def group_count(K: int) -> int:
    """A smaller group than a block of the 8-bit table would take as long as a whole one."""
    return max(1, min(2 * math.isqrt(K), K // (BLOCK // 2)))


def centroids_met(K: int, probes: int | None) -> int:
    """About how many centroids and centres of groups a row is compared with."""
    groups = group_count(K)
    return K if probes is None else min(K, groups + probes * (K // groups + BLOCK))


def search_probes(K: int) -> int | None:
    """None unless routing pays."""
    return SEARCH_PROBES if 2 * centroids_met(K, DEFAULT_PROBES) < K else None


class Lists:
    """The centroids that a visitor meets in each group, as `kernels/routing.py` wants them.

    Group g has the places from `edges[g]` up to the next, which make whole blocks. `names` has the
    centroid in each place, or -1. Centroid k belongs to `groups[k]`, and those have the `means`.
    """

    def __init__(self, centroids: Array, routes: Routes | None) -> None:
        """Without routes, all the centroids are one group."""
        given = routes.groups if routes else np.zeros(len(centroids), np.int64)
        self.groups = groups = np.unique(given, return_inverse=True)[1]
        self.means = group_means(centroids, np.ones(len(groups)), groups, groups.max() + 1)[0]
        order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        self.edges = np.append(0, np.cumsum(-(-sizes // BLOCK) * BLOCK))
        gaps_before = self.edges[:-1] - (np.cumsum(sizes) - sizes)
        self.names = np.full(self.edges[-1], -1)
        self.names[np.arange(len(order)) + gaps_before[groups[order]]] = order

    def __len__(self) -> int:
        return len(self.edges) - 1

    def fill_gaps(self, distances: Array, groups: Array) -> None:
        """A gap takes as long as a centroid, so it gets the nearest to being a member.

        Centroid k is at `distances[k]` from its nearest `groups[k]`.
        """
        numbers, places = np.nonzero(groups != self.groups[:, None])
        groups, margins = groups[numbers, places], (distances - distances[:, :1])[numbers, places]
        # No tie goes by number, so the centroids can be numbered anew and be met as before.
        order = np.lexsort([distances[numbers, places], margins, groups])
        numbers, groups = numbers[order], groups[order]
        first_gaps = self.edges[:-1] + np.bincount(self.groups)
        at = first_gaps[groups] + np.arange(len(groups)) - groups.searchsorted(groups)
        fits = at < self.edges[groups + 1]
        self.names[at[fits]] = numbers[fits]

    def visits(self, chosen: Array) -> tuple[Array, ...]:
        """The kernels' arguments, for rows that each visit their `chosen` groups."""
        starts, visitors = np.empty(2 * len(self) + 1, np.int64), np.empty(chosen.size, int)
        routing.sort_visits(chosen, starts, visitors)
        return self.names, self.edges, visitors, starts
