"""The separations above which the paper proves exact recovery of a Gaussian mixture."""

import math
from collections.abc import Sequence

from dslsdp.errors import InputError

__all__ = ["bcsl_threshold", "default_block_size", "full_threshold", "sl_threshold"]

# The separation, as a multiple of the full-data threshold, that the default block should handle.
_TARGET_SEPARATION = 1.2
# With this many rows expected, a block misses a cluster of average size once in 3,000 times.
_ROWS_PER_CLUSTER = 8
# Below the first size a solve is no cheaper per row. Above the second it takes seconds, and
# averaging more blocks is the cheaper way to the same accuracy.
_BLOCK_SIZES = (200, 800)


def full_threshold(sizes: Sequence[int], p: int, sigma: float = 1.0) -> float:
    """Give the threshold of the SDP on all the data. For equal sizes, no method does better.

    Parameters
    ----------
    sizes : sequence of int
        The rows in each cluster.
    p : int
        The number of columns.
    sigma : float, default=1.0
        The standard deviation of the noise in each column.

    Returns
    -------
    float
        The squared distance between centres above which recovery is exact.

    Examples
    --------
    >>> round(full_threshold([500] * 4, p=1000), 2)
    64.57
    """
    smallest, second = sorted(map(float, _checked(sizes)))[:2]  # NumPy's integers overflow
    return _threshold(sum(sizes), p, 2 * smallest * second / (smallest + second), sigma)


def sl_threshold(sizes: Sequence[int], p: int, gamma: float, sigma: float = 1.0) -> float:
    """Give the threshold of SL, for equal sizes, and of WSL.

    Parameters
    ----------
    sizes : sequence of int
        The rows in each cluster.
    p : int
        The number of columns.
    gamma : float
        The share of the rows that is sketched.
    sigma : float, default=1.0
        The standard deviation of the noise in each column.

    Returns
    -------
    float
        The squared distance between centres above which recovery is exact.

    Examples
    --------
    >>> round(sl_threshold([500] * 4, p=1000, gamma=0.1), 2)
    88.34
    """
    n = sum(_checked(sizes, gamma))
    return _threshold(n, p, gamma * n / len(sizes), sigma)


def bcsl_threshold(sizes: Sequence[int], p: int, gamma: float, sigma: float = 1.0) -> float:
    """Give the threshold of BCSL, which the smallest cluster sets.

    Parameters
    ----------
    sizes : sequence of int
        The rows in each cluster.
    p : int
        The number of columns.
    gamma : float
        The share of the rows that is sketched.
    sigma : float, default=1.0
        The standard deviation of the noise in each column.

    Returns
    -------
    float
        The squared distance between centres above which recovery is exact.

    Examples
    --------
    >>> round(bcsl_threshold([250, 750], p=1000, gamma=0.1), 2)
    99.63
    """
    return _threshold(sum(sizes), p, gamma * min(_checked(sizes, gamma)), sigma)


def default_block_size(n: int, p: int, K: int) -> int:
    """Give the block size m that `fit` uses when it has neither `block_size` nor `gamma`.

    It is the least m for which the SL threshold is within 1.2^2 of the full-data threshold at large
    n, that is ``1 + sqrt(1 + K p / (m log n)) <= 2 * 1.2^2``, and that expects 8 rows a cluster. It
    is kept between 200 and 800, except that it is at least 4 K and at most n.

    Parameters
    ----------
    n, p, K : int
        The rows, columns and clusters.

    Returns
    -------
    int
        The rows in a block.

    Examples
    --------
    >>> default_block_size(10**6, 100, 50)
    400
    """
    room = (2 * _TARGET_SEPARATION**2 - 1) ** 2 - 1
    wanted = max(math.ceil(K * p / (room * math.log(max(n, 2)))), _ROWS_PER_CLUSTER * K)
    low, high = _BLOCK_SIZES
    return min(n, max(low, min(wanted, high), 4 * K))


def _threshold(n: int, p: int, rows_per_centroid: float, sigma: float) -> float:
    log_n = math.log(n)
    return 4 * sigma**2 * (1 + math.sqrt(1 + p / (rows_per_centroid * log_n))) * log_n


def _checked(sizes: Sequence[int], gamma: float = 1.0) -> Sequence[int]:
    if len(sizes) < 2 or min(sizes) < 1:
        raise InputError(f"A threshold needs two or more non-empty clusters; got sizes {sizes}.")
    if not 0 < gamma <= 1:
        raise InputError(f"gamma must be above 0 and at most 1; got {gamma}.")
    return sizes
