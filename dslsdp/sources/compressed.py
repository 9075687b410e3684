"""Sparse matrices that are stored as three arrays: by row, or by column."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.core.threads import check_cancelled
from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.sources.grid import Region, region_shape
from dslsdp.sources.readers import InMemoryReader, Reader
from dslsdp.sources.staging import staged_array

PARTS = ("data", "indices", "indptr")
_VALUES_AT_ONCE = 2**22


class CsrReader(Reader):
    def __init__(self, parts: Sequence[Reader], shape: tuple[int, ...], name: str) -> None:
        self._parts, self._name = parts, name
        self.shape, self.dtype, self.chunks = shape, parts[0].dtype, (1, shape[1])
        self.location, self.travels = parts[0].location, parts[0].travels
        self.stored_per_row = parts[0].shape[0] / max(shape[0], 1)
        if parts[2].shape != (shape[0] + 1,) or parts[0].shape != parts[1].shape:
            raise StorageError(f"The sparse matrix {name} is damaged: its parts differ in length.")

    def check(self) -> None:
        self._parts[0].check()

    def read(self, region: Region) -> Any:
        data, indices, indptr = self._parts
        starts = indptr.read((slice(region[0].start, region[0].stop + 1),)).astype(np.int64)
        stored = (slice(int(starts[0]), int(starts[-1])),)
        try:
            # SciPy's own check passes some of these, and it then reads outside its arrays.
            if (np.diff(starts, prepend=0, append=data.shape[0]) < 0).any():
                raise ValueError("indptr does not rise from 0 to the number of values.")
            values = data.read(stored)
            content = (
                values.astype(np.result_type(values, "f4"), copy=False),
                indices.read(stored),
                starts - starts[0],
            )
            matrix = sparse.csr_array(content, shape=(len(starts) - 1, self.shape[1]))
            matrix.check_format()  # a bad index would write outside the dense tile
            if values.dtype == bool:  # a true that is stored twice is still 1
                matrix = matrix.astype(bool).astype(matrix.dtype)
        except ValueError as error:
            raise StorageError(f"The sparse matrix {self._name} is damaged: {error}") from None
        return matrix[:, region[1]] if region_shape(region)[1] < self.shape[1] else matrix


class _Transposed(CsrReader):
    """A matrix stored by column, rewritten by row to temporary files a few columns at a time."""

    def __init__(self, by_column: CsrReader, pointers: Array, name: str) -> None:
        (p, n), self._places = by_column.shape, by_column.locations
        strips = partial(_strips, by_column, pointers)
        counts = staged_array((n + 1,), np.int64)
        for _, strip in strips():
            np.add.at(counts[1:], strip.indices, 1)
        indptr, filled = np.cumsum(counts, out=counts), staged_array((n,), np.int64)
        data = staged_array((int(indptr[-1]),), np.result_type(by_column.dtype, "f4"))
        indices = staged_array(data.shape, np.min_scalar_type(-p - 2**16))
        for first, strip in strips():
            by_row = strip.tocoo()
            order = np.argsort(by_row.col, kind="stable")
            rows = by_row.col[order]
            at = indptr[rows] + filled[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
            data[at], indices[at] = by_row.data[order], first + by_row.row[order]
            np.add.at(filled, rows, 1)
        super().__init__([InMemoryReader(part) for part in (data, indices, indptr)], (n, p), name)

    @property
    def locations(self) -> list[Location]:
        return self._places


def _strips(matrix: CsrReader, pointers: Array) -> Iterator[tuple[int, Any]]:
    first = 0
    while first < matrix.shape[0]:
        check_cancelled()
        last = max(first + 1, int(np.searchsorted(pointers, pointers[first] + _VALUES_AT_ONCE)) - 1)
        yield first, matrix.read((slice(first, last), slice(0, matrix.shape[1])))
        first = last


def sparse_reader(parts: Sequence[Reader], shape: Sequence[int], by_row: bool, name: str) -> Reader:
    n, p = map(int, shape)
    if by_row:
        return CsrReader(parts, (n, p), name)
    pointers = parts[2].read((slice(0, p + 1),)).astype(np.int64)
    return _Transposed(CsrReader(parts, (p, n), name), pointers, name)
