"""Cluster each level's residuals by the fit's own stages, and then refit the levels together."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from dslsdp.core import codebooks
from dslsdp.core.arrays import Array
from dslsdp.core.balancing import Balancer, evened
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
# One task finds exact offsets from so many rows for each code, which leaves little to correct.
_ROWS_PER_CODE = 64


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
    """Rounds go on while they pay, and until every code is used.

    Balanced codes begin each round with the offsets that are exact for a few of the rows.
    """
    shape, before, pays = budget.shape, np.inf, True
    rows = sample.rows * book.beam
    work = shape.labelling(rows, None) + Work(handled=2 * len(book.levels) * rows * shape.p)
    steps = [Step(work, len(sample.shards), shape.K * shape.p)]
    if balanced:
        count = _ROWS_PER_CODE * max(map(len, book.levels))
        few = sample.thinned(count, int(rng.integers(2**63)), 1)
        steps.append(Step(shape.labelling(few.rows, None) * shape.limits_factor, 1))
    for done in range(_MOST_ROUNDS):
        if balanced:
            book = few.pool.fetch(few.pool.one("offsets", evened, book, not done, *few.shards))
        used = _measured(sample, book)
        pays, before = pays and before - used.cost > budget.price(*steps) * used.cost, used.cost
        filled = all(m.all() or not c.any() for m, c in zip(used.masses, used.costs, strict=True))
        if (filled or balanced) and not pays:
            break
        book = revived(refitted(book, used) if pays else book, used, rng)
    return [book.levels, _corrected(sample, book, used) if balanced else book.offsets]


def _corrected(sample: Sample, book: Codebooks, used: Usage) -> list[Array]:
    """The offsets that make the whole sample most even. The codewords stay, or they would chase."""
    balancers, best = [Balancer(len(words)) for words in book.levels], (np.inf, book.offsets)
    for _ in range(_MOST_ROUNDS):
        misses = [np.abs(masses / masses.mean() - 1) for masses in used.masses]
        if all(own.max() <= _UNEVEN + (len(own) / sample.rows) ** 0.5 for own in misses):
            return book.offsets
        # Where equal rows keep the codes uneven, the cost decides.
        harm = used.cost * sum(own @ own for own in misses)
        best = min(best, (harm, book.offsets), key=itemgetter(0))
        offsets = map(Balancer.moved, balancers, book.offsets, used.masses, used.costs)
        used = _measured(sample, book := replace(book, offsets=list(offsets)))
    return best[1]


def _measured(sample: Sample, book: Codebooks) -> Usage:
    used: Usage = sample.summed("encode", usage, total_usage, book, sum(map(len, book.levels)))
    log.info("refit: cost of the sample %.6g", used.cost)
    return used
