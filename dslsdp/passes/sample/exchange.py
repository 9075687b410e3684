"""Bring the rows of each group of clusters to one task, in rounds that each narrow down where to.

A task takes a few shards, and keeps the rows for one range of the destinations. So P shards
need about P tasks in each of log(P) rounds, and no task for each pair. Rows keep their
order.
"""

from itertools import chain, pairwise
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.shards.shard import Shard
from dslsdp.core.shards.steps import labelled
from dslsdp.engine.pool import Held, Pool

# In one process nothing is sent, so a further round would only copy the rows again.
_FAN, _FAN_IN_PROCESS = 8, 128

# A shard, and the step that gave its labels, or None if it has them itself.
Input = tuple[Held, Held]


def owners_of(groups: list[Array], K: int) -> Array:
    """A table of the groups that each cluster is in, with -1 for none."""
    layers = [np.full(K, -1, np.int32)]
    for number, group in enumerate(groups):
        if (layers[-1][group] >= 0).any():
            layers.append(np.full(K, -1, np.int32))
        layers[-1][group] = number
    return np.array(layers)


def inputs_for(pool: Pool, inputs: list[Input], owners: Held, ranges: list[range]) -> list[Any]:
    """For each range of groups, the arguments with which `gathered` gives its rows."""
    piles, fan = [(ranges, inputs)], _FAN_IN_PROCESS if pool.here else _FAN
    while len(piles[0][1]) > fan:
        narrower, calls = [], []
        for own, shards in piles:
            for part in _parts(own):
                wanted = range(part[0].start, part[-1].stop)
                runs = [shards[at : at + fan] for at in range(0, len(shards), fan)]
                calls += [(gathered, owners, wanted, *chain(*run)) for run in runs]
                narrower.append((part, len(runs)))
        made = iter(pool.each("exchange", calls, apart=True))
        piles = [(part, [(next(made), None) for _ in range(count)]) for part, count in narrower]
    return [(owners, wanted, *chain(*shards)) for own, shards in piles for wanted in own]


def _parts(ranges: list[range]) -> list[list[range]]:
    cuts = np.unique(np.linspace(0, len(ranges), _FAN + 1).astype(int))
    return [ranges[a:b] for a, b in pairwise(cuts)]


def gathered(owners: Array, wanted: range, *inputs: Any) -> Shard:
    kept = np.logical_or.reduce((owners >= wanted.start) & (owners < wanted.stop))
    shards = map(labelled, inputs[::2], inputs[1::2])
    return Shard.joined([shard.where(kept[shard.labels]) for shard in shards])
