"""Arrow's own files: Feather, and the streams that Hugging Face saves."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pyarrow as pa

from dslsdp.core.threads import check_cancelled
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.columns import Table
from dslsdp.sources.numpy_files import natural
from dslsdp.sources.protocol import Reading
from dslsdp.sources.tables.files import File, file_table

ENDINGS = (".arrow", ".arrows", ".feather", ".ipc")
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@contextmanager
def _opened(location: Location, fields: list[int] | None = None) -> Iterator[Any]:
    """A reader of a file or of a stream, which decodes only those fields."""
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    with pa.memory_map(location.url) if location.local else location.open() as file:
        if (magic := file.read(6)).startswith(b"FEA1"):
            raise InputError(
                f"{location} is in Feather's first format. Write it again with pyarrow."
            )
        file.seek(max(file.seek(0, 2) - len(_END_OF_STREAM), 0))
        if magic != b"ARROW1" and file.read() != _END_OF_STREAM:
            raise StorageError(f"{location} is truncated, or is no Arrow file. Copy it again.")
        file.seek(0)
        yield (pa.ipc.open_file if magic == b"ARROW1" else pa.ipc.open_stream)(
            file, options=options
        )


def _batches(reader: Any, first: int = 0) -> Iterator[pa.RecordBatch]:
    if hasattr(reader, "get_batch"):
        return map(reader.get_batch, range(first, reader.num_record_batches))
    return islice(reader, first, None)


@dataclass(frozen=True)
class _ArrowFile(File):
    names: tuple[str, ...]

    def check(self) -> None:
        with _opened(self.location):
            pass

    def batches(self, names: list[str], rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        first = int(np.searchsorted(self.ends, rows.start, side="right"))
        at = self.ends[first - 1] if first else 0
        with _opened(self.location, sorted(map(self.names.index, names))) as reader:
            for batch, end in zip(_batches(reader, first), self.ends[first:], strict=False):
                if at + len(batch) != end:
                    break
                for start in range(max(rows.start, at), min(rows.stop, end), size):
                    check_cancelled()
                    yield batch[start - at : min(start + size, rows.stop) - at]
                if (at := end) >= rows.stop:
                    return
        raise StorageError(f"{self.location} changed while it was being read.")


def open_ipc(location: Location, reading: Reading) -> Table:
    reading.refuse_key(location)
    parts = [part for part in location.parts() if "".join(part.suffixes[-1:]) in ENDINGS]
    if not parts:
        raise InputError(f"{location} is compressed, so it cannot be mapped. Unpack it.")
    return ipc_table(location, sorted(parts, key=natural))


def ipc_table(location: Location, parts: list[Location]) -> Table:
    files, schema = list[File](), pa.schema([])
    for part in parts:
        with part.explained("read the Arrow file (truncated?)"):
            with _opened(part) as reader:
                own = reader.schema
            schema = schema if files else own
            if not own.equals(schema):
                raise InputError(f"{part} and {parts[0]} differ in their columns. Make them agree.")
            # Rows are counted in a plain column if there is one, since it may have to be decoded.
            plain = [j for j, kind in enumerate(own.types) if not pa.types.is_nested(kind)]
            with _opened(part, plain[:1] or None) as reader:
                ends = tuple(accumulate(map(len, _batches(reader))))
        files.append(_ArrowFile(part, ends, tuple(schema.names)))
    return file_table(location, files, schema, schema)
