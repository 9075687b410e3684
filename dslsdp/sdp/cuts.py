"""Cutting planes: inequalities that every partition satisfies, and the SDP alone does not.

With Y_ij = Z_ij / sqrt(w_i w_j), a partition has Y_ij = 1 / m_a if i and j share cluster a, and 0
otherwise. So Y_ij <= Y_ii, and Y_ij + Y_ih <= Y_ii + Y_jh for any three different rows.
Size limits add bounds on the diagonal.
"""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.kernels import cuts
from dslsdp.sdp.problem import Problem

# A cut is worth its place if it is violated by this share of Y_ii.
_VIOLATED = 0.002
_HILDRETH_SWEEPS = 2


class Cuts:
    """Each row of `triples` is (i, j, h), with h = -1 for a pair.

    `multipliers` are never negative. Those of the `diagonal` are negative at its upper bounds.
    """

    def __init__(self, problem: Problem) -> None:
        self.scales, self._K = problem.roots.min() / problem.roots, problem.K
        self.diagonal, self.diagonal_multipliers = problem.diagonal, np.zeros(len(problem.diagonal))
        self.triples, self.multipliers = np.empty((0, 3), dtype=np.int32), np.empty(0)

    def add_to(self, M: Array) -> None:
        """Each inequality's matrix, times its multiplier."""
        if len(self.triples):
            cuts.add_cuts(M, self.triples, self.scales, self.multipliers)
        if len(self.diagonal):
            M.flat[:: len(M) + 1] += self.diagonal_multipliers

    def project(self, V: Array) -> None:
        """Move V and the multipliers towards the projection onto the inequalities."""
        for _ in range(_HILDRETH_SWEEPS):
            if len(self.triples):
                cuts.hildreth(V, self.triples, self.scales, self.multipliers)
            if len(self.diagonal):
                free = V.diagonal() - self.diagonal_multipliers
                np.fill_diagonal(V, free.clip(*self.diagonal.T))
                self.diagonal_multipliers = V.diagonal() - free

    def renew(self, V: Array, most: int, rng: np.random.Generator) -> None:
        """Drop the cuts that no longer bind, and add up to `most` that the iterate V violates."""
        m, scales = len(V), self.scales.astype(np.float32)
        Y = np.maximum(V, 0) * scales * scales[:, None]
        thirds, violations = np.empty((m, m), dtype=np.int32), np.empty((m, m), dtype=np.float32)
        cuts.worst_cuts(Y, thirds, violations)
        i, j = np.nonzero(violations > _VIOLATED * Y.diagonal()[:, None] + 1e-12)
        h = thirds[i, j]
        if len(i) > most:
            depth = violations[i, j] / (
                scales[i] * np.maximum(scales[i], np.maximum(scales[j], scales[h]))
            )
            chosen = np.argpartition(-depth * rng.random(len(i)), most)[:most]
            i, j, h = i[chosen], j[chosen], h[chosen]
        new = np.column_stack([i, np.maximum(j, h), np.minimum(j, h)]).astype(np.int32)
        binding = self.multipliers > 0
        triples = np.vstack([self.triples[binding], new])
        multipliers = np.append(self.multipliers[binding], np.zeros(len(new)))
        first = np.unique((triples + 1) @ np.array([(m + 1) ** 2, m + 1, 1]), return_index=True)[1]
        self.triples, self.multipliers = triples[first], multipliers[first]

    def matrix(self, penalty: float) -> Array | None:
        """A matrix M with <M, Z> >= 0 for every partition: the cuts, each times its multiplier."""
        if not len(self.multipliers) and not len(self.diagonal):
            return None
        m, (i, j, h) = len(self.scales), self.triples.T.astype(np.int64)
        multipliers = penalty * np.maximum(self.multipliers, 0)
        thirds, h = multipliers * (h >= 0), np.maximum(h, 0)
        places = np.concatenate([i * m + i, i * m + j, i * m + h, j * m + h])
        M = np.bincount(
            places, np.concatenate([multipliers, -multipliers, -thirds, thirds]), m * m
        ).reshape(m, m)
        M = (M + M.T) / 2 * self.scales * self.scales[:, None]
        if len(self.diagonal):
            # The sum of d_i Z_ii is at least `least`, which is (least / K) tr Z.
            own = penalty * self.diagonal_multipliers
            least = (own[:, None] * self.diagonal).min(axis=1).sum()
            M.flat[:: m + 1] += own - least / self._K
        return M
