"""ADMM between {Z psd, Z e = e, tr Z = K} and {Z >= 0}.

The whole state is one matrix V: its positive part is the copy of Z that is kept non-negative, and
its negative part is the multiplier divided by the penalty. Three things make it fast: it starts
from the dual point that a guessed partition suggests, it tracks only the few eigenvectors that the
iterate needs, and it works in float32. None of them can make a bound wrong, because bounds are
recomputed from the multiplier in float64.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from dslsdp.core.arrays import Array
from dslsdp.core.points import Partition, group_sums, squared_norms
from dslsdp.core.subspace import orthonormal
from dslsdp.sdp.problem import Problem, Relaxed

# The penalty starts at this multiple of what splitting one cluster could gain. The total
# variance would be the wrong scale: it dwarfs the cost when the clusters are far apart.
_PENALTY = 3.0
_OVER_RELAXATION = 1.6
# Eigenvectors tracked beyond the rank of the iterate, which is also how fast the rank can grow.
_SPARE = 4
_POWER_STEPS = 6
# The penalty doubles or halves when one residual is this many times the other.
_IMBALANCE = 10.0
# Costs are capped at this many penalties. A pair so far apart never shares a cluster, and its
# true cost would use up the digits of float32.
_FAR = 30.0


def iterate(problem: Problem, start: Partition, rng: np.random.Generator) -> Iterator[Relaxed]:
    """Run for ever, and report at intervals that grow with the work already done."""
    state = _State(problem, start, rng)
    done = 0
    while True:
        steps = min(50, max(10, done // 3))
        for _ in range(steps - 1):
            state.step()
        before = np.maximum(state.V, 0)
        factor, change = state.step()
        primal = float(np.linalg.norm(change)) / _OVER_RELAXATION
        dual = float(np.linalg.norm(np.maximum(state.V, 0) - before))
        yield Relaxed(factor[:, ::-1].astype(np.float64), state.multiplier(), primal)
        if primal > _IMBALANCE * dual:
            state.scale_penalty(2.0)
        elif dual > _IMBALANCE * primal:
            state.scale_penalty(0.5)
        done += steps


class _State:
    def __init__(self, problem: Problem, start: Partition, rng: np.random.Generator) -> None:
        labels, roots, m = start.labels, problem.roots, len(problem.roots)
        R = problem.points.X - start.centroids[labels]
        weighted = R * roots[:, None]
        loose, top = _loosest(weighted, labels, problem.K, rng)
        self.K = problem.K
        self.penalty = _PENALTY * max(top - start.cost / m, top / 20, problem.allowance)
        self._limits = (self.penalty / 64, self.penalty * 64)

        # Row prices that make `start` stationary. Subtracting them moves <C, Z> by a constant.
        prices = (squared_norms(R) + top / start.masses[labels]) / 2
        pairs = np.outer(roots, roots)
        reduced = problem.costs - pairs * (prices[:, None] + prices)
        self.excess = np.maximum(reduced - _FAR * self.penalty, 0)
        self.gain = ((self.excess - reduced) / self.penalty).astype(np.float32)
        together = labels[:, None] == labels
        self.V = np.where(together, pairs / start.masses[labels], np.minimum(self.gain, 0))
        self.V = self.V.astype(np.float32)

        self.e = problem.e.astype(np.float32)[:, None]
        members = (labels[:, None] == np.arange(1, self.K)) * roots[:, None]
        basis = np.hstack([self.e, members, loose, rng.standard_normal((m, _SPARE))])
        self.basis = orthonormal(basis)[:, 1:].astype(np.float32)

    def step(self) -> tuple[Array, Array]:
        """One iteration. Returns the factor of Z, smallest column first, and the change in V."""
        target = np.abs(self.V)
        target += self.gain
        # One Rayleigh-Ritz step on the span of Q and target @ Q, inside the complement of e.
        span = orthonormal(np.hstack([self.e, self.basis, target @ self.basis]))[:, 1:]
        values, vectors, _ = lapack.ssyevd(span.T @ (target @ span))
        shares = _capped_simplex(values.astype(np.float64), self.K - 1)
        rank = int(np.count_nonzero(shares))
        self.basis = span @ vectors[:, -(rank + _SPARE) :]
        factor = self.basis[:, -rank:] * np.sqrt(shares[-rank:], dtype=np.float32)
        whole = np.hstack([self.e, factor])
        change = (whole * np.float32(_OVER_RELAXATION)) @ whole.T
        np.maximum(self.V, 0, out=target)
        target *= np.float32(_OVER_RELAXATION)
        change -= target
        self.V += change
        return factor, change

    def multiplier(self) -> Array:
        return self.excess - self.penalty * np.minimum(self.V, 0).astype(np.float64)

    def scale_penalty(self, factor: float) -> None:
        if self._limits[0] <= self.penalty * factor <= self._limits[1]:
            self.penalty *= factor
            self.gain /= factor
            self.V = np.where(self.V < 0, self.V / factor, self.V)


def _loosest(R: Array, labels: Array, K: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The best cuts through the few loosest clusters, and the most that one cut could gain.

    They come from the top principal component of each cluster's residuals, by power iteration.
    """
    scores = rng.standard_normal(len(R))
    for _ in range(_POWER_STEPS):
        axes = group_sums(R, scores, labels, K)
        axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), np.finfo(float).tiny)
        scores = np.einsum("ij,ij->i", R, axes[labels])
    gains = np.bincount(labels, scores**2, K)
    return (labels[:, None] == np.argsort(-gains)[:_SPARE]) * scores[:, None], float(gains.max())


def _capped_simplex(values: Array, total: int) -> Array:
    """The nearest vector with entries in [0, 1] that sum to `total`."""
    knots = np.sort(np.concatenate([values, values - 1]))[::-1]
    sums = np.minimum(np.maximum(values - knots[:, None], 0), 1).sum(axis=1)
    return np.minimum(np.maximum(values - np.interp(total, sums, knots), 0), 1)
