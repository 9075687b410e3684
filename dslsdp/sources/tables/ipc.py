"""Arrow's own files: Feather, and the streams that Hugging Face saves.

A file on a disk is mapped. Of a remote one, pyarrow would download whole batches. But it makes
arrays without copying, so their addresses in a blank batch show which bytes to fetch.
"""

import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pyarrow as pa

from dslsdp.core.threads import check_cancelled
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.grid import rows_by_part
from dslsdp.sources.parts import Parts
from dslsdp.sources.protocol import Reading, appended
from dslsdp.sources.tables.files import File, FileTable, Widths, file_table, merged_schema
from dslsdp.storage.ranges import Fetched, Span, StoredFile, each, walk

_MARK, _END_OF_STREAM = b"\xff" * 4, b"\xff" * 4 + bytes(4)
_END_BYTES, _HEADER_BYTES = 2**13, 2**11


class _Blank(io.BytesIO):
    """A `message` with a `body` of zeros, which take no memory until they are written."""

    def __init__(self, header: bytes) -> None:
        super().__init__(header)
        self._header, self.body = header, np.zeros(0, np.uint8)

    def read(self, size: Any = -1) -> Any:
        if self.tell() < len(self._header):
            return super().read(size)
        self.body = np.zeros(size, np.uint8)
        return self.body

    def message(self) -> pa.Message:
        return pa.ipc.read_message(pa.PythonFile(self, "r"))


class _Batch:
    """A record batch whose body, at `start` in its file, is filled in as it is needed."""

    def __init__(self, header: bytes, start: int, schema: pa.Schema, compressed: bool) -> None:
        blank = _Blank(header)
        self.decode = partial(pa.ipc.read_record_batch, blank.message(), schema)
        self._body, self._start, self._prefix = blank.body, start, 8 * compressed
        if compressed:  # each buffer follows its length, and -1 has it taken as it is
            self._body.fill(0xFF)
        self._columns = self.decode()

    def spans(self, name: str) -> list[Span]:
        """Where the buffers of a column are."""
        origin = self._start - self._body.ctypes.data
        buffers = filter(None, self._columns[name].buffers())
        return [(origin + b.address - self._prefix, origin + b.address + b.size) for b in buffers]

    def needed(self, name: str, rows: slice) -> Iterator[list[Span]]:
        """The spans for some rows in two steps, since offsets show where the values are."""
        cells, spans = self._columns[name], self.spans(name)
        whole = self._prefix or len(cells[rows]) == len(cells) or not cells.buffers()[-1]
        yield spans if whole else spans[:-1]
        used = None if whole else _value_bytes(cells[rows])
        if used:
            yield [(spans[-1][0] + used[0], spans[-1][0] + used[1])]
        else:
            yield [] if whole else spans[-1:]

    def fill(self, fetched: Fetched, start: int, stop: int) -> None:
        fetched.copy(start, self._body[start - self._start : stop - self._start])


def _value_bytes(cells: Any) -> Span | None:
    """The part of its last buffer that a slice uses, if its type is one of the usual."""
    cells = getattr(cells, "storage", cells)
    kind, start, stop = cells.type, cells.offset, cells.offset + len(cells)
    if pa.types.is_fixed_size_list(kind):
        return _value_bytes(cells.values[start * kind.list_size : stop * kind.list_size])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return _value_bytes(cells.values[cells.offsets[0].as_py() : cells.offsets[-1].as_py()])
    if kind in (pa.string(), pa.large_string()):
        offsets = np.frombuffer(cells.buffers()[1], "i4" if kind == pa.string() else "i8", stop + 1)
        return int(offsets[start]), int(offsets[stop])
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return start * kind.byte_width, stop * kind.byte_width
    return None


def _reader(file: Any, **options: Any) -> Any:
    file.seek(0)
    opener = pa.ipc.open_file if file.read(6) == b"ARROW1" else pa.ipc.open_stream
    file.seek(0)
    return opener(file, options=pa.ipc.IpcReadOptions(use_threads=False, **options))


