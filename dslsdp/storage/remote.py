"""The operations on a remote file system, each in as few requests as it allows."""

import glob
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import fsspec
import fsspec.asyn
import fsspec.config

from dslsdp.errors import missing_extra
from dslsdp.storage.concurrency import MOST_REQUESTS, at_once, together
from dslsdp.storage.retries import Policy, status_of

T = TypeVar("T")

_KEYS_IN_BULK = 1000
# S3 copies up to 5 GB in one request, but in silence, which would be taken for a stall.
_MOST_COPIED_AT_ONCE = 2**27


@dataclass(frozen=True)
class Stat:
    """A file's size, and the tag that changes with its contents, where the store has one."""

    size: int
    tag: str = ""


class Ask(Protocol):
    def __call__(self, action: str, request: Callable[[], T], size: float = 0) -> T:
        """Make a request that moves about `size` bytes, under the policy."""


def connect(url: str, options: Mapping[str, Any], ask: Ask) -> "Remote":
    protocol, timeout = url.partition("://")[0], Policy.configured().timeout
    given = {**fsspec.config.conf.get("s3", {}), **options}
    if protocol in ("s3", "s3a"):
        ours = {
            "connect_timeout": timeout,
            "read_timeout": timeout,
            "retries": {"total_max_attempts": 1},
            "max_pool_connections": MOST_REQUESTS,
        }
        options = {**options, "config_kwargs": ours | dict(given.get("config_kwargs") or {})}
    try:
        fs, path = fsspec.url_to_fs(url, **options)
    except ImportError:
        if protocol in ("s3", "s3a"):
            raise missing_extra("Reaching S3", "s3") from None
        raise
    fs.invalidate_cache()  # other processes write here too
    if not hasattr(fs, "call_s3"):
        return Remote(fs, path, ask)
    fs.retries = 1  # of an instance that only these options lead to
    return S3(fs, path, ask)


def inside_zip(file: Any) -> Callable[[str], "Remote"]:
    """What is at each path in a zip file, whose own reads keep to the policy."""
    fs = fsspec.filesystem("zip", fo=file, skip_instance_cache=True)
    return lambda path: Remote(fs, path, lambda action, request, size=0: request())


def _absent(error: BaseException) -> bool:
    """Over HTTP, fsspec calls a file absent whatever went wrong, and keeps that as the cause."""
    if status := status_of(error):
        return status in (404, 410)
    cause = error.__cause__
    kinds = FileNotFoundError | NotADirectoryError | IsADirectoryError
    return isinstance(error, kinds) and (cause is None or isinstance(cause, kinds | KeyError))


def _unless_absent(request: Callable[[], T]) -> Callable[[], T | None]:
    def looking() -> T | None:
        try:
            return request()
        except Exception as error:
            if not _absent(error):
                raise
        return None

    return looking


@dataclass(frozen=True)
class Remote:
    """Any of fsspec's. Its `exists`, `isfile` and `glob` pass over errors, so they are not used."""

    fs: Any
    path: str
    ask: Ask

    def _info(self) -> dict[str, Any] | None:
        return self.ask("reach", _unless_absent(lambda: self.fs.info(self.path)))

    def stat(self) -> Stat | None:
        """None unless this is a file."""
        info = self._info()
        if not info or info["type"] != "file":
            return None
        if info["size"] is None:  # a web server need not say
            return Stat(len((self.read(None, None) or [b""])[0]))
        return Stat(info["size"])

    def exists(self) -> bool:
        return self._info() is not None

    def children(self) -> dict[str, bool]:
        """Whether each is a folder."""
        found = self.ask("list", _unless_absent(lambda: self.fs.ls(self.path, True)), math.inf)
        kinds = {entry["name"].rstrip("/"): entry["type"] == "directory" for entry in found or ()}
        return {name.rpartition("/")[2]: kind for name, kind in kinds.items() if name != self.path}

    def files(self) -> dict[str, Stat]:
        found = self.ask("list", lambda: self.fs.find(self.path, detail=True), math.inf)
        below = {name[len(self.path) :].lstrip("/"): info for name, info in found.items()}
        return {name: Stat(info["size"]) for name, info in below.items() if name}

    def read(self, start: int | None, stop: int | None) -> tuple[bytes, Stat | None] | None:
        """Those bytes, and the file's `Stat` if the reply tells it. None if there is no file."""

        def request() -> tuple[bytes, Stat | None]:
            try:
                content = bytes(self.fs.cat_file(self.path, start=start, end=stop))
            except KeyError:  # as a zip file has it
                raise FileNotFoundError(self.path) from None
            if stop is not None and len(content) > stop - (start or 0):
                content = content[start:stop]  # a plain web server may send the whole file
            return content, None

        return self.ask("read", _unless_absent(request), abs((stop or 0) - (start or 0)))

    def write(self, content: bytes) -> None:
        self.ask("write", lambda: self.fs.pipe_file(self.path, content), len(content))

    def upload(self, file: str) -> None:
        self.ask("write", lambda: self.fs.put_file(file, self.path), os.path.getsize(file))

    def copy(self, sizes: Mapping[str, int], there: str) -> None:
        """The files of these names and sizes below this folder, to the same names `there`."""

        def one(name: str) -> None:
            old, new, size = f"{self.path}/{name}", f"{there}/{name}", sizes[name]
            self.ask("copy from", lambda: self._copy(old, new, size), size)

        at_once(one, sizes)

    def _copy(self, old: str, new: str, size: int) -> None:
        self.fs.cp_file(old, new)

    def remove(self) -> None:
        def delete() -> None:
            with suppress(FileNotFoundError):
                names = self.fs.find(self.path)
                if len(names) > 1 and not any(map(glob.has_magic, names)):
                    self.fs.rm(names)
                    # The reply may list keys that were kept, which fsspec passes over in silence.
                    self.fs.invalidate_cache()
                    names = self.fs.find(self.path)
                for name in names:
                    self.fs.rm_file(name)

        self.ask("remove", delete, math.inf)


