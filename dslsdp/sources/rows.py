"""Any input, seen as n rows of p numbers cut into chunks."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from dslsdp.errors import InputError
from dslsdp.sources.chunk import Layout
from dslsdp.sources.grid import Grid, Region
from dslsdp.sources.kinds import open_array
from dslsdp.sources.packing import Packing
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import Piece, Reader


@dataclass(frozen=True)
class Source:
    reader: Reader
    layout: Layout
    name: str
    dimensions: tuple[str, ...] | None  # of the labels
    columns: tuple[str, ...] | None

    @property
    def p(self) -> int:
        return self.reader.shape[self.layout.feature_axis]

    @property
    def n(self) -> int:
        return math.prod(self.grid.shape)

    @property
    def row_bytes(self) -> int:
        return self.p * self.reader.bytes_per_value

    @property
    def task_bytes(self) -> int:
        return math.prod(self.grid.cell) * self.row_bytes

    @cached_property
    def grid(self) -> Grid:
        axis = self.layout.feature_axis
        shape, chunks = (s[:axis] + s[axis + 1 :] for s in (self.reader.shape, self.reader.chunks))
        return Grid.plan(shape, chunks, self.row_bytes, self.reader.chunk_bytes)

    @cached_property
    def _pieces(self) -> Callable[[Region], Piece]:
        axis, cell = self.layout.feature_axis, self.grid.cell
        return self.reader.pieces((*cell[:axis], self.p, *cell[axis:]))

    def piece(self, number: int) -> Piece:
        axis, region = self.layout.feature_axis, self.grid.region(number)
        return self._pieces((*region[:axis], slice(0, self.p), *region[axis:]))


def open_source(data: object, reading: Reading) -> Source:
    """Open `data` and check its shape and type, without reading its values."""
    opened = open_array(data, reading)
    reader, name = opened.reader, opened.name
    if reader.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has dtype {reader.dtype}, but K-means needs real numbers (float, integer or "
            "bool). Convert it first."
        )
    axis = _feature_axis(opened, reading.feature_axis)
    if 0 in reader.shape:
        raise InputError(f"{name} is empty: its shape is {reader.shape}.")
    layout = Layout(axis, Packing.of(opened.attrs, reader.dtype), reading.missing == "skip")
    dimensions = opened.dimensions and opened.dimensions[:axis] + opened.dimensions[axis + 1 :]
    columns = opened.names.get(axis, ())
    return Source(
        reader, layout, name, dimensions, columns if len(columns) == reader.shape[axis] else None
    )


def _feature_axis(opened: Opened, axis: int | str | None) -> int:
    shape, names = opened.reader.shape, opened.dimensions or ()
    if len(shape) < 2:
        raise InputError(
            f"{opened.name} has shape {shape}, but K-means needs rows and columns. For a single "
            "feature, reshape it to (n, 1)."
        )
    if axis is None and len(shape) == 2:
        return 1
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
