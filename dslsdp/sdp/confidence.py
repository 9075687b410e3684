"""A lower confidence bound on the mean of independent numbers that are never negative.

If their mean is at most u, the product of 1 - s + s x / u over the first j of them is a
supermartingale in j, so by Ville's inequality it ever reaches 1 / delta with a chance of at most
delta. Every u for which it does is ruled out. That holds whenever the sampling stops.
"""

import numpy as np

from dslsdp.core.arrays import Array

# The share s of the wealth that each bet stakes. Below 1, so that one zero does not end the game.
_STAKE = 0.97


def mean_at_least(values: Array, confidence: float) -> float:
    low, high = 0.0, float(values.max(initial=0))
    for _ in range(50 if high else 0):
        middle = (low + high) / 2
        wealth = np.cumsum(np.log(1 - _STAKE + _STAKE * values / middle))
        low, high = (middle, high) if wealth.max() > -np.log(1 - confidence) else (low, middle)
    return low
