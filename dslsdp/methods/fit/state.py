"""What a fit knows. It is small beside the sample, which is not part of it, and it can be saved."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import Partition
from dslsdp.passes.buckets import Tally
from dslsdp.passes.survey import Findings
from dslsdp.settings import Settings

_NOTHING = partial(np.empty, 0)


@dataclass(frozen=True)
class Progress:
    """How far a search has come. `groups` are those of its routes, if it has any.

    It has `settled` when descent no longer pays. Its last round has had this `price`, and pays only
    by going below the lowest cost `before` it, so rounding cannot keep a search going. `doubts`
    counts the signs that a further round would find nothing.
    """

    partition: Partition
    groups: Array
    settled: bool = False
    rounds: int = 0
    before: float = 0.0
    price: float = 0.0
    doubts: int = 0


@dataclass(frozen=True)
class State:
    """The stages before number `stage` are finished, and gave the `centroids` and their `groups`.

    Centroids are in the units that distances are measured in, which have the `scales` applied. A
    list stands for something that may be absent, so that the whole can be saved as arrays.
    """

    # The budget that the plan was made for: -1 and 0 stand for no time limit and no cap.
    haste: int
    max_passes: int
    scales: Array = field(default_factory=_NOTHING)
    stage: int = 0
    findings: list[Findings] = field(default_factory=list)
    centroids: Array = field(default_factory=_NOTHING)
    groups: Array = field(default_factory=_NOTHING)
    # The rows of a sketch, and the labels that its SDP gave them.
    pinned: Array = field(default_factory=partial(np.empty, (2, 0), np.int64))
    # Within a stage: its progress, and the centroids that it would give if it ended now.
    progress: list[Progress] = field(default_factory=list)
    latest: Array = field(default_factory=_NOTHING)
    # The best centroids that have labelled all the rows, their groups and their inertia.
    fallback: Array = field(default_factory=_NOTHING)
    fallback_groups: Array = field(default_factory=_NOTHING)
    fallback_inertia: float = np.inf
    # The work so far. `matched` is that of `Votes`, where blocks were averaged.
    tallies: list[Tally] = field(default_factory=list)
    matched: Array = field(default_factory=_NOTHING)
    searched: int = 0
    lifts: int = 0
    # Whether any of it was done under a time limit.
    hurried: bool = False

    def suits(self, settings: Settings) -> bool:
        """Whether a job may go on from it. What was done on a budget is no start for a full fit."""
        within_budget = not self.hurried and self.max_passes in (0, settings.max_passes)
        return settings.seconds is not None or within_budget

    @property
    def best(self) -> Array:
        return self.latest if self.latest.size else self.centroids