@dataclass(frozen=True)
class S3(Remote):
    """Through s3fs's client. Its own methods put a HEAD or a listing before most requests."""

    def call(self, method: str, path: str, **request: Any) -> Any:
        bucket, key, _ = self.fs.split_path(path)
        return self.fs.call_s3(method, self.fs.req_kw, Bucket=bucket, Key=key, **request)

    @property
    def _version(self) -> dict[str, str]:
        version = self.fs.split_path(self.path)[2]
        return {"VersionId": version} if version else {}

    @property
    def _is_bucket(self) -> bool:
        return not self.fs.split_path(self.path)[1]

    def stat(self) -> Stat | None:
        head = _unless_absent(lambda: self.call("head_object", self.path, **self._version))
        reply = None if self._is_bucket else self.ask("reach", head)
        return reply and Stat(reply["ContentLength"], reply.get("ETag", ""))

    def exists(self) -> bool:
        return bool(self.stat() or next(self._listing(MaxKeys=1), None))

    def _listing(self, **request: Any) -> Iterator[tuple[str, Stat | None]]:
        """Each name below this folder. Pages are retried one by one, and folders have no `Stat`."""
        bucket, key, _ = self.fs.split_path(self.path)
        prefix = f"{key}/" if key else ""

        def page() -> Any:
            options = {"Bucket": bucket, "Prefix": prefix, **request}
            return self.fs.call_s3("list_objects_v2", self.fs.req_kw, **options)

        while reply := self.ask("list", _unless_absent(page)):
            for entry in reply.get("Contents", ()):
                yield entry["Key"][len(prefix) :], Stat(entry["Size"], entry.get("ETag", ""))
            for entry in reply.get("CommonPrefixes", ()):
                yield entry["Prefix"][len(prefix) : -1], None
            if not reply.get("IsTruncated"):
                return
            request["ContinuationToken"] = reply["NextContinuationToken"]

    def children(self) -> dict[str, bool]:
        return {name: stat is None for name, stat in self._listing(Delimiter="/") if name}

    def files(self) -> dict[str, Stat]:
        """Without the empty keys by which consoles and Hadoop mark a folder."""
        return {name: stat for name, stat in self._listing() if stat and name[-1:] not in "/"}

    def read(self, start: int | None, stop: int | None) -> tuple[bytes, Stat | None] | None:
        first, last = start or 0, "" if stop is None else stop - 1
        span = str(first) if first < 0 else f"{first}-{last}"
        wanted = self._version | ({} if span == "0-" else {"Range": f"bytes={span}"})

        def request() -> tuple[bytes, Stat | None]:
            try:
                reply = self.call("get_object", self.path, **wanted)
            except OSError as error:
                if status_of(error) == 416:  # the range begins after the file's end
                    return b"", None
                raise
            content = fsspec.asyn.sync(self.fs.loop, _body, reply)
            size = int(reply.get("ContentRange", "").partition("/")[2] or len(content))
            return content, Stat(size, reply.get("ETag", ""))

        if self._is_bucket:
            return None
        return self.ask("read", _unless_absent(request), abs((stop or 0) - first))

    def _copy(self, old: str, new: str, size: int) -> None:
        if size > _MOST_COPIED_AT_ONCE:
            return super()._copy(old, new, size)
        bucket, key, _ = self.fs.split_path(old)
        self.call("copy_object", new, CopySource={"Bucket": bucket, "Key": key})

    def remove(self) -> None:
        bucket, key, _ = self.fs.split_path(self.path)
        own, below = together(self.stat, lambda: list(self._listing()))
        keys = [key] * bool(own) + [f"{key}/{name}".removeprefix("/") for name, _ in below]

        def in_bulk(first: int) -> list[str]:
            """The keys that the reply does not confirm."""
            batch = keys[first : first + _KEYS_IN_BULK]
            request = {"Bucket": bucket, "Delete": {"Objects": [{"Key": key} for key in batch]}}
            reply = self.ask("remove", lambda: self.fs.call_s3("delete_objects", **request))
            return sorted({*batch} - {entry["Key"] for entry in reply.get("Deleted", ())})

        def alone(key: str) -> None:
            self.ask("remove", lambda: self.fs.call_s3("delete_object", Bucket=bucket, Key=key))

        # One batch at a time, since each counts as a thousand requests against S3's rate.
        firsts = range(0, len(keys), _KEYS_IN_BULK)
        at_once(alone, [key for first in firsts for key in in_bulk(first)] if keys[1:] else keys)


async def _body(reply: Any) -> bytes:
    try:
        return await reply["Body"].read()
    finally:
        reply["Body"].close()
