"""The operations on a remote file system, each in as few requests as it allows."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Protocol, TypeVar

import fsspec
import fsspec.asyn
import fsspec.config

from dslsdp.errors import missing_extra
from dslsdp.storage.concurrency import MOST_REQUESTS, POLL_SECONDS, at_once, together
from dslsdp.storage.retries import seconds, status_of

T = TypeVar("T")

_EXTRAS = {"s3": "s3", "s3a": "s3", "hf": "hub", "gs": "gcs", "gcs": "gcs"}
_EXTRAS |= dict.fromkeys(["az", "abfs", "abfss"], "azure")
# What the file systems call a value that changes with a file's contents, the surest first.
_TAGS = ("generation", "etag", "ETag", "Last-Modified", "mtime", "created")
# S3 copies up to 5 GB in one request, but in silence, which would be taken for a stall.
_MOST_COPIED_AT_ONCE = 2**27


@dataclass(frozen=True)
class Stat:
    """A file's size, and the tag that changes with its contents, where the store has one."""

    size: int
    tag: str = ""


# Some bytes of a file, and its `Stat` if the store told that too.
Content = tuple[bytes, Stat | None]


class Ask(Protocol):
    def __call__(self, action: str, request: Callable[[], T], size: float = 0) -> T:
        """Make a request that moves about `size` bytes, under the policy."""


def connect(url: str, options: Mapping[str, Any], ask: Ask) -> "Remote":
    extra = _EXTRAS.get(url.partition("://")[0])
    if extra == "s3":
        given = {**fsspec.config.conf.get("s3", {}), **options}.get("config_kwargs") or {}
        ours: dict[str, Any] = dict.fromkeys(
            ["connect_timeout", "read_timeout"], seconds("timeout")
        )
        ours |= {"retries": {"total_max_attempts": 1}, "max_pool_connections": MOST_REQUESTS}
        options = {**options, "config_kwargs": ours | dict(given)}
    elif extra in ("azure", "gcs"):  # or one thread's listing would answer another's question
        options = {**options, "use_listings_cache": False}
    try:
        fs, path = fsspec.url_to_fs(url, **options)
    except ImportError:
        if extra:
            raise missing_extra("Reaching this store", extra) from None
        raise
    fs.invalidate_cache()  # other processes write here too
    if hasattr(fs, "call_s3"):
        fs.retries = 1  # of an instance that only these options lead to
        return S3(fs, path, ask)
    if extra == "hub" and not path.startswith("buckets/"):
        return Hub(fs, path, ask)
    return (Azure if extra == "azure" else Remote)(fs, path, ask)


def _absent(error: BaseException) -> bool:
    """Over HTTP, fsspec calls a file absent whatever went wrong, and keeps that as the cause."""
    if status := status_of(error):
        return status in (404, 410)
    cause = error.__cause__
    kinds = FileNotFoundError | NotADirectoryError | IsADirectoryError
    return isinstance(error, kinds) and (cause is None or isinstance(cause, kinds | KeyError))


def _range(start: int, stop: int | None) -> dict[str, str]:
    span = str(start) if start < 0 else f"{start}-{'' if stop is None else stop - 1}"
    return {} if span == "0-" else {"Range": f"bytes={span}"}


def _with_stat(content: bytes, headers: Mapping[str, str]) -> Content:
    size = headers.get("content-range", "").partition("/")[2] or len(content)
    return content, Stat(int(size), headers.get("etag", ""))


@dataclass(frozen=True)
class Remote:
    """Any of fsspec's. Its `exists`, `isfile` and `glob` pass over errors, so they are not used."""

    fs: Any
    path: str
    ask: Ask
    has_suffix_ranges: ClassVar[bool] = False

    def _look(self, action: str, request: Callable[[], T], size: float = 0) -> T | None:
        """`ask`, with None for what is not there."""

        def looking() -> T | None:
            try:
                return request()
            except Exception as error:
                if not _absent(error):
                    raise
            return None

        return self.ask(action, looking, size)

    def _info(self) -> dict[str, Any] | None:
        return self._look("reach", lambda: self.fs.info(self.path))

    def stat(self) -> Stat | None:
        """None unless this is a file."""
        info = self._info()
        if not info or info["type"] != "file":
            return None
        tag = next((str(info[name]) for name in _TAGS if info.get(name)), "")
        if info["size"] is None:  # a web server need not say
            return Stat(len((self.read(0, None) or [b""])[0]), tag)
        return Stat(info["size"], tag)

    def exists(self) -> bool:
        return self._info() is not None

    def children(self) -> dict[str, bool]:
        """Whether each is a folder."""
        found = self._look("list", lambda: self.fs.ls(self.path, True), math.inf)
        kinds = {entry["name"].rstrip("/"): entry["type"] == "directory" for entry in found or ()}
        return {name.rpartition("/")[2]: kind for name, kind in kinds.items() if name != self.path}

    def files(self) -> dict[str, Stat]:
        """Without the empty keys by which consoles and Hadoop mark a folder."""
        found = self.ask("list", lambda: self.fs.find(self.path, detail=True), math.inf)
        below = {name[len(self.path) :].lstrip("/"): info for name, info in found.items()}
        return {name: Stat(info["size"]) for name, info in below.items() if name[-1:] not in "/"}

    def read(self, start: int, stop: int | None) -> Content | None:
        """None if there is no file. A negative `start` counts from its end."""
        if start < 0 and not self.has_suffix_ranges:
            stat = self.stat()
            found = self.read(max(stat.size + start, 0), stat.size or None) if stat else None
            return found and (found[0], stat)

        def request() -> Content:
            try:
                return self._get(start, stop)
            except Exception as error:
                if status_of(error) == 416:  # the range begins after the file's end
                    return b"", None if start else Stat(0)
                raise

        return self._look("read", request, abs((stop or 0) - start))

    def _get(self, start: int, stop: int | None) -> Content:
        try:
            content = bytes(self.fs.cat_file(self.path, start=start or None, end=stop))
        except KeyError:  # as a zip file has it
            raise FileNotFoundError(self.path) from None
        if stop is not None and len(content) > stop - start:
            content = content[start:stop]  # a plain web server may send the whole file
        return content, None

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
        def delete(name: str) -> None:
            self._look("remove", lambda: self.fs.rm_file(name))

        # One by one, since fsspec reads names as patterns, and is silent on what a batch has kept.
        at_once(delete, self._look("list", lambda: self.fs.find(self.path), math.inf) or ())


