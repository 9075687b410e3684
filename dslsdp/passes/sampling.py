"""Rows that a lift brings back: a coreset of them all, or those near a boundary.

Each row has a probability, and a key that is a seeded uniform number over that probability. The
rows with the lowest keys are kept (priority sampling), so the draw has a fixed size, does not
depend on the chunking, and gives unbiased sums.
"""

from dataclasses import dataclass, replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.nearest import Nearest
from dslsdp.core.randomness import uniform
from dslsdp.sources.chunk import Chunk


@dataclass(frozen=True)
class Drawn:
    """The rows with keys below `limit`, in the data's order."""

    batch: Batch
    labels: Array
    probabilities: Array
    keys: Array
    limit: float

    @classmethod
    def joined(cls, parts: list["Drawn"], most: int) -> "Drawn":
        labels, probabilities, keys = (
            np.concatenate([getattr(p, name) for p in parts])
            for name in ("labels", "probabilities", "keys")
        )
        limit = min(_limit(keys, most), *(part.limit for part in parts))
        batches = [
            part.batch if part.keys.max(initial=0) < limit else part.batch[part.keys < limit]
            for part in parts
        ]
        kept = keys < limit
        return cls(Batch.joined(batches), labels[kept], probabilities[kept], keys[kept], limit)

    @property
    def weighted(self) -> Batch:
        """Each row also stands for those like it that were not drawn."""
        return replace(
            self.batch, weights=self.batch.weights / np.minimum(self.probabilities * self.limit, 1)
        )


@dataclass(frozen=True)
class Draw:
    """A row of weight w at squared distance d from centroid k has the probability w (a d + b[k]).

    It has none if its margin over the runner-up is more than `within` times d, when that is set.
    """

    most: int
    key: int
    a: float
    b: Array
    within: float = 0.0

    def __call__(self, chunk: Chunk, rows: Array, weights: Array, found: Nearest) -> Drawn:
        labels, distances, margins = found
        if self.within:
            near = np.flatnonzero(margins <= self.within * distances)
            rows, weights, labels, distances = (
                rows[near],
                weights[near],
                labels[near],
                distances[near],
            )
        probabilities = weights * (self.a * distances + self.b[labels])
        draws = uniform(rows + chunk.start, self.key)
        at = np.flatnonzero(draws < probabilities)
        keys = draws[at] / probabilities[at]
        limit = _limit(keys, self.most)
        at, keys = at[keys < limit], keys[keys < limit]
        return Drawn(chunk.take(rows[at])[1], labels[at], probabilities[at], keys, limit)


def _limit(keys: Array, most: int) -> float:
    return float(np.partition(keys, most)[most]) if len(keys) > most else 1.0
