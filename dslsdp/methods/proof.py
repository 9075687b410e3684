"""The three lower bounds on all the data, cheapest first."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.moments import Clusters
from dslsdp.passes.blocks import Blocks, solve_dealt
from dslsdp.passes.buckets import Bounded, Solver
from dslsdp.passes.census import census, moments, tile_rows
from dslsdp.passes.deal import Even
from dslsdp.passes.job import Job
from dslsdp.passes.labels import Labels
from dslsdp.passes.survey import check_spread
from dslsdp.sdp.bounds import Bounds
from dslsdp.sdp.problem import EPS
from dslsdp.sdp.solver import SolverOptions

# A block of m rows fits its own centroids to noise, which costs the bound about K / m. The default
# keeps that near 3%, between sizes that take 0.1 s and several seconds to solve.
_ROWS_PER_CLUSTER, _BLOCK_SIZES = 32, (400, 1200)
# The bound from each block is within about this share of its SDP's value.
_TOLERANCE = 3e-3
_AUTOMATIC_SECONDS = 60.0


@dataclass(frozen=True)
class Proof:
    """`bounds` maps the name of each argument that was tried to its bound."""

    inertia: float
    bounds: dict[str, float]
    optimal: bool
    clusters: Clusters
    block_size: int
    blocks_solved: int
    block_seconds: float


def _bounding_block_size(K: int) -> int:
    return max(int(np.clip(_ROWS_PER_CLUSTER * K, *_BLOCK_SIZES)), 4 * K)


def seconds_per_block(m: int, p: int, K: int) -> float:
    """A rough cost on one core for real data. It only decides what is automatic."""
    return 0.1 * (m / 400) ** 2.2 * (1 + K / 20) + m * m * p / 2e10


def prove(job: Job, labels: Labels, blocks: str, block_size: int | None) -> Proof:
    clusters, counts = census(job, labels)
    p, n, K = job.source.p, int(clusters.sizes.sum()), len(clusters.sizes)
    count = max(1, round(n / (block_size or _bounding_block_size(K))))
    m = -(-n // count)
    seconds = count * seconds_per_block(m, p, K) / min(count, job.engine.backend.threads)
    wanted = blocks == "all" or (blocks == "auto" and seconds <= _AUTOMATIC_SECONDS)
    if wanted:
        job.check_block(m, "auto", count, "Choose a smaller block_size.")

    cheap = Bounds(clusters, moments(job, labels, clusters), tile_rows(p))
    inertia = cheap.moments.inertia
    check_spread(inertia, not cheap.moments.identical)
    certificate, optimal = cheap.certificate()
    bounds = {"certificate": certificate, "spectral": min(cheap.spectral(), cheap.ceiling)}
    if optimal or not wanted:
        return Proof(inertia, bounds, optimal, clusters, m, 0, seconds)
    records = _solve_blocks(job, labels, clusters, counts, count)
    bounds["blocks"] = min(sum(r.bound for r in records) * (1 - EPS * count), cheap.ceiling)
    # One block is the whole problem, and its own certificate copes with any number of columns.
    optimal = count == 1 and records[0].certified == 1 and cheap.ceiling <= records[0].cost
    return Proof(inertia, bounds, optimal, clusters, m, count, seconds)


def _solve_blocks(
    job: Job, labels: Labels, clusters: Clusters, counts: Array, blocks: int
) -> list[Bounded]:
    firsts = np.cumsum(counts, axis=0) - counts + np.cumsum(clusters.sizes) - clusters.sizes
    m = -(-int(clusters.sizes.sum()) // blocks)
    dealer = Even(labels, clusters.values, firsts, blocks, m)
    solver = Solver(len(clusters.sizes), SolverOptions(tolerance=_TOLERANCE), seed=0)
    plan = Blocks(range(blocks), m, m * job.source.p)
    return list(solve_dealt(job, plan, dealer, solver.bounded, None))
