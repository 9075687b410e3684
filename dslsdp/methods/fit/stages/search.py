"""Improve the clusters on the sample. The search has a coreset, and the polish all of it."""

import math
from dataclasses import replace

import numpy as np

from dslsdp.core.randomness import generator
from dslsdp.errors import InputError
from dslsdp.methods.fit.budget import FAR_OFF, FIRST_GAIN, ROWS_PER_CLUSTER, Budget
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.moves import SampleMoves, annealing_iterations, round_steps, wideness
from dslsdp.methods.fit.search import expected_rounds, rounds
from dslsdp.methods.fit.sparse_moves import SparseMoves, round_step
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.state import Progress, State
from dslsdp.methods.fit.work import Shape, Step
from dslsdp.passes.sample.sample import Clusters, Sample


def planned(budget: Budget, rows: int, searched: int, kept: int) -> list[Stage]:
    """An update that adds no clusters to those that it has `kept` has nothing to search for."""
    shape, added = budget.shape, budget.shape.K - kept

    def descent(rows: int, first_gain: float) -> Step:
        """One step assigns the rows. Iteration i then gains about 1 / i^3 as much as the first."""
        return shape.iteration(rows) * (
            1.5 + math.cbrt(first_gain / budget.price(shape.iteration(rows)))
        )

    def annealing(rows: int) -> Step:
        return shape.iteration(rows) * (2 * annealing_iterations(budget, rows))

    stages = []
    if added:
        solving, swapping = round_steps(budget, searched, added)
        count, cuts = expected_rounds(budget, solving), added.bit_length() * bool(kept)
        steps = [shape.iteration(rows)] * (searched < rows) + [shape.exchange(searched)]
        steps += [descent(searched, 4 * FIRST_GAIN), swapping[0] * 3 * (0.5 + cuts)]
        steps += [annealing(searched)]
        steps += [step * count for step in solving]
        stages.append(Stage("search", search, budget, searched, tuple(steps), needs_sample=True))
    if searched < rows or shape.sparse or not added:
        run = polish_as_stored if shape.sparse else polish
        exchange = [shape.exchange(rows)] * _needs_regions(shape, rows)
        last = *exchange, descent(rows, shape.K / searched), annealing(rows)
        last += (round_step(shape, rows),) * (shape.sparse and not kept)
        stages.append(Stage("polish", run, budget, rows, last, needs_sample=True))
    return [*stages[:-1], replace(stages[-1], last=True)]


