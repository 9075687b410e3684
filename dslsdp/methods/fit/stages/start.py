"""First centroids: by one of the paper's methods, or by SDPs that divide the rows into groups."""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import bisect
from dslsdp.core.points import members
from dslsdp.core.randomness import generator
from dslsdp.methods.fit.budget import HOPE
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.plan import Stage, Step
from dslsdp.methods.fit.state import State
from dslsdp.methods.paper.multi_epoch import me_sl
from dslsdp.methods.paper.setup import Estimate, Setup
from dslsdp.methods.paper.single_sketch import bcsl, full_sdp, mr_wsl, sl, wsl
from dslsdp.passes.buckets import Tally
from dslsdp.passes.checks import check_block
from dslsdp.passes.job import Job
from dslsdp.passes.parallel_descent import means
from dslsdp.passes.shards import Shards
from dslsdp.passes.survey import FEW_ROWS
from dslsdp.sdp.local_solver import parts
from dslsdp.settings import Settings

_METHODS = {"me-sl": me_sl, "sl": sl, "bcsl": bcsl, "wsl": wsl, "mr-wsl": mr_wsl, "sdp": full_sdp}

# Some rows of the sample, and how many clusters they are to make.
Group = tuple[Array, int]


def start(state: State, fit: Fit, stage: Stage) -> State:
    if not fit.plan.by_blocks or fit.K < fit.settings.K:
        return replace(state, centroids=hierarchical_start(fit, stage))
    assert fit.sample
    settings, sample = fit.settings, fit.sample
    m = block_size(fit.job, settings, sample.valid)
    steps = stage.budget.effort.solver.options.steps
    setup = Setup(fit.job, settings, sample, m, fit.init, steps if settings.automatic else None)
    estimate = _METHODS[settings.paper_method](setup)
    labeller = estimate.labeller
    return replace(
        state,
        centroids=_best_of(estimate, setup) if settings.refine else labeller.centroids,
        pinned=np.array([labeller.rows, labeller.labels], np.int64),
        tallies=[Tally(t.solved, t.certified, t.unconverged, t.worker) for t in estimate.tallies],
        matched=state.matched if estimate.matched is None else estimate.matched,
    )


def block_size(job: Job, settings: Settings, n: int) -> int:
    """The paper's m for n usable rows, if a worker has the memory for it."""
    m = settings.rows_per_block(n, job.source.p)
    cure = "Use the default method" if settings.method == "sdp" else "Lower block_size or gamma"
    at_once = n // m if settings.paper_method == "me-sl" else 1
    check_block(job, m, settings.solver, at_once, f"{cure}; a few hundred rows a block is usual.")
    return m


def _best_of(estimate: Estimate, setup: Setup) -> Array:
    """A single block wins if it does better on the sample than their average."""
    few = setup.sample.few

    def cost(centroids: Array) -> float:
        return few.points.partition(few.nearest(centroids).labels, setup.K).cost

    starts = [estimate.labeller.centroids, *estimate.others]
    return min(starts, key=cost) if estimate.others else starts[0]


def hierarchical_start(fit: Fit, stage: Stage) -> Array:
    assert fit.rows
    rows = fit.rows
    used = generator(fit.settings.seed, "start").permutation(len(rows))[: stage.rows]
    if len(rows.parts) > 1:  # so that no step has to decode the other rows
        used = np.sort(used)
        rows, used = (
            rows.subset(used, rows.weights[used]),
            generator(0, "order").permutation(len(used)),
        )
    groups, clusters = _first_division(fit, stage, rows, used), list[Array]()
    while groups:
        clusters += [own for own, share in groups if share == 1]
        groups = _divided(fit, stage, rows, [(own, share) for own, share in groups if share > 1])
    return _means_of(rows, clusters)


def _first_division(fit: Fit, stage: Stage, rows: Shards, used: Array) -> list[Group]:
    """It is one task, which every worker waits for, so it sees only some of the rows."""
    few = used[: 2 * FEW_ROWS]
    if len(few) == len(used):
        return [(used, fit.K)]
    divide = fit.solver(stage, len(used)).divide
    ((labels, needs),) = fit.subproblems.each("divide", divide, rows, [(few, fit.K)])
    centroids = _means_of(rows, [few[own] for own in members(labels, len(needs))])
    labels = np.append(labels, rows.nearest(centroids).labels[used[len(few) :]])
    return _shared_out(used, labels, needs, fit.K)


def _divided(fit: Fit, stage: Stage, rows: Shards, groups: list[Group]) -> list[Group]:
    if not groups:
        return []
    count, made = sum(len(own) for own, _ in groups), sum(parts(share) for _, share in groups)
    step = Step(stage.budget.shape.sdps(count, made), len(groups))
    # Where more SDPs would cost too much, or leave no time, the groups are halved again and again.
    worthwhile = groups[0][1] == fit.K or stage.budget.worth(HOPE, step.work)
    divide = fit.solver(stage, count).divide if worthwhile and fit.allows(step) else bisect
    found = fit.subproblems.each("divide", divide, rows, [*groups])
    return [
        part
        for (own, share), (labels, needs) in zip(groups, found, strict=True)
        for part in _shared_out(own, labels, needs, share)
    ]


def _shared_out(own: Array, labels: Array, needs: Array, K: int) -> list[Group]:
    """Each group's rows, and its share of K clusters: by its need, but never more than its rows."""
    sizes, shares, wanted = np.bincount(labels), np.ones(len(needs), int), needs * (K / needs.sum())
    while left := K - int(shares.sum()):
        short = np.where(shares < sizes, wanted - shares, -np.inf)
        k = short.argmax()
        shares[k] += min(max(int(short[k]) // 2, 1), left, sizes[k] - shares[k])
    parts = members(labels, len(needs))
    return [(own[part], int(share)) for part, share in zip(parts, shares, strict=True)]


def _means_of(rows: Shards, clusters: list[Array]) -> Array:
    labels = np.full(len(rows), len(clusters))  # the other rows make one more cluster
    labels[np.concatenate(clusters)] = np.arange(len(clusters)).repeat(list(map(len, clusters)))
    return means(rows, labels, int(labels.max()) + 1)[: len(clusters)]
