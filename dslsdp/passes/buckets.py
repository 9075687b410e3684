"""The work done on a bucket of blocks, and the records that it sends back."""

import os
import socket
import zlib
from dataclasses import dataclass

import numpy as np

from dslsdp.core.align import Reference, Votes
from dslsdp.core.arrays import Array
from dslsdp.sdp.solver import SdpSolution, SolverOptions, solve_block


@dataclass(frozen=True)
class Effort:
    """How many SDPs one process solved, proved exact, and left unconverged."""

    solved: int
    certified: int
    unconverged: int
    worker: int


@dataclass(frozen=True)
class Centroids(Effort):
    """Each block's (K, p) centroids and K sizes, and the blocks' costs."""

    centroids: Array
    sizes: Array
    costs: Array


@dataclass(frozen=True)
class Ballot(Effort):
    """The fields of `Votes`, flat so that they can be saved."""

    sums: Array
    counts: Array
    matched: Array

    @property
    def votes(self) -> Votes:
        return Votes(self.sums, self.counts, self.matched)


@dataclass(frozen=True)
class Labelled(Effort):
    labels: Array
    centroids: Array


@dataclass(frozen=True)
class Bounded(Effort):
    """Sums over the blocks of the SDP's lower bound, and of the cost of its rounding."""

    bound: float
    cost: float


@dataclass(frozen=True)
class Solver:
    K: int
    options: SolverOptions
    seed: int

    def _solve(self, blocks: list[tuple[int, Array]]) -> list[SdpSolution]:
        # Skipped rows can leave a block too small to say anything.
        return [
            solve_block(rows, self.K, self.options, self.seed, number)
            for number, rows in blocks
            if len(rows) >= self.K
        ]

    def centroids(self, blocks: list[tuple[int, Array]]) -> Centroids:
        solutions = self._solve(blocks)
        return Centroids(
            *_effort(solutions),
            np.array([solution.centroids for solution in solutions]),
            np.array([solution.sizes for solution in solutions]),
            np.array([solution.cost for solution in solutions]),
        )

    def ballot(self, reference: Reference, blocks: list[tuple[int, Array]]) -> Ballot:
        solutions = self._solve(blocks)
        votes = reference.vote(np.array([solution.centroids for solution in solutions]))
        return Ballot(*_effort(solutions), votes.sums, votes.counts, votes.matched)

    def labelled(self, number: int, rows: Array) -> Labelled:
        solutions = self._solve([(number, rows)])
        return Labelled(*_effort(solutions), solutions[0].labels, solutions[0].centroids)

    def bounded(self, blocks: list[tuple[int, Array]]) -> Bounded:
        solutions = self._solve(blocks)
        bound = sum(solution.lower_bound for solution in solutions)
        return Bounded(*_effort(solutions), bound, sum(solution.cost for solution in solutions))


def _effort(solutions: list[SdpSolution]) -> tuple[int, int, int, int]:
    return (
        len(solutions),
        sum(solution.certified for solution in solutions),
        sum(not solution.converged for solution in solutions),
        zlib.crc32(f"{socket.gethostname()}:{os.getpid()}".encode()),
    )
