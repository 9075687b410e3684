"""Label and measure rows that are in memory, with no graph between them and the kernels."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values
from dslsdp.core.scoring.routes import ROUTED_ROWS
from dslsdp.engine.process import on_threads
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lazy import fill_distances
from dslsdp.sources.chunk import Chunk, Layout

# A thread takes rows until it has this many products to make, which is some milliseconds of work,
# and at least this many rows.
_PART_WORK, _LEAST_ROWS = 2**26, 512


class Server:
    """Keeps what it prepares of the centroids, for later calls."""

    def __init__(self, labeller: Labeller, scales: Array | None, cosine: bool, skip: bool) -> None:
        self._labeller, self._scorer = labeller, labeller.scorer
        self._scales, self._cosine, self._skip = scales, cosine, skip

    def nearest(self, X: Values) -> tuple[Array, Array]:
        """Each row's label and squared distance, which are -1 and 0 if it is skipped."""
        labels, squares = np.full(X.shape[0], -1, np.int32), np.zeros(X.shape[0])

        def part(chunk: Chunk) -> None:
            rows, found = self._labeller.in_chunk(chunk)
            rows += chunk.start
            labels[rows], squares[rows] = found.labels, found.distances

        self._each_part(X, part)
        return labels, squares

    def distances(self, X: Values) -> Array:
        found = np.empty((X.shape[0], len(self._labeller.centroids)), X.dtype)

        def part(chunk: Chunk) -> None:
            fill_distances(self._scorer, chunk, found[chunk.start : chunk.start + len(chunk)])

        self._each_part(X, part)
        return found

    def _each_part(self, X: Values, work: Callable[[Chunk], None]) -> None:
        layout = Layout(1, None, self._skip, cosine=self._cosine, sparse=sparse.issparse(X))
        K, p = self._labeller.centroids.shape
        least = ROUTED_ROWS if self._labeller.device else _LEAST_ROWS
        step = max(_PART_WORK // ((K + 16) * (p + 16)), least)

        def part(start: int) -> None:
            work(Chunk(start, layout, X[start : start + step]).for_pass(self._scales, None))

        on_threads(part, range(0, X.shape[0], step))
