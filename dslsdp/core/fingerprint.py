"""One number for all the rows in their order, by which a result knows them again.

Each value is hashed as a float64 with a key of its column, by the NH function of UMAC (Black and
others, 1999). A row's hash is mixed with its number, and the rows' are added modulo 2^64. So the
sum depends neither on the chunking, nor on the type or format that the values are stored in. It
shows a mistake, and would not stop a forger.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values
from dslsdp.core.kernels import hashing
from dslsdp.core.randomness import mix

_MODULUS = 2**64


@dataclass(frozen=True)
class Fingerprint:
    """Of the `rows` that are not skipped, and of any `weights` and `labels` that came with them."""

    rows: int = 0
    weights: int = 0
    labels: int = 0

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Fingerprint(*((a + b) % _MODULUS for a, b in pairs))

    def __str__(self) -> str:
        return "-".join(f"{part:016x}" for part in vars(self).values())

    @classmethod
    def parse(cls, text: str) -> "Fingerprint":
        return cls(*(int(part, 16) for part in text.split("-")))


def hash_rows(numbers: Array, values: Values) -> int:
    """The sum for the rows that have these numbers."""
    return int(mix(mix(numbers.astype(np.uint64) + np.uint64(1)) + row_hashes(values)).sum())


def row_hashes(values: Values) -> Array:
    """Equal rows have equal hashes, and others all but never do. A zero adds nothing."""
    keys, of_zeros = _keys(values.shape[1])
    if sparse.issparse(values):
        bits, own = (values.data.astype(np.float64) + 0.0).view(np.uint64), keys[values.indices]
        terms = _products(bits, own) - _products(np.zeros_like(bits), own)
        return np.diff(np.cumsum(np.append(np.uint64(0), terms))[values.indptr])
    hashes = np.empty(len(values), np.uint64)
    hashing.hash_rows(np.ascontiguousarray(values), keys.view(np.int64), hashes.view(np.int64))
    return hashes - of_zeros


def distinct_rows(values: Values) -> int:
    return len(np.unique(row_hashes(values)))


def _products(bits: Array, keys: Array) -> Array:
    halves = (bits.view(np.uint32) + keys.view(np.uint32)).astype(np.uint64)
    return halves[::2] * halves[1::2]


@lru_cache(4)
def _keys(columns: int) -> tuple[Array, np.uint64]:
    """Each column's, and the hash of a row of zeros. Stored results depend on these."""
    keys = mix(np.arange(1, columns + 1, dtype=np.uint64))
    return keys, _products(np.zeros_like(keys), keys).sum()
