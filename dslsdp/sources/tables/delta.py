"""The live rows of a Delta table. Its log gives the files, their partitions and the types."""

import json
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from urllib.parse import unquote

import pyarrow as pa

from dslsdp.errors import InputError, missing_extra
from dslsdp.location import Location
from dslsdp.sources.columns import Table
from dslsdp.sources.parts import Parts
from dslsdp.sources.protocol import Reading
from dslsdp.sources.tables.files import Widths, file_table
from dslsdp.sources.tables.parquet_pages import Footer
from dslsdp.sources.tables.parquet_rows import ParquetFile
from dslsdp.storage.ranges import each

# Features of a table that leave the rows and the names in its files as they are.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


@dataclass(frozen=True, kw_only=True)
class _DeltaFile(ParquetFile):
    """The columns that were added to the table `later` than this file are null in it."""

    later: Mapping[str, pa.DataType]

    def stored_bytes(self, name: str) -> list[int]:
        return [0] * len(self.ends) if name in self.later else super().stored_bytes(name)

    def likely_width(self, name: str, row: int) -> int | None:
        return None if name in self.later else super().likely_width(name, row)

    def batches(self, widths: Widths, rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        nulls = {name: self.later[name] for name in widths if name in self.later}
        if stored := {name: width for name, width in widths.items() if name not in nulls}:
            runs = ((len(batch), batch) for batch in super().batches(stored, rows, size))
        else:
            runs = ((min(size, rows.stop - at), {}) for at in range(rows.start, rows.stop, size))
        for n, batch in runs:
            cells = [pa.nulls(n, nulls[name]) if name in nulls else batch[name] for name in widths]
            yield pa.record_batch(cells, [*widths])


def open_delta(parts: Parts, reading: Reading) -> Table:
    reading.refuse_key(parts)
    schema, keys, added = _read_log(parts.top)
    stored = pa.schema(field for field in schema if field.name not in keys)

    def open_file(place: Location) -> _DeltaFile:
        with place.explained("read the Parquet file"):
            file, footer = Footer.opening(place)
        groups = map(footer.metadata.row_group, range(footer.metadata.num_row_groups))
        later = {field.name: field.type for field in stored if field.name not in footer.leaves}
        return _DeltaFile(place, tuple(accumulate(g.num_rows for g in groups)), file, later=later)

    parts.files = [_place(parts.top, path) for path in added["path"].to_pylist()]
    parts.left_out = ["all that its log does not list as live"]
    files = each(parts.top, open_file, parts.files)
    kept = parts.filled([*range(len(files))], [file.n for file in files])
    partitions = {key: added[f"partition.{key}"].take(kept) for key in keys}
    return file_table(parts.name, [files[k] for k in kept], stored, None, partitions)


def _place(top: Location, path: str) -> Location:
    """The log has URLs, which in a shallow clone lie outside the table."""
    path = re.sub("^file:/+", "file:///", unquote(path))  # Spark writes one slash
    return Location.of(path, top.options) if "://" in path else top / path


def _read_log(top: Location) -> tuple[pa.Schema, list[str], pa.Table]:
    """The table's schema, the names of its partition columns, and a row for each live file."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise missing_extra("Reading a Delta table", "delta") from None
    with top.explained("read the log of the Delta table"), tempfile.TemporaryDirectory() as copy:
        if not top.local:
            _copy_log(top / "_delta_log", Location.of(copy) / "_delta_log")
        table = DeltaTable(top.url if top.local else copy)
        protocol = table.protocol()
        needed = set(protocol.reader_features or ()) - _HARMLESS
        if needed or protocol.min_reader_version == 2:
            raise InputError(
                f"The Delta table {top} uses {', '.join(sorted(needed)) or 'columnMapping'}, so "
                "its files cannot be read as they are. Write its rows to Parquet, as Spark or "
                "polars can."
            )
        if not table.file_uris():
            raise InputError(f"The Delta table {top} is empty.")
        added = pa.table(table.get_add_actions(flatten=True))
        return pa.schema(table.schema().to_arrow()), table.metadata().partition_columns, added


def _copy_log(log: Location, copy: Location) -> None:
    """From its last checkpoint on. The library's own client would have other credentials."""
    first = json.loads((log / "_last_checkpoint").read() or "{}").get("version", 0)
    names = [
        name
        for name in log.files()
        if name.startswith("_sidecars/") or (name[:20].isdecimal() and int(name[:20]) >= first)
    ]
    each(log, lambda name: (copy / name).write((log / name).read() or b""), names)
