"""Tables of every library and format."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any, ClassVar

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.readers import InMemoryReader, Reader, Sliced

_ID = re.compile(
    r"(?i:(.*[\W_])?u?id|idx|index|row_?(nr|number))|.*[a-z](Id|ID)"
    r"|Unnamed: [\d.]+|__index_level_\d+__|level_0|"  # what pandas calls an index with no name
)
_LISTED = 30
IN_PATH = "a part of the path"
LISTS_OF = "lists of"  # Python's own, whose width is taken from the first
# Cells within so many rows are read together, since a read may have to open a file.
_NEAR_ROWS = 2**12


@dataclass(frozen=True)
class Column:
    """`dtype` is None unless it holds numbers: one a row, or a list of `width` if that is set.

    A width of 0 is yet to be measured. Cells that are `encoded`, as in text, are read one by one.
    """

    name: str
    dtype: np.dtype[Any] | None
    holds: str = "text"
    width: int | None = None
    index: bool = False
    encoded: bool = False

    @property
    def is_id(self) -> bool:
        """An index, or a column with a name like `id`, `cell_id` or `userId`."""
        return self.index or (self.width is None and bool(_ID.fullmatch(self.name)))


@dataclass(eq=False)
class Table:
    """`n` rows of `columns`. It is not `named` if the names are only positions."""

    name: str
    columns: list[Column]
    n: int
    named: bool = field(default=True, kw_only=True)
    first_row: int = field(default=0, kw_only=True)  # before which no row is wanted
    matches: Any = field(default=None, kw_only=True)  # a `Filter`, if only some rows are wanted
    # Whether its cells must be sent to the workers, which cannot read them by themselves.
    travels: ClassVar[bool] = True

    def cells(self, j: int, rows: slice) -> Any:
        """Part of a column as it is stored, in a form that NumPy and pyarrow both accept."""
        raise NotImplementedError

    def cells_at(self, j: int, rows: list[int], most_bytes: int) -> list[Any] | None:
        """A column's cells in a few sorted rows; None if that would download over `most_bytes`."""
        found = []
        for _, near in groupby(rows, lambda row: row // _NEAR_ROWS):
            own = list(near)
            cells = self.cells(j, slice(own[0], own[-1] + 1))
            listed = getattr(cells, "to_pylist", None) or getattr(cells, "to_list", None)
            values = (listed or cells.tolist)()
            found += [values[row - own[0]] for row in own]
        return found

    def likely_width(self, j: int) -> int | None:
        """The length of a column's lists, if that can be told without reading any."""
        return None

    def is_untyped(self, j: int) -> bool:
        """Whether the type of a column's cells may change from one run of rows to the next."""
        return False

    def numbers(self, j: int, rows: slice) -> Array:
        """Part of a numeric column, as (rows, width), with NaN for a missing value."""
        raise NotImplementedError

    def reader(self, chosen: list[int]) -> Reader:
        """Those columns side by side, as one array."""
        (_, p), dtype = self.describe(chosen)
        return self.derived(partial(_block, chosen, dtype), p, dtype)

    def derived(self, make: Callable[["Table", slice], Array], p: int, dtype: Any) -> Reader:
        """An array of `p` columns, which `make` works out for any rows of any part of the table."""
        return InMemoryReader(Sliced((self.n, p), dtype, lambda region: make(self, region[0])))

    def spans(self, matches: Any) -> Array:
        """The start and stop of each run of rows in which a `Filter` may find a match."""
        return np.array([[0, self.n]])

    def describe(self, chosen: list[int]) -> tuple[tuple[int, int], np.dtype[Any]]:
        columns = [self.columns[j] for j in chosen]
        narrow = all(
            np.can_cast(dtype, np.float32) for dtype in {c.dtype or float for c in columns}
        )
        return (self.n, sum(c.width or 1 for c in columns)), np.dtype("f4" if narrow else "f8")


def _block(chosen: list[int], dtype: np.dtype[Any], table: Table, rows: slice) -> Array:
    return side_by_side([table.numbers(j, rows) for j in chosen], dtype)


def side_by_side(parts: list[Array], dtype: np.dtype[Any]) -> Array:
    if len(parts) == 1:
        return parts[0].astype(dtype, copy=False)
    return np.concatenate([part.T for part in parts], dtype=dtype, casting="unsafe").T


class RaggedError(InputError):
    """A vector has another length than the others."""


def ragged(column: Column, row: int, length: int) -> RaggedError:
    return RaggedError(
        f"Row {row} of the column {column.name!r} has {length} values, where others have "
        f"{column.width}. Correct it, leave it out with filters= (--filters), or choose other "
        "features with columns= (--columns)."
    )


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + f", and {len(names) - _LISTED:,} more" * (
        len(names) > _LISTED
    )


def bare_name(name: str) -> str:
    """As it is read from a text file: without padding, or NumPy's mark of a header."""
    return name.strip().removeprefix("# ")


def _loose(name: str) -> str:
    """Also without the quotes that pyarrow adds to each level of a name like ('sales', 2020)."""
    return name.replace("'", "") if re.fullmatch(r"\(.*,.*\)", name) else bare_name(name)


def find_columns(
    holder: str, names: Sequence[str], wanted: Sequence[str], fitted: bool
) -> list[int]:
    """Where each of the `wanted` names is."""
    if tuple(names) == tuple(wanted):
        return list(range(len(names)))
    places: dict[str, int] = {}
    for j, name in enumerate(names):
        places[name] = -1 if name in places else j
    bare = {_loose(name): name for name in names}
    if len(bare) == len(names):
        wanted = [name if name in places else bare.get(_loose(name), name) for name in wanted]
    for name in wanted:
        if name not in places:
            needed = ", which the fit had" * fitted
            raise InputError(f"{holder} has no column {name!r}{needed}. It has: {listing(names)}.")
        if places[name] < 0:
            raise InputError(f"{holder} has several columns called {name!r}. Rename them.")
    if len(set(wanted)) < len(wanted):
        raise InputError(f"The fit had columns of one name, so {holder} must have the same order.")
    return [places[name] for name in wanted]
