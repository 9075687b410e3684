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
from dslsdp.sources.raw import RawReader
from dslsdp.storage.ranges import StoredFile

_DTYPES = {
    ".fvecs": "<f4",
    ".bvecs": "u1",
    ".ivecs": "<i4",
    ".fbin": "<f4",
    ".u8bin": "u1",
    ".i8bin": "i1",
}


class _VecsReader(RawReader):
    """Each row follows its length."""

    def read(self, region: Region) -> Array:
        rows, row_bytes = region[0], 4 + self.shape[1] * self.dtype.itemsize
        content = self.file.read(rows.start * row_bytes, rows.stop * row_bytes)
        lines = np.frombuffer(content, np.uint8).reshape(-1, row_bytes)
        if (wrong := lines[:, :4].view("<i4")[:, 0] != self.shape[1]).any():
            raise StorageError(
                f"Row {rows.start + wrong.argmax()} of {self.location} does not have the "
                f"{self.shape[1]} values of the first, so the file is damaged. Copy it again."
            )
        return np.ascontiguousarray(lines[:, 4:].view(self.dtype)[:, region[1]])


def open_vectors(location: Location, reading: Reading) -> Opened:
    reading.refuse_key(location)
    if (ending := location.suffixes[-1]) not in _DTYPES:
        raise StorageError(f"{location} is compressed, so it cannot be read in parts. Unpack it.")
    file, head = StoredFile.opening(location, 8)
    dtype, (first, second) = np.dtype(_DTYPES[ending]), struct.unpack("<II", head.ljust(8, b"\0"))
    if ending.endswith("bin"):
        kind, n, p = RawReader, first, second
        whole = 8 + n * p * dtype.itemsize
    else:
        row_bytes = 4 + first * dtype.itemsize
        kind, n, p = _VecsReader, max(1, -(-file.size // row_bytes)), first
        whole = n * row_bytes
    if file.size != whole:
        raise StorageError(
            f"{location} has {file.size:,} bytes, and {n:,} rows of {p:,} values take {whole:,}. "
            f"It is truncated, or is no {ending} file. Copy it again."
        )
    return Opened(kind(location, file, head, (n, p), dtype), repr(location))
