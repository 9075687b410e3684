"""Two partitions are combined region by region."""

from itertools import product

import numpy as np
import pytest

from dslsdp.core.default.crossover import crossed
from dslsdp.core.points import Points

ROWS = 12


def labels_for(counts, rng):
    """Each far group of rows has so many clusters, whose numbers are shuffled."""
    firsts = np.cumsum(counts) - counts
    parts = [first + rng.permutation(ROWS) % n for first, n in zip(firsts, counts, strict=True)]
    return rng.permutation(sum(counts))[np.concatenate(parts)]


@pytest.mark.parametrize("seed", range(20))
def test_no_choice_of_groups_with_as_many_clusters_is_better(seed):
    rng, groups = np.random.default_rng(seed), np.arange(4).repeat(ROWS)
    X = rng.standard_normal((len(groups), 2)) + 100 * groups[:, None]
    points, counts = Points.centred(X, rng.uniform(1, 3, len(X)))[0], rng.integers(1, 4, 4)
    K = int(counts.sum())
    old, new = (points.partition(labels_for(n, rng), K) for n in (counts, rng.permutation(counts)))
    costs = []
    for taken in product([False, True], repeat=4):
        mixed = np.where(np.array(taken)[groups], K + new.labels, old.labels)
        if len(used := np.unique(mixed)) == K:
            costs.append(points.partition(used.searchsorted(mixed), K).cost)
    found = crossed(points, old, new)
    assert len(np.unique(found.labels)) == K
    assert found.cost == pytest.approx(points.partition(found.labels, K).cost)
    if min(costs) < old.cost * (1 - 1e-9):
        assert found.cost <= min(costs) * (1 + 1e-9)
    else:
        assert found is new or found.cost < old.cost
