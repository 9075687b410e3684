"""The last stage of a fit with size limits, which has nothing to do if they hold already.

One pass draws rows that stand for all the others. The centroids are searched for on some of them,
and the offsets are solved for on them all. Unless they are all the data, further passes count the
clusters and draw the rows near a boundary, on which the offsets are corrected. Once the sizes are
off by far fewer rows than were drawn, such rows are pinned to other clusters, and a last pass gives
the labels.
"""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.limits.assignment import Assignment, assign, reassign, untied
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.limits.transport import Transport, targets
from dslsdp.methods.fit.budget import FIRST_GAIN, ROWS_PER_CLUSTER, Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.state import State
from dslsdp.methods.fit.within_limits.drawing import HeldRows, boundary, key, sample
from dslsdp.methods.fit.within_limits.search import search, transport_step
from dslsdp.methods.fit.work import Shape
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Request, lift_each
from dslsdp.passes.sample import sample as sampling
from dslsdp.settings import Limits

# Rows are pinned once this many times as many were drawn, so that the cheapest are among them.
_CHOICE = 8


def planned(budget: Budget) -> Stage:
    """Its `rows` are those that it searches on. It is priced as if the limits will bind."""
    shape, K = budget.shape, budget.shape.K
    best = budget.best_rows(shape.sweeping(1) * shape.limits_factor, 1)
    rows = int(max(min(best, sampling.TASK_NUMBERS / ROWS_PER_CLUSTER), 2 * ROWS_PER_CLUSTER * K))
    rows, corrections = shape.n if shape.n < 1.5 * rows else rows, 0
    if (drawn := drawn_rows(shape, rows)) < shape.n:
        # With m rows drawn for each cluster, the sizes are off by about one part in sqrt(m). Each
        # correction divides that by at least sqrt(m) / 4, until it is a small share of m rows.
        m = drawn / K
        corrections = math.ceil(math.log(shape.n / drawn) / math.log(m**0.5 / 4))
    iteration = transport_step(shape, rows)
    steps = (
        shape.lift() * (2 + corrections),
        iteration * (2 + math.sqrt(4 * FIRST_GAIN / budget.price(iteration))),
        transport_step(shape, drawn) * (2 + corrections),
    )
    # One pass draws and one labels. Corrections may need one more, if the last drew too few rows.
    return Stage("limits", limits, budget, rows, steps, 2 + corrections + bool(corrections))


def drawn_rows(shape: Shape, searched: int) -> int:
    """The rows on which the offsets of size limits are solved for. Nearly all become all."""
    rows = max(2 * searched, 4 * sampling.TASK_NUMBERS // (shape.p + 4 * ROWS_PER_CLUSTER))
    return shape.n if shape.n < 1.5 * rows else rows


def limits(state: State, fit: Fit, stage: Stage) -> State:
    settings, unlimited, K = fit.settings, state.lifted, fit.settings.K
    assert unlimited
    wanted = Limits.of(settings.size_min, settings.size_max, int(unlimited.totals.sizes.sum()))
    assert wanted
    if len(unlimited.totals.sizes) == K and wanted.hold(unlimited.totals.sizes):
        return replace(state, lifted=replace(unlimited, offsets=np.zeros(K)))
    size = drawn_rows(stage.budget.shape, stage.rows)
    held = HeldRows.drawn(fit, unlimited.labeller, sample(fit, unlimited, size))
    few, problem = held.thinned(stage.rows), Transport.of(held.rows.counts, K, wanted)
    best = search(fit, stage, wanted, few, unlimited)
    best = best if settings.start else _in_order(best)
    best = reassign(few.rows, replace(problem, counts=few.rows.counts), best)
    whole = held.rows.counts.max() == 1
    if few is not held or not whole:
        best = assign(replace(held.rows, jittered=not whole), problem, best.centroids, best.offsets)
    if whole:
        labeller = Labeller(best.centroids, offsets=best.offsets)
        labels = held.rows.shortlist(best.centroids, best.offsets, 1)[0][:, 0]
        labeller, offsets = (
            _pinned(labeller, replace(held, labels=labels), best),
            untied(held.rows, best),
        )
    else:
        labeller, offsets = _corrected(fit, stage, wanted, held, best)
    (lifted,) = lift_each(fit.job, [Request(labeller)], "limits")
    if fit.job.workspace:
        fit.job.workspace.drop_labels(unlimited.name)
    if fit.job.source.weighted:
        offsets = _for_any_weight(held, best, lifted.totals.sizes)
    return replace(state, lifted=replace(lifted, offsets=offsets))


def _in_order(best: Assignment) -> Assignment:
    """With the clusters numbered by their centroids."""
    numbers = Labeller(best.centroids, labels=np.arange(len(best.costs))).in_order().labels
    order, arcs = np.argsort(numbers), replace(best.arcs, clusters=numbers[best.arcs.clusters])
    offsets = best.offsets.moved_to(best.offsets.values[order])
    return Assignment(best.centroids[order], offsets, arcs, best.flows, best.costs[order])


def _corrected(
    fit: Fit, stage: Stage, wanted: Limits, held: HeldRows, best: Assignment
) -> tuple[Labeller, Array]:
    """A rule that keeps to the limits on all the rows, and offsets that nearly do by themselves."""
    K, size = len(best.costs), drawn_rows(stage.budget.shape, stage.rows)
    labeller = Labeller(best.centroids, offsets=best.offsets)
    draw = boundary(fit, 1, held.rows, labeller, size)
    for number in count(1):
        held = HeldRows.drawn(fit, labeller, draw)
        surplus = held.sizes - targets(held.sizes, wanted.least, wanted.most)
        drawn, last = np.bincount(held.labels, minlength=K), number >= stage.passes - 3
        problem = Transport.of(held.rows.counts, K, wanted, held.unseen(held.rows.counts))
        if problem.possible:
            best = assign(replace(held.rows, jittered=True), problem, best.centroids, best.offsets)
        if (surplus <= drawn).all() if last else (_CHOICE * np.abs(surplus) <= drawn).all():
            break
        if last:  # the same rule gives the same sizes, so this draw is sure to be enough
            enough = 2 * (surplus + _CHOICE**2) / np.maximum(held.sizes, 1)
            chances = np.maximum(draw.chances, enough[:, None])
            draw = replace(draw, key=key(fit, number + 1), chances=chances)
        else:
            labeller = Labeller(best.centroids, offsets=best.offsets)
            draw = boundary(fit, number + 1, held.rows, labeller, size)
    ones = np.ones(len(held.rows), np.int64)
    singles, problem = (
        replace(held.rows, counts=ones),
        Transport.of(ones, K, wanted, held.unseen(ones)),
    )
    pinned = assign(singles, problem, best.centroids, best.offsets)
    return _pinned(labeller, held, pinned), untied(held.rows, best)


def _pinned(labeller: Labeller, held: HeldRows, best: Assignment) -> Labeller:
    moved = best.arcs.clusters != held.labels
    return replace(labeller, rows=held.rows.numbers[moved], labels=best.arcs.clusters[moved])


def _for_any_weight(held: HeldRows, best: Assignment, sizes: Array) -> Array:
    """The fit's offsets go with its rows' weights. These give the same sizes without them."""
    rows, rule = held.rows, best.offsets
    weight = np.average(rows.weights, weights=rows.counts)
    start = Offsets(rule.values / weight, rule.jitter / weight, False, rule.relative_jitter)
    return untied(rows, assign(rows, Transport(rows.counts, sizes, sizes), best.centroids, start))
