"""From the shape of a problem and its options to the size of its sample and its list of stages.

A plan is a plain value. It is made without the data, and it does not depend on the machine.
"""

import math
from dataclasses import dataclass, replace

from dslsdp.core.default.split_merge import NEIGHBOURS
from dslsdp.errors import InputError
from dslsdp.methods.fit.budget import DOUBT, EFFORTS, HOPE, Budget
from dslsdp.methods.fit.work import Shape, Work
from dslsdp.passes import shards
from dslsdp.passes.survey import FEW_ROWS
from dslsdp.sdp.local_solver import MOST_ARRANGED, parts
from dslsdp.settings import HASTES, Settings

# A centroid from fewer rows than this is mostly noise.
_ROWS_PER_CLUSTER = 16
# A row of the sample goes through about this many iterations of descent.
_ITERATIONS = 6
# The search has this many times fewer rows than the polish, and the start than the search.
_THINNER = 3
# With one read, at most this share of the rows is read besides, to train on.
ONE_READ_SHARE = 1 / 6


@dataclass(frozen=True)
class Step:
    """Some work that is expected, and how many tasks can share it. It comes `times` times."""

    work: Work
    tasks: int | None = None  # None for one task to a chunk
    times: float = 1.0


@dataclass(frozen=True)
class Stage:
    """It works on about so many `rows`, and reads the data at most `passes` times.

    The `last` of a name ends its kind of work: on a sample, or of labelling.
    """

    name: str
    budget: Budget
    rows: int
    steps: tuple[Step, ...] = ()
    passes: int = 0
    last: bool = False


@dataclass(frozen=True)
class Plan:
    """The driver fetches `fetched` rows, which for `small` data are all of them.

    With `one_read`, the sample comes from a part of the data. `by_blocks` says that the first
    centroids come from one of the paper's methods.
    """

    shape: Shape
    stages: tuple[Stage, ...]
    fetched: int
    small: bool
    one_read: bool
    by_blocks: bool

    def with_clusters(self, K: int) -> "Plan":
        return replace(self, shape=replace(self.shape, K=K))


def plan(shape: Shape, settings: Settings, sparse: bool = False, other_passes: int = 0) -> Plan:
    """`other_passes` come before the stages, as for the scales of the columns."""
    n, K, blocks = shape.n, shape.K, _by_blocks(settings, sparse)
    final = (_limits(shape, settings),) if settings.limited else ()
    spare = _spare_passes(settings, other_passes + sum(stage.passes for stage in final))
    one_read = spare == 0 or settings.haste >= HASTES
    # The thorough effort goes on from the normal one's answer, so that it is never worse.
    twice = settings.level == "thorough" and settings.automatic and spare > 4
    twice &= not (settings.start or settings.timed)
    budgets = [Budget(EFFORTS[level], shape) for level in ("normal",) * twice + (settings.level,)]
    sizes = [sample_rows(budget.hastened(2 ** (settings.haste % HASTES))) for budget in budgets]
    small = n * shape.p <= shards.TASK_NUMBERS and sizes[0][1] == n
    one_read, stages = one_read and not small, list[Stage]()
    for budget, (rows, searched) in zip(budgets, sizes, strict=True):
        if one_read:
            rows = min(2 * rows, max(int(ONE_READ_SHARE * n), min(n, 2 * K)))
            searched = rows if rows < 2 * searched else searched
        first = not stages
        stages += [_survey(budget, rows, one_read)] * (first or not small)
        stages += [_start(budget, searched, blocks)] * (first and not settings.start)
        if settings.kept:
            stages += _update(budget, rows, settings.added)
        elif settings.refine:
            stages += _refinement(budget, rows, searched, sparse)
        stages += [Stage("label", budget, n, (Step(shape.lift()),), int(min(2, max(spare, 1))))]
    stages[-1] = replace(stages[-1], last=True)
    fetched = n if small else max(FEW_ROWS, 2 * K) if settings.refine else plain_rows(shape)
    fetched = max(fetched, 4 * settings.rows_per_block(n, shape.p)) if blocks else fetched
    return Plan(shape, (*stages, *final), min(fetched, n), small, one_read, blocks)


def sample_rows(budget: Budget) -> tuple[int, int]:
    """The rows to hold and polish on, and those to search on. Nearly all the rows become all."""
    shape = budget.shape
    rows = budget.best_rows(shape.iteration(1) * _ITERATIONS)
    cheap = budget.effort.least_numbers / (shape.p + _ROWS_PER_CLUSTER)
    held = max(rows, cheap, 2 * _ROWS_PER_CLUSTER * shape.K)
    held = shape.n if shape.n < 1.5 * held else int(held)
    # One task arranges a neighbourhood, so more workers would only wait for a larger one.
    most = 4 * shards.TASK_NUMBERS / shape.p * max(shape.K / NEIGHBOURS, 1)
    searched = max(rows / _THINNER, cheap / _THINNER**3)
    searched = max(min(searched, most), 2 * _ROWS_PER_CLUSTER * shape.K)
    return held, held if held < 2 * searched else int(searched)


