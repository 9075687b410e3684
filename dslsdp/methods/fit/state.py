"""What a fit knows. All but its rows can be saved, and that is small beside them."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.serialisation import UNSAVED
from dslsdp.passes.buckets import Tally
from dslsdp.passes.lift import Lifted
from dslsdp.passes.sample.sample import Sample
from dslsdp.passes.survey import Findings, Survey
from dslsdp.settings import Settings

_NOTHING = partial(np.empty, 0)


@dataclass(frozen=True)
class Progress:
    """How far a search has come: the share of the cost that its last rounds `gained`, and so on.

    `failures` counts the rounds since one last paid, and the last would have `paid` for swaps. The
    best clusters descend from the centroids `start`, in the sample's coordinates, if any round has
    found better ones. While it is `bold`, it has only `bold_rounds`, which `rounds` leaves out.
    """

    rounds: int = 0
    gained: float = 0.0
    paid: bool = True
    failures: float = 0.0
    bold: bool = False
    bold_rounds: int = 0
    start: Array = field(default_factory=_NOTHING)
    groups: Array = field(default_factory=_NOTHING)


@dataclass(frozen=True)
class State:
    """The stages before number `stage` are finished, and gave the `centroids` and their `groups`.

    Centroids are in the units that distances are measured in, which have the `scales` applied. A
    list stands for something that may be absent, so that the whole can be saved as arrays.
    """

    # The budget that the plan was made for: -1 and 0 stand for no time limit and no cap.
    halvings: int
    max_passes: int
    scales: Array = field(default_factory=_NOTHING)
    stage: int = 0
    findings: list[Findings] = field(default_factory=list)
    centroids: Array = field(default_factory=_NOTHING)
    groups: Array = field(default_factory=_NOTHING)
    # The most that they should cost by the sample, and the sure gain that a time limit cut off.
    expected: float = np.inf
    forgone: float = 0.0
    # The rows of a sketch, and the labels that its SDP gave them.
    pinned: Array = field(default_factory=partial(np.empty, (2, 0), np.int64))
    # Within a stage: its progress, and the centroids that it would give if it ended now.
    progress: Progress = field(default_factory=Progress)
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
    # The rows on the driver and on the workers, and the last labels.
    survey: Survey | None = field(default=None, metadata=UNSAVED)
    sample: Sample | None = field(default=None, metadata=UNSAVED)
    lifted: Lifted | None = field(default=None, metadata=UNSAVED)

    @property
    def best(self) -> Array:
        return self.latest if self.latest.size else self.centroids

    def cluster_count(self, settings: Settings) -> int:
        """K, or as many as there are distinct rows. Only size limits can part equal ones."""
        return settings.K if settings.kept else min(settings.K, self.findings[0].distinct)

    def suits(self, settings: Settings) -> bool:
        """Whether a job may go on from it. What was done on a budget is no start for a full fit."""
        within_budget = not self.hurried and self.max_passes in (0, settings.max_passes)
        return settings.seconds is not None or within_budget
