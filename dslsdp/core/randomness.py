"""Randomness that is a pure function of a seed and a row number.

Any chunk can work out the fate of its own rows, so no array of length n exists anywhere and the
outcome does not depend on the chunking.
"""

import zlib

import numpy as np

from dslsdp.core.arrays import Array

# Four rounds make a Feistel network pseudo-random; two more even out very short halves.
_ROUNDS = 6


def generator(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """An independent random stream for each (seed, purpose, index)."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), index, seed])


def mix(x: Array) -> Array:
    """The SplitMix64 finaliser, a bijection of uint64 in which every bit moves every other."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def uniform(rows: Array, key: int) -> Array:
    """One number in [0, 1) for each row number."""
    bits = mix(mix(rows.astype(np.uint64)) + np.uint64(key))
    return (bits >> np.uint64(11)) * 2.0**-53


class Permutation:
    """A seeded permutation of range(n): a Feistel network with cycle walking."""

    def __init__(self, n: int, seed: int) -> None:
        self.n = n
        bits = max(2, (n - 1).bit_length())
        self._low_bits = np.uint64(bits // 2)
        self._widths = (bits - bits // 2, bits // 2)
        self._keys = generator(seed, "permutation").integers(2**64, size=_ROUNDS, dtype=np.uint64)

    def position_of(self, rows: Array) -> Array:
        """Where each row stands in the shuffled order."""
        return self._walk(rows, range(_ROUNDS))

    def row_at(self, positions: Array) -> Array:
        """The inverse of `position_of`."""
        return self._walk(positions, range(_ROUNDS - 1, -1, -1))

    def _walk(self, values: Array, rounds: range) -> Array:
        # The network permutes a power of two below 2n; repeat it until the value is in range.
        out = self._network(np.asarray(values).astype(np.uint64), rounds)
        outside = np.flatnonzero(out >= self.n)
        while outside.size:
            out[outside] = self._network(out[outside], rounds)
            outside = outside[out[outside] >= self.n]
        return out.astype(np.int64)

    def _network(self, x: Array, rounds: range) -> Array:
        halves = [x >> self._low_bits, x & np.uint64(2 ** self._widths[1] - 1)]
        for r in rounds:
            side = r % 2
            halves[side] ^= mix(halves[1 - side] + self._keys[r]) >> np.uint64(
                64 - self._widths[side]
            )
        return (halves[0] << self._low_bits) | halves[1]
