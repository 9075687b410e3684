"""Read just the bytes of a file that are needed, in few requests and all at once."""

import bisect
import io
import math
import os
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import zict

from dslsdp.errors import StorageError
from dslsdp.storage.concurrency import at_once
from dslsdp.storage.remote import Content, Stat

T = TypeVar("T")
R = TypeVar("R")
Span = tuple[int, int]

# One connection to S3 gives under 100 MB/s, so a longer range is fetched in parts of this size.
_PART_BYTES = 2**23
# Two spans are fetched as one if what lies between is at most this share of the later.
_MOST_WASTE = 1 / 8
_FIRST_READ_AHEAD = 2**16
_REMEMBERED_BYTES = 2**26
_MOST_GUESSES = 64


class Place(Protocol):
    @property
    def local(self) -> bool: ...

    def stat(self) -> Stat | None: ...

    def fetch(self, start: int, stop: int | None) -> Content | None: ...


def each(place: Place, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`at_once`, but on a disk, where threads would cost more than they save."""
    return [work(item) for item in items] if place.local else at_once(work, items)


@dataclass(frozen=True)
class StoredFile:
    """A file as it was when it was opened. A read that finds it changed raises an error."""

    place: Place
    stat: Stat
    # What is remembered of it serves only this opening, so nothing stale outlives a job.
    opening_id: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)

    @classmethod
    def of(cls, place: Place) -> "StoredFile":
        if (stat := place.stat()) is None:
            raise StorageError(f"There is no file at {place}. Check the path.")
        return cls(place, stat)

    @classmethod
    def opening(cls, place: Place, count: int) -> tuple["StoredFile", bytes]:
        """The file and its first bytes, or its last if `count` is negative."""
        found = place.fetch(*((0, count) if count > 0 else (count, None)))
        if found and found[1]:
            return cls(place, found[1]), found[0]
        # The file may be replaced before its `Stat` is known, so those bytes cannot be trusted.
        file = cls.of(place)
        return file, file.read(0, min(count, file.size))

    @property
    def size(self) -> int:
        return self.stat.size

    def check(self) -> None:
        """Raise if this process cannot read it."""
        self.read(0, min(self.size, 1))

    def read(self, start: int, stop: int) -> bytes:
        return self.fetch([(start, stop)]).get(start, stop)

    def fetch(self, spans: Iterable[Span]) -> "Fetched":
        return Fetched(self).add(spans)

    def holding(self, start: int, content: bytes) -> "Fetched":
        """With bytes that are at hand already."""
        fetched = Fetched(self)
        fetched._parts.append((start, content))
        return fetched

    def stream(self) -> Any:
        """A file object, for a library that reads for itself."""
        return io.BufferedReader(Fetched(self))

    def remembered(self, name: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        """A footer or an index, which this process then keeps for its other tasks."""
        return remembered((self.opening_id, name), make, size)

    def _contents(self, spans: list[Span]) -> list[bytes]:
        found = each(self.place, lambda span: self.place.fetch(*span) or (b"", None), spans)
        # Where the replies do not tell which file they came from, one look afterwards does.
        stats = {stat for _, stat in found}
        stats = {self.place.stat()} if None in stats else stats
        contents = [content for content, _ in found]
        if stats - {self.stat} or [*map(len, contents)] != [stop - start for start, stop in spans]:
            raise StorageError(
                f"{self.place} {'was removed' if None in stats else 'changed'} while it was being "
                "read. Run the job again once nothing writes to it."
            )
        return contents


def joined(spans: Iterable[Span]) -> list[Span]:
    """The requests that cover these spans."""
    whole: list[Span] = []
    for start, stop in sorted(span for span in spans if span[0] < span[1]):
        if whole and start - whole[-1][1] <= _MOST_WASTE * (stop - start):
            whole[-1] = whole[-1][0], max(stop, whole[-1][1])
        else:
            whole.append((start, stop))
    return [
        (first, min(first + step, stop))
        for start, stop in whole
        for step in [math.ceil((stop - start) / math.ceil((stop - start) / _PART_BYTES))]
        for first in range(start, stop, step)
    ]


class Fetched(io.RawIOBase):
    """Some spans of a file. As a file object it fetches the rest on demand, further ahead while
    the reads follow each other."""

    def __init__(self, file: StoredFile) -> None:
        self.file, self._position = file, 0
        self._parts: list[tuple[int, bytes]] = []  # in order, and none overlaps another
        self._ahead = 0, b""

    def add(self, spans: Iterable[Span]) -> "Fetched":
        """Fetch what is still missing of these spans."""
        wanted = joined((max(start, 0), min(stop, self.file.size)) for start, stop in spans)
        missing = [(a, b) for span in wanted for a, b, held in self._pieces(*span) if held is None]
        contents = self.file._contents(missing)
        self._parts += zip((start for start, _ in missing), contents, strict=True)
        self._parts.sort(key=lambda part: part[0])
        return self

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, memoryview | None]]:
        at = max(bisect.bisect_right(self._parts, start, key=lambda part: part[0]) - 1, 0)
        while start < stop:
            first, content = self._parts[at] if at < len(self._parts) else (stop, b"")
            if start < first:
                yield start, min(first, stop), None
                start = first
            if start < (end := min(first + len(content), stop)):
                yield start, end, memoryview(content)[start - first : end - first]
                start = end
            at += 1

    def has(self, start: int, stop: int) -> bool:
        pieces = self._pieces(start, min(stop, self.file.size))
        return all(held is not None for _, _, held in pieces)

    def views(self, start: int, stop: int) -> list[memoryview]:
        if not 0 <= start <= stop <= self.file.size:
            raise ValueError(f"it has {self.file.size:,} bytes, and refers to byte {stop:,}")
        if not self.has(start, stop):
            self.add([(start, stop)])
        return [held for _, _, held in self._pieces(start, stop) if held is not None]

    def get(self, start: int, stop: int) -> bytes:
        return b"".join(self.views(start, stop))

    def copy(self, start: int, target: Any) -> None:
        """Fill a buffer of bytes."""
        view, at = memoryview(target), 0
        for held in self.views(start, start + len(view)):
            view[at : at + len(held)] = held
            at += len(held)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if (position := offset + (0, self._position, self.file.size)[whence]) < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        start = min(self._position, self.file.size)
        stop = self.file.size if size is None or size < 0 else min(start + size, self.file.size)
        self._position = stop
        if self.has(start, stop):
            return self.get(start, stop)
        first, content = self._ahead
        following = first <= start <= first + len(content)
        kept = content[start - first : stop - first] if following else b""
        if (start := start + len(kept)) == stop:
            return kept
        ahead = max(min(2 * len(content) * following, 4 * _PART_BYTES), _FIRST_READ_AHEAD)
        self._ahead = start, self.file.read(start, min(max(stop, start + ahead), self.file.size))
        return kept + self._ahead[1][: stop - start]

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, target: Any) -> int:
        content = self.read(len(target))
        target[: len(content)] = content
        return len(content)


def walk(
    fetched: Fetched, start: int, stop: int, header: Callable[[int], tuple[T, int]], peek: int
) -> Iterator[tuple[int, T]]:
    """The place and header of each record in a run, where only a header tells where the next is.

    `header(place)` gives the header and the record's size, and mostly needs only `peek` bytes.
    Records of about one size follow each other, so the places of many headers are guessed and
    fetched at once. A wrong guess costs only its bytes.
    """
    sizes, right = [0, 0], 0
    while start < stop:
        if not fetched.has(start, start + peek):
            size, drift = sizes[-1], abs(sizes[-1] - sizes[-2])
            count = min(2 * right + 1, _MOST_GUESSES, (stop - start) // max(size, 1))
            spans = [(start, start + peek)]
            for i in range(1, count + 1) if size and not fetched.file.place.local else ():
                slack = min(int(2 * math.sqrt(i) * drift) + 2 * i, size // 64)
                spans.append((start + i * size - slack, start + i * size + slack + peek))
            if 0 < size < _FIRST_READ_AHEAD:  # a request costs more than so short a record
                spans = [(start, min(start + min(2 * right * size, _PART_BYTES), stop) + peek)]
            fetched.add(spans)
            right = 0
        found, size = header(start)
        yield start, found
        start, right, sizes = start + size, right + 1, [sizes[-1], size]


def _empty_memory() -> "zict.LRU[Hashable, tuple[Any, int]]":
    return zict.LRU(_REMEMBERED_BYTES, {}, weight=lambda _, kept: min(kept[1], _REMEMBERED_BYTES))


_memories = [_empty_memory()]
if hasattr(os, "register_at_fork"):  # its lock may be held by a thread that a child lacks
    os.register_at_fork(after_in_child=lambda: _memories.append(_empty_memory()))


def remembered(key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
    """Make a value, unless it is among those that this process used last."""
    if (kept := _memories[-1].get(key)) is None:
        value = make()
        kept = _memories[-1][key] = value, size(value) + 2**9
    return kept[0]
