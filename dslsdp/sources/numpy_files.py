"""NumPy's files: a .npy file, many of them, and the .npz archives of NumPy and SciPy."""

import re
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.core.threads import checkpoint
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.sources.compressed import PARTS, sparse_reader
from dslsdp.sources.grid import Region
from dslsdp.sources.protocol import Opened, Reading, choose
from dslsdp.sources.readers import HeldReader, JoinedReader, Reader
from dslsdp.sources.staging import staged_file


class NpyReader(Reader):
    """A .npy file, mapped by each task for itself."""

    location: Location

    def __init__(self, location: Location) -> None:
        if not location.local:
            raise InputError(f"{location} cannot be mapped. Download it, or store it as zarr.")
        self.location = location
        with location.explained("read the .npy file"):
            mapped = self._map()
        self.shape, self.dtype, self.chunks = mapped.shape, mapped.dtype, (1,) * mapped.ndim

    def _map(self) -> Array:
        return np.load(self.location.url, mmap_mode="r", allow_pickle=False)

    def check(self) -> None:
        with self.location.explained("open"):
            self._map()

    def read(self, region: Region) -> Array:
        # A copy, since a held mapping would keep its file open.
        return self.location.attempt("read", lambda: np.array(self._map()[region]))


def natural(name: object) -> list[int | str]:
    """Sorts part_2 before part_10."""
    return [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", str(name))]


def open_npy(location: Location, reading: Reading) -> Opened:
    reading.refuse_key(location)
    files = [file for file in location.parts() if file.suffixes[-1:] == [".npy"]]
    if not files:
        raise InputError(f"{location} is compressed, so it cannot be mapped. Unpack it.")
    parts = [NpyReader(file) for file in sorted(files, key=natural)]
    for part in parts[1:]:
        if not part.shape or part.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"{part.location} has shape {part.shape}, and {parts[0].location} has "
                f"{parts[0].shape}, so they are not parts of one array. Narrow the pattern."
            )
    return Opened(JoinedReader(parts, end_to_end=True) if parts[1:] else parts[0], repr(location))


def open_npz(location: Location, reading: Reading) -> Opened:
    with location.explained("read"), location.open() as file, zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names) and reading.key is None:
            layout = _member(archive, "format").astype(str).item()
            if layout not in ("csr", "csc"):
                file.seek(0)
                return Opened(HeldReader(sparse.csr_array(sparse.load_npz(file))), repr(location))
            parts = [HeldReader(_member(archive, part)) for part in PARTS]
            shape = _member(archive, "shape").tolist()
            return Opened(
                sparse_reader(parts, shape, layout == "csr", repr(location)), repr(location)
            )
        matrices = [name for name in names if len(_header(archive.open(f"{name}.npy"))[0]) > 1]
        key = reading.key_in(names.__contains__) or choose(
            location, names if len(names) == 1 else matrices
        )
        if key not in names:
            raise InputError(f"{location} has no array {key!r}. It holds: {names}.")
        return Opened(HeldReader(_member(archive, key)), f"{location}/{key}")


def _header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    """One array, unpacked to a temporary file unless it is small."""
    with archive.open(f"{name}.npy") as packed:
        if archive.getinfo(f"{name}.npy").file_size < 2**20:
            return npy.read_array(packed, allow_pickle=False)
        shape, fortran, dtype = _header(packed)
        if dtype.hasobject:
            raise InputError(f"The array {name!r} holds Python objects. Save it as numbers.")
        with staged_file() as file:
            while file.write(packed.read(2**22)):
                checkpoint()
            file.flush()
            return np.asarray(
                np.memmap(file, dtype, "r", shape=shape, order="F" if fortran else "C")
            )
