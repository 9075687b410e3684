"""The kernel of the lift: label tiles of rows by their nearest centroid, and sum residuals.

Scores are computed in 8 bits, or in the precision of the tile, for speed. A row whose best scores
are within rounding error of each other is scored again more exactly, so its label does not depend
on the tile it is in, nor on how far the data lie from the origin. Residuals and sums are always in
float64.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dslsdp.core import sparse_rows
from dslsdp.core.arrays import Array, Values, rough_median
from dslsdp.core.kernels import scoring
from dslsdp.core.points import residual_squares, squared_norms
from dslsdp.core.quantised import FLOAT32_LENGTHS, Quantised, quantised
from dslsdp.core.ranking import Ranking, rank_in_floats
from dslsdp.core.routing import Router, Routes
from dslsdp.core.threads import parallel_map

_SPARSE_SCORES = 2**19
# A distance from a product is kept if it is above this share of its terms, which leaves it five
# digits in float32 and twelve in float64.
_CANCELLED = {"f": 2**-7, "d": 1e-4}


class Nearest(NamedTuple):
    """Each row's centroid, its squared distance, and how much more that to any other is."""

    labels: Array
    distances: Array
    margins: Array

    @classmethod
    def empty(cls, rows: int) -> "Nearest":
        return cls(np.empty(rows, np.int64), np.empty(rows), np.empty(rows))

    @classmethod
    def joined(cls, parts: list["Nearest"]) -> "Nearest":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def complete(self, second_look: Callable[[Array], "Nearest"]) -> None:
        """Fill in the rows whose label is -1."""
        unsure = np.flatnonzero(self.labels < 0)
        for whole, part in zip(self, second_look(unsure), strict=True):
            whole[unsure] = part


class _Scorer:
    """What is needed to find squared distances to the centroids, in one precision."""

    def __init__(self, centroids: Array, dtype: Any) -> None:
        centre = rough_median(centroids).astype(dtype)
        # Centring a tile costs a sweep over it, so do it only when the origin is far away.
        far = squared_norms(centroids).min() > 16 * np.median(squared_norms(centroids - centre))
        self.centre = centre if far else None
        around = centroids - centre if far else centroids
        self.centroids, self.bias = around.astype(dtype), squared_norms(around).astype(dtype)
        self.reach, self.ones = 2 * np.sqrt(squared_norms(around)), np.ones(len(around), dtype)
        self.noise = float(np.finfo(dtype).eps) * (2 + centroids.shape[1] ** 0.5)

    def rank(self, tile: Array) -> Ranking:
        moved, found = tile if self.centre is None else tile - self.centre, Ranking.empty(tile)
        rank_in_floats(self.centroids, self.ones, moved, np.full(len(tile), -1), found)
        return found


