"""Find rows that differ from one another."""

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values


def novel_rows(X: Values, seen: set[bytes], most: int) -> Array:
    """Indices of the first rows that are not in `seen`, which grows by them to at most `most`."""
    found: list[int] = []
    start, step = 0, most  # the first few rows nearly always suffice
    while start < X.shape[0] and len(seen) < most:
        for index, key in enumerate(_keys(X[start : start + step]), start):
            if len(seen) < most and key not in seen:
                seen.add(key)
                found.append(index)
        start, step = start + step, max(step, 1024)
    return np.array(found, dtype=np.intp)


def _keys(X: Values) -> list[bytes]:
    if not sparse.issparse(X):
        rows = np.ascontiguousarray(X, dtype=np.float64) + 0.0  # adding zero turns -0.0 into 0.0
        return rows.view(f"V{rows.shape[1] * 8}").ravel().tolist()
    X = X.astype(np.float64)
    X.eliminate_zeros()
    X.sort_indices()
    pairs = np.column_stack([X.indices, X.data])
    return [part.tobytes() for part in np.split(pairs, X.indptr[1:-1])]