class Azure(Remote):
    def _copy(self, old: str, new: str, size: int) -> None:
        """adlfs only starts it, and the old file may be removed as soon as this returns."""
        super()._copy(old, new, size)
        blob = self.fs.service_client.get_blob_client(*self.fs.split_path(new)[:2])
        properties = partial(fsspec.asyn.sync, self.fs.loop, blob.get_blob_properties)
        while (status := properties().copy.status) == "pending":
            time.sleep(POLL_SECONDS)
        if status != "success":
            raise OSError(f"the copy has the status {status}")


class Hub(Remote):
    """A repository of Hugging Face. Its file system would list the folder before each read, and
    the Hub allows far fewer listings than downloads."""

    def stat(self) -> Stat | None:
        """A name with an ending is most likely a file's, and needs no listing."""
        named = "." in self.path.rpartition("/")[2]
        found = self.read(0, 1) if named or super().stat() else None
        return found[1] if found else None

    def _get(self, start: int, stop: int | None) -> Content:
        import huggingface_hub as hub
        from huggingface_hub.utils import build_hf_headers, hf_raise_for_status

        file = hub.parse_hf_uri(f"hf://{self.path}")
        where = {"repo_type": file.type, "revision": file.revision, "endpoint": self.fs.endpoint}
        url = hub.hf_hub_url(file.id, file.path_in_repo, **where)
        headers = build_hf_headers(token=self.fs.token) | {"Accept-Encoding": "identity"}
        reply = hub.get_session().get(
            url, headers=headers | _range(start, stop), timeout=seconds("timeout")
        )
        hf_raise_for_status(reply)
        return _with_stat(reply.content, reply.headers)


class S3(Remote):
    """Through s3fs's client. Its own methods put a HEAD or a listing before most requests."""

    has_suffix_ranges = True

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
        head = partial(self.call, "head_object", self.path, **self._version)
        reply = None if self._is_bucket else self._look("reach", head)
        return reply and Stat(reply["ContentLength"], reply.get("ETag", ""))

    def exists(self) -> bool:
        return bool(self.stat() or next(self._listing(MaxKeys=1), None))

    def _listing(self, **request: Any) -> Iterator[tuple[str, Stat | None]]:
        """Each name below this folder. Pages are retried one by one, and folders have no `Stat`."""
        bucket, key, _ = self.fs.split_path(self.path)
        prefix = f"{key}/" if key else ""
        page = partial(self.fs.call_s3, "list_objects_v2", self.fs.req_kw, Bucket=bucket)
        while reply := self._look("list", partial(page, Prefix=prefix, **request)):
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
        return {name: stat for name, stat in self._listing() if stat and name[-1:] not in "/"}

    def _get(self, start: int, stop: int | None) -> Content:
        if self._is_bucket:
            raise IsADirectoryError(self.path)
        reply = self.call("get_object", self.path, **self._version, **_range(start, stop))
        content = fsspec.asyn.sync(self.fs.loop, _body, reply)
        return _with_stat(content, reply["ResponseMetadata"]["HTTPHeaders"])

    def _copy(self, old: str, new: str, size: int) -> None:
        if size > _MOST_COPIED_AT_ONCE:
            return super()._copy(old, new, size)
        bucket, key, _ = self.fs.split_path(old)
        self.call("copy_object", new, CopySource={"Bucket": bucket, "Key": key})

    def remove(self) -> None:
        own, below = together(self.stat, lambda: [name for name, _ in self._listing()])
        paths = [self.path] * bool(own) + [f"{self.path}/{name}" for name in below]
        at_once(lambda path: self.ask("remove", partial(self.call, "delete_object", path)), paths)


async def _body(reply: Any) -> bytes:
    try:
        return await reply["Body"].read()
    finally:
        reply["Body"].close()
