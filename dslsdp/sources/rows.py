"""Any input, seen as n rows of p numbers cut into chunks."""

import math
import operator
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse
from typing import Any

from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.sources.chunk import Layout
from dslsdp.sources.columns import Table, find_columns
from dslsdp.sources.features import features
from dslsdp.sources.grid import Grid, Region
from dslsdp.sources.kinds import open_any, open_column_of_vectors
from dslsdp.sources.packing import packing_of
from dslsdp.sources.parts import is_path, parts_of
from dslsdp.sources.per_row import Aligned, line_up, open_column
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import Piece, Reader, is_real

# Sparse rows with more columns than this stay sparse. Narrower ones are faster as dense tiles.
_SPARSE_FROM = 2048
# Rows are thin if they store less than this share of their values. Each counts as storing one.
_THIN = 1 / 64
_BYTES_PER_STORED_VALUE = 16
_MOST_CHUNKS = 2**22
# Beyond this many, the columns of an array that were not picked are features too, and not ids.
_MOST_SPARE = 256


@dataclass(frozen=True)
class Source:
    """`columns` names each feature. `selected` is what `columns=` would be to pick them again."""

    reader: Reader
    layout: Layout
    name: str
    dimensions: tuple[str, ...] | None  # of the labels
    columns: tuple[str, ...] | None
    selected: tuple[str, ...] | None = None
    beside: Table | None = None
    others: tuple[int, ...] = ()  # the columns of `beside` that are not features
    spare: tuple[tuple[str, int], ...] = ()  # named columns of the array that are not features
    weights: Aligned | None = None
    weights_are_a_file: bool = False
    path: Location | None = None  # as the user gave it
    left_out: tuple[str, ...] = ()  # a table's numeric columns that are not features
    filtered: bool = False
    files: tuple[str, ...] = ()  # of a folder, a pattern or a list
    other_files: tuple[str, ...] = ()

    @property
    def stored_p(self) -> int:
        return self.reader.shape[self.layout.feature_axis]

    @property
    def p(self) -> int:
        return self.stored_p if self.layout.picked is None else len(self.layout.picked)

    @property
    def n(self) -> int:
        return math.prod(self.grid.shape)

    @property
    def locations(self) -> list[Location]:
        """The places that it is read from, where nothing may be written."""
        readers = [self.reader, *([self.weights.reader] if self.weights else [])]
        places = [place for reader in readers for place in reader.locations]
        # Beside an array, a zarr group has room for a result. A folder of parts has none.
        in_group = (
            self.path
            and not self.path.is_file()
            and any((self.path / name).exists() for name in ("zarr.json", ".zgroup"))
        )
        return places + ([self.path] if self.path and not in_group else [])

    @property
    def partitions(self) -> tuple[tuple[int, ...], ...] | None:
        axis, chunks = self.layout.feature_axis, self.reader.partitions
        return chunks and chunks[:axis] + chunks[axis + 1 :]

    @property
    def other_columns(self) -> tuple[str, ...]:
        if self.beside is None:
            return tuple(name for name, _ in self.spare)
        return tuple(self.beside.columns[j].name for j in self.others)

    @property
    def skips_rows(self) -> bool:
        """Whether it may have fewer than `n` to cluster."""
        return self.filtered or self.layout.skip_missing

    def no_rows(self) -> InputError:
        """The error for when every row has turned out to be skipped."""
        causes = ["is outside the filters"] * self.filtered
        causes += ["has a missing value"] * self.layout.skip_missing
        causes += ["is all zeros"] * (self.layout.skip_missing and self.layout.cosine)
        causes += ["has a weight of zero"] * self.weighted
        cures = ["the values in filters"] * self.filtered + ["the weights"] * self.weighted
        cures += ["for an empty column"] * self.layout.skip_missing
        return InputError(
            f"Every row of {self.name} {' or '.join(causes)}. Check {', and '.join(cures)}."
        )

    @property
    def weighted(self) -> bool:
        return self.weights is not None or self.layout.weight_column is not None

    @property
    def row_numbers(self) -> int:
        """The numbers that one row takes in memory."""
        if self.layout.sparse:
            return 2 * math.ceil(self.reader.stored_per_row or 0) + 1
        return self.p

    @property
    def row_bytes(self) -> int:
        """As it is read."""
        narrow = self.stored_p <= _SPARSE_FROM and not self.layout.sparse
        if self.reader.stored_per_row is None or narrow:
            return self.stored_p * self.reader.bytes_per_value
        return _BYTES_PER_STORED_VALUE * math.ceil(self.reader.stored_per_row + 1)

    @property
    def task_bytes(self) -> int:
        return math.prod(self.grid.cell) * self.row_bytes

    @property
    def chunk_bytes(self) -> int:
        return self.reader.chunk_bytes if self.reader.stored_per_row is None else 0

    @cached_property
    def grid(self) -> Grid:
        axis = self.layout.feature_axis
        shape, chunks = (s[:axis] + s[axis + 1 :] for s in (self.reader.shape, self.reader.chunks))
        return Grid.plan(shape, chunks, self.row_bytes, self.chunk_bytes)

    @cached_property
    def _pieces(self) -> Callable[[Region], Piece]:
        axis, cell = self.layout.feature_axis, self.grid.cell
        return self.reader.pieces((*cell[:axis], self.stored_p, *cell[axis:]))

    def piece(self, number: int) -> Piece:
        return self.piece_at(self.grid.region(number))

    def piece_at(self, region: Region) -> Piece:
        axis = self.layout.feature_axis
        return self._pieces((*region[:axis], slice(0, self.stored_p), *region[axis:]))


