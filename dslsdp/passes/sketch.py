"""The paper's sketch: each row is kept with a probability that may depend on its cluster."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.randomness import uniform
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned


@dataclass(frozen=True)
class Given:
    """A user's labels, which take the sorted `values`."""

    labels: Aligned
    values: Array


@dataclass(frozen=True)
class Weights:
    """A row in cluster k of `guide` has the probability `probabilities[k]`.

    With no guide there is one.
    """

    probabilities: Array
    guide: Labeller | Given | None = None


def bernoulli_sketch(job: Job, weights: Weights, key: int) -> Batch:
    """The rows drawn, in order."""
    guide = weights.guide
    labels = guide.labels if isinstance(guide, Given) else None
    work = partial(
        _draw, weights.probabilities, guide.values if isinstance(guide, Given) else guide, key
    )
    return Batch.joined(list(job.each_chunk("sketch", work, labels)))


def _draw(probabilities: Array, guide: Labeller | Array | None, key: int, chunk: Chunk) -> Batch:
    draws = uniform(np.arange(chunk.start, chunk.start + len(chunk)), key)
    _, batch = chunk.take(np.flatnonzero(draws < probabilities.max()))  # no other row needs a label
    if guide is None or not len(batch):
        return batch
    indices = batch.rows - chunk.start
    if isinstance(guide, Labeller):
        clusters = guide.label(batch.rows, batch.values)
    else:
        clusters = np.searchsorted(guide, chunk.labels[indices].astype(np.int64))
    return batch[draws[indices] < probabilities[clusters]]
