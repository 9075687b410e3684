"""One pass that spreads all the rows over the corners of a lattice."""

import math
from functools import partial

import numpy as np

from dslsdp.core.proofs.lattice import Corners
from dslsdp.core.proofs.moments import ClusterMeans
from dslsdp.passes.job import Job
from dslsdp.sources.chunk import Chunk

# The most corners that a task hands on: a few megabytes.
MOST_CORNERS = 2**17
# The spacing starts at no more than this share of a column's residual. A finer one would gain
# under 0.1% of the inertia.
_FINEST = 0.25


def lattice_corners(job: Job, clusters: ClusterMeans, inertia: float) -> Corners:
    p = job.source.p
    residual = math.sqrt(inertia / (p * clusters.masses.sum()))
    # A row divided by the spacing must not overflow.
    least = max(float(np.abs(clusters.means).max()) * 2.0**-900, 2.0**-500)
    spacing = 2.0 ** math.floor(math.log2(max(_FINEST * residual, least)))
    part_bytes = 8 * (p + 1) * MOST_CORNERS
    return job.reduce_chunks("lattice", partial(_spread, spacing), _merged, part_bytes)


def _spread(spacing: float, chunk: Chunk) -> Corners:
    _, batch = chunk.take(np.arange(len(chunk)))
    return Corners.of(batch.values, batch.weights, spacing, MOST_CORNERS)


def _merged(*parts: Corners) -> Corners:
    return Corners.joined(list(parts)).at_most(MOST_CORNERS)
