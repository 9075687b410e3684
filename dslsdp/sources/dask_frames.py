"""A Dask data frame, whose partitions may disagree about their columns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import dask
import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.sources.columns import Column, Table
from dslsdp.sources.frames import NOTHING, PandasTable, is_named, pandas_columns
from dslsdp.sources.grid import rows_by_part
from dslsdp.sources.protocol import Reading
from dslsdp.sources.readers import DaskReader, Reader

_delayed = partial(dask.delayed, traverse=False)


def open_dask_frame(frame: Any, reading: Reading) -> Table:
    reading.refuse_key("a data frame")
    assert reading.compute
    # Taken apart once, so that every later question is about the same partitions.
    in_order = _delayed(partial(_in_order, list(frame.columns)))
    parts = list(map(in_order, frame.to_delayed()))
    described = reading.compute(*(_delayed(_describe_part)(part) for part in parts))
    lengths = [part.n for part in described]
    filled = [part for part in described if part.n] or described[:1]
    columns = [_common(each) for each in zip(*(part.columns for part in filled), strict=False)]
    types = [set(each) for each in zip(*(part.types for part in filled), strict=False)]
    starts = zip(described, accumulate(lengths, initial=0), strict=False)
    if all(not part.n or part.counts_from in (0, start) for part, start in starts):
        columns = [column for column in columns if not column.index]  # it only numbers the rows
    return _DaskTable(
        "The data frame",
        columns,
        sum(lengths),
        parts,
        lengths,
        types,
        reading,
        named=is_named(frame),
    )


def _in_order(names: list[Any], part: Any) -> Any:
    """Dask matches the columns of partitions by name, and leaves each in its own order."""
    return part if list(part.columns) == names else part.reindex(columns=names)


def _common(parts: tuple[Column, ...]) -> Column:
    """What a column holds, given what it holds in each partition."""
    known = [column for column in parts if column.holds != NOTHING] or parts
    return max(known, key=lambda column: np.inf if column.dtype is None else column.dtype.itemsize)


class _Partition(NamedTuple):
    n: int
    columns: list[Column]
    types: list[str]
    counts_from: int | None  # if its index has no name and only counts


def _describe_part(part: Any) -> _Partition:
    index, n = part.index, len(part)
    plain = n and index.name is None and index.dtype.kind in "iu" and not index.hasnans
    counts = plain and (np.diff(index) == 1).all()
    types = [*part.dtypes, *(index.dtypes if index.nlevels > 1 else [index.dtype])]
    return _Partition(
        n, pandas_columns(part), [*map(str, types)], int(index[0]) if counts else None
    )


def _of_part(make: Callable[[Table, slice], Array], columns: list[Column], part: Any) -> Array:
    return make(PandasTable("", columns, len(part), part), slice(0, len(part)))


@dataclass(eq=False)
class _DaskTable(Table):
    parts: list[Any]
    lengths: list[int]
    types: list[set[str]]  # that each column has in the partitions
    reading: Reading
    _recent: dict[int, Any] = field(default_factory=dict)

    def is_untyped(self, j: int) -> bool:
        return len(self.types[j]) > 1 or "object" in self.types[j]

    def derived(self, make: Callable[[Table, slice], Array], p: int, dtype: Any) -> Reader:
        import dask.array as da

        values = _delayed(partial(_of_part, make, self.columns))
        pairs = zip(self.parts, self.lengths, strict=True)
        blocks = [
            da.from_delayed(values(part), (n, p), dtype) for part, n in pairs if n or not self.n
        ]
        reader = DaskReader(da.concatenate(blocks))
        reader.partitions = tuple(self.lengths), (p,)
        return reader

    def cells(self, j: int, rows: slice) -> Any:
        import pandas as pd

        assert self.reading.compute
        spanned, found = rows_by_part([*accumulate(self.lengths)], rows), []
        for stale in self._recent.keys() - spanned:
            del self._recent[stale]
        for i, own in spanned.items():
            if i not in self._recent:
                (self._recent[i],) = self.reading.compute(self.parts[i])
            part = PandasTable("", self.columns, self.lengths[i], self._recent[i])
            found.append(pd.Series(part.cells(j, own)))
        if len(self.types[j]) > 1:  # pandas would find a common type for each run by itself
            found = [cells.astype(object) for cells in found]
        return pd.concat(found, ignore_index=True)
