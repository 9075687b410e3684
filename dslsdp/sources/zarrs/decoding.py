"""Read regions of zarr arrays: quickly where the layout is plain, and naming a damaged chunk."""

import itertools
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
import zarr.storage
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.sources.grid import Region, region_shape
from dslsdp.sources.readers import Reader

_CHUNK_FILE = re.compile(r"(c[./])?\d+([./]\d+)*")
_DECODERS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}


@dataclass(frozen=True)
class Address:
    """An array or group at `path` inside a store, which may be a zip file."""

    location: Location
    path: str = ""
    zipped: bool = False

    def __truediv__(self, name: str) -> "Address":
        return replace(self, path=f"{self.path}/{name}".strip("/"))

    @property
    def whole(self) -> Location:
        return self.location / self.path

    @contextmanager
    def open(self) -> Iterator[Any]:
        if not self.zipped:
            yield zarr.open(self.location.store(), path=self.path, mode="r")
        elif self.location.local:
            with zarr.storage.ZipStore(self.location.url, mode="r") as store:
                yield zarr.open(store, path=self.path, mode="r")
        else:
            protocol = self.location.url.partition("://")[0]
            inside = Location(f"zip://::{self.location.url}", {protocol: self.location.options})
            yield zarr.open(inside.store(), path=self.path, mode="r")

    def files(self) -> dict[str, int]:
        if not self.zipped:
            return self.whole.files()
        prefix = f"{self.path}/".lstrip("/")
        with self.location.open() as file, zipfile.ZipFile(file) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        return {name[len(prefix) :]: n for name, n in sizes.items() if name.startswith(prefix)}


def chunk_shape(array: Any) -> tuple[int, ...]:
    try:
        return tuple(array.chunks)
    except NotImplementedError:  # a rectilinear grid has no one shape
        return (1,) * array.ndim