def open_source(data: object, reading: Reading) -> Source:
    """Open `data`, settle its features and weights, and check it without reading its values."""
    parts = parts_of(data, reading.storage_options) if is_path(data) else None
    found = open_column_of_vectors(data, reading) or open_any(parts or data, reading)
    selection = None if reading.filters is None else _selection(found, reading)
    if isinstance(found, Table):
        (source, chosen), sibling = table_source(found, reading), None
    else:
        source, chosen, sibling = _from_array(found, reading), [], found.sibling
    if isinstance(data, str | os.PathLike):
        source = replace(source, path=Location.of(data, reading.storage_options))
    if parts:
        source = replace(source, files=tuple(parts.names), other_files=tuple(parts.left_out))
    _check_size(source, reading.only_priced)
    source = source if reading.weights is None else _weighted(source, sibling, reading)
    if selection is None:
        return source
    weights, reader = source.weights, selection.of(source.reader, reading.read_dropped, chosen)
    if weights and isinstance(found, Table) and not (found.travels or source.weights_are_a_file):
        weights = replace(weights, reader=selection.of(weights.reader, False))
    return replace(source, reader=reader, weights=weights, filtered=True)


def _selection(found: Opened | Table, reading: Reading) -> Any:
    table = found if isinstance(found, Table) else found.beside
    table = None if isinstance(found, Opened) and found.reader.shape[2:] else table
    if table is None or reading.feature_axis in (0, -2):
        raise InputError(
            f"filters picks rows by the columns of a table, and {found.name} has none. Give rows "
            "that should not count a weight of 0."
        )
    from dslsdp.sources.tables.filters import Selection

    return Selection(table, reading.filters)


def table_source(table: Table, reading: Reading) -> tuple[Source, list[int]]:
    """With the columns that are its features."""
    if reading.feature_axis in (0, -2):
        raise InputError(
            "The features of a table are its columns. Transpose it, or leave feature_axis out."
        )
    chosen = features(table, reading)
    numbered = {} if table.named else {table.columns[j].name: j for j in chosen}
    if reading.columns and set(reading.columns) <= set(numbered):  # as the fit chose them
        chosen = [numbered[name] for name in reading.columns]
    # Positions serve as names where rows that are read from the left would fit, and be wrong.
    cut_from_a_choice = reading.dimensions and (reading.columns or isinstance(reading.weights, str))
    named = table.named or chosen != sorted(chosen) or cut_from_a_choice
    vectors = any(table.columns[j].width is not None for j in chosen)
    chosen = chosen if vectors else chosen[: reading.dimensions]
    opened = Opened(table.reader(chosen), table.name, beside=table)
    source = _from_array(opened, replace(reading, columns=None))
    names = tuple(table.columns[j].name for j in chosen) if named else None
    others = tuple(filterfalse(set(chosen).__contains__, source.others))
    numeric = (table.columns[j] for j in others if table.columns[j].dtype is not None)
    left_out = tuple(column.name for column in numeric if not column.index)
    source = replace(source, columns=None if vectors else names, selected=names)
    return replace(source, others=others, left_out=left_out), chosen


