"""Find rows that differ from one another."""

import numpy as np

from dslsdp.core.arrays import Array

_STEP = 1024


def novel_rows(X: Array, known: Array, most: int) -> Array:
    """Indices of the first rows, at most `most`, that differ from `known` and from each other."""
    seen = {
        row.tobytes() for row in known.astype(np.float64) + 0.0
    }  # adding zero turns -0.0 into 0.0
    found: list[int] = []
    start = 0
    while start < len(X) and len(found) < most:
        step = min(_STEP, start + 2 * most)  # the first few rows nearly always suffice
        rows = np.ascontiguousarray(X[start : start + step], dtype=np.float64) + 0.0
        as_bytes = rows.view(f"V{rows.shape[1] * 8}").ravel()
        for index in np.sort(np.unique(as_bytes, return_index=True)[1]):
            if len(found) < most and (key := rows[index].tobytes()) not in seen:
                seen.add(key)
                found.append(start + int(index))
        start += step
    return np.array(found, dtype=np.intp)
