"""A place on a disk or an object store, which never shows its credentials."""

import errno
import fnmatch
import glob
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote

from fsspec.utils import glob_translate

from dslsdp.errors import (
    AccessDeniedError,
    DslsdpError,
    DslsdpWarning,
    InputError,
    StorageError,
    UnavailableError,
)
from dslsdp.storage.concurrency import aside, at_once
from dslsdp.storage.ranges import StoredFile
from dslsdp.storage.remote import Content, Remote, Stat, connect
from dslsdp.storage.retries import GaveUpError, describe, persist, status_of

if TYPE_CHECKING:
    from zarr.abc.store import Store

T = TypeVar("T")

PARTIAL = ".dslsdp-partial-"
# Seconds to wait before each further attempt at a read or write that a disk failed.
_RETRY_WAITS = (0.1, 0.5, 2.0)
# As in zip://inner::s3://bucket/data.zip, where the path to go on with comes first.
_IN_AN_ARCHIVE = re.compile(r"(\w+://[^:]*)(::.*://.*)")
# Of a query, an object store takes only the version of a file. Any other would end every name.
_STRAY_QUERY = re.compile(r"(?i)(s3a?|gc?s|az|abfss?|hf)://[^?]*\?(?!versionid=|generation=)")
_URL = re.compile(
    r"""(?P<scheme> .*? (?: ://[^:]*::[\w:]+ )* :// )      # with those of any archives
        (?P<login>  [^/:[]* : (?!\d+/) [^@]* @ (?:[^?]*@)?  # a password may hold any character
                  | (?<!abfs://) (?<!abfss://) [^/]* @      # for Azure, this is the container
                  | )
        (?P<path>   [^?]* )
        (?P<query>  .* )""",
    re.VERBOSE | re.DOTALL,
)