def _from_array(opened: Opened, reading: Reading) -> Source:
    reader, name, beside = opened.reader, opened.name, opened.beside
    if not is_real(reader.dtype):
        raise InputError(
            f"{name} has dtype {reader.dtype}, but K-means needs real numbers (float, integer or "
            f"bool). Convert it first{', with pandas.DataFrame(array)' * bool(reader.dtype.names)}."
        )
    axis = _feature_axis(opened, reading.feature_axis)
    if 0 in reader.shape:
        raise InputError(f"{name} is empty: its shape is {reader.shape}.")
    names = opened.names.get(axis, ())
    names = names if len(names) == reader.shape[axis] else ()
    weight = next((j for j, own in enumerate(names) if reading.is_weight(own)), None)
    picked: Sequence[int] = [j for j in range(len(names)) if j != weight]
    if reading.columns is not None and names:
        picked = find_columns(name, names, reading.columns, reading.fitted)
    elif reading.columns is not None and not reading.fitted:
        raise InputError(f"columns= picks features by name, and those of {name} have no names.")
    if picked == list(range(len(names))):
        picked = range(reader.shape[axis])
    if len(picked) < (reading.dimensions or 0):
        raise InputError(
            f"dimensions={reading.dimensions} asks for more than the {len(picked):,} columns of "
            f"{name}. Give longer vectors, or fit with fewer dimensions."
        )
    picked = picked[: reading.dimensions]
    stored = reader.stored_per_row
    thin = reading.thin_stay_sparse and max(stored or 0, 1) < _THIN * len(picked)
    layout = Layout(
        axis,
        packing_of(opened.attrs, reader.dtype, reader.shape, axis, opened.dimensions),
        skip_missing=reading.missing == "skip",
        picked=None if picked == range(reader.shape[axis]) else picked,
        weight_column=weight,
        cosine=reading.metric == "cosine",
        sparse=stored is not None and axis == 1 and (thin or len(picked) > _SPARSE_FROM),
    )
    dimensions = opened.dimensions and opened.dimensions[:axis] + opened.dimensions[axis + 1 :]
    columns = tuple(names[j] for j in picked) if names else None
    beside = beside if axis == 1 and len(reader.shape) == 2 else None
    others = (
        tuple(sorted(range(len(beside.columns)), key=lambda j: not beside.columns[j].index))
        if beside
        else ()
    )
    spare = tuple((names[j], j) for j in sorted({*range(len(names))}.difference(picked)))
    spare = () if beside or len(spare) > _MOST_SPARE else spare
    return Source(reader, layout, name, dimensions, columns, columns, beside, others, spare)


def _weighted(
    source: Source, sibling: Callable[[str], Opened | None] | None, reading: Reading
) -> Source:
    """`weights` is the name of a column or variable, or else an array or the path of one."""
    weights, table = reading.weights, source.beside
    if source.layout.weight_column is not None:
        return source
    if table and any(reading.is_weight(column.name) for column in table.columns):
        found = Opened(table.reader(features(table, Reading(columns=[weights]))), table.name)
    else:
        variable = sibling(weights) if sibling and isinstance(weights, str) else None
        found = variable or open_column(weights, reading, "weights")
        source = replace(source, weights_are_a_file=variable is None)
    if not is_real(found.reader.dtype):
        raise InputError(f"The weights have dtype {found.reader.dtype}. Give real numbers.")
    return replace(source, weights=line_up(found, source.grid, source.dimensions, "weight"))


def _check_size(source: Source, only_priced: bool) -> None:
    absent, total = (0, 0) if only_priced else source.reader.unwritten
    values = source.n * source.stored_p * absent // max(total, 1)
    if (absent == total and values > 2**24) or (values > 2**36 and absent > 0.999 * total):
        raise InputError(
            f"{absent:,} of the {total:,} chunks of {source.name} were never written, so nearly "
            "all its rows are the fill value. Finish writing it, or resize it to its data."
        )
    if len(source.grid) > _MOST_CHUNKS:
        raise InputError(
            f"{source.name} would take {len(source.grid):,} tasks to read, and the limit is "
            f"{_MOST_CHUNKS:,}. Cluster a part of it."
        )


def _feature_axis(opened: Opened, axis: int | str | None) -> int:
    shape, names = opened.reader.shape, opened.dimensions or ()
    if len(shape) < 2:
        raise InputError(
            f"{opened.name} has shape {shape}, but K-means needs rows and columns. For a single "
            "feature, reshape it to (n, 1), and for a single row to (1, p)."
        )
    if axis is None and (opened.feature_axis is not None or len(shape) == 2):
        return 1 if opened.feature_axis is None else opened.feature_axis
    if axis in names:
        return names.index(axis)
    if axis is not None and not isinstance(axis, str) and -len(shape) <= axis < len(shape):
        return operator.index(axis) % len(shape)
    choices = ", ".join(
        f"{a!r} ({size})" for a, size in zip(names or range(99), shape, strict=False)
    )
    problem = f"shape {shape}" if axis is None else f"no axis {axis!r}"
    raise InputError(
        f"{opened.name} has {problem}. Say which axis holds the features with feature_axis= "
        f"(--feature-axis), one of: {choices}."
    )
