"""The paper's sketch: each row is kept on its own, with a chance that may depend on its cluster."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import uniform
from dslsdp.passes.deal import in_order
from dslsdp.passes.job import Job, chunk_pass
from dslsdp.passes.labels import Labels
from dslsdp.passes.lift import Labeller
from dslsdp.sources.chunk import Chunk


@dataclass(frozen=True)
class Given:
    """A user's labels, which take the sorted `values`."""

    labels: Labels
    values: Array


@dataclass(frozen=True)
class Weights:
    """A row in cluster k of `guide` has the chance `chances[k]`. With no guide there is one."""

    chances: Array
    guide: Labeller | Given | None = None


def bernoulli_sketch(job: Job, weights: Weights, key: int) -> tuple[Array, Array]:
    """The sorted numbers of the rows drawn, and their values."""
    guide = weights.guide
    labels = guide.labels if isinstance(guide, Given) else None
    work = partial(_draw, weights.chances, guide.values if isinstance(guide, Given) else guide, key)
    return in_order(list(job.engine.run(chunk_pass(job.source, "sketch", lambda _: work, labels))))


def _draw(
    chances: Array, guide: Labeller | Array | None, key: int, chunk: Chunk
) -> tuple[Array, Array]:
    draws = uniform(np.arange(chunk.start, chunk.start + len(chunk)), key)
    indices = np.flatnonzero(draws < chances.max())  # no other row needs a label
    kept, values = chunk.take(indices)
    indices = indices[kept]
    if guide is None or not len(indices):
        return indices + chunk.start, values
    if isinstance(guide, Labeller):
        clusters = guide.label(indices + chunk.start, values.astype(np.float64))
    else:
        clusters = np.searchsorted(guide, chunk.labels[indices].astype(np.int64))
    drawn = draws[indices] < chances[clusters]
    return indices[drawn] + chunk.start, values[drawn]
