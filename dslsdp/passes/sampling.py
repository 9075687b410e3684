"""Rows that a lift picks out: a coreset of them all, or those near a boundary.

Each row has a probability, and a key that is a seeded uniform number over that probability. The
rows with the lowest keys are kept (priority sampling), so the draw has a fixed size, does not
depend on the chunking, and gives unbiased sums. Their values stay on the workers.
"""

from dataclasses import dataclass

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.nearest import Nearest
from dslsdp.core.randomness import uniform
from dslsdp.core.sampling import Sensitivity

# No probability is higher, so that no key is 0 for want of digits.
_CERTAIN = 1e100


@dataclass(frozen=True)
class Drawn:
    """The rows with keys below `limit`, in the data's order."""

    rows: Array
    labels: Array
    weights: Array
    probabilities: Array
    keys: Array
    limit: float

    @classmethod
    def joined(cls, parts: list["Drawn"], most: int) -> "Drawn":
        names = ("rows", "labels", "weights", "probabilities", "keys")
        *others, keys = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        limit = min(part.limit for part in parts)
        if len(keys) > most:
            limit = min(limit, float(np.partition(keys, most)[most]))
        rows, labels, weights, probabilities = (values[keys < limit] for values in others)
        return cls(rows, labels, weights, probabilities, keys[keys < limit], limit)

    @property
    def unbiased_weights(self) -> Array:
        """Each row also stands for those like it that were not drawn."""
        return self.weights / np.minimum(self.probabilities * self.limit, 1)


@dataclass(frozen=True)
class Draw:
    """If `within` is set, it takes only rows whose margin is at most that times their distance."""

    most: int
    key: int
    sensitivity: Sensitivity
    within: float = 0.0

    def __call__(self, rows: Array, weights: Array, found: Nearest) -> Drawn:
        labels, distances, margins = found
        able = weights > 0
        if self.within:
            able &= margins <= self.within * distances
        if not able.all():
            rows, weights, labels, distances = (x[able] for x in (rows, weights, labels, distances))
        probabilities = np.minimum(self.sensitivity(weights, labels, distances), _CERTAIN)
        draws = uniform(rows, self.key)
        at = np.flatnonzero(draws < probabilities)
        keys = draws[at] / probabilities[at]
        drawn = Drawn(rows[at], labels[at], weights[at], probabilities[at], keys, 1.0)
        return Drawn.joined([drawn], self.most)
