"""A Parquet file, a folder of them or a pattern, with the rows in the order that pyarrow has."""

import base64
from dataclasses import dataclass
from itertools import accumulate

import pyarrow as pa
import pyarrow.parquet as pq

from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.sources.columns import Table
from dslsdp.sources.parts import Parts
from dslsdp.sources.protocol import Reading, appended
from dslsdp.sources.tables.files import file_table, merged_schema
from dslsdp.sources.tables.parquet_pages import Footer
from dslsdp.sources.tables.parquet_rows import ParquetFile
from dslsdp.storage.ranges import StoredFile, each

# Indexes that lie between the pages and the footer are mostly smaller than this.
_INDEX_BYTES = 2**16


@dataclass(frozen=True)
class _Part:
    """What is kept of a file's footer, since all of them together may not fit in memory."""

    file: ParquetFile
    schema: pa.Schema
    written: pa.Schema | None


def _open_part(location: Location) -> _Part:
    with location.explained("read the Parquet file"):
        stored, footer = Footer.opening(location)
        metadata = footer.metadata
        _refuse_appended(stored, footer)
        ends = accumulate(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
        file = ParquetFile(location, tuple(ends), stored)
        return _Part(file, footer.schema, _written_schema(metadata))


def _refuse_appended(file: StoredFile, footer: Footer) -> None:
    """The footer of the last of several files in one describes only that, and leaves a gap."""
    if not footer.metadata.num_rows or not footer.leaves:
        return
    groups = 0, footer.metadata.num_row_groups - 1
    spans = [span for g in groups for name in footer.leaves for span in footer.spans(g, name)]
    # Its pages are counted from the start of the whole, or else from its own.
    gap = max(min(spans)[0], file.size - len(footer.content) - max(spans)[1] + 4)
    if min(spans)[0] > 4 or gap > file.size / 20:
        before = file.read(max(min(gap, file.size) - _INDEX_BYTES, 0), min(gap, file.size))
        if b"PAR1PAR1" in before:
            raise appended(file.place, gap - 4)


def open_parquet(parts: Parts, reading: Reading) -> Table:
    reading.refuse_key(parts)
    opened = each(parts.files[0], _open_part, parts.files)
    opened = parts.filled(opened, [part.file.n for part in opened])
    files = [part.file for part in opened]
    schema = merged_schema(files, [part.schema for part in opened])
    written = next((part.written for part in opened if part.written), None)
    summary, n = parts.top / "_metadata", sum(file.n for file in files)
    if summary.name in parts.left_out and (counted := _open_part(summary).file.n) > n:
        raise StorageError(
            f"{summary} counts {counted:,} rows, and the parts have {n:,}. Copy the missing ones, "
            "or delete it if they were removed on purpose."
        )
    return file_table(parts.name, files, schema, written)


def _written_schema(metadata: pq.FileMetaData) -> pa.Schema | None:
    encoded = (metadata.metadata or {}).get(b"ARROW:schema")
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded))) if encoded else None
