"""ADMM between {Z psd, Z e = e, tr Z = K} and {Z >= 0}.

The whole state is one matrix V: its positive part is the copy of Z that is kept non-negative, and
its negative part is the multiplier divided by the penalty. Three things make it fast: it starts
from the dual point that a guessed partition suggests, it tracks only the few eigenvectors that the
iterate needs, and it works in float32. None of them can make a bound wrong, because bounds are
recomputed from the multiplier in float64.
"""

from collections.abc import Iterator

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms
from dslsdp.core.points import Partition
from dslsdp.core.subspace import orthonormal
from dslsdp.core.threads import check_cancelled
from dslsdp.sdp.cuts import Cuts
from dslsdp.sdp.eigenspace import SPARE, projected
from dslsdp.sdp.problem import Problem, Relaxed

# The penalty starts at this multiple of what splitting one cluster could gain. The total
# variance would be the wrong scale: it dwarfs the cost when the clusters are far apart.
_PENALTY = 2.0
_POWER_STEPS = 6
# The penalty doubles or halves when one residual is this many times the other.
_IMBALANCE = 10.0
# Costs are capped at this many penalties. A pair so far apart never shares a cluster, and its
# true cost would use up the digits of float32.
_FAR = 30.0
_CUTS_PER_ROW = 15
_OVER_RELAXATION = 1.6


def iterate(problem: Problem, start: Partition, rng: np.random.Generator) -> Iterator[Relaxed]:
    """Run for ever, and report at intervals that grow with the work already done."""
    state, done = Iterate(problem, start, rng), 0
    while True:
        steps = min(50, max(10, done // 3))
        yield state.advance(steps)
        done += steps


class Iterate:
    def __init__(self, problem: Problem, start: Partition, rng: np.random.Generator) -> None:
        labels, roots, m = start.labels, problem.roots, len(problem.roots)
        R = problem.points.X - start.centroids[labels]
        weighted = R * roots[:, None]
        loose, top = _loosest(weighted, labels, problem.K, rng)
        self.K = problem.K
        self.penalty = _PENALTY * (max(top - start.cost / m, top / 20) or problem.allowance)
        self._limits = (self.penalty / 64, self.penalty * 64)

        # Row multipliers that make `start` stationary. Subtracting them moves <C, Z> by a constant.
        multipliers = (squared_norms(R) + top / start.masses[labels]) / 2
        pairs = np.outer(roots, roots)
        reduced = problem.costs - pairs * (multipliers[:, None] + multipliers)
        self.excess = np.maximum(reduced - _FAR * self.penalty, 0)
        self.gain = ((self.excess - reduced) / self.penalty).astype(np.float32)
        together = labels[:, None] == labels
        self.V = np.where(together, pairs / start.masses[labels], np.minimum(self.gain, 0))
        self.V = self.V.astype(np.float32)

        members = (labels[:, None] == np.arange(1, self.K)) * roots[:, None]
        basis = np.hstack([problem.e[:, None], members, loose, rng.standard_normal((m, SPARE))])
        self._basis = orthonormal(basis).T.astype(np.float32, order="C")
        self.cuts = Cuts(problem)

    def advance(self, steps: int) -> Relaxed:
        """Take some steps, and then rebalance the penalty."""
        V, work, positive = self.V, np.empty_like(self.V), np.empty_like(self.V)
        for step in range(1, steps + 1):
            check_cancelled()
            np.abs(V, out=work)
            work += self.gain
            self.cuts.add_to(work)
            self._basis, factor = projected(work, self._basis, self.K)
            np.maximum(V, 0, out=positive)
            np.matmul(factor.T, factor.copy(), out=work)  # without a copy, NumPy mirrors a half
            work -= positive
            work *= _OVER_RELAXATION
            V += work
            if step == steps:
                primal = float(np.linalg.norm(work)) / _OVER_RELAXATION
                dual = float(np.linalg.norm(np.maximum(V, 0) - positive))
            self.cuts.project(V)
        if primal > _IMBALANCE * dual:
            self._scale_penalty(2.0)
        elif dual > _IMBALANCE * primal:
            self._scale_penalty(0.5)
        return Relaxed(factor[1:].T.astype(np.float64), self._multipliers, primal)

    def tighten(self, steps: int, rng: np.random.Generator) -> Relaxed:
        self.renew_cuts(rng)
        return self.advance(steps)

    def renew_cuts(self, rng: np.random.Generator) -> None:
        """Add the cuts that the iterate violates most."""
        self.cuts.renew(self.V, _CUTS_PER_ROW * len(self.V), rng)

    def _multipliers(self) -> tuple[Array, Array | None]:
        signs = self.excess - self.penalty * np.minimum(self.V, 0).astype(np.float64)
        return signs, self.cuts.matrix(self.penalty)

    def _scale_penalty(self, factor: float) -> None:
        if self._limits[0] <= self.penalty * factor <= self._limits[1]:
            self.penalty *= factor
            self.gain /= factor
            self.cuts.multipliers /= factor
            self.cuts.diagonal_multipliers /= factor
            self.V = np.where(self.V < 0, self.V / factor, self.V)


def _loosest(R: Array, labels: Array, K: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The best cuts through the few loosest clusters, and the most that one cut could gain.

    They come from the top principal component of each cluster's residuals, by power iteration.
    """
    scores, members = rng.standard_normal(len(R)), np.arange(K)[:, None] == labels
    for _ in range(_POWER_STEPS):
        axes = (members * scores) @ R
        axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), np.finfo(float).tiny)
        scores = np.einsum("ij,ij->i", R, axes[labels])
    gains = np.bincount(labels, scores**2, K)
    return (labels[:, None] == np.argsort(-gains)[:SPARE]) * scores[:, None], float(gains.max())
