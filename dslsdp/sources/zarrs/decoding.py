"""Read regions of zarr arrays: wherever they are stored, and name a damaged chunk."""

import json
import math
import operator
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr
import zarr.storage

from dslsdp.core.arrays import Array
from dslsdp.errors import AccessDeniedError, StorageError, UnavailableError
from dslsdp.location import Location
from dslsdp.sources.damage import CHUNK_FILE, checked
from dslsdp.sources.grid import Region
from dslsdp.sources.readers import Reader
from dslsdp.sources.zarrs.plain import PlainArray, overlaps, plain_array
from dslsdp.storage.ranges import each
from dslsdp.storage.zarr_store import zipped_store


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
            yield self._node(self.location.store())
        elif self.location.local:
            with zarr.storage.ZipStore(self.location.url, mode="r") as store:
                yield self._node(store)
        else:
            yield self._node(zipped_store(self.location.open()))

    def _node(self, store: Any) -> Any:
        try:
            return zarr.open_array(store, path=self.path, mode="r")
        except (FileNotFoundError, ValueError):
            # Consolidated metadata may be stale, so it serves only where nothing can be listed.
            listed = False if self.zipped or self.whole.may_be_listed() else None
            with suppress(FileNotFoundError, ValueError):
                return zarr.open_group(store, path=self.path, mode="r", use_consolidated=listed)
            for denial in getattr(store, "denied", ()):
                raise denial from None
            raise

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
    _plain: PlainArray | None = None

    def __init__(self, address: Address, array: Any) -> None:
        self.address, self.location = address, address.whole
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, chunk_shape(array)
        self._plain = None if address.zipped else plain_array(self.location, array)
        self._metadata_file = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"

    def check(self) -> None:
        with self.location.explained("open"), self.address.open():
            pass

    def read(self, region: Region) -> Array:
        try:
            return self.location.attempt("read", lambda: self._read(region))
        except (AccessDeniedError, UnavailableError):
            raise
        except StorageError:
            self._name_damage(region)
            raise

    def _read(self, region: Region) -> Array:
        if not self._plain:
            with self.address.open() as array:
                self._check_shape(array.shape)
                return np.asarray(checked(array)[region])
        file = self.location / self._metadata_file
        steps: list[Callable[[], Any]] = [file.read, partial(self._plain.read, region)]
        metadata, values = each(file, lambda step: step(), steps)
        self._check_shape(tuple(json.loads(metadata or "{}").get("shape", ())))
        return values

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape:
            raise StorageError(f"{self.location} changed shape while it was being read.")

    def _name_damage(self, region: Region) -> None:
        """Raise an error that names the first chunk of `region` that cannot be read, if any."""
        with self.location.explained("read"), self.address.open() as array:
            unit = array.shards or self.chunks
            for index, part in overlaps(region, unit):
                key = array.metadata.encode_chunk_key(index)
                rows = _rows(part[0].start, part[0].stop)
                with self.location.explained(f"read chunk {key} ({rows}; damaged?) of"):
                    checked(array)[part]

    def count_unwritten(self, array: Any) -> None:
        try:
            files, unit = self.address.files(), array.shards or array.chunks
        except UnavailableError:
            raise
        except (StorageError, NotImplementedError):
            return  # listing may not be allowed, and a rectilinear grid has no simple count
        counts = [-(-size // side) for size, side in zip(self.shape, unit, strict=True)]
        written = 0
        for key in filter(CHUNK_FILE.fullmatch, files):
            index = tuple(map(int, re.findall(r"\d+", key)))
            if all(map(operator.lt, index, counts)):
                written += 1
                if files[key] == 0:  # zarr 3.1 would read an empty shard as fill values
                    rows = _rows(index[0] * unit[0], min((index[0] + 1) * unit[0], self.shape[0]))
                    raise StorageError(
                        f"The chunk {key} ({rows}) of {self.location} is an empty file or a broken "
                        "link. Copy or write it again."
                    )
        self.unwritten = math.prod(counts) - written, math.prod(counts)


def read_open(array: Any, region: Region) -> Array:
    """From an array whose store has no address that a task could open."""
    rows = _rows(region[0].start, region[0].stop)
    with Location("the zarr array").explained(f"read {rows} (damaged?) of"):
        return np.asarray(array[region])


def _rows(start: int, stop: int) -> str:
    return f"rows {start} to {stop - 1}"
