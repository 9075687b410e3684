"""What the user asks of a conversion."""

import csv
from dataclasses import dataclass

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


def split_list(text: str | None) -> list[str]:
    return [item.strip() for item in next(csv.reader([text]))] if text else []


def choose_columns(
    names: list[str], unfit: dict[int, str], choices: Choices
) -> tuple[list[int], dict[int, str]]:
    """The columns to keep, and why each other is left out. `unfit` has the usual reasons."""
    everything = range(len(names))
    wanted, excluded = (
        [_find(names, item) for item in split_list(listed)]
        for listed in (choices.columns, choices.exclude)
    )
    if len(set(wanted)) < len(wanted):
        raise InputError("--columns has a column twice. Give each once.")
    left_out = {j: "not chosen" for j in everything if j not in wanted} if wanted else {**unfit}
    left_out |= dict.fromkeys(excluded, "excluded")
    kept = [j for j in wanted or everything if j not in left_out]
    if not kept:
        raise InputError(
            f"None of the columns ({', '.join(names[:20])}) is left to convert: they must hold "
            "numbers. If they do, name them with --columns, or check --delimiter and --decimal."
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
