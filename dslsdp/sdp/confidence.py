"""A lower confidence bound on the sum of numbers that are never negative, from some of them.

They are drawn without replacement. If the sum is at most T, the next one is expected to be at most
u = (T - those drawn) / (how many are left). So the product of 1 - s + s x / u over the draws is a
supermartingale, and by Ville's inequality it ever reaches 1 / risk with a probability of at most
that risk. Every T for which it does is ruled out. That holds whenever the sampling stops.
"""

import numpy as np

from dslsdp.core.arrays import Array

# The share s of the wealth that each bet stakes. Below 1, so that one zero does not end the game.
_STAKE = 0.98
_BISECTIONS = 50


def sum_at_least(drawn: Array, population: int, risk: float) -> float:
    """`drawn` are the first of `population` numbers, in a random order."""
    left, before = population - np.arange(len(drawn)), np.cumsum(drawn) - drawn
    low, high = float(drawn.sum()), population * float(drawn.max(initial=0))
    for _ in range(_BISECTIONS):
        total = (low + high) / 2
        if not low < total < high:
            break
        expected = np.maximum(total - before, total - low) / left
        log_wealth = np.cumsum(np.log(1 - _STAKE + _STAKE * drawn / expected))
        low, high = (total, high) if log_wealth.max() > -np.log(risk) else (low, total)
    return low
