"""NumPy's files: a .npy file, many of them, and the .npz archives of NumPy and SciPy."""

import math
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Literal, TypeVar

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.core.threads import check_cancelled
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.sources.compressed import PARTS, sparse_reader
from dslsdp.sources.protocol import Opened, Reading, appended
from dslsdp.sources.raw import RawReader, check_size
from dslsdp.sources.readers import InMemoryReader
from dslsdp.sources.staging import staged_file
from dslsdp.storage.ranges import StoredFile

T = TypeVar("T")

_HEADER_BYTES = 2**12


def open_npy(location: Location, reading: Reading) -> Opened:
    reading.refuse_key(location)
    if location.suffixes[-1] != ".npy":
        raise InputError(f"{location} is compressed, so it cannot be mapped. Unpack it.")
    with location.explained("read the .npy file"):
        file, head = StoredFile.opening(location, _HEADER_BYTES)
        start: Any = file.holding(0, head)
        shape, order, dtype = _header(start)
    _refuse_objects(dtype, repr(location))
    header = start.get(0, start.tell())
    check_size(file, len(header) + math.prod(shape) * dtype.itemsize)
    return Opened(RawReader(location, file, header, shape, dtype, order), repr(location))


def open_npz(location: Location, reading: Reading) -> Opened:
    with location.explained("read"), location.open() as file, zipfile.ZipFile(file) as archive:
        if before := min((member.header_offset for member in archive.infolist()), default=0):
            raise appended(location, before)
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names) and reading.key is None:
            layout = _member(archive, "format").astype(str).item()
            if layout not in ("csr", "csc"):
                matrix = _parsed(sparse.load_npz, file)
                return Opened(InMemoryReader(sparse.csr_array(matrix)), repr(location))
            parts = [InMemoryReader(_member(archive, part)) for part in PARTS]
            shape = _member(archive, "shape").tolist()
            return Opened(
                sparse_reader(parts, shape, layout == "csr", repr(location)), repr(location)
            )
        matrices = [name for name in names if len(_header(archive.open(f"{name}.npy"))[0]) > 1]
        key = reading.key_among(location, "array", names, names if len(names) == 1 else matrices)
        return Opened(InMemoryReader(_member(archive, key)), f"{location}/{key}")


def _parsed(parse: Callable[[IO[bytes]], T], file: IO[bytes]) -> T:
    """NumPy reads headers with `ast`, which another thread can upset: see `core.serialisation`."""
    for _ in range(9):
        file.seek(0)
        with suppress(SystemError):
            return parse(file)
    file.seek(0)
    return parse(file)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], Literal["C", "F"], np.dtype[Any]]:
    """Leaves `file` at its first value."""

    def parse(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
        if (version := npy.read_magic(file)) not in ((1, 0), (2, 0), (3, 0)):
            raise ValueError(f"version {version} of the format is unknown")
        return (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)

    shape, fortran, dtype = _parsed(parse, file)
    return shape, "F" if fortran else "C", dtype


def _refuse_objects(dtype: np.dtype[Any], name: str) -> None:
    if dtype.hasobject:
        raise InputError(f"The array {name} holds Python objects. Save it as numbers.")


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    """One array, unpacked to a temporary file unless it is small."""
    with archive.open(f"{name}.npy") as packed:
        shape, order, dtype = _header(packed)
        _refuse_objects(dtype, repr(name))
        if math.prod(shape) * dtype.itemsize < 2**20:
            return np.ndarray(shape, dtype, bytearray(packed.read()), order=order)
        with staged_file() as file:
            while file.write(packed.read(2**22)):
                check_cancelled()
            file.flush()
            return np.asarray(np.memmap(file, dtype, "r", shape=shape, order=order))
