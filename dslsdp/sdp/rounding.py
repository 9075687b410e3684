"""From a solution of the SDP to a partition."""

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.descent import descend
from dslsdp.core.points import Points
from dslsdp.core.seeding import lloyd, seed_centroids
from dslsdp.sdp.problem import Problem

_LLOYD_STEPS = 10


def spectral_rounding(problem: Problem, factor: Array, rng: np.random.Generator) -> Array:
    """The paper's rounding: K-means on the top K eigenvectors, the first of which is constant."""
    top = factor[:, : problem.K - 1]
    vectors = top / np.maximum(np.linalg.norm(top, axis=0), 1e-30)
    embedded = Points(vectors / problem.roots[:, None], problem.points.weights)
    return lloyd(embedded, seed_centroids(embedded, problem.K, rng), _LLOYD_STEPS)


def random_rounding(problem: Problem, factor: Array, rng: np.random.Generator) -> Array:
    """K-means on a random view of all of Z. A fractional Z gives a new partition each time."""
    view = factor * rng.uniform(0.5, 1.5, factor.shape[1]) / problem.roots[:, None]
    embedded = Points(view, problem.points.weights)
    return descend(
        embedded, embedded.assign(seed_centroids(embedded, problem.K, rng)), problem.K
    ).labels
