"""The files of the nearest-neighbour benchmarks, which are little-endian.

In TEXMEX's .fvecs, .bvecs and .ivecs, each row is its length as an int32, and then its values. In
Big ANN's .fbin, .u8bin and .i8bin, the numbers of rows and columns come once, as two uint32.
"""

import struct

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.sources.grid import Region
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import Reader
from dslsdp.storage.ranges import StoredFile

_DTYPES = {
    ".fvecs": "<f4",
    ".bvecs": "u1",
    ".ivecs": "<i4",
    ".fbin": "<f4",
    ".u8bin": "u1",
    ".i8bin": "i1",
}


class _VectorReader(Reader):
    location: Location

    def __init__(self, location: Location) -> None:
        ending = location.suffixes[-1]
        if ending not in _DTYPES:
            raise StorageError(
                f"{location} is compressed, so it cannot be read in parts. Unpack it."
            )
        self.location, self.dtype, self.chunks = location, np.dtype(_DTYPES[ending]), (1, 1)
        self._start, self._prefix = (0, 4) if ending.endswith("vecs") else (8, 0)
        self._file, head = StoredFile.opening(location, 8)
        size, (first, second) = self._file.size, struct.unpack("<II", head.ljust(8, b"\0"))
        p = first if self._prefix else second
        self._row_bytes = self._prefix + p * self.dtype.itemsize
        n = max(1, -(-size // self._row_bytes)) if self._prefix else first
        if size != (whole := self._start + n * self._row_bytes):
            raise StorageError(
                f"{location} has {size:,} bytes, and {n:,} rows of {p:,} values take {whole:,}. It "
                f"is truncated, or is no {ending} file. Copy it again."
            )
        self.shape = n, p

    def check(self) -> None:
        self._file.check()

    def read(self, region: Region) -> Array:
        rows = region[0]
        start, stop = (self._start + row * self._row_bytes for row in (rows.start, rows.stop))
        lines = np.frombuffer(self._file.read(start, stop), np.uint8).reshape(-1, self._row_bytes)
        if self._prefix and (wrong := lines[:, :4].view("<i4")[:, 0] != self.shape[1]).any():
            raise StorageError(
                f"Row {rows.start + wrong.argmax()} of {self.location} does not have the "
                f"{self.shape[1]} values of the first, so the file is damaged. Copy it again."
            )
        return np.ascontiguousarray(lines[:, self._prefix :].view(self.dtype)[:, region[1]])


def open_vectors(location: Location, reading: Reading) -> Opened:
    reading.refuse_key(location)
    return Opened(_VectorReader(location), repr(location))
