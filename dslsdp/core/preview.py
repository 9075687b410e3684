"""A two-dimensional view of a labelled sample, small enough to keep with a result."""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array, Values, dense
from dslsdp.core.subspace import principal_axes

PREVIEW_ROWS = 3000
# The view is of the clusters, so the spread within them counts for little in choosing its axes.
_WITHIN = 0.05
_AXIS_ROWS, _AXIS_NUMBERS = 500, 2**20


@dataclass(frozen=True)
class Preview:
    points: Array
    labels: Array
    centroids: Array

    @classmethod
    def of(cls, X: Values, labels: Array, centroids: Array) -> "Preview":
        """Data with one or two columns is shown as it is; wider data on its best two axes."""
        if X.shape[1] <= 2:
            padding = ((0, 0), (0, 2 - X.shape[1]))
            return cls(np.pad(X.astype(np.float64), padding), labels, np.pad(centroids, padding))
        rows = int(np.clip(_AXIS_NUMBERS // X.shape[1], 8, _AXIS_ROWS))
        own = centroids[labels[:rows]]
        origin = own.mean(axis=0)
        shrunk = own - origin + _WITHIN * (dense(X[:rows]) - own)
        axes = principal_axes(shrunk / (np.abs(shrunk).max() or 1), 2, np.random.default_rng(0))
        axes = np.pad(axes, ((0, 0), (0, 2 - axes.shape[1])))
        return cls(X @ axes - origin @ axes, labels, centroids @ axes - origin @ axes)
