"""Stream a table into a zarr array, which appears only once it is complete."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import zarr.codecs

from dslsdp.core.arrays import Array
from dslsdp.engine.progress import watching
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.results.replacing import replacing_folder
from dslsdp.results.store import METADATA, read_json, write_array, zstd
from dslsdp.sources.columns import Column, Table
from dslsdp.sources.features import features
from dslsdp.sources.parts import IN_PARTS, Parts, parts_at
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import table_source
from dslsdp.sources.tables.arrow import arrow_table
from dslsdp.sources.tables.choices import TEXT_CHOICES, Choices, choose_columns
from dslsdp.sources.tables.numbers import Spelling
from dslsdp.sources.tables.parquet import open_parquet
from dslsdp.sources.tables.sniffing import VECTORS
from dslsdp.sources.tables.text import TextTable

_CHUNK_BYTES = 2**23
_MARK = "converted_by"
_LISTED = 40
# Runs of rows, the names of their columns, and lines for the user.
_Conversion = tuple[Iterator[Array], list[str], list[str]]


def convert(source: Location, out: Location, choices: Choices) -> list[str]:
    """Write `out`, and return lines that say what was done and what was left out."""
    if not source.is_pattern and not source.exists():
        raise StorageError(f"There is no file at {source}. Check the path.")
    _check_out(source, out, choices.overwrite)
    parts = parts_at(source)
    text = source.is_file() and source.read(0, 4) != b"PAR1"
    if text and parts.ending in IN_PARTS.keys() - {".csv", ".parquet"}:
        raise InputError(f"{source} is neither text nor Parquet. Fit it as it is.")
    if not source.is_file() and parts.ending != ".parquet":
        raise InputError(
            f"{source} is no folder of plain Parquet. Name a table, or fit it as it is."
        )
    batches, names, notes = _from_text(source, choices) if text else _from_parquet(parts, choices)
    with replacing_folder(out, METADATA) as staged, watching("convert", None):
        rows, incomplete = _write(staged, batches, names, np.dtype(choices.dtype))
    more = f", and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)
    lines = [f"Wrote {rows:,} rows x {len(names):,} columns to {out}"]
    lines.append(f"Columns: {', '.join(names[:_LISTED])}{more}")
    lines += notes
    if incomplete:
        lines.append(f"{incomplete:,} rows have missing values. Fit with --missing skip.")
    return lines


def _from_text(source: Location, choices: Choices) -> _Conversion:
    table = TextTable(source, choices)
    kept, left_out = choose_columns(table.names, table.unfit, choices)
    names = [table.names[j] for j in kept]
    vectors = [j for j in kept if table.unfit.get(j) == VECTORS]
    if vectors:
        runs = table.columns([j for j in kept if j not in vectors], rest=True)
        batches, names = _with_vectors(runs, kept, names, table.spelling.missing)
    else:
        batches = map(np.column_stack, table.columns(kept))
    return batches, names, _said(table.names, left_out) + table.notes


def _with_vectors(
    runs: Iterator[list[Any]], kept: list[int], names: list[str], missing: set[str]
) -> tuple[Iterator[Array], list[str]]:
    """Runs of all the columns as the `kept` ones, with those of vectors spread out."""
    import pyarrow as pa

    def as_table(cells: list[Any]) -> Table:
        return arrow_table("The table", pa.table([cells[j] for j in kept], names))

    first = as_table(head := next(runs))
    chosen = features(first, Reading(columns=names))
    tables = (replace(as_table(cells), columns=first.columns) for cells in chain([head], runs))
    batches = (table.reader(chosen).read((slice(0, table.n),)) for table in tables)
    return map(Spelling(".", missing).without_markers, batches), _spread(first.columns)


def _spread(columns: list[Column]) -> list[str]:
    each = ([f"{c.name}[{i}]" for i in range(c.width)] if c.width else [c.name] for c in columns)
    return [*chain(*each)]


def _from_parquet(parts: Parts, choices: Choices) -> _Conversion:
    for name in TEXT_CHOICES:
        if getattr(choices, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply to Parquet.")
    table = open_parquet(parts, Reading())
    names = [column.name for column in table.columns]
    unfit = {
        j: "the row index" if column.index else column.holds
        for j, column in enumerate(table.columns)
        if column.index or column.dtype is None or column.width is not None
    }
    kept, left_out = choose_columns(names, unfit, choices)
    rows, _ = table_source(table, Reading(columns=[names[j] for j in kept]))
    batches = (
        rows.reader.read((*rows.grid.region(i), slice(0, rows.p))) for i in range(len(rows.grid))
    )
    return batches, _spread([table.columns[j] for j in kept]), _said(names, left_out)


def _said(names: list[str], left_out: dict[int, str]) -> list[str]:
    return [f"Left out column {names[j]!r}: {why}" for j, why in sorted(left_out.items())]


def _check_out(source: Location, out: Location, overwrite: bool) -> None:
    if out.overlaps(source):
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
        (folder / f"c/{number}/0").write(zstd().encode(chunk))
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