@dataclass(frozen=True)
class _ArrowFile(File):
    """`headers` has where each batch's header is. `plain` is the schema, with codes in place of
    categories, if the batches are fetched in part."""

    stored: StoredFile
    schema: pa.Schema
    headers: tuple[Span, ...]
    plain: pa.Schema | None = None
    compressed: bool = False

    @property
    def indivisible(self) -> bool:
        return self.compressed

    def check(self) -> None:
        self.stored.check()

    def stored_bytes(self, name: str) -> list[int]:
        if not self._in_part([name]):
            return [self.stored.size] * len(self.ends)
        batches = self._blanks(self.headers, Fetched(self.stored))
        return [sum(stop - start for start, stop in batch.spans(name)) for batch in batches]

    def batches(self, widths: Widths, rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        names, spanned = [*widths], rows_by_part(self.ends, rows)
        first, own = min(spanned), [*spanned.values()]
        read = self._fetched if self._in_part(names) else self._in_turn
        for batch, wanted in zip(read(names, first, own), own, strict=True):
            for start in range(0, len(batch[wanted]), size):
                check_cancelled()
                yield batch[wanted][start : start + size]

    def _in_part(self, names: list[str]) -> bool:
        plain = self.plain
        return plain is not None and all(plain.field(n) == self.schema.field(n) for n in names)

    def _blanks(self, headers: tuple[Span, ...], fetched: Fetched) -> Iterator[_Batch]:
        known = _known_headers(self.stored, self.headers)
        fetched.add(span for span in headers if span not in known)
        for span in headers:
            known[span] = known.get(span) or fetched.get(*span)
            yield _Batch(known[span], span[1], self.plain, self.compressed)

    def _fetched(self, names: list[str], first: int, rows: list[slice]) -> Iterator[Any]:
        fetched = Fetched(self.stored)
        batches = [*self._blanks(self.headers[first : first + len(rows)], fetched)]
        plans = [(b, b.needed(n, own)) for b, own in zip(batches, rows, strict=True) for n in names]
        for _ in range(2):
            needed = [(batch, span) for batch, steps in plans for span in next(steps)]
            fetched.add(span for _, span in needed)
            for batch, span in needed:
                batch.fill(fetched, *span)
        return (batch.decode().select(names) for batch in batches)

    def _in_turn(self, names: list[str], first: int, rows: list[slice]) -> Iterator[Any]:
        self.check()
        local, numbers = self.location.local, range(first, first + len(rows))
        with pa.memory_map(self.location.url) if local else self.stored.stream() as file:
            reader = _reader(file, included_fields=sorted(map(self.schema.names.index, names)))
            if hasattr(reader, "get_batch"):
                yield from map(reader.get_batch, numbers)
            else:
                yield from islice(reader, numbers.start, numbers.stop)


def _known_headers(file: StoredFile, headers: tuple[Span, ...]) -> dict[Span, bytes]:
    return file.remembered("headers", dict, lambda _: sum(b - a + 99 for a, b in headers))


def open_ipc(parts: Parts, reading: Reading) -> FileTable:
    reading.refuse_key(parts)
    files = each(parts.files[0], _open_part, parts.files)
    files = parts.filled(files, [file.n for file in files])
    schemas = [file.schema for file in files]
    return file_table(parts.name, files, merged_schema(files, schemas), schemas[0])


def _open_part(part: Location) -> _ArrowFile:
    with part.explained("read the Arrow file (truncated?)"):
        file = StoredFile.of(part)
        fetched = file.fetch([(0, _END_BYTES), (file.size - _END_BYTES, file.size)])
        start, stop = _messages(fetched)
        schema = _reader(fetched).schema
        headers, lengths = dict[Span, bytes](), []
        for at, header in walk(fetched, start, stop, partial(_header, fetched), _HEADER_BYTES):
            if header == _END_OF_STREAM:
                if stop - at > 64:  # more than padding
                    raise appended(part, stop - at - 8)
                break
            if (message := _Blank(header).message()).type == "record batch":
                headers[at, at + len(header)] = header
                lengths.append(len(pa.ipc.read_record_batch(message, pa.schema([]))))
        opened = partial(_ArrowFile, part, tuple(accumulate(lengths)), file, schema, (*headers,))
        # pyarrow turns big-endian numbers round only in a reader of its own.
        native = _reader(fetched, ensure_native_endian=False).schema.equals(schema)
        if part.local or not (native and headers):
            return opened()
        _known_headers(file, (*headers,)).update(headers)
        plain = pa.schema(f.with_type(getattr(f.type, "index_type", f.type)) for f in schema)
        for compressed in False, True:
            with suppress(pa.ArrowException, OSError):  # zeros cannot be decompressed
                _Batch([*headers.values()][np.argmax(lengths)], 0, plain, compressed)
                return opened(plain, compressed)
        return opened()  # it has categories within other types


def _messages(fetched: Fetched) -> Span:
    """Where the stream of messages is, which a file wraps."""
    size, place = fetched.file.size, fetched.file.place
    head, tail = fetched.get(0, min(12, size)), fetched.get(max(size - 10, 0), size)
    if head.startswith(b"FEA1"):
        raise InputError(f"{place} is in Feather's first format. Write it again with pyarrow.")
    if not tail.endswith(b"ARROW1" if head.startswith(b"ARROW1") else _END_OF_STREAM):
        raise StorageError(f"{place} is truncated, or is no Arrow file. Copy or unpack it.")
    if not head.startswith(b"ARROW1"):
        return 0, size
    start, footer = 8, int.from_bytes(tail[:4], "little")
    # Rust's writer pads the start, and polars leaves the mark and length off its first message.
    if int.from_bytes(head[8:], "little") <= 8:
        words = np.frombuffer(fetched.get(0, min(footer + 128, size) // 8 * 8), "<i4")
        start = 8 * int(np.argmax(words[::2] == -1))
    # The footer lists each batch's start and two sizes, which add up to the next start. Fetching
    # ahead wherever three numbers do so saves a wait for each batch, and a wrong guess is harmless.
    numbers = np.frombuffer(fetched.get(size - 10 - footer, size - 10), "<i8", footer // 8)
    ends = numbers[:-3] + numbers[1:-2] + numbers[2:-1]
    starts = [] if place.local else ends[ends == numbers[3:]].tolist()
    fetched.add((at, at + _HEADER_BYTES) for at in starts)
    return start, size - 10 - footer


def _header(fetched: Fetched, at: int) -> tuple[bytes, int]:
    """That of a message, and the size of the whole. Before version 0.15 it had no mark."""
    before = 8 if fetched.get(at, at + 4) == _MARK else 4
    length = int.from_bytes(fetched.get(at + before - 4, at + before), "little")
    if not length:
        return _END_OF_STREAM, before
    header = fetched.get(at, at + before + length)
    return header, len(header) + _Blank(header).message().body.size
