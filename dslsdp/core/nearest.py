"""The kernel of the lift: label tiles of rows by their nearest centroid, and total the clusters.

Scores are computed in the precision of the tile, for speed. A row whose two best scores are within
rounding error of each other is scored again more exactly, so its label does not depend on the tile
it is in, nor on how far the data lie from the origin. Residuals and sums are always in float64.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.points import group_sums, squared_norms

# Squares of lengths in this range neither overflow nor vanish in float32.
_FLOAT32_LENGTHS = (1e-14, 1e15)


@dataclass(frozen=True)
class Totals:
    """What some rows add up to under one set of centroids.

    `pull[k]` is the sum of x - c_k over cluster k. `margin` is the least amount by which any row
    is closer to its own centroid than to another.
    """

    sizes: Array
    pull: Array
    inertia: float
    margin: float

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.sizes + other.sizes,
            self.pull + other.pull,
            self.inertia + other.inertia,
            min(self.margin, other.margin),
        )

    @property
    def shift(self) -> Array:
        """From each centroid to the mean of its cluster."""
        return self.pull / np.maximum(self.sizes, 1)[:, None]

    @property
    def gain(self) -> float:
        """How much the inertia falls when the centroids make that shift."""
        return float(self.sizes @ squared_norms(self.shift))

    @property
    def settled(self) -> bool:
        """Whether the shift is too small to change any label."""
        return bool(self.margin > 2 * np.sqrt(squared_norms(self.shift).max()))


class _Scorer:
    """Squared distances to the centroids, less a constant for each row, in one precision."""

    def __init__(self, centroids: Array, dtype: Any) -> None:
        origin = centroids.mean(axis=0)
        around = centroids - origin
        spread = float(np.sqrt(squared_norms(around).max()))
        # Centring a tile costs a sweep over it, so do it only when the origin is far away.
        self.centre = origin.astype(dtype) if np.linalg.norm(origin) > 4 * spread else None
        rest = origin if self.centre is None else origin - self.centre
        self.table = (-2 * around).astype(dtype)
        self.bias = (squared_norms(around) + 2 * around @ rest).astype(dtype)[:, None]
        noise = 8 * float(np.finfo(dtype).eps) * (2 + centroids.shape[1] ** 0.5)
        self.error = noise * spread * (spread + float(np.linalg.norm(rest)))
        self.tally = np.stack([np.arange(len(centroids)), np.ones(len(centroids))]).astype(dtype)

    def scores(self, tile: Array) -> Array:
        scores = self.table @ (tile if self.centre is None else tile - self.centre).T
        scores += self.bias
        return scores


class Assigner:
    """Labels tiles against fixed centroids, and keeps the running `totals`."""

    def __init__(self, centroids: Array) -> None:
        self._centroids = centroids
        self._scorers: dict[Any, _Scorer] = {np.dtype(np.float64): _Scorer(centroids, np.float64)}
        spread = float(np.abs(centroids - centroids[0]).max())
        if spread > _FLOAT32_LENGTHS[0] and np.abs(centroids).max() < _FLOAT32_LENGTHS[1]:
            self._scorers[np.dtype(np.float32)] = _Scorer(centroids, np.float32)
        K = len(centroids)
        self.totals = Totals(np.zeros(K, dtype=np.int64), np.zeros_like(centroids), 0.0, np.inf)

    def label(self, tile: Array) -> Array:
        """The nearest centroid of each row. An exact tie goes to the lower number."""
        return self._nearest(tile)[0]

    def add(self, tile: Array, pinned: Array | None = None) -> tuple[Array, Array]:
        """Count a tile in, and return its labels and squared distances.

        Where `pinned` is not negative, it is the row's label whatever the distances.
        """
        labels, gaps = self._nearest(tile, self.totals.margin > 0 and pinned is None)
        if pinned is not None:
            labels = np.where(pinned < 0, labels, pinned)
        K = len(self._centroids)
        residuals = self._centroids.take(labels, axis=0, mode="clip")
        np.subtract(tile, residuals, out=residuals)
        distances = squared_norms(residuals)
        pull = group_sums(residuals, np.ones(len(tile)), labels, K)
        margin = 0.0 if gaps is None else (np.sqrt(distances + gaps) - np.sqrt(distances)).min()
        sizes = np.bincount(labels, minlength=K)
        self.totals += Totals(sizes, pull, float(distances.sum()), float(margin))
        return labels, distances

    def _nearest(self, tile: Array, with_gaps: bool = False) -> tuple[Array, Array | None]:
        """Labels, and each row's lead over the runner-up if that is asked for and clear."""
        tile = tile if tile.dtype in self._scorers else tile.astype(np.float64)
        scorer = self._scorers[tile.dtype]
        scores = scorer.scores(tile)
        cut = scores.min(axis=0) + scorer.error
        # A product finds the one close score in each column far faster than argmin does.
        numbers, counts = scorer.tally @ (scores <= cut).astype(tile.dtype)
        labels = numbers.astype(np.intp)
        if counts.max() > 1:
            unclear = np.flatnonzero(counts > 1)
            labels[unclear] = self._more_exactly(tile[unclear])
            return labels, None
        if not with_gaps:
            return labels, None
        scores[labels, np.arange(len(tile))] = np.inf
        return labels, scores.min(axis=0) - cut

    def _more_exactly(self, rows: Array) -> Array:
        if rows.dtype == np.float32:
            return self.label(rows.astype(np.float64))
        return np.argmin([squared_norms(rows - centroid) for centroid in self._centroids], axis=0)
