"""Residual codes: each level's codeword is the nearest to what the levels before it left over."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.kernels import scoring
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.shards.shard import Shard
from dslsdp.core.threads import check_cancelled, once

TILE_ROWS = 2**11


@dataclass(frozen=True)
class Codebooks:
    """A codeword's offset is added to its squared distances. The best `beam` prefixes go on."""

    levels: list[Array]
    offsets: list[Array]
    beam: int = 1
    device: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __sizeof__(self) -> int:
        return sum(level.nbytes for level in self.levels)

    def encode(self, X: Array) -> tuple[Array, Array, Array]:
        """The codes, the squared error after each level, and the residuals, which are like X."""
        n, paid, rows = len(X), np.zeros((len(X), 1)), np.arange(len(X))[:, None]
        codes, errors = np.empty((n, 1, 0), np.int32), np.empty((n, 1, 0))
        for level, offsets in enumerate(self.offsets):
            least, which = self._nearest(level, X)
            best = np.argsort((paid.reshape(-1, 1) + least).reshape(n, -1), kind="stable")
            best, words = best[:, : self.beam], self._as(X.dtype)[level]
            parents, chosen = best // least.shape[1], which.reshape(n, -1)[rows, best]
            left, squares = np.empty((best.size, X.shape[1]), X.dtype), np.empty(best.shape)
            sources, labels = (rows * paid.shape[1] + parents).ravel(), chosen.astype(int).ravel()
            scoring.subtract(X, sources, words, labels, left, squares.ravel())
            codes = np.dstack([codes[rows, parents], chosen.astype(np.int32)])
            errors = np.dstack([errors[rows, parents], squares])
            X, paid = left, paid[rows, parents] + (offsets - offsets.min())[chosen]
        return codes[:, 0], errors[:, 0], np.ascontiguousarray(X[:: paid.shape[1]])

    def _nearest(self, level: int, X: Array) -> tuple[Array, Array]:
        scorer = self._scorer(level)
        X = np.hstack([X, 0 * X[:, :1]]) if self.offsets[level].any() else X
        if self.beam > 1:
            return scorer.top(X, min(self.beam, len(scorer.centroids)), exact=True)[:2]
        labels, distances, _ = scorer.nearest(X)
        return distances[:, None], labels[:, None]

    @once
    def _scorer(self, level: int) -> Scorer:
        """An offset is a codeword's distance along a further axis, on which the rows are at 0."""
        words, offsets = self.levels[level], self.offsets[level]
        lifted = np.column_stack([words, np.sqrt(offsets - offsets.min())])
        return Scorer(lifted if offsets.any() else words, device=self.device)

    @once
    def _as(self, dtype: Any) -> list[Array]:
        return [np.ascontiguousarray(words, dtype) for words in self.levels]


@dataclass(frozen=True)
class Usage:
    """For each level, its codewords' `masses`, and the `sums` and `costs` of what their rows leave.

    For each pair of levels, `shared` has the weight that any two of their codewords have in common.
    """

    masses: list[Array]
    sums: list[Array]
    costs: list[Array]
    shared: list[Any]

    def __sizeof__(self) -> int:
        return sum(sums.nbytes for sums in self.sums)

    @property
    def cost(self) -> float:
        return float(self.costs[-1].sum())


def residuals(shard: Shard, book: Codebooks) -> Shard:
    X = shard.points().X
    left = [book.encode(X[at : at + TILE_ROWS])[2] for at in range(0, len(X), TILE_ROWS)]
    return Shard.of(Batch(shard.rows, np.concatenate([X[:0], *left]), shard.weights))


def usage(book: Codebooks, *shards: Shard) -> Usage:
    sums, origins = ([np.zeros(words.shape) for words in book.levels] for _ in range(2))
    found = [(np.empty((0, len(sums)), np.int32), np.empty((0, len(sums))), np.empty(0))]
    for points in (shard.points() for shard in shards):
        for tile in (points[at : at + TILE_ROWS] for at in range(0, len(points), TILE_ROWS)):
            check_cancelled()
            codes, squares, left = book.encode(tile.X)
            for own, origin, total in zip(codes.T, origins, sums, strict=True):
                scoring.add_residuals(left, tile.weights, own.astype(np.int64), origin, total)
            found.append((codes, squares, tile.weights))
    codes, squares, weights = map(np.concatenate, zip(*found, strict=True))
    sizes = [len(words) for words in book.levels]
    masses = [np.bincount(codes[:, i], weights, K) for i, K in enumerate(sizes)]
    costs = [np.bincount(codes[:, i], weights * squares[:, i], K) for i, K in enumerate(sizes)]
    shared = [
        sparse.csr_array((weights, (codes[:, j], codes[:, i])), (sizes[j], sizes[i]))
        for i, j in combinations(range(len(sizes)), 2)
    ]
    return Usage(masses, sums, costs, shared)


def total_usage(*parts: Usage) -> Usage:
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return Usage(*([sum(own[1:], own[0]) for own in zip(*each, strict=True)] for each in fields))


def refitted(book: Codebooks, used: Usage) -> Codebooks:
    """Level by level, each codeword moves by the mean of what its rows then leave."""
    shifts, pairs = list[Array](), combinations(range(len(book.levels)), 2)
    shared = dict(zip(pairs, used.shared, strict=True))
    for j, (sums, masses) in enumerate(zip(used.sums, used.masses, strict=True)):
        left = sums - sum(shared[i, j] @ shift for i, shift in enumerate(shifts))
        shifts.append(left / np.where(masses > 0, masses, np.inf)[:, None])
    return replace(book, levels=[*map(np.add, book.levels, shifts)])


def revived(book: Codebooks, used: Usage, rng: np.random.Generator) -> Codebooks:
    """Each unused codeword goes just beside a costly one, and so takes about half of its rows."""
    levels, offsets = [own.copy() for own in book.levels], [own.copy() for own in book.offsets]
    for words, own, masses, costs in zip(levels, offsets, used.masses, used.costs, strict=True):
        unused = np.flatnonzero(masses == 0)[: np.count_nonzero(costs)]
        costly = np.argsort(-costs, kind="stable")[: len(unused)]
        spreads = np.sqrt(costs[costly] / masses[costly] / words.shape[1])[:, None]
        words[unused] = words[costly] + spreads * rng.standard_normal(words[costly].shape) / 32
        own[unused] = own[costly]
    return replace(book, levels=levels, offsets=offsets)
