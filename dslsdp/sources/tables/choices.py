"""What the user asks of a conversion, and what each kind of table offers."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError

TEXT_CHOICES = ("delimiter", "decimal", "encoding", "header", "skip_rows", "missing_values")


@dataclass(frozen=True)
class Choices:
    """The flags of `dslsdp convert`. None means that the file decides."""

    columns: str | None = None
    exclude: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    missing_values: str | None = None
    dtype: str = "float64"
    overwrite: bool = False


class Table(Protocol):
    """`unfit` gives the reason why a column is left out by default; `notes` what was assumed."""

    names: list[str]
    unfit: dict[int, str]
    notes: list[str]

    def batches(self, columns: list[int]) -> Iterator[Array]:
        """The values of those columns, as float64 rows."""


def split_list(text: str | None) -> list[str]:
    return [item.strip() for item in next(csv.reader([text]))] if text else []


def choose_columns(table: Table, choices: Choices) -> tuple[list[int], dict[int, str]]:
    """The columns to keep, and the reason for leaving out each of the others."""
    everything = range(len(table.names))
    wanted, excluded = (
        [_find(table.names, item) for item in split_list(listed)]
        for listed in (choices.columns, choices.exclude)
    )
    left_out = (
        {j: "not chosen" for j in everything if j not in wanted} if wanted else {**table.unfit}
    )
    left_out |= dict.fromkeys(excluded, "excluded")
    kept = [j for j in wanted or everything if j not in left_out]
    if not kept:
        raise InputError(
            f"None of the columns ({', '.join(table.names[:20])}) is left to convert: they must "
            "hold numbers. If they do, check --delimiter and --decimal."
        )
    return kept, left_out


def _find(names: list[str], item: str) -> int:
    if names.count(item) > 1:
        raise InputError(f"Several columns are called {item!r}. Give its number, counting from 1.")
    if item in names:
        return names.index(item)
    if item.isdecimal() and 1 <= int(item) <= len(names):
        return int(item) - 1
    raise InputError(f"There is no column {item!r}. The columns are: {', '.join(names[:50])}.")
