"""Small SDPs on groups of the driver's rows, each a task."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import Points
from dslsdp.core.randomness import generator
from dslsdp.engine.runner import Engine, Pass
from dslsdp.passes.buckets import this_worker
from dslsdp.sources.graphs import Call

# A task takes further groups until it has this many, or this many numbers: a few tenths of a
# second, so that it is worth a round trip.
_GROUPS_PER_TASK, _NUMBERS_PER_TASK = 16, 2**22

Group = tuple[Array | None, int]  # its rows, or None for all of them; and its number of clusters


@dataclass
class Groups:
    """Runs `work(points, K, rng)` on groups, each with a random stream of its own."""

    engine: Engine
    seed: int
    solved: int = 0

    def __post_init__(self) -> None:
        self.workers: set[int] = set()

    def each(
        self, title: str, work: Callable[..., Any], points: Points, groups: list[Group]
    ) -> Iterator[Any]:
        first, self.solved = self.solved, self.solved + len(groups)
        sizes = [points.X.shape[1] * len(points if rows is None else rows) for rows, _ in groups]
        shared = all(rows is None for rows, _ in groups)
        step = -(-len(groups) // self.engine.backend.threads)
        if not shared:
            step = min(
                -(-step // 2),
                _GROUPS_PER_TASK,
                max(1, _NUMBERS_PER_TASK * len(sizes) // sum(sizes)),
            )
        step = step if self.engine.backend.remote else 1

        def call(task: int) -> Call:
            part = groups[task * step : (task + 1) * step]
            sent = [(points if rows is None else points[rows], K) for rows, K in part]
            return _apply, work, sent, self.seed, first + task * step

        carried = (
            points.X.itemsize
            * int(np.mean(sizes))
            * (self.engine.backend.remote if shared else step)
        )
        for worker, results in self.engine.run(Pass(title, -(-len(groups) // step), call, carried)):
            self.workers.add(worker)
            yield from results


def _apply(
    work: Callable[..., Any], groups: list[tuple[Points, int]], seed: int, first: int
) -> tuple[int, list[Any]]:
    numbered = enumerate(groups, first)
    return this_worker(), [
        work(points, K, generator(seed, "group", i)) for i, (points, K) in numbered
    ]
