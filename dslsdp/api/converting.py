"""Stream a table into a zarr array, which appears only once it is complete."""

import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numcodecs
import numpy as np
import zarr.codecs

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.results.store import METADATA, read_json, write_array
from dslsdp.sources.tables.choices import Choices, Table, choose_columns
from dslsdp.sources.tables.parquet import ParquetTable
from dslsdp.sources.tables.text import TextTable

_CHUNK_BYTES = 2**23
_MARK = "converted_by"
_LISTED = 40


def convert(source: Location, out: Location, choices: Choices) -> list[str]:
    """Write `out`, and return lines that say what was done and what was left out."""
    if not source.exists():
        raise StorageError(f"There is no file at {source}. Check the path.")
    _check_out(source, out, choices.overwrite)
    out = Location.of(os.path.realpath(out.url)) if out.local else out
    parquet = not source.is_file() or source.read(0, 4) == b"PAR1"
    table: Table = ParquetTable(source, choices) if parquet else TextTable(source, choices)
    kept, left_out = choose_columns(table, choices)
    names = [table.names[j] for j in kept]
    staged = replace(out, url=f"{out.url}.partial-{uuid.uuid4().hex[:8]}")
    try:
        rows, incomplete = _write(staged, table.batches(kept), names, np.dtype(choices.dtype))
    except BaseException:
        with suppress(StorageError):
            staged.remove()
        raise
    _swap(staged, out)
    more = f", and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)
    lines = [f"Wrote {rows:,} rows x {len(names):,} columns to {out}"]
    lines.append(f"Columns: {', '.join(names[:_LISTED])}{more}")
    lines += [f"Left out column {table.names[j]!r}: {why}" for j, why in sorted(left_out.items())]
    if incomplete:
        lines.append(f"{incomplete:,} rows have missing values. Fit with --missing skip.")
    return lines + table.notes


def _swap(staged: Location, out: Location) -> None:
    """If this is cut short, the complete new array is still at `staged`."""
    if out.local:
        old = replace(staged, url=f"{staged.url}-old")
        with out.explained(f"move {staged} to"):
            if out.exists():
                os.rename(out.url, old.url)
            os.rename(staged.url, out.url)
        old.remove()
        return
    (out / METADATA).remove()
    out.remove()
    staged.copy_files([name for name in staged.files() if name != METADATA], out)
    staged.copy_files([METADATA], out)
    staged.remove()


def _check_out(source: Location, out: Location, overwrite: bool) -> None:
    if out.contains(source) or source.contains(out):
        raise InputError(f"The output ({out}) overlaps the table ({source}). Choose another path.")
    if not (out.is_file() or out.children()):
        return
    if _MARK not in (read_json(out / METADATA) or {}).get("attributes", {}):
        raise StorageError(f"{out} exists and is not from dslsdp convert. Choose another path.")
    if not overwrite:
        raise StorageError(f"{out} already exists. Pass --overwrite, or choose another path.")


def _write(
    folder: Location, batches: Iterator[Array], names: list[str], dtype: np.dtype[np.floating]
) -> tuple[int, int]:
    """Returns the number of rows, and of rows with a missing value."""
    height = max(1, _CHUNK_BYTES // (len(names) * dtype.itemsize))
    rows = incomplete = 0
    for number, values in enumerate(_even(batches, height)):
        height = len(values) if number == 0 else height
        chunk = np.full((height, len(names)), np.nan, dtype=dtype.newbyteorder("<"))
        with np.errstate(over="ignore"):
            chunk[: len(values)] = values
        if np.isinf(chunk).sum() > np.isinf(values).sum():
            raise InputError(f"Some values are too large for {dtype}. Use --dtype float64.")
        (folder / f"c/{number}/0").write(numcodecs.Zstd(level=1, checksum=True).encode(chunk))
        rows, incomplete = rows + len(values), incomplete + int(np.isnan(values).any(axis=1).sum())
    if not rows:
        raise InputError("The table has no rows of values.")
    write_array(
        folder,
        shape=(rows, len(names)),
        chunks=(height, len(names)),
        dtype=dtype,
        fill_value=np.nan,
        compressors=zarr.codecs.ZstdCodec(level=1, checksum=True),
        dimension_names=("row", "feature"),
        attributes={"columns": names, _MARK: "dslsdp"},
    )
    return rows, incomplete


def _even(batches: Iterator[Array], height: int) -> Iterator[Array]:
    """The same rows, `height` at a time."""
    waiting: list[Array] = []
    for batch in batches:
        waiting.append(batch)
        while sum(map(len, waiting)) >= height:
            rows = np.concatenate(waiting)
            yield rows[:height]
            waiting = [rows[height:]]
    if sum(map(len, waiting)):
        yield np.concatenate(waiting)
