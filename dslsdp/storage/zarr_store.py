"""A zarr store whose requests are ours, so that they keep to the policy and its limit."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, TypeVar

import fsspec
from zarr.abc.store import Store

from dslsdp.core.threads import watch
from dslsdp.errors import AccessDeniedError
from dslsdp.storage.concurrency import start
from dslsdp.storage.remote import Remote

T = TypeVar("T")

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class RemoteStore(Store):
    """`reach(key)` is the file or folder at a key.

    zarr looks for the metadata of both its formats, and without the right to list, S3 denies access
    to what is not there. So such a denial reads as absence, and is kept in `denied`.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, reach: Callable[[str], Remote], read_only: bool = True) -> None:
        super().__init__(read_only=read_only)
        self._reach = reach
        self.denied: list[AccessDeniedError] = []
        # zarr calls from a thread of its own, but the requests end when their maker is cancelled.
        watch(watcher := watch(None))
        self._watcher = watcher

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and self._reach is other._reach

    def with_read_only(self, read_only: bool = False) -> "RemoteStore":
        return RemoteStore(self._reach, read_only)

    async def _at(self, key: str, work: Callable[[Remote], T]) -> T:
        return await asyncio.wrap_future(start(lambda: work(self._reach(key)), self._watcher))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        first, stop = getattr(byte_range, "start", 0), getattr(byte_range, "end", None)
        first = getattr(byte_range, "offset", first)
        first = -byte_range.suffix if hasattr(byte_range, "suffix") else first
        try:
            found = await self._at(key, lambda file: file.read(first, stop))
        except AccessDeniedError as error:
            if not key.endswith(_METADATA):
                raise
            self.denied.append(error)
            return None
        return found and prototype.buffer.from_bytes(found[0])

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def getsize(self, key: str) -> int:
        if (stat := await self._at(key, lambda file: file.stat())) is None:
            raise FileNotFoundError(key)
        return stat.size

    async def exists(self, key: str) -> bool:
        return await self._at(key, lambda file: file.stat()) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await self._at(key, lambda file: file.write(value.to_bytes()))

    async def delete(self, key: str) -> None:
        self._check_writable()
        await self._at(key, lambda file: file.remove())

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.rstrip("/")
        for name in await self._at(folder, lambda place: place.files()):
            yield f"{folder}/{name}".removeprefix("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._at(prefix.rstrip("/"), lambda place: place.children()):
            yield name


def zipped_store(file: Any) -> RemoteStore:
    """What is in a zip file, whose own reads keep to the policy."""
    fs = fsspec.filesystem("zip", fo=file, skip_instance_cache=True)
    return RemoteStore(lambda path: Remote(fs, path, lambda action, request, size=0: request()))
