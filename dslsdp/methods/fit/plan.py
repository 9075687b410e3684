"""From the shape of a problem and its options to the size of its sample and its list of stages.

A plan is made without the data, and it does not depend on the machine.
"""

import math
from dataclasses import replace

from dslsdp.core.default.split_merge import NEIGHBOURS
from dslsdp.errors import InputError
from dslsdp.methods.fit.budget import EFFORTS, ROWS_PER_CLUSTER, Budget
from dslsdp.methods.fit.stage import Plan, Stage
from dslsdp.methods.fit.stages import label, limits, search, start, survey
from dslsdp.methods.fit.work import Shape
from dslsdp.passes.sample import sample
from dslsdp.passes.survey import FEW_ROWS
from dslsdp.sdp.local_solver import MOST_ARRANGED
from dslsdp.settings import HALVINGS, Settings

# The search has this many times fewer rows than the polish.
_THINNER = 3
# With one read, at most this share of the rows is read besides, to train on.
ONE_READ_SHARE = 1 / 6
# Under a cap on the reads, data of up to so many tasks' numbers is kept in memory.
_HELD_TASKS = 3


def plan(shape: Shape, settings: Settings, other_passes: int = 0) -> Plan:
    """`other_passes` come before the stages, as for the scales of the columns."""
    n, K, blocks = shape.n, shape.K, _by_blocks(settings, shape.sparse)
    times, own = 2.0 ** (settings.halvings % HALVINGS), Budget(EFFORTS[settings.level], shape)
    final = (limits.planned(own.divided(times)),) if settings.limited else ()
    spare = _spare_passes(settings, other_passes + sum(stage.passes for stage in final))
    one_read = spare == 0 or settings.halvings >= HALVINGS
    held = settings.max_passes is not None and n * shape.p <= _HELD_TASKS * sample.TASK_NUMBERS
    capped = settings.max_passes is not None and not held
    # The thorough effort goes on from the normal one's answer, so that it is never worse.
    twice = settings.level == "thorough" and settings.automatic and spare > 4
    twice &= not (settings.start or settings.timed)
    budgets = [Budget(EFFORTS["normal"], shape)] * twice + [own]
    sizes = [sample_rows(budget.divided(times)) for budget in budgets]
    small = n * shape.p <= sample.TASK_NUMBERS and sizes[0][1] == n
    one_read, stages = one_read and not (small or held), list[Stage]()
    for budget, (rows, searched) in zip(budgets, sizes, strict=True):
        if one_read:
            rows = min(2 * rows, max(int(ONE_READ_SHARE * n), min(n, 2 * K)))
            searched = rows if rows < 2 * searched else searched
        first = not stages
        stages += [survey.planned(budget, rows, one_read)] * (first or not small)
        if first and not settings.start:
            stages.append(start.planned(budget.divided(times), start_rows(searched, K), blocks))
        if settings.refine:
            # A time limit plans for a smaller budget, and the search goes further if there is time.
            hurried = search.planned(budget.divided(times), rows, searched, settings.kept)
            stages += [replace(stage, budget=budget, divided=times) for stage in hurried]
        stages.append(label.planned(budget, int(min(2, max(spare, 1)))))
    stages[-1] = replace(stages[-1], last=True)
    fetched = n if small else FEW_ROWS if settings.refine else plain_rows(shape)
    fetched = max(fetched, 4 * settings.rows_per_block(n, shape.p)) if blocks else fetched
    return Plan(shape, (*stages, *final), min(fetched, n), small, held, capped, one_read, blocks)


def sample_rows(budget: Budget) -> tuple[int, int]:
    """The rows to hold and polish on, and those to search on. Nearly all the rows become all."""
    shape = budget.shape
    rows = budget.best_rows(shape.sweeping(1), shape.workers)
    cheap = budget.effort.least_numbers / (shape.p + ROWS_PER_CLUSTER)
    held = max(rows, cheap, ROWS_PER_CLUSTER * shape.K)
    # One task arranges a neighbourhood, so more workers would only wait for a larger one.
    most = 4 * sample.TASK_NUMBERS / shape.p * max(shape.K / NEIGHBOURS, 1)
    searched = max(min(rows, shape.n) / _THINNER, cheap / _THINNER**3)
    searched = min(max(min(searched, most), 2 * ROWS_PER_CLUSTER * shape.K), held)
    held = shape.n if shape.n < max(1.5 * held, 2 * searched) else int(held)
    return held, held if held < 2 * searched else int(searched)


def start_rows(searched: int, K: int) -> int:
    return min(max(searched // _THINNER**2, FEW_ROWS, ROWS_PER_CLUSTER // 2 * K), searched)


def plain_rows(shape: Shape) -> int:
    """The paper's methods take their first blocks from this many rows."""
    rows = max(sample.TASK_NUMBERS // (2 * shape.p), 4 * FEW_ROWS, 256 * shape.K)
    return min(rows, 64 * FEW_ROWS)


def _by_blocks(settings: Settings, sparse: bool) -> bool:
    """By default the paper's ME-SL gives the start, unless K is large or the rows are sparse.

    A block needs 8 K rows, and a dense centroid for each cluster.
    """
    if not settings.automatic:
        return True
    return not settings.start and (
        settings.method == "me-sl" or not (settings.K > MOST_ARRANGED or sparse)
    )


def _spare_passes(settings: Settings, others: int) -> float:
    """How many reads the cap leaves, beyond the one that labels and the `others`."""
    if settings.max_passes is None:
        return math.inf
    if settings.max_passes <= others:
        raise InputError(
            f"With its scales or size limits, this fit needs max_passes={others + 1} or more; got "
            f"{settings.max_passes}. Raise it, or leave those options out."
        )
    return settings.max_passes - others - 1
