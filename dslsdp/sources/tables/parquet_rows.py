"""Read a run of rows from a Parquet file, fetching only the columns and pages that have them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dslsdp.core.threads import check_cancelled
from dslsdp.errors import DslsdpError, StorageError
from dslsdp.sources.grid import rows_by_part
from dslsdp.sources.tables.files import BUFFER_BYTES, PAGE_BYTES, File, Widths
from dslsdp.sources.tables.parquet_pages import ColumnChunk, Footer
from dslsdp.storage.ranges import Fetched, StoredFile, each

# A column chunk that is larger than this is streamed, unless all of it is wanted.
_MOST_PREFETCHED = 2**25
# The writers whose count of nulls takes in null and empty lists. That of polars may not.
_COUNT_NULL_LISTS = ("parquet-cpp", "parquet-mr")


@dataclass(frozen=True)
class ParquetFile(File):
    stored: StoredFile

    @property
    def footer(self) -> Footer:
        return Footer.of(self.stored)

    def check(self) -> None:
        self.stored.check()

    def stored_bytes(self, name: str) -> list[int]:
        footer = self.footer
        return [sum(b - a for a, b in footer.spans(g, name)) for g in range(len(self.ends))]

    def empty_columns(self) -> set[str]:
        metadata = self.footer.metadata
        groups = [*map(metadata.row_group, range(metadata.num_row_groups))]

        def is_empty(j: int) -> bool:
            nulls = (getattr(group.column(j).statistics, "null_count", None) for group in groups)
            return [*nulls] == [group.num_rows for group in groups]

        leaves = enumerate(metadata.schema)
        return {leaf.name for j, leaf in leaves if leaf.path == leaf.name and is_empty(j)}

    def likely_width(self, name: str, row: int) -> int | None:
        """The mean length in this row's group, if that is whole and nothing is missing."""
        footer = self.footer
        if not (footer.metadata.created_by or "").startswith(_COUNT_NULL_LISTS):
            return None
        group = footer.metadata.row_group(int(np.searchsorted(self.ends, row, side="right")))
        chunk = group.column(footer.leaves[name][0])
        width, rest = divmod(chunk.num_values, group.num_rows)
        return width if not rest and getattr(chunk.statistics, "null_count", 1) == 0 else None

    def may_match(self, matches: Any, known: dict[str, Any]) -> list[int]:
        """pyarrow judges that by the statistics in the footer, and needs no more of the file."""
        from pyarrow.dataset import ParquetFileFormat, field, scalar

        given = scalar(True)
        for name in known.keys() & {*matches.schema.names}:
            value = known[name]
            given &= field(name) == value if value.is_valid else field(name).is_null()
        footer = pa.BufferReader(self.footer.content)
        whole = ParquetFileFormat().make_fragment(footer, partition_expression=given)
        try:
            return [group.id for group in whole.subset(matches.coarse, matches.schema).row_groups]
        except pa.ArrowException:  # its types are not those of the other files
            return super().may_match(matches, known)

    def batches(self, widths: Widths, rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        file, footer = self.stored, self.footer
        wanted = {g: range(own.start, own.stop) for g, own in rows_by_part(self.ends, rows).items()}
        paged, spans = [], []
        for group in wanted:
            partly = len(wanted[group]) < footer.metadata.row_group(group).num_rows
            for name in widths:
                own = footer.spans(group, name)
                if partly and not own[1:] and own[0][1] - own[0][0] > PAGE_BYTES:
                    paged.append((group, name))
                elif not partly or sum(b - a for a, b in own) <= _MOST_PREFETCHED:
                    spans += own

        def fetch(item: tuple[int, str] | None) -> Any:
            if item is None:
                return file.fetch([] if self.location.local else spans)
            group, name = item
            try:
                chunk = ColumnChunk(file, footer, group, name, widths[name])
                return chunk.excerpt(wanted[group])
            except DslsdpError:
                raise
            except (LookupError, ValueError, TypeError, RecursionError):
                return None  # damage, which pyarrow names when it comes to it

        fetched, *found = each(self.location, fetch, [None, *paged])
        excerpts = {item: excerpt for item, excerpt in zip(paged, found, strict=True) if excerpt}
        with self._whole(file, fetched) as whole:
            reader = _reader(whole, footer.metadata)
            for group, own_rows in wanted.items():
                plain = [name for name in widths if (group, name) not in excerpts]
                runs = [self._run(group, reader, group, plain, own_rows, size)] if plain else []
                for name in (name for name in widths if name not in plain):
                    content, top = excerpts[group, name]
                    within = range(own_rows.start - top, own_rows.stop - top)
                    small = _reader(pa.BufferReader(content))
                    runs.append(self._run(group, small, 0, [name], within, size))
                yield from _side_by_side(runs, size)

    def _whole(self, file: StoredFile, fetched: Fetched) -> Any:
        if not self.location.local:
            return fetched
        file.check()
        return pa.OSFile(self.location.url)

    def _run(
        self,
        number: int,
        reader: pq.ParquetFile,
        group: int,
        names: list[str],
        rows: range,
        size: int,
    ) -> Iterator[pa.RecordBatch]:
        """Those rows of the reader's `group`, which is this file's row group `number`."""
        at = 0
        try:
            for batch in (
                reader.iter_batches(size, [group], names, use_threads=False) if rows else ()
            ):
                check_cancelled()
                if at + len(batch) > rows.start:
                    yield batch[max(rows.start - at, 0) : rows.stop - at]
                if (at := at + len(batch)) >= rows.stop:
                    return
        except pa.ArrowInvalid as error:
            raise self._damaged(number, f"cannot be decoded ({error})") from None
        if rows:  # before 27, pyarrow passes over a spoilt page header
            raise self._damaged(number, "has lost rows")

    def _damaged(self, group: int, fault: str) -> StorageError:
        return StorageError(
            f"Row group {group} of {self.location} {fault}, so the file is damaged. Copy or write "
            "it again."
        )


def _reader(source: Any, metadata: pq.FileMetaData | None = None) -> pq.ParquetFile:
    options = {"buffer_size": BUFFER_BYTES, "pre_buffer": False, "page_checksum_verification": True}
    return pq.ParquetFile(source, metadata=metadata, **options)


def _side_by_side(runs: list[Iterator[pa.RecordBatch]], size: int) -> Iterator[pa.RecordBatch]:
    """Runs of the same rows, each of which has some of the columns."""
    if len(runs) == 1:
        return runs[0]
    tables = [pa.Table.from_batches(list(run)) for run in runs]
    columns = {
        name: table[name].combine_chunks() for table in tables for name in table.schema.names
    }
    return iter(pa.table(columns).to_batches(size))
