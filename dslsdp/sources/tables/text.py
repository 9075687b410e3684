"""A CSV or TSV file, streamed through pyarrow's reader."""

import io
import json
import re
import time
import warnings
import weakref
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import repeat
from typing import Any

import fsspec.compression
import fsspec.utils
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dslsdp.core.arrays import Array
from dslsdp.core.threads import check_cancelled
from dslsdp.errors import DslsdpWarning, InputError
from dslsdp.location import Location
from dslsdp.sources.protocol import check_encoding
from dslsdp.sources.tables.choices import Choices
from dslsdp.sources.tables.numbers import could_be_number
from dslsdp.sources.tables.sniffing import TextLayout, single_spaced

_HEAD_CHARACTERS, _BLOCK_BYTES = 2**22, 2**24
_LONGEST_LINE, _RELEASE_SECONDS = 2**22, 1.0
_FEW_NUMBERS = 3
_TOTAL = r"(?i)^\s*((grand )?totals?|sum):?\s*$"


class _Utf8(io.RawIOBase):
    """Decoded text as UTF-8 bytes again, which is what pyarrow reads."""

    def __init__(self, text: io.TextIOBase, aligned: bool) -> None:
        self._text, self._aligned = text, aligned

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        text = _whole_lines(self._text, size // 16)
        return (single_spaced(text) if self._aligned else text).encode()


class _Lender:
    """Waits for pyarrow's threads to let go of objects. One that does so at exit aborts Python."""

    def __enter__(self) -> Callable[[Any], Any]:
        self._lent: weakref.WeakSet[Any] = weakref.WeakSet()
        return self._lend

    def _lend(self, thing: Any) -> Any:
        self._lent.add(thing)
        return thing

    def __exit__(self, *_: object) -> None:
        deadline = time.monotonic() + _RELEASE_SECONDS
        while self._lent and time.monotonic() < deadline:
            time.sleep(0.002)


def _whole_lines(text: Any, least: int) -> str:
    start, rest = text.read(least), text.readline(_LONGEST_LINE)
    if len(start) - start.rfind("\n") + len(rest) > _LONGEST_LINE:
        raise InputError(
            f"The table has a line of more than {_LONGEST_LINE:,} characters. If its rows really "
            "are so long, save it as .npy or Parquet; otherwise restore its line breaks."
        )
    # The marks that begin and end a file lie within one that was joined from several.
    return (start + rest).replace("\ufeff", "").replace("\x1a", "")


def _spelled(batch: pa.RecordBatch, cells: Iterable[str]) -> Array:
    """Whether each row begins with those cells."""
    same = np.ones(len(batch), dtype=bool)
    for column, cell in zip(batch.columns, cells, strict=False):
        same &= pc.equal(pc.utf8_trim_whitespace(column), cell).to_numpy(zero_copy_only=False)
        if not same.any():
            break
    return same


def _only_member(file: Any) -> Any:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if len(names) != 1:
        raise InputError(f"The archive holds {len(names)} files, and not one table. Unpack it.")
    return archive.open(names[0])


class TextTable(TextLayout):
    def __init__(self, location: Location, choices: Choices) -> None:
        check_encoding(choices.encoding)
        if (choices.skip_rows or 0) < 0:
            raise InputError(f"--skip-rows must be 0 or more; got {choices.skip_rows}.")
        self._location = location
        with self._bytes() as file:
            start = file.read(4)
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{location} is a workbook or an archive. Save the table as CSV.")
        self._encoding = choices.encoding or json.detect_encoding(start)
        with self._text() as text:
            head = _whole_lines(text, _HEAD_CHARACTERS)
        super().__init__(head, choices)

    @contextmanager
    def _bytes(self) -> Iterator[Any]:
        name = repr(self._location).lower().replace(".gzip", ".gz")
        unpack = fsspec.compression.compr[fsspec.utils.infer_compression(name)]
        with self._location.explained("read"), self._location.open() as file:
            if name.endswith(".zst"):  # fsspec needs a further package for that
                yield pa.CompressedInputStream(file, "zstd")
            else:
                yield _only_member(file) if name.endswith(".zip") else unpack(file, mode="rb")

    @contextmanager
    def _text(self) -> Iterator[Any]:
        with self._bytes() as file:
            try:
                yield io.TextIOWrapper(file, self._encoding)
            except UnicodeError as error:
                raise InputError(
                    f"The table is not in {self._encoding}: {error}. Name its encoding with "
                    'encoding= (--encoding), such as "cp1252" for a CSV from Excel on a Western '
                    'Windows, or save it as "CSV UTF-8".'
                ) from None

    def columns(self, numeric: list[int], rest: bool = False) -> Iterator[list[Any]]:
        """Runs of rows: the `numeric` columns as floats, and with `rest` the others among them."""
        rows, parsed, totals = 0, set(numeric), Counter[str]()
        last: list[str] = []
        empty: list[pa.RecordBatch] = []  # rows that count only if a row with values follows
        for whole in self._without_headers(self._cells()):
            check_cancelled()
            if not len(filled := np.flatnonzero(~_spelled(whole, repeat("")))):
                empty.append(whole)
                continue
            for batch in filter(len, [*empty, whole[: filled[-1] + 1]]):
                self._check_quotes(batch, rows)
                chosen = range(batch.num_columns) if rest else numeric
                yield [
                    self._values(batch, j, rows) if j in parsed else batch.column(j) for j in chosen
                ]
                rows += len(batch)
                for column in map(batch.column, self.unfit):
                    found = pc.match_substring_regex(column, _TOTAL)
                    totals.update(cell.strip() for cell in column.filter(found).to_pylist())
            empty = [whole[filled[-1] + 1 :]]
            last = [column[filled[-1]].as_py().strip() for column in whole.columns]
        # A word that other rows have too is a category.
        if word := next((w for w in last if re.match(_TOTAL, w) and totals[w] < 2), None):
            raise InputError(
                f"The last row is labelled {word!r}, so it looks like a sum of the others and not "
                "a point. Remove that row, or rename it."
            )

    def _cells(self) -> Iterator[pa.RecordBatch]:
        names, ragged = [str(j) for j in range(len(self.names))], []

        def on_ragged(row: Any) -> str:
            if not row.text.strip():
                return "skip"
            ragged.append(row)
            return "error"

        with self._text() as text, _Lender() as lend:
            for _ in range(self.first_line):
                text.readline()
            try:
                yield from pyarrow.csv.open_csv(
                    lend(_Utf8(text, self.aligned)),
                    pyarrow.csv.ReadOptions(
                        use_threads=False, block_size=_BLOCK_BYTES, column_names=names
                    ),
                    pyarrow.csv.ParseOptions(
                        delimiter=self.delimiter,
                        newlines_in_values=True,
                        ignore_empty_lines=len(names) > 1,  # with one column, they are its gaps
                        invalid_row_handler=lend(partial(on_ragged)),
                    ),
                    pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
                )
            except pa.ArrowInvalid:
                if not ragged:
                    raise
                row = ragged[0]
                raise InputError(
                    f"Row {row.number} of the values ({row.text[:60]!r}) has {row.actual_columns} "
                    f"fields, where the others have {row.expected_columns}. Correct or remove it."
                ) from None

    def _check_quotes(self, batch: pa.RecordBatch, before: int) -> None:
        """A stray quote opens a cell that swallows the rows after it."""
        for column in batch.columns:
            spanning = pc.match_substring(column, "\n").to_numpy(zero_copy_only=False)
            for row in np.flatnonzero(spanning):
                lines = column[row].as_py().split("\n")[1:]
                for cells in (line.split(self.delimiter) for line in lines):
                    valued = (cell for j, cell in enumerate(cells) if j not in self.unfit)
                    if len(cells) == len(self.names) and any(map(could_be_number, valued)):
                        raise InputError(
                            f"Row {before + row + 1} of the values opens a quote that runs on "
                            "over the next rows. Close or remove that quotation mark."
                        )

    def _without_headers(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Less the header that each appended part repeats. A few numbers may be a true row."""
        header, repeats = self.header or [], 0
        words = len(self.unfit) < len(header) and not all(map(could_be_number, header))
        for batch in batches:
            again = _spelled(batch, header) & (words or len(header) > _FEW_NUMBERS)
            repeats += again.sum()
            yield batch.filter(~again) if again.any() else batch
        if repeats:
            message = (
                f"{self._location} repeats its header in {repeats:,} rows, which are left out."
            )
            warnings.warn(message, DslsdpWarning, stacklevel=2)

    def _values(self, batch: pa.RecordBatch, j: int, before: int) -> Array:
        values, wrong = self.spelling.parse(batch.column(j))
        if wrong >= 0:
            cell = batch.column(j)[wrong].as_py()[:40]
            raise InputError(
                f"Row {before + wrong + 1} of the values has {cell!r} "
                f"in column {self.names[j]!r}, which is not a number with the decimal mark "
                f"{self.spelling.decimal!r}. Correct it, list it in --missing-values, or "
                "leave the column out with --exclude."
            )
        return values
