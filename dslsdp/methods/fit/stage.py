"""A plan is a plain value: a list of stages, each of which says what it costs and what it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dslsdp.methods.fit.budget import Budget
from dslsdp.methods.fit.machine import Machine, Seconds
from dslsdp.methods.fit.work import Shape, Step


@dataclass(frozen=True)
class Stage:
    """`run(state, fit, stage)` gives the next state. It works on about so many `rows`.

    It is expected to take the `steps`, and reads the data at most `passes` times. It `draws` the
    sample, or `needs_sample`, or `labels` the rows. The `last` of these ends its kind of work.
    Under a time limit, its budget is `divided` so many times for work that cannot be cut short.
    """

    name: str
    run: Callable[..., Any]
    budget: Budget
    rows: int
    steps: tuple[Step, ...]
    passes: int = 0
    draws: bool = False
    needs_sample: bool = False
    labels: bool = False
    last: bool = False
    divided: float = 1.0


@dataclass(frozen=True)
class Plan:
    """The driver fetches `fetched` rows, which for `small` data are all of them.

    Under a cap on the reads, data is either `held`, and so read only once, or its passes are
    `capped`. With `one_read`, the sample comes from a part of the data. `by_blocks` says that the
    first centroids come from one of the paper's methods.
    """

    shape: Shape
    stages: tuple[Stage, ...]
    fetched: int
    small: bool
    held: bool
    capped: bool
    one_read: bool
    by_blocks: bool

    def times(self, machine: Machine) -> list[Seconds]:
        """Each stage's. It reads from the cache what the stages before it have put there."""
        found, loaded = list[Seconds](), 0.0
        for stage in self.stages:
            parts = []
            for step in stage.steps:
                parts.append(machine.of_steps((step,), loaded))
                loaded = min(
                    machine.cached, loaded + step.work.read / self.shape.reading(self.shape.n).read
                )
            found.append(Seconds(*map(sum, zip(*parts, strict=True))))
        return found

    def seconds(self, machine: Machine) -> list[float]:
        return [sum(parts) for parts in self.times(machine)]