class ZarrReader(Reader):
    location: Location

    def __init__(self, address: Address, array: Any) -> None:
        self.address, self.location = address, address.whole
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, chunk_shape(array)

    def check(self) -> None:
        def look() -> None:
            with self.address.open():
                pass

        self.location.attempt("open", look)

    def read(self, region: Region) -> Array:
        try:
            return self.location.attempt("read", lambda: self._read(region))
        except StorageError:
            self._name_damage(region)
            raise

    def _read(self, region: Region) -> Array:
        with self.address.open() as array:
            if array.shape != self.shape:
                raise StorageError(f"{self.location} changed shape while it was being read.")
            decode = _plain_decoder(array)
            if decode and self.location.local and not self.address.zipped:
                return _read_files(array, Path(self.location.url), decode, region)
            return np.asarray(array[region])

    def _name_damage(self, region: Region) -> None:
        """Raise an error that names the first chunk of `region` that cannot be read, if any."""
        with self.location.explained("read"), self.address.open() as array:
            unit = array.shards or self.chunks
            for index, part in _overlaps(region, unit):
                key = array.metadata.encode_chunk_key(index)
                rows = f"rows {part[0].start} to {part[0].stop - 1}"
                with self.location.explained(f"read chunk {key} ({rows}; damaged?) of"):
                    array[part]

    def unwritten(self) -> tuple[int, int]:
        """How many of the array's files are absent, and how many it would have in all."""
        try:
            files = self.address.files()
            with self.address.open() as array:
                unit = array.shards or array.chunks
        except (StorageError, NotImplementedError):
            return 0, 0  # listing may not be allowed, and a rectilinear grid has no simple count
        sizes = {name: size for name, size in files.items() if _CHUNK_FILE.fullmatch(name)}
        for key in (key for key, size in sizes.items() if size == 0):
            # zarr 3.1 would read an empty shard as fill values.
            first = int(re.findall(r"\d+", key)[0]) * unit[0]
            raise StorageError(
                f"The chunk {key} (rows {first} to {first + unit[0] - 1}) of {self.location} is an "
                "empty file. Copy or write it again."
            )
        total = math.prod(-(-size // side) for size, side in zip(self.shape, unit, strict=True))
        return total - len(sizes), total


class CsrReader(Reader):
    """A CSR matrix as AnnData stores it: a group of `data`, `indices` and `indptr`."""

    def __init__(self, parts: list[Reader], shape: tuple[int, ...]) -> None:
        self.parts = parts
        self.shape, self.dtype, self.chunks = shape, parts[0].dtype, (1, shape[1])
        self.location, self.travels = parts[0].location, parts[0].travels

    def check(self) -> None:
        self.parts[0].check()

    def read(self, region: Region) -> Any:
        data, indices, indptr = self.parts
        starts = indptr.read((slice(region[0].start, region[0].stop + 1),)).astype(np.int64)
        stored = (slice(int(starts[0]), int(starts[-1])),)
        try:
            content = (data.read(stored), indices.read(stored), starts - starts[0])
            matrix = sparse.csr_array(content, shape=(len(starts) - 1, self.shape[1]))
            matrix.check_format()  # a bad index would write outside the dense tile
        except ValueError as error:
            raise StorageError(
                f"The sparse matrix at {self.location} is damaged: {error}"
            ) from None
        return matrix[:, region[1]] if region_shape(region)[1] < self.shape[1] else matrix


def _overlaps(region: Region, unit: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Region]]:
    """The index of each chunk that `region` touches, and the part of the array they share."""
    axes = [
        [
            (i, slice(max(part.start, i * side), min(part.stop, (i + 1) * side)))
            for i in range(part.start // side, -(-part.stop // side))
        ]
        for part, side in zip(region, unit, strict=True)
    ]
    for chunk in itertools.product(*axes):
        index, shared = zip(*chunk, strict=True)
        yield index, shared


def _plain_decoder(array: Any) -> Callable[[bytes], Array] | None:
    """A decoder, if each chunk is one file of C-ordered values under one usual compressor."""
    metadata, dtype = array.metadata.to_dict(), array.dtype
    if metadata["zarr_format"] == 2:
        plain = metadata["order"] == "C" and not metadata["filters"]
        names = [codec.codec_id for codec in array.compressors]
    else:
        layout, *compressors = metadata["codecs"]
        plain = layout["name"] == "bytes" and metadata["chunk_grid"]["name"] == "regular"
        endian = layout.get("configuration", {}).get("endian")
        dtype = dtype.newbyteorder(">" if endian == "big" else "<")
        names = [codec["name"] for codec in compressors]
    if not plain or dtype.kind not in "biuf" or names[1:] or not set(names) <= set(_DECODERS):
        return None
    inflate = _DECODERS[names[0]]().decode if names else bytes
    return lambda content: np.frombuffer(inflate(content), dtype).reshape(array.chunks)


def _read_files(
    array: Any, folder: Path, decode: Callable[[bytes], Array], region: Region
) -> Array:
    """Decode chunk files in this thread: twice as fast as zarr's pipeline for narrow chunks."""
    shape, chunks = region_shape(region), array.chunks
    out = np.empty(shape, array.dtype)
    for index, part in _overlaps(region, chunks):
        target = out[_moved(part, [whole.start for whole in region])]
        try:
            chunk = decode((folder / array.metadata.encode_chunk_key(index)).read_bytes())
        except FileNotFoundError:
            target[...] = array[part]
            continue
        values = chunk[_moved(part, [i * side for i, side in zip(index, chunks, strict=True)])]
        if values.shape == shape:
            return values
        if values.dtype == out.dtype:  # copy each short run of values as one item
            run = f"V{values.shape[-1] * values.itemsize}"
            target, values = target.view(run), values.view(run)
        target[...] = values
    return out


def _moved(region: Region, origin: list[int]) -> Region:
    return tuple(slice(r.start - o, r.stop - o) for r, o in zip(region, origin, strict=True))
