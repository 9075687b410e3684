"""First centroids: by one of the paper's methods, or by SDPs that divide the rows into groups.

The groups share out K by what further cuts would gain, and are divided in turn. Once there are
enough of them to keep the workers busy, each task divides its own to the end.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.default.cells import bisect, shared_out
from dslsdp.core.points import Points, members
from dslsdp.core.randomness import generator
from dslsdp.methods.fit.budget import EFFORTS, FIRST_GAIN, ROWS_PER_CLUSTER, Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.state import State
from dslsdp.methods.fit.work import Step
from dslsdp.methods.paper.multi_epoch import me_sl
from dslsdp.methods.paper.setup import Estimate, Setup
from dslsdp.methods.paper.single_sketch import bcsl, full_sdp, mr_wsl, sl, wsl
from dslsdp.passes.buckets import Tally
from dslsdp.passes.checks import check_block
from dslsdp.passes.job import Job
from dslsdp.passes.sample.tasks import Work
from dslsdp.passes.survey import FEW_ROWS
from dslsdp.sdp.local_solver import LocalSolver, parts
from dslsdp.settings import Settings

_METHODS = {"me-sl": me_sl, "sl": sl, "bcsl": bcsl, "wsl": wsl, "mr-wsl": mr_wsl, "sdp": full_sdp}
# Every worker waits while the first few groups are divided, so each has no more than so many rows.
_GROUP_ROWS = 2 * FEW_ROWS


def planned(budget: Budget, rows: int, by_blocks: bool) -> Stage:
    shape = budget.shape
    if by_blocks:
        steps = [Step(shape.arranging(0, 4 * 4 * shape.K), 4)]
    else:
        levels = _levels(budget, rows)[0]
        # For each, the rows are drawn from every shard, assigned, and brought to their groups.
        steps = [*levels, replace(shape.exchange(rows), times=4 * len(levels))]
    run = from_blocks if by_blocks else from_groups
    return Stage("start", run, budget, rows, tuple(steps), needs_sample=True)


def _levels(budget: Budget, rows: int) -> tuple[list[Step], int]:
    """The divisions that are expected, and how many groups are worth making by SDPs."""
    shape, K, steps, groups = budget.shape, budget.shape.K, list[Step](), 1
    while groups < K:
        made, used = min(groups * parts(-(-K // groups)), K), min(rows, groups * _GROUP_ROWS)
        step = Step(shape.arranging(used, made), groups)
        if steps and not budget.worth(FIRST_GAIN, step):
            return [*steps, Step(shape.arranging(used, 0), groups)], groups  # by halving
        steps, groups = [*steps, step], made
    return steps, K


def from_blocks(state: State, fit: Fit, stage: Stage) -> State:
    assert state.survey
    settings, survey = fit.settings, state.survey
    if state.cluster_count(settings) < settings.K:
        return from_groups(state, fit, stage)
    m = block_size(fit.job, settings, survey.findings.valid)
    steps = stage.budget.effort.solver.options.steps
    setup = Setup(fit.job, settings, survey, m, fit.init, steps if settings.automatic else None)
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
    few = setup.sample.findings.few

    def cost(centroids: Array) -> float:
        return few.points.partition(few.nearest(centroids).labels, setup.K).cost

    starts = [estimate.labeller.centroids, *estimate.others]
    return min(starts, key=cost) if estimate.others else starts[0]


def from_groups(state: State, fit: Fit, stage: Stage) -> State:
    assert state.sample
    shape, K = stage.budget.shape, state.cluster_count(fit.settings)
    (levels, by_sdps), rng = (
        _levels(stage.budget, stage.rows),
        generator(fit.settings.seed, "start"),
    )
    # The search goes over it all again, so a rough arrangement will do.
    solver, key = fit.solver(EFFORTS["quick"], FIRST_GAIN), int(rng.integers(2**63))
    centres, needs, steps = None, np.array([float(K)]), iter(levels)
    while True:
        enough = len(needs) >= max(shape.shards(stage.rows), 2)
        last = enough or parts(round(needs.max())) == round(needs.max())
        rows = min(stage.rows, max(len(needs) * _GROUP_ROWS, ROWS_PER_CLUSTER * K * last))
        sample = state.sample.thinned(rows, key, shape.shards(rows))
        groups = sample.assign(centres) if centres else sample.as_one_cluster()
        in_time = len(needs) == 1 or fit.pace.allows(next(steps, levels[-1]))
        if last:
            shares = shared_out(needs, groups.sizes, K)
            work: Work = partial(_divided_fully, solver, K / by_sdps if in_time else K)
        else:
            shares = np.minimum(np.maximum(needs.round(), 1), groups.sizes).astype(int)
            work = partial(_divided_once, solver)
        used = np.flatnonzero(shares)
        solved = fit.solve_groups(
            sample, groups, work, [(np.array([k]), shares[k]) for k in used], rng
        )
        centres = sample.centres_of(solved)
        if last:
            centroids, routed = sample.centroids(centres)
            return replace(state, centroids=centroids, groups=routed)
        needs = np.concatenate(
            [needs[k] * own for k, own in zip(used, solved.reports, strict=True)]
        )


def _divided_once(
    solver: LocalSolver, points: Points, _: Array, K: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each part's share of the K clusters, and its centroid. What one SDP can finish is kept."""
    labels, needs = (
        (np.zeros(len(points), np.int64), np.ones(1))
        if parts(K) == K
        else solver.divide(points, K, rng)
    )
    return needs / needs.sum(), points.means(labels, len(needs))[0]


def _divided_fully(
    solver: LocalSolver, least: float, points: Points, _: Array, K: int, rng: np.random.Generator
) -> tuple[None, Array]:
    """K centroids. Parts of fewer clusters than the `least` are made by halving, and by no SDP."""
    if K == 1:
        return None, points.means(np.zeros(len(points), np.int64), 1)[0]
    divide = solver.divide if 2 * K / parts(K) > least else bisect
    labels, needs = divide(points, K, rng)
    if len(needs) == K:
        return None, points.means(labels, K)[0]
    shares = shared_out(needs, np.bincount(labels), K).tolist()
    found = [
        _divided_fully(solver, least, points[own], own, share, rng)[1]
        for own, share in zip(members(labels, len(needs)), shares, strict=True)
    ]
    return None, np.vstack(found)
