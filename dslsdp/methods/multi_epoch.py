"""Multi-epoch sketch-and-lift (the paper's Algorithm 3)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dslsdp.core.align import Reference, Votes
from dslsdp.core.arrays import Array
from dslsdp.core.points import Partition
from dslsdp.core.randomness import Permutation, generator
from dslsdp.errors import InputError
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.methods.single_sketch import full_sdp
from dslsdp.passes.blocks import Blocks, solve_dealt, solve_held
from dslsdp.passes.buckets import Ballot, Centroids, Effort
from dslsdp.passes.deal import Shuffled
from dslsdp.passes.lift import Labeller

_FIRST_WAVE = 4
# Blocks are alike, so this many fix the reference as well as all of them would.
_REFERENCE_BLOCKS = 256
# Without refinement the average is the answer: it has settled once doubling the blocks moves no
# more than this share of the sample's labels.
_SETTLED_LABELS = 1e-3
# With refinement it is only a start: it has settled once doubling lowers the cost by less.
_SETTLED_COST = 0.02


def me_sl(setup: Setup) -> Estimate:
    """Partition the rows at random into blocks, solve an SDP on each, and average the centroids."""
    if setup.m == setup.n:
        return full_sdp(setup)
    blocks = _partition(setup)
    held = min(len(blocks.numbers), setup.sample.span // blocks.stride, _REFERENCE_BLOCKS)
    if setup.settings.epochs == "auto":
        consensus = _solve_until_settled(setup, blocks, held)
    else:
        consensus = _align(setup, _solve_from_sample(setup, _part(blocks, 0, held)))
    votes, effort = consensus.votes, list[Effort](consensus.solved)
    if setup.settings.epochs != "auto" and held < len(blocks.numbers):
        for ballot in _solve_from_data(setup, _part(blocks, held, None), consensus.reference):
            votes += ballot.votes
            effort.append(
                Effort(ballot.solved, ballot.certified, ballot.unconverged, ballot.worker)
            )
    centroids = consensus.reference.average(votes)
    return Estimate(Labeller(centroids), effort, votes.matched, consensus.best_blocks(setup))


def _partition(setup: Setup) -> Blocks:
    """n // m blocks. Skipped rows have positions too, so a block then spans more than m."""
    source, epochs = setup.job.source, setup.settings.epochs
    stride = setup.m * source.n // setup.n
    count = epochs if isinstance(epochs, int) else setup.n // setup.m
    return Blocks(range(count), stride, setup.m * source.p)


def _part(blocks: Blocks, start: int, stop: int | None) -> Blocks:
    return Blocks(blocks.numbers[start:stop], blocks.stride, blocks.numbers_per_block)


@dataclass(frozen=True)
class _Consensus:
    solved: list[Centroids]
    centroids: Array
    reference: Reference
    votes: Votes

    def best_blocks(self, setup: Setup) -> list[Array]:
        """The two of the first few blocks whose centroids fit the sample best."""
        first = self.centroids[: 4 * _FIRST_WAVE if setup.settings.refine else 0]
        return sorted(first, key=lambda centroids: _trial(setup, centroids).cost)[:2]


def _align(setup: Setup, solved: list[Centroids]) -> _Consensus:
    usable = [record for record in solved if record.solved]
    if not usable:
        raise InputError(f"No block has {setup.K} rows without NaN. Raise block_size or epochs.")
    centroids = np.concatenate([record.centroids for record in usable]) + setup.sample.origin
    sizes = np.concatenate([record.sizes for record in usable])
    cost = sum(float(record.costs.sum()) for record in usable)
    reference = Reference.of(centroids, sizes, cost, generator(setup.settings.seed, "align"))
    return _Consensus(solved, centroids, reference, reference.vote(centroids))


def _trial(setup: Setup, centroids: Array) -> Partition:
    """The partition that `centroids` make of the first rows of the sample."""
    front = setup.sample.front
    return front.partition(front.nearest(centroids - setup.sample.origin)[0], setup.K)


def _solve_until_settled(setup: Setup, blocks: Blocks, most: int) -> _Consensus:
    """Double the number of blocks until that no longer changes the answer."""
    count = min(_FIRST_WAVE, most)
    consensus = _align(setup, _solve_from_sample(setup, _part(blocks, 0, count)))
    while count < most:
        wave = _part(blocks, count, count := min(2 * count, most))
        before = consensus
        consensus = _align(setup, before.solved + _solve_from_sample(setup, wave))
        if _settled(setup, before, consensus):
            break
    return consensus


def _settled(setup: Setup, *steps: _Consensus) -> bool:
    old, new = (_trial(setup, s.reference.average(s.votes)) for s in steps)
    if setup.settings.refine:
        return new.cost >= old.cost * (1 - _SETTLED_COST)
    table = np.bincount(old.labels * setup.K + new.labels, minlength=setup.K**2).reshape(
        setup.K, -1
    )
    return bool(table.max(axis=1).sum() >= len(old.labels) * (1 - _SETTLED_LABELS))


def _solve_from_sample(setup: Setup, blocks: Blocks) -> list[Centroids]:
    held = (setup.sample.positions, setup.sample.points.X)
    journal = setup.job.journal(f"blocks-{blocks.numbers.start}", Centroids)
    return list(solve_held(setup.job, blocks, held, setup.solver.centroids, journal))


def _solve_from_data(setup: Setup, blocks: Blocks, reference: Reference) -> Iterator[Ballot]:
    job = setup.job
    dealer = Shuffled(Permutation(job.source.n, setup.settings.seed))
    work = partial(setup.solver.ballot, reference)
    return solve_dealt(job, blocks, dealer, work, job.journal("ballots", Ballot))
