"""The pass that finds how widely each column varies, for `scale="standard"`."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values, dense
from dslsdp.passes.job import Job
from dslsdp.sources.chunk import Chunk

# A deviation of fewer units in the last place of the mean is only rounding.
_ROUNDING_UNITS = 4


@dataclass(frozen=True)
class ColumnVariance:
    """Each column's weighted mean, and its sum of squares about that. A constant one has just 0."""

    weight: float
    means: Array
    squares: Array

    @classmethod
    def of(cls, values: Values, weights: Array) -> "ColumnVariance":
        weight = float(weights.sum())
        if not weight:
            return cls(0.0, np.zeros(1), np.zeros(1))
        first = dense(values[[int(weights.argmax())]])[0].astype(np.float64)
        if not sparse.issparse(values):
            moved = values - first
            offsets = weights @ moved / weight
            moved -= offsets
            return cls(weight, first + offsets, np.einsum("i,ij,ij->j", weights, moved, moved))
        each, columns, p = np.repeat(weights, np.diff(values.indptr)), values.indices, len(first)
        full = np.bincount(columns, each > 0, p) == np.count_nonzero(weights)
        absent = np.where(full, 0, weight - np.bincount(columns, each, p))
        moved = np.bincount(columns, each * (values.data - first[columns]), p) - absent * first
        means = first + moved / weight
        stored = np.bincount(columns, each * (values.data - means[columns]) ** 2, p)
        return cls(weight, means, stored + absent * means**2)

    def __add__(self, other: "ColumnVariance") -> "ColumnVariance":
        if not (self.weight and other.weight):
            return self if self.weight else other
        share, step = other.weight / (self.weight + other.weight), other.means - self.means
        squares = self.squares + other.squares + self.weight * share * step**2
        return ColumnVariance(self.weight + other.weight, self.means + share * step, squares)

    @property
    def deviations(self) -> Array:
        return np.sqrt(self.squares / (self.weight or 1))


def standard_scales(job: Job) -> Array:
    """What to multiply each column by for unit variance. A constant column is left as it is."""
    found = job.reduce_chunks("variance", _variance, _total, 16 * job.source.p)
    # A column that is computed, such as a total of shares, can be constant but for rounding.
    dtype = job.source.reader.dtype
    precision = np.finfo(np.float32 if dtype == np.float32 else np.float64).eps
    varies = found.deviations > _ROUNDING_UNITS * precision * np.abs(found.means)
    return np.ones(job.source.p) / np.where(varies, found.deviations, 1)


def _total(*parts: ColumnVariance) -> ColumnVariance:
    return reduce(ColumnVariance.__add__, parts, ColumnVariance(0.0, np.zeros(1), np.zeros(1)))


def _variance(chunk: Chunk) -> ColumnVariance:
    weights = chunk.weights
    return _total(*(ColumnVariance.of(tile, weights[at]) for at, tile in chunk.tiles()))