def redact(url: str) -> str:
    """One URL, or a word that ends in one, without its user name, password and query."""
    found = _URL.fullmatch(url)
    return found["scheme"] + found["path"] if found else url


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for name, item in value.items():
            if name not in ("endpoint_url", "region_name"):  # no secret, and it helps to see them
                yield from _strings(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _strings(item)


def _lasting(error: BaseException) -> bool:
    """Whether trying again is pointless."""
    return (
        isinstance(error, DslsdpError | FileNotFoundError | NotADirectoryError | PermissionError)
        or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
        or not isinstance(error, OSError)
    )


def _advice(error: Exception, local: bool) -> tuple[type[StorageError], str]:
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return StorageError, " Free some space and run the same command again."
    if isinstance(error, GaveUpError):
        return UnavailableError, (
            " Check the address and the store, and run the same command again. To wait longer, "
            "raise the Dask config key dslsdp.storage.patience."
        )
    refused = isinstance(error, PermissionError) or status_of(error) in (401, 403)
    if refused or "Credentials" in type(error).__name__:
        return AccessDeniedError, " Check its permissions." if local else (
            " Access is denied: check the credentials of this process and of each worker, and what "
            'they may do there. Public data takes storage_options={"anon": True}.'
        )
    return StorageError, ""


def rename(old: str | Path, new: str | Path) -> None:
    """Windows refuses for a moment while a reader or a virus scanner has either file open."""
    for wait in _RETRY_WAITS:
        with suppress(PermissionError):
            return os.replace(old, new)
        time.sleep(wait)
    os.replace(old, new)


@contextmanager
def _filling(folder: Path) -> Iterator[Path]:
    """A new name in `folder`. Whatever still has that name afterwards is removed."""
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / (PARTIAL + uuid.uuid4().hex)
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def _stat(file: str | int) -> Stat:
    found = os.stat(file)
    return Stat(found.st_size, str(found.st_mtime_ns))


def _walk(folder: str, above: tuple[str, ...] = ()) -> Iterator[tuple[str, int]]:
    """Each file's path below `folder`, and its size. Links are followed; a broken one is empty."""
    if (real := os.path.realpath(folder)) in above or not os.path.isdir(folder):
        return
    for entry in list(os.scandir(folder)):
        if entry.is_dir():
            yield from (
                (f"{entry.name}/{name}", n) for name, n in _walk(entry.path, (*above, real))
            )
        elif entry.is_symlink() and not entry.is_file():
            yield entry.name, 0
        else:
            with suppress(FileNotFoundError):
                yield entry.name, entry.stat().st_size


@dataclass(frozen=True)
class Location:
    """An absolute path or an fsspec URL, with the options needed to reach it.

    `url` is safe to show. Its `login`, as in `user:password@`, and its `query` are kept apart.
    """

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    login: str = ""
    query: str = ""

    @classmethod
    def of(cls, path: object, options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            given = "an empty one" if isinstance(path, str) else type(path).__name__
            raise InputError(f"Expected a path or a URL; got {given}.")
        if options is not None and not isinstance(options, Mapping):
            raise InputError("storage_options must be a dictionary of fsspec options.")
        text = os.fspath(path).removeprefix("file://")
        if text != os.fspath(path) and not os.path.lexists(text):
            text = unquote(text)
        if found := _URL.fullmatch(text):
            url = (found["scheme"] + found["path"]).rstrip("/")
            if _STRAY_QUERY.search(url + found["query"]):
                raise InputError(
                    f'The URL that begins with {url} has a "?". On an object store, use "*" in a '
                    'pattern, names without "?", and storage_options= for any credentials.'
                )
            return cls(url, dict(options or {}), found["login"], found["query"])
        # Workers have their own working folder, so a relative path would mean another place.
        # After a link, ".." is the parent of its target, which `abspath` alone would get wrong.
        before, up, after = f"/{os.path.expanduser(text)}/".rpartition("/../")
        whole = os.path.realpath(f"{before}/.."[1:]) + f"/{after}" if up else after[1:]
        return cls(os.path.abspath(whole))

    def __repr__(self) -> str:
        return self.url

    @property
    def address(self) -> str:
        """The URL with its credentials, which is only for the library that connects."""
        at = found.end("scheme") if (found := _URL.fullmatch(self.url)) else 0
        return self.url[:at] + self.login + self.url[at:] + self.query

    def __truediv__(self, name: str) -> "Location":
        path, archive = self._path_and_archive()
        return replace(self, url=f"{path}/{name}{archive}") if name else self

    def _path_and_archive(self) -> tuple[str, str]:
        chain = _IN_AN_ARCHIVE.fullmatch(self.url)
        return (chain[1].removesuffix("/"), chain[2]) if chain else (self.url, "")

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def suffixes(self) -> list[str]:
        return [suffix.lower() for suffix in Path(self.url).suffixes]

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def with_name(self, name: str) -> "Location":
        path, archive = self._path_and_archive()
        return replace(self, url=path.rpartition("/")[0] + archive) / name

    @property
    def listable(self) -> bool:
        return not self.url.startswith(("http://", "https://"))

    def may_be_listed(self) -> bool:
        """Whether these credentials allow it, too."""
        with suppress(AccessDeniedError):
            return self.listable and self.children() is not None
        return False

    @property
    def is_pattern(self) -> bool:
        """Whether this is a glob, and not the name of something."""
        wild = glob.has_magic(self.url) if self.local else self.listable and "*" in self.url
        return wild and not self.exists()

    def matches(self) -> list["Location"]:
        """The files that this pattern matches, sorted."""
        if self.local:
            urls = sorted(glob.glob(self.url, recursive=True))
        else:
            start = self.url[: self.url.index("*")].rpartition("/")[0]
            steps = self.url[len(start) + 1 :].split("/")
            found = replace(self, url=start)._matches(steps)
            urls = [f"{start}/{name}" for name in sorted(found)]
        if not urls:
            raise StorageError(f"There is no file that matches {self}. Check the path.")
        return [replace(self, url=url) for url in urls]

    def _matches(self, steps: list[str]) -> list[str]:
        """The files below this remote folder that fit a pattern. No other folder is listed."""
        if "**" in steps:
            pattern = re.compile(glob_translate("/".join(steps)))
            return list(filter(pattern.match, self.files()))
        step, *later = steps
        found = self.remote().children().items()
        names = [n for n, folder in found if folder == bool(later) and fnmatch.fnmatchcase(n, step)]
        if not later:
            return names
        below = at_once(lambda name: (self / name)._matches(later), names)
        return [f"{name}/{rest}" for name, own in zip(names, below, strict=True) for rest in own]

    def overlaps(self, other: "Location") -> bool:
        return self.contains(other) or other.contains(self)

    def contains(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it."""
        if self.local and other.local:
            return Path(other.url).resolve().is_relative_to(Path(self.url).resolve())
        return f"{other.url}/".startswith(f"{self.url}/")

    @contextmanager
    def explained(self, action: str) -> Iterator[None]:
        """Turn any failure into a StorageError that says what was being done, less credentials."""
        try:
            yield
            return
        except (DslsdpError, DslsdpWarning, MemoryError, CancelledError):
            raise
        except Exception as error:
            kind, advice = _advice(error, self.local)
            cause = str(error) if isinstance(error, GaveUpError) else self._scrub(describe(error))
        # Not chained: the original error may quote a secret.
        raise kind(f"Cannot {action} {self}: {cause.rstrip('.')}.{advice}") from None

    def attempt(self, action: str, work: Callable[[], T]) -> T:
        """Do `work`, which must be safe to repeat, and ride out a passing error of a disk.

        Elsewhere each request that it makes is retried by itself, and the wait can be cancelled.
        """
        with self.explained(action):
            if not self.local:
                return aside(lambda work: work(), [work])[0]
            for wait in _RETRY_WAITS:
                try:
                    return work()
                except Exception as error:
                    if _lasting(error):
                        raise
                time.sleep(wait)
            return work()

    def ask(self, action: str, request: Callable[[], T], size: float = 0) -> T:
        """Make one remote request of about `size` bytes, which must be safe to repeat."""
        server = hash((*self.url.split("/")[:3], repr(self.options)))
        with self.explained(action):
            return persist(request, f"{action} {self}", server, self._scrub, size)

    def _scrub(self, text: str) -> str:
        """Another library's message. It may quote a part of a secret, or a URL of its own."""
        secrets = [*_strings(self.options), *self.query[1:].split("&")]
        secrets += re.split(r"[:/@?#\s]", self.login)
        secrets += [v for k, v in os.environ.items() if re.search("SECRET|TOKEN|ACCESS_KEY", k)]
        text = text.replace(self.login, "").replace(self.query, "")
        text = " ".join(map(redact, text.split(" ")))
        for secret in sorted({*secrets, *map(unquote, secrets)}, key=len, reverse=True):
            if len(secret) >= 4:
                text = text.replace(secret, "***")
        return " ".join(text.split())

    def remote(self) -> Remote:
        with self.explained("reach"):
            return connect(self.address, self.options, self.ask)

    def store(self, read_only: bool = True) -> "Store":
        import zarr.storage

        if self.local:
            return zarr.storage.LocalStore(self.url, read_only=read_only)
        from dslsdp.storage.zarr_store import RemoteStore

        return RemoteStore(lambda key: (self / key).remote(), read_only)

    def open(self) -> Any:
        """The file here, open for reading bytes."""
        if self.local:
            return self.attempt("open", lambda: open(self.url, "rb"))
        return StoredFile.of(self).stream()

    def stat(self) -> Stat | None:
        """None unless this is a file."""
        if not self.local:
            return self.remote().stat()
        with self.explained("reach"):
            return _stat(self.url) if os.path.isfile(self.url) else None

    def exists(self) -> bool:
        if self.local:
            return os.path.exists(self.url)
        with suppress(AccessDeniedError):
            return self.remote().exists()
        return bool(self.children())

    def is_file(self) -> bool:
        """Without the right to list, S3 denies access to what is not there."""
        with suppress(AccessDeniedError):
            return self.stat() is not None
        return False

    def children(self) -> list[str]:
        """Names directly inside this folder; none if it is not there."""

        def names() -> list[str]:
            return os.listdir(self.url) if os.path.isdir(self.url) else []

        return sorted(self.attempt("list", names) if self.local else self.remote().children())

    def files(self) -> dict[str, int]:
        """The size of each file below this folder, by its path relative to it."""
        return {name: stat.size for name, stat in self.stats().items()}

    def stats(self) -> dict[str, Stat]:
        """`files`, with their tags."""
        if self.local:
            return self.attempt("list", lambda: {name: Stat(n) for name, n in _walk(self.url)})
        return self.remote().files()

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
        found = self.fetch(start, stop)
        return None if found is None else found[0]

    def fetch(self, start: int | None, stop: int | None) -> Content | None:
        """`read`, with the file's `Stat` if that costs nothing. A negative `start` is a tail."""

        def content() -> Content | None:
            with suppress(FileNotFoundError, NotADirectoryError):
                if start is None and stop is None:
                    return Path(self.url).read_bytes(), None
                with open(self.url, "rb") as file:
                    first, last, _ = slice(start, stop).indices(file.seek(0, 2))
                    file.seek(first)
                    return file.read(max(last - first, 0)), _stat(file.fileno())
            return None

        if start is not None and start == stop:
            return b"", None
        return self.attempt("read", content) if self.local else self.remote().read(start or 0, stop)

    def write(self, content: bytes | memoryview) -> None:
        """Replace the file in one step: a reader sees all of the old or all of the new."""

        def put() -> None:
            with _filling(Path(self.url).parent) as partial:
                partial.write_bytes(content)
                rename(partial, self.url)

        self.attempt("write", put) if self.local else self.remote().write(bytes(content))

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        """A file to fill, which takes this place in one step if the block ends without an error."""
        folder = Path(self.url).parent if self.local else Path(tempfile.gettempdir())
        with self.explained("write"), _filling(folder) as partial:
            with partial.open("xb") as file:
                yield file
            if self.local:
                rename(partial, self.url)
            else:
                self.remote().upload(str(partial))

    def copy_files(self, sizes: Mapping[str, int], target: "Location") -> None:
        """Copy those of `files`. On a disk they are linked, which needs no space."""

        def link() -> None:
            for name in sizes:
                old, new = Path(self.url, name), Path(target.url, name)
                new.parent.mkdir(parents=True, exist_ok=True)
                new.unlink(missing_ok=True)
                try:
                    os.link(old, new)
                except OSError:
                    (target / name).write(old.read_bytes())

        if self.local:
            return self.attempt("copy from", link)
        self.remote().copy(sizes, target.remote().path)

    def remove(self) -> None:
        def delete() -> None:
            with suppress(FileNotFoundError):
                folder = os.path.isdir(self.url) and not os.path.islink(self.url)
                shutil.rmtree(self.url) if folder else os.unlink(self.url)

        self.attempt("remove", delete) if self.local else self.remote().remove()
