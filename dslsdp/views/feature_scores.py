"""Which features set each cluster apart."""

import re

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.results.record import Clustering

# In standard deviations: where the colours of a heat map are full.
FULL_COLOUR = 2.5
_EMBEDDING_COLUMNS = 32


def are_embeddings(result: Clustering) -> bool:
    """Many columns that have only numbers for names, so that no single one means anything."""
    stems = {re.sub(r"\d+", "", name) for name in result.columns or ()}
    wide = result.centroids.shape[1] >= _EMBEDDING_COLUMNS
    return wide and len(stems) <= 1 and len(result._shape) == 1


def largest(result: Clustering, most: int) -> Array:
    return np.argsort(-result.sizes, kind="stable")[:most]


def standard_scores(result: Clustering, clusters: Array) -> Array:
    """How far each of these centroids is from the mean of all the rows, in standard deviations."""
    masses = result._history.masses if result._history else result.sizes
    shares = masses / masses.sum()
    apart = result.centroids - shares @ result.centroids
    deviations = np.sqrt(shares @ apart**2)
    if result._profile:
        deviations = np.maximum(deviations, result._profile.deviations)
    constant = deviations <= 1e-12 * np.abs(result.centroids[0])
    return apart[clusters] / np.where(constant, np.inf, deviations)


def most_telling(scores: Array, count: int) -> list[int]:
    """Each cluster in turn names its next most telling feature, until there are `count`."""
    ranked = np.argsort(-np.abs(scores), axis=1, kind="stable")[:, :count].T.ravel()
    return sorted(list(dict.fromkeys(ranked.tolist()))[:count])


def feature_name(result: Clustering, j: int) -> str:
    return result.columns[j] if result.columns else f"feature {j}"