def plain_rows(shape: Shape) -> int:
    """The paper's methods take their first blocks from this many rows."""
    return int(
        min(max(shards.TASK_NUMBERS // (2 * shape.p), 4 * FEW_ROWS, 256 * shape.K), 64 * FEW_ROWS)
    )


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


def _survey(budget: Budget, rows: int, one_read: bool) -> Stage:
    shape = budget.shape
    read = rows if one_read else shape.n
    work = shape.reading(read) + replace(shape, K=NEIGHBOURS).labelling(read, None)
    work += Work(handled=2 * rows * shape.p)  # to code the sample and to gather it
    return Stage("survey", budget, rows, (Step(work),), passes=int(not one_read))


def _start(budget: Budget, searched: int, blocks: bool) -> Stage:
    shape, K = budget.shape, budget.shape.K
    rows = min(searched, max(searched // _THINNER, FEW_ROWS, _ROWS_PER_CLUSTER * K))
    if blocks:
        return Stage("start", budget, rows, (Step(shape.sdps(0, 4 * 4 * K), 4),))
    steps, groups = list[Step](), 1
    while groups < K:
        made = min(groups * parts(-(-K // groups)), K)
        work = shape.sdps(rows, made)
        if steps and not budget.worth(HOPE, work):
            work, made = shape.sdps(rows, 0), K  # by halving
        steps.append(Step(work, groups))
        groups = made
    return Stage("start", budget, rows, tuple(steps))


def round_work(budget: Budget, rows: int) -> Work:
    """Of SDPs that cover all the clusters, and that are at least the effort's tries."""
    K = budget.shape.K
    cover = max(1, budget.effort.tries * min(K, MOST_ARRANGED) / K)
    return budget.shape.sdps(rows, K) * cover + budget.shape.iteration(rows)


def _refinement(budget: Budget, rows: int, searched: int, sparse: bool) -> list[Stage]:
    shape = budget.shape

    def descent(rows: int, first_gain: float, more: float) -> Step:
        """Iteration i gains about 1 / i^3 as much as the first."""
        iterations = more + math.cbrt(first_gain / budget.price(shape.iteration(rows)))
        return Step(shape.iteration(rows), shards.part_count(rows, shape.p, shape.K), iterations)

    # Round i gains about 1 / i^2 of the hope. After the last that pays, doubts wear the hope down.
    odds = HOPE / budget.price(work := round_work(budget, searched))
    rounds = math.sqrt(odds) + math.log(odds, DOUBT) if odds > 1 else 0.0
    tasks = max(budget.effort.tries, shape.K // NEIGHBOURS)
    steps = descent(searched, 4 * HOPE, 2 + 1.5 * rounds), Step(work, tasks, rounds)
    if searched == rows and not sparse:
        return [Stage("search", budget, rows, steps, last=True)]
    polish = Stage("polish", budget, rows, (descent(rows, shape.K / searched, 0.5),), last=True)
    return [Stage("search", budget, searched, steps), polish]


def _update(budget: Budget, rows: int, added: int) -> list[Stage]:
    """A round of cuts makes half of those that remain, and is followed by a few iterations."""
    shape = budget.shape
    tasks, few = shards.part_count(rows, shape.p, shape.K), _ITERATIONS / 2
    cuts = Step(shape.iteration(rows), tasks, few * (1 + added.bit_length()))
    arranging = replace(cuts, times=few), Step(shape.sdps(rows, added), 1 + added // NEIGHBOURS)
    stages = [Stage("grow", budget, rows, (cuts,)), Stage("arrange", budget, rows, arranging)]
    return stages if added else stages[:1]


def _limits(shape: Shape, settings: Settings) -> Stage:
    """Its `rows` are those that it searches on. It is priced as if the limits will bind."""
    budget, K = Budget(EFFORTS[settings.level], shape), shape.K
    budget = budget.hastened(2 ** (settings.haste % HASTES))
    best = budget.best_rows(shape.iteration(1) * shape.limits_factor * _ITERATIONS)
    rows = int(max(min(best, shards.TASK_NUMBERS / _ROWS_PER_CLUSTER), 2 * _ROWS_PER_CLUSTER * K))
    rows, corrections = shape.n if shape.n < 1.5 * rows else rows, 0
    if (drawn := drawn_rows(shape, rows)) < shape.n:
        # With m rows drawn for each cluster, the sizes are off by about one part in sqrt(m). Each
        # correction divides that by at least sqrt(m) / 4, until it is a small share of m rows.
        m = drawn / K
        corrections = math.ceil(math.log(shape.n / drawn) / math.log(m**0.5 / 4))
    iteration = shape.iteration(rows) * shape.limits_factor
    steps = (
        Step(shape.lift(), times=2 + corrections),
        Step(iteration, 1, 2 + math.sqrt(4 * HOPE / budget.price(iteration))),
        Step(shape.iteration(drawn) * shape.limits_factor, 1, 2 + corrections),
    )
    # One pass draws and one labels. Corrections may need one more, if the last drew too few rows.
    return Stage("limits", budget, rows, steps, 2 + corrections + bool(corrections))


def drawn_rows(shape: Shape, searched: int) -> int:
    """The rows on which the offsets of size limits are solved for. Nearly all become all."""
    rows = max(2 * searched, 4 * shards.TASK_NUMBERS // (shape.p + 4 * _ROWS_PER_CLUSTER))
    return shape.n if shape.n < 1.5 * rows else rows
