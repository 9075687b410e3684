"""How many clusters a row must visit, and how sure the measured share of duplicates is.

A pair is found if either row visits the other's cluster. Some random rows are compared with all the
others, and their nearest partners show how many visits that takes.
"""

import math

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.scoring.scorer import Scorer

MOST_VISITS = 128
# The visits go by at least so many pairs. Their share may fall short by the second number.
_PAIRS, _SHORTFALL = 1024, 0.01
# Intervals reach this many standard deviations each way, for a confidence of 99%.
_DEVIATIONS = 2.576


def interval(found: int, total: int) -> tuple[float, float]:
    """Wilson's, for a share."""
    square = _DEVIATIONS**2
    spread = _DEVIATIONS * math.sqrt(found * (total - found) / max(total, 1) + square / 4)
    low, high = ((found + square / 2 + way * spread) / (total + square) for way in (-1, 1))
    return low, high


def visits_for(
    scorer: Scorer, X: Array, partners: Array, similarities: Array, threshold: float, recall: float
) -> tuple[int, float]:
    """The fewest that find that share of the duplicates, or else the most; and what they find.

    Duplicates may be too rare to tell by. So the next nearest pairs count too, each with its rows
    brought just near enough, which is the hardest that a duplicate can be.
    """
    real = int(np.sum(similarities >= threshold))
    count = max(real, min(_PAIRS, int(np.sum(similarities > -1))))
    used = np.argsort(-similarities, kind="stable")[:count]
    most = min(MOST_VISITS, len(scorer.centroids))
    if not count:
        return most, 1.0
    X, partners = X[used], partners[used]
    partners[real:] = _brought_near(X[real:], partners[real:], threshold)
    ours, theirs = (scorer.top(rows, most, exact=True).which for rows in (X, partners))
    met = np.logical_or.accumulate((ours == theirs[:, :1]) | (theirs == ours[:, :1]), axis=1)
    shares = np.minimum(met.mean(axis=0), met[:real].mean(axis=0) if real else 1)
    sure = np.array([interval(found, count)[0] for found in met.sum(axis=0)])
    enough = (shares >= recall) & (sure >= recall - _SHORTFALL)
    visits = int(enough.argmax()) + 1 if enough.any() else most
    return visits, float(shares[visits - 1])


def _brought_near(X: Array, others: Array, cosine: float) -> Array:
    """The others, each moved along the great circle towards its row."""
    across = others - X * np.einsum("ij,ij->i", X, others)[:, None]
    across /= np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-12)
    return cosine * X + math.sqrt(1 - cosine**2) * across