def search(state: State, fit: Fit, stage: Stage) -> State:
    assert state.sample
    sample, K, rng = state.sample, state.cluster_count(fit.settings), _rng(state, fit)
    best = sample.placed(sample.centres_at(state.centroids, state.groups))
    if not stage.last and sample.rows > 1.5 * stage.rows:
        sample, best = sample.coreset(best, stage.rows, int(rng.integers(2**63)))
    # A cluster is cut within one shard, so that must have most of its rows.
    shape, shards = stage.budget.shape, max(best.K // 2, 1)
    sample, best = sample.regrouped(best, min(shape.shards(sample.rows), shards))
    best = sample.averaged(best)
    # However late it is, one iteration gains much.
    if not (fit.settings.start or fit.pace.allows(shape.iteration(sample.rows) * 2)):
        best = sample.descend(best, FAR_OFF * best.cost)
    moves, at = SampleMoves(fit, stage, sample, fit.settings.kept), state.progress
    if at.start.size:
        best = moves.descended(sample.restored(at.start, at.groups))
    else:
        best = moves.annealed(_resized(fit, moves, best, K, rng), rng)
    if not (at.rounds or at.bold_rounds):
        # Annealing has made its own bold swaps, and taken up to half of what SDPs would find.
        at = Progress(failures=wideness(shape.p)) if moves.annealing else Progress(bold=moves.bold)
    start, searching = None, rounds(fit, stage.budget, moves, best, at, state.stage)
    for best, found, at in searching:
        start = start if found is None else found
        if fit.job.workspace and fit.pace.save_is_due:
            saved = (
                (state.progress.start, state.progress.groups)
                if start is None
                else sample.saved(start)
            )
            at = replace(at, start=saved[0], groups=saved[1])
            fit.save(replace(state, progress=at, latest=sample.centroids(best.centres, best)[0]))
    return _ended(replace(state, forgone=moves.forgone(best, rng)), fit, stage, sample, best)


def polish(state: State, fit: Fit, stage: Stage) -> State:
    assert state.sample
    sample, rng = state.sample, _rng(state, fit)
    centres = sample.centres_at(state.centroids, state.groups)
    if _needs_regions(stage.budget.shape, sample.rows):
        sample, best = sample.regrouped(sample.placed(centres), len(sample.shards))
        best = sample.averaged(best)
    else:
        best = sample.assign(centres)
    moves = SampleMoves(fit, stage, sample, fit.settings.kept)
    best = moves.annealed(_resized(fit, moves, best, state.cluster_count(fit.settings), rng), rng)
    # Rows that cost more than those of the coreset may be of clusters that it lacked.
    if best.cost and moves.swaps_pay(max(1 - state.expected / best.cost, state.forgone)):
        for found, _, _ in rounds(fit, stage.budget, moves, best, Progress(failures=math.inf), -3):
            best = found
        state = replace(state, forgone=moves.forgone(best, rng))
    return _ended(state, fit, stage, sample, best)


def polish_as_stored(state: State, fit: Fit, stage: Stage) -> State:
    """The search saw only a view of sparse rows, and this stage sees their stored values."""
    assert state.sample
    moves = SparseMoves(stage.budget, state.sample)
    best = moves.at(state.centroids)
    # An update's old clusters are never merged.
    swapping = () if fit.settings.kept else rounds(fit, stage.budget, moves, best, Progress(), -3)
    for found, _, _ in swapping:
        best = found
    expected = stage.budget.shape.expected(best.costs.sum(), state.sample.rows)
    return replace(state, centroids=moves.centroids(best), groups=np.empty(0), expected=expected)


def _needs_regions(shape: Shape, rows: int) -> bool:
    """With many rows of each cluster in every shard, an exchange costs more than it gains."""
    return shape.shards(rows) > max(rows / (2 * ROWS_PER_CLUSTER * shape.K), 1)


def _rng(state: State, fit: Fit) -> np.random.Generator:
    return generator(fit.settings.seed, "coreset", state.stage)


def _resized(
    fit: Fit, moves: SampleMoves, best: Clusters, K: int, rng: np.random.Generator
) -> Clusters:
    best, kept = moves.resized(best, K, rng), fit.settings.kept
    if best.K < K and kept:
        raise InputError(
            f"{fit.job.source.name} has too few distinct rows, apart from the centroids, to fill "
            f"{K - kept:,} more clusters. Choose add={best.K - kept} or fewer."
        )
    # However late it is, a cut that went wrong must not leave an old centroid on a new topic.
    while kept and (swaps := moves.proposed(best, rng)) and swaps.start:
        if (found := moves.descended(swaps.start)).cost >= best.cost:
            break
        best = found
    return best


def _ended(state: State, fit: Fit, stage: Stage, sample: Sample, best: Clusters) -> State:
    fit.pace.report(f"cost of the sample {best.cost:.6g}")
    if stage.last and (fit.plan.shape.probes or not fit.plan.small):
        best = sample.for_labelling(best, fit.plan.shape.probes)
    centroids, groups = sample.centroids(best.centres, best, stage.last and not fit.settings.start)
    if (K := state.cluster_count(fit.settings)) > best.K:  # the labelling fills those that repeat
        centroids, groups = np.resize(centroids, (K, centroids.shape[1])), np.empty(0)
    expected = stage.budget.shape.expected(best.cost, sample.rows)
    state = replace(state, centroids=centroids, groups=groups, expected=expected)
    return replace(state, progress=Progress(), latest=np.empty(0))
