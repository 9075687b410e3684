"""The one search: rounds of new arrangements, each followed by descent, for as long as they pay.

Its first rounds make *bold* swaps. Where clusters touch, descent lets their other neighbours take
over some rows, and so wins back up to half of what a merge costs. Bold swaps count on that.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.split_merge import NEIGHBOURS
from dslsdp.core.randomness import generator
from dslsdp.methods.fit.budget import FIRST_GAIN, Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.state import Progress
from dslsdp.methods.fit.work import Step
from dslsdp.sdp.local_solver import MOST_ARRANGED

# Costs that differ by less than this share are those of the same arrangement.
SAME_COST = 1e-9
# A round in which every SDP confirms the arrangement counts as so many more that did not pay.
_CONFIRMING = 3
# Bold swaps discount merges by the first share, and each round by the second share of the last.
_DISCOUNT, _COOLING = 0.5, 0.85


@dataclass(frozen=True)
class Proposal:
    """Where to descend from, or None if nothing better was found.

    This share of some SDPs of all the clusters has `confirmed` the arrangement that they have. A
    `bold` one may cost more than that arrangement.
    """

    start: Any
    confirmed: float = 0.0
    bold: bool = False


class Moves(Protocol):
    """A way to improve clusters, which are anything that has `costs`.

    A round with SDPs takes the steps `solving`, and one without takes those `swapping`. A
    share of the cost below the sample's own `error` is not worth gaining.
    """

    solving: tuple[Step, ...]
    swapping: tuple[Step, ...]
    error: float

    def proposed(
        self, best: Any, rng: np.random.Generator, discount: float, turn: int | None
    ) -> Proposal | None:
        """By swaps, which are bold with a `discount`; and by SDPs, if it is their `turn`.

        None if there is nothing to try. A time limit may allow the swaps, and no SDPs.
        """

    def descended(self, start: Any) -> Any: ...


def rounds(
    fit: Fit, budget: Budget, moves: Moves, best: Any, at: Progress, key: int
) -> Iterator[tuple[Any, Any, Progress]]:
    """After each round: the best clusters, their start if this round found them, and the progress.

    SDPs are expected to gain `FIRST_GAIN`, and half as much after each round that did not pay. But
    a round that gained much shows a poor arrangement, in which half as much may be left.
    One unlucky round does not disprove that. A first round may gain far more than the sample's
    error, so a cheap one is tried however large that is.
    """
    while best.costs.any():
        expected = max(FIRST_GAIN / 2**at.failures, at.gained / 2)
        price = budget.price(*moves.solving)
        odds = expected / (price + (moves.error if at.rounds else min(moves.error, price)))
        steps = moves.solving if odds > 1 else moves.swapping
        if not ((odds > 1 or at.paid) and steps and fit.pace.allows(*moves.swapping or steps)):
            return
        to_come = (step * math.log2(max(odds, 1)) for step in moves.solving)
        fit.pace.report(f"cost of the sample {best.costs.sum():.6g}", *to_come)
        rng = generator(fit.settings.seed, f"search {key}", at.rounds + at.bold_rounds)
        turn = at.rounds if odds > 1 else None
        if (proposal := moves.proposed(best, rng, at.bold * cooled(at.bold_rounds), turn)) is None:
            return
        new = best if proposal.start is None else moves.descended(proposal.start)
        better = gain(best.costs, new.costs) > 0
        gained = share_gained(best.costs, new.costs) if better else 0.0
        best, pays = new if better else best, partial(budget.worth, gained - moves.error)
        if proposal.bold:  # they take about half of what SDPs would find
            failures, bold = max(at.failures, float(better)), pays(*bold_steps(moves))
            at = Progress(0, max(gained, at.gained), True, failures, bold, at.bold_rounds + 1)
        else:
            failures = (0 if pays(*steps) else at.failures + 1) + _CONFIRMING * proposal.confirmed
            # A gain that did not pay for the SDPs may well pay for swaps alone.
            gained, paid = max(gained, at.gained / 4), pays(*moves.swapping)
            at = Progress(at.rounds + 1, gained, paid, failures, False, at.bold_rounds)
        yield best, proposal.start if better else None, at


def cooled(bold_rounds: int) -> float:
    """The discount after so many."""
    return _DISCOUNT * _COOLING**bold_rounds


def bold_steps(moves: Moves) -> tuple[Step, ...]:
    """Bold swaps gain only by the descent that follows them, so they must pay for that too."""
    return tuple(step * 3 for step in moves.swapping)


def expected_rounds(budget: Budget, solving: tuple[Step, ...]) -> float:
    """Round i gains about 1 / i^2 of the first. Each that does not pay halves the expected gain."""
    odds = FIRST_GAIN / budget.price(*solving)
    return math.sqrt(odds) + math.log2(odds) if odds > 1 else 0.0


def solving_step(budget: Budget, rows: float, clusters: int) -> Step:
    """SDPs that cover so many clusters, and that are at least the effort's tries."""
    tries = budget.effort_on(rows).tries
    cover = max(1, tries * min(clusters, MOST_ARRANGED) / clusters)
    work = budget.shape.arranging(rows * clusters / budget.shape.K, clusters) * cover
    # There are three times as many groups, but all wait for the largest, which has so many rows.
    return Step(work, max(tries, clusters // (2 * NEIGHBOURS)))


def gain(before: Array, after: Array) -> float:
    """From two lists of costs. A costly cluster that is the same but for rounding is left out."""
    gains = np.sort(before) - np.sort(after)
    return float(gains[np.abs(gains) > 1e-12 * np.sort(before)].sum())


def share_gained(before: Array, after: Array) -> float:
    """A costly cluster's gain counts beside its own cost, so a wild row prolongs no search."""
    old, new = np.sort(before), np.sort(after)
    return float(np.mean((old - new) / np.maximum(old, np.median(old[old > 0]))))


def best_disjoint(groups: list[Array], gains: Array, K: int) -> list[int]:
    """The numbers of the groups that gain most, and have no cluster in common.

    One large group can stand in the way of many small ones that gain more between them.
    """

    def greedy(priorities: Array) -> list[int]:
        free, chosen = np.ones(K, dtype=bool), []
        for number in np.argsort(-priorities, kind="stable").tolist():
            if gains[number] > 0 and free[groups[number]].all():
                free[groups[number]] = False
                chosen.append(number)
        return chosen

    by_cluster = gains / [len(group) for group in groups]
    return max(greedy(gains), greedy(by_cluster), key=lambda chosen: gains[chosen].sum())


def numbered_like(old: Array, new: Array) -> Array:
    """For each of the new clusters, the old one that it is most like. Both are numbered from 0."""
    from scipy.optimize import linear_sum_assignment

    K = int(max(old.max(), new.max())) + 1
    overlaps = np.bincount(new.astype(np.int64) * K + old, minlength=K * K).reshape(K, K)
    return linear_sum_assignment(overlaps, maximize=True)[1]
