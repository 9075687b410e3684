"""Cluster each level's residuals by the fit's own stages, and then refit the levels together."""

from dataclasses import replace
from functools import partial

import numpy as np

from dslsdp.core import codebooks
from dslsdp.core.arrays import Array
from dslsdp.core.codebooks import Codebooks, Usage, refitted, revived, total_usage, usage
from dslsdp.core.randomness import generator
from dslsdp.core.shards.views import Shifted
from dslsdp.engine.runner import log
from dslsdp.methods.fit.budget import EFFORTS, Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.plan import sample_rows, start_rows
from dslsdp.methods.fit.run import trained
from dslsdp.methods.fit.stages import search, start
from dslsdp.methods.fit.state import State
from dslsdp.methods.fit.work import Step, Work
from dslsdp.passes.job import Job
from dslsdp.passes.sample.sample import Sample

_MOST_ROUNDS = 60
# Balanced codes may be off an even share by this much, and by the sample's own noise.
_UNEVEN = 0.05


def train(
    job: Job, fit: Fit, state: State, levels: list[int], beam: int, balanced: bool
) -> Codebooks:
    """From the `state` after the survey. The `job` saves each level as it is found."""
    assert state.sample
    (sample, origin), rng = state.sample.shifted(), generator(fit.settings.seed, "codes")
    book = Codebooks([], [], device=sample.device)
    for level, K in enumerate(levels):
        words = job.saved(f"level-{level}", Array, partial(_level, fit, state, sample, book, K))
        book = replace(book, levels=[*book.levels, words], offsets=[*book.offsets, np.zeros(K)])
    budget = Budget(EFFORTS["normal"], replace(fit.plan.shape, K=sum(levels)))
    refit = partial(_refit, sample, replace(book, beam=beam), budget, balanced, rng)
    (first, *others), offsets = job.saved("codebooks", list[list[Array]], refit)
    return Codebooks([first + origin, *others], offsets, beam)


def _level(fit: Fit, state: State, sample: Sample, book: Codebooks, K: int) -> Array:
    """A quick fit of what the `book` leaves over, since refitting moves its centroids anyway."""
    budget = Budget(EFFORTS["quick"], shape := replace(fit.plan.shape, K=K))
    rows, seed = sample_rows(budget)[0], fit.settings.seed + len(book.levels)
    sample = sample.thinned(rows, seed, shape.shards(rows))
    sample = sample.mapped("residuals", codebooks.residuals, book) if book.levels else sample
    first = start.planned(budget, start_rows(rows, K), False)
    plan = replace(fit.plan, shape=shape, stages=(first, *search.planned(budget, rows, rows, 0)))
    settings = replace(fit.settings, K=K, seed=seed)
    state = replace(state, sample=replace(sample, view=Shifted(np.zeros(shape.p))))
    return trained(replace(fit, plan=plan, settings=settings), state).centroids


def _refit(
    sample: Sample, book: Codebooks, budget: Budget, balanced: bool, rng: np.random.Generator
) -> list[list[Array]]:
    """Rounds go on while they pay, and until every code is used. Only then are offsets sought.

    Codewords that moved along with the offsets would chase them without end.
    """
    shape, before, pays = budget.shape, np.inf, True
    rows = sample.rows * book.beam
    work = shape.labelling(rows, None) + Work(handled=2 * len(book.levels) * rows * shape.p)
    price = budget.price(Step(work, len(sample.shards), shape.K * shape.p))

    def measured() -> Usage:
        used: Usage = sample.summed("encode", usage, total_usage, book, shape.K)
        log.info("refit: cost of the sample %.6g", used.cost)
        return used

    for _ in range(_MOST_ROUNDS):
        used = measured()
        pays, before = pays and before - used.cost > price * used.cost, used.cost
        filled = all(m.all() or not c.any() for m, c in zip(used.masses, used.costs, strict=True))
        if filled and not pays:
            break
        book = revived(refitted(book, used) if pays else book, used, rng)
    balancers = [_Balancer(len(words), sample.rows) for words in book.levels]
    for _ in range(_MOST_ROUNDS * balanced):
        if all(map(_Balancer.even, balancers, used.masses)):
            break
        offsets = map(_Balancer.moved, balancers, book.offsets, used.masses, used.costs)
        book = replace(book, offsets=list(offsets))
        used = measured()
    return [book.levels, book.offsets]


class _Balancer:
    """Raises the offsets of one level's overused codes, and lowers the others'.

    Each moves by the logarithm of its excess times a gain, which grows until it overshoots.
    """

    def __init__(self, K: int, rows: int) -> None:
        self._gains, self._last = np.full(K, 0.05), np.zeros(K)
        self._allowed = _UNEVEN + (K / rows) ** 0.5

    def even(self, masses: Array) -> bool:
        return bool(np.abs(masses / masses.mean() - 1).max() <= self._allowed)

    def moved(self, offsets: Array, masses: Array, costs: Array) -> Array:
        excess = np.log(np.clip(masses / masses.mean(), 1 / 2, 2))
        change = np.where(excess * self._last < 0, 0.5, 1.15)
        self._gains, self._last = np.clip(self._gains * change, 0.005, 0.5), excess
        return offsets + excess * self._gains * costs.sum() / masses.sum()
