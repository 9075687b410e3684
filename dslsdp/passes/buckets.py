"""The work done on a bucket of blocks, and the records that it sends back."""

import os
import socket
import zlib
from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.paper.alignment import Reference, Votes
from dslsdp.sdp.solver import SdpSolution, SolverOptions, solve_block


@dataclass(frozen=True)
class Tally:
    """How many SDPs one process solved, proved exact, and left unconverged."""

    solved: int
    certified: int
    unconverged: int
    worker: int


@dataclass(frozen=True)
class Centroids(Tally):
    """Each block's (K, p) centroids and K sizes, and the blocks' costs."""

    centroids: Array
    sizes: Array
    costs: Array


@dataclass(frozen=True)
class Ballot(Tally):
    votes: Votes


@dataclass(frozen=True)
class BlockLabels(Tally):
    labels: Array
    centroids: Array


@dataclass(frozen=True)
class Solver:
    K: int
    options: SolverOptions
    seed: int

    def _solve(self, blocks: list[tuple[int, Batch]]) -> list[SdpSolution]:
        # Skipped rows can leave a block too small to say anything.
        return [
            solve_block(rows.values, self.K, self.options, self.seed, number, rows.weights)
            for number, rows in blocks
            if len(rows) >= self.K
        ]

    def centroids(self, blocks: list[tuple[int, Batch]]) -> Centroids:
        solutions = self._solve(blocks)
        return Centroids(
            *_tally(solutions),
            np.array([solution.centroids for solution in solutions]),
            np.array([solution.sizes for solution in solutions]),
            np.array([solution.cost for solution in solutions]),
        )

    def ballot(self, reference: Reference, blocks: list[tuple[int, Batch]]) -> Ballot:
        solutions = self._solve(blocks)
        votes = reference.vote(np.array([solution.centroids for solution in solutions]))
        return Ballot(*_tally(solutions), votes)

    def labelled(self, number: int, rows: Batch) -> BlockLabels:
        solutions = self._solve([(number, rows)])
        return BlockLabels(*_tally(solutions), solutions[0].labels, solutions[0].centroids)


def _tally(solutions: list[SdpSolution]) -> tuple[int, int, int, int]:
    return (
        len(solutions),
        sum(solution.certified for solution in solutions),
        sum(not solution.converged for solution in solutions),
        this_worker(),
    )


def this_worker() -> int:
    return zlib.crc32(f"{socket.gethostname()}:{os.getpid()}".encode())
