"""The methods that solve one SDP at a time: the paper's Algorithms 1, 2, 4, 5 and 6.

Each returns centroids and the SDP's labels for the sketched rows. The lift, which gives every
other row its nearest centroid, is the same for all methods and is the fit's stage `label`.
"""

from dataclasses import dataclass, replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.randomness import generator
from dslsdp.engine.tasks import Pass
from dslsdp.errors import InputError
from dslsdp.methods.paper.kmeans_plus_plus import kmeans_plus_plus
from dslsdp.methods.paper.setup import Estimate, Setup
from dslsdp.passes.buckets import BlockLabels
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Request, lift
from dslsdp.passes.sketch import Given, Weights, bernoulli_sketch
from dslsdp.passes.statistics import cluster_statistics
from dslsdp.results.workspace import digest


@dataclass(frozen=True)
class Sketch:
    batch: Batch
    round: int = 0


def sl(setup: Setup) -> Estimate:
    """Sketch-and-lift: sample each row with probability gamma, and solve the SDP on the sample."""
    sketch = _sketch(setup, Weights(np.array([setup.m / setup.n])))
    return _solve(setup, sketch)


def bcsl(setup: Setup) -> Estimate:
    """Bias-corrected SL: take each centroid from the same number of rows."""
    sketch = _sketch(setup, Weights(np.array([setup.m / setup.n])))
    return _equal_size_centroids(setup, sketch, _solve(setup, sketch))


def wsl(setup: Setup) -> Estimate:
    """Weighted SL: from a first partition, sample every cluster about equally."""
    return _weighted_round(setup, _first_weights(setup), 0)


def mr_wsl(setup: Setup) -> Estimate:
    """Multi-round WSL: each round's partition gives the next round's weights."""
    estimate = wsl(setup)
    for r in range(1, setup.settings.rounds):
        sizes = lift(setup.job, Request(estimate.labeller, keep_labels=False)).totals.counted
        latest = _weighted_round(setup, _weights(setup, estimate.labeller, sizes), r)
        estimate = replace(latest, tallies=estimate.tallies + latest.tallies)
    return estimate


def full_sdp(setup: Setup) -> Estimate:
    """The SDP on all the rows, which the sample then holds."""
    return _solve(setup, Sketch(setup.sample.batch.in_order()))


def _weighted_round(setup: Setup, weights: Weights, r: int) -> Estimate:
    sketch = _sketch(setup, weights, r)
    estimate = _solve(setup, sketch)
    if setup.settings.bias_correction:
        return _equal_size_centroids(setup, sketch, estimate)
    return estimate


def _weights(setup: Setup, guide: Labeller | Given, sizes: Array) -> Weights:
    """w = gamma n / (K n_k), capped at 1. Like n, the `sizes` count only rows with weight."""
    return Weights(np.minimum(setup.m / (setup.K * np.maximum(sizes, 1)), 1.0), guide)


def _first_weights(setup: Setup) -> Weights:
    if setup.init is None:
        start = kmeans_plus_plus(setup)
        return _weights(setup, start.labeller, start.totals.counted)
    clusters, _ = cluster_statistics(setup.job, setup.init)
    if len(clusters.values) > setup.K:
        raise InputError(
            f"init has {len(clusters.values)} different labels, but K is {setup.K}. Give at most K."
        )
    return _weights(setup, Given(setup.init, clusters.values), clusters.sizes)


def _sketch(setup: Setup, weights: Weights, r: int = 0) -> Sketch:
    """Bernoulli sampling.

    A sketch of fewer than K rows is widened by doubling every probability.
    """
    key = int(generator(setup.settings.seed, "sketch", r).integers(2**63))
    while len(drawn := bernoulli_sketch(setup.job, weights, key)) < setup.K:
        weights = replace(weights, probabilities=2 * weights.probabilities)
    return Sketch(drawn, r)


def _solve(setup: Setup, sketch: Sketch) -> Estimate:
    """Solve and round the SDP, and take the centroids of its partition."""
    work = Pass("solve", 1, lambda _: (setup.solver.labelled, sketch.round, sketch.batch))
    name = f"sketch-{sketch.round}-{digest(sketch.batch.rows.tobytes())}"
    (solved,) = setup.job.engine.run(work, setup.job.journal(name, BlockLabels))
    return Estimate(Labeller(solved.centroids, sketch.batch.rows, solved.labels), [solved])


def _equal_size_centroids(setup: Setup, sketch: Sketch, estimate: Estimate) -> Estimate:
    labels = estimate.labeller.labels
    rng = generator(setup.settings.seed, "equal sizes", sketch.round)
    smallest = np.bincount(labels).min()
    subsets = [rng.permutation(np.flatnonzero(labels == k))[:smallest] for k in range(setup.K)]
    rows = np.concatenate(subsets)
    centroids = sketch.batch[rows].means(labels[rows], setup.K)
    return replace(estimate, labeller=replace(estimate.labeller, centroids=centroids))
