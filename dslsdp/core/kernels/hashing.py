"""A hash of rows. `core/fingerprint.py` says what it is for, and gives the formula."""

import numpy as np

from dslsdp.core.kernels.compiling import Indices, IndicesOut, Rows, kernel


@kernel
def hash_rows(X: Rows, keys: Indices, hashes: IndicesOut) -> None:
    """Each row's sum of (low + key's low) (high + key's high), over the halves of its float64s."""
    half, mask = np.uint64(32), np.uint64(2**32 - 1)
    for i in range(len(X)):
        row, total = X[i], np.uint64(0)
        for j in range(len(row)):
            bits, key = np.float64(row[j]).view(np.uint64), np.uint64(keys[j])
            bits = bits if bits << np.uint64(1) else np.uint64(0)  # -0.0 is 0
            total += ((bits + key) & mask) * (((bits >> half) + (key >> half)) & mask)
        hashes[i] = total
