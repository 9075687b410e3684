"""Compare rows of unit length, each with those that outrank it, as SemDeDup does.

A higher key outranks a lower one, and among equal keys the earlier row does. Rows are in 16 bits,
which changes a cosine by less than 0.0001.
"""

from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.fingerprint import row_hashes
from dslsdp.core.kernels import pairs
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.threads import check_cancelled

# The key of a row that outranks all the data's.
HIGHEST_KEY = np.iinfo(np.int64).max
# The row at this `position` has that `similarity` to its `partner`.
MATCH = np.dtype([("position", "<i8"), ("partner", "<i8"), ("similarity", "<f4")])
_UNIT, _TILE_ROWS = np.float32(2**15 - 1), 1024
# The squared distance, in those units, of rows whose cosine is 0.99999.
_ALL_BUT_EQUAL = 2e-5 * float(_UNIT) ** 2


def record_type(p: int, visits: int) -> np.dtype[Any]:
    """A row, with the `clusters` that it visits. The first of them is its own."""
    numbers = [("position", "<i8"), ("number", "<i8"), ("key", "<i8"), ("hash", "<u8")]
    return np.dtype([*numbers, ("clusters", "<i4", (visits,)), ("values", "<i2", (p,))])


def records_of(numbers: Array, keys: Array, X: Array, visits: int = 1) -> Array:
    records = np.zeros(len(numbers), record_type(X.shape[1], visits))
    records["number"], records["key"] = numbers, keys
    records["values"] = rounded = np.rint(X * _UNIT)
    records["hash"] = row_hashes(rounded)
    return records


def vectors_of(records: Array) -> Array:
    return records["values"] * (1 / _UNIT)


def rank_order(records: Array) -> Array:
    return np.lexsort((records["number"], ~records["key"]))


def distinct(records: Array) -> tuple[Array, Array]:
    """In the order of rank, the first of each set of equal rows; and matches for the others."""
    order = rank_order(records)
    _, firsts, sets = np.unique(records["hash"][order], return_index=True, return_inverse=True)
    numbers = records["number"][order]
    repeated = numbers != numbers[firsts][sets]
    return records.take(order[~repeated]), matches(
        numbers[repeated], numbers[firsts][sets][repeated], 1
    )


def matches(rows: Array, partners: Array, similarities: Array | float) -> Array:
    found = np.empty(len(rows), MATCH)
    found["position"], found["partner"], found["similarity"] = rows, partners, similarities
    return found


class Comparison:
    """Of `records` in the order of rank. Each gets the place of its nearest partner so far, or -1.

    Only those that are `seeking` one do. Pairs that are less similar than `least` are passed over.
    """

    def __init__(self, records: Array, least: float, seeking: Array, device: str | None) -> None:
        self._X, self._device = np.ascontiguousarray(records["values"]), device
        self._squares = np.where(seeking, (2 - 2 * least + 1e-4) * float(_UNIT) ** 2, -np.inf)
        self.partners = np.full(len(records), -1)

    def meet(self, visitors: Array, members: Array) -> None:
        """Both are sorted places.

        A row that all but equals its partner meets no further rows, since that stands for it. So a
        million such rows are not compared pair by pair.
        """
        for start in range(0, len(members), _TILE_ROWS):
            columns = members[start : start + _TILE_ROWS]
            if not len(columns := columns[self._unsettled(columns)]):
                continue
            scorer, visitors = (
                Scorer(self._X[columns], device=self._device),
                visitors[self._unsettled(visitors)],
            )
            last = columns[self._squares[columns] >= 0].max(initial=-1)
            able = visitors[(visitors < last) | (self._squares[visitors] >= 0)]
            for first in range(0, len(able), _TILE_ROWS // 2):
                check_cancelled()
                lines = able[first : first + _TILE_ROWS // 2]
                bounds = scorer.lower_bounds(self._X[lines].astype(np.float32))
                pairs.keep_nearest(self._X, bounds, lines, columns, self._squares, self.partners)

    def _unsettled(self, places: Array) -> Array:
        return (self.partners[places] < 0) | (self._squares[places] > _ALL_BUT_EQUAL)

    def similarities(self, places: Array) -> Array:
        """With their partners. Equal rows give exactly 1."""
        cosines = 1 - self._squares[places] / (2 * float(_UNIT) ** 2)
        return np.where(self.partners[places] < 0, -np.inf, cosines).astype(np.float32)