class Assigner:
    """Finds nearest centroids. An exact tie goes to the lower number.

    A margin is exact if it is below `within` times the row's squared distance, and otherwise a
    bound. With `routes`, a row looks only at the groups that it visits, and its margin is 0.
    """

    def __init__(
        self,
        centroids: Array,
        within: float = 0.0,
        routes: Routes | None = None,
        factors: Array | None = None,
    ) -> None:
        self._centroids, self._within = np.ascontiguousarray(centroids, np.float64), within
        self._scorers: dict[Any, _Scorer] = {}
        self.routes, self._factors = routes, factors
        self.router = Router(self._centroids, routes, factors, overlap=True)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its tables do not travel, since another worker may have another kind of CPU."""
        return Assigner, (self._centroids, self._within, self.routes, self._factors)

    def __sizeof__(self) -> int:
        return int(self._centroids.nbytes)

    def several(self, tile: Values, count: int) -> tuple[Array, Array]:
        """Each row's `count` nearest centroids in order, and its squared distances to them.

        A row whose routes lead to fewer has -1 for the rest.
        """
        if sparse.issparse(tile):
            distances = self.all_distances(tile) * (1 if self._factors is None else self._factors)
            labels = np.argsort(distances, axis=1, kind="stable")[:, :count]
            return labels, np.take_along_axis(distances, labels, axis=1)
        distances, labels = self.router.rank(_floats(tile), count, exact=True)
        return labels.astype(np.int64), distances

    def nearest(self, tile: Values) -> Nearest:
        if sparse.issparse(tile):
            step = max(1, _SPARSE_SCORES // len(self._centroids))
            starts = range(0, max(tile.shape[0], 1), step)
            parts = parallel_map(
                lambda at: _two_least(self.all_distances(tile[at : at + step])), starts
            )
            return Nearest.joined(parts)
        if self.routes:
            labels, distances = self.several(tile, 1)
            return Nearest(labels[:, 0], distances[:, 0], np.zeros(len(labels)))
        tile = _floats(tile)
        if not self._integers:
            return self._by_floats(tile)
        found = Nearest.empty(len(tile))
        if self._integers.nearest(tile, self._centroids, self._within, *found):
            found.complete(lambda unsure: self._by_floats(tile[unsure]))
        return found

    def _by_floats(self, tile: Array) -> Nearest:
        narrow = tile.dtype == np.float32 and self._suits_float32
        tile = tile if narrow else tile.astype(np.float64, copy=False)
        scorer, found = self._scorer(tile.dtype), Nearest.empty(len(tile))
        (least, which, _), errors = scorer.rank(tile), (scorer.reach, scorer.noise, self._within)

        def more_exactly(unsure: Array) -> Nearest:
            rows = tile[unsure].astype(np.float64)
            return self._by_floats(rows) if narrow else _two_least(self.all_distances(rows))

        if scoring.settle(tile, self._centroids, least, which, *errors, *found):
            found.complete(more_exactly)
        return found

    def _scorer(self, dtype: Any) -> _Scorer:
        if dtype not in self._scorers:
            self._scorers[dtype] = _Scorer(self._centroids, dtype)
        return self._scorers[dtype]

    def distance_table(self, tile: Values) -> Array:
        """As `all_distances`, but by a matrix product, in the precision of the tile."""
        if sparse.issparse(tile):
            return np.ascontiguousarray(self.all_distances(tile))
        narrow = tile.dtype == np.float32 and self._suits_float32
        tile = np.ascontiguousarray(tile, np.float32 if narrow else np.float64)
        scorer, cancelled = self._scorer(tile.dtype), _CANCELLED[tile.dtype.char]
        moved = tile if scorer.centre is None else tile - scorer.centre
        scores = moved @ scorer.centroids.T
        scoring.complete_distances(tile, moved, self._centroids, scorer.bias, cancelled, scores)
        return scores

    @property
    def centroids(self) -> Array:
        return self._centroids

    def blur(self, dtype: Any) -> float:
        """The most that a distance in such a table is off by, as a share of it."""
        return self._scorer(dtype).noise * (3 / _CANCELLED[dtype.char] + 2)

    def distances(self, tile: Values, labels: Array) -> Array:
        """Each row's squared distance to the centroid of its label."""
        if sparse.issparse(tile):
            return sparse_rows.own_distances(tile, labels, self._centroids, self._lengths)
        return residual_squares(np.ascontiguousarray(tile), labels, self._centroids)

    def all_distances(self, tile: Values) -> Array:
        """The (rows, K) squared distances."""
        if not sparse.issparse(tile):
            return np.column_stack([squared_norms(tile - c) for c in self._centroids])
        return sparse_rows.all_distances(tile, self._centroids, self._sparse_table, self._lengths)

    def add_residuals(
        self, tile: Values, weights: Array, labels: Array, residual_sums: Array
    ) -> None:
        if sparse.issparse(tile):
            residual_sums += sparse_rows.residual_sums(tile, weights, labels, self._centroids)
        else:
            tile = np.ascontiguousarray(tile)
            scoring.add_residuals(tile, weights, labels, self._centroids, residual_sums)

    @cached_property
    def _integers(self) -> Quantised | None:
        return quantised(self._centroids)

    @cached_property
    def _suits_float32(self) -> bool:
        width = float(np.abs(self._centroids - self._centroids[0]).max())
        return width > FLOAT32_LENGTHS[0] and np.abs(self._centroids).max() < FLOAT32_LENGTHS[1]

    @cached_property
    def _sparse_table(self) -> Array:
        return np.multiply(self._centroids.T, -2, order="C")

    @cached_property
    def _lengths(self) -> Array:
        return squared_norms(self._centroids)


def _floats(tile: Array) -> Array:
    return np.ascontiguousarray(tile, np.float32 if tile.dtype == np.float32 else np.float64)


def _two_least(distances: Array) -> Nearest:
    labels, rows = distances.argmin(axis=1), np.arange(len(distances))
    best = distances[rows, labels]
    distances[rows, labels] = np.inf
    return Nearest(labels, best, distances.min(axis=1) - best)
